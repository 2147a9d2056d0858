"""The README's picture: python benchmarks/picture.py docs/centring.png."""

import sys

import numpy as np
from common import night, vip_star
from matplotlib.figure import Figure

import vip_qacits as vq

truth = night("Keck, calm", 1, 60, static_wfe=0.012, drift=0.09)
ours = vq.estimate_centering(truth.cube, "nirc2_lp").star_xy
hole = vip_star("negative Gaussian", truth.cube, truth.sampling / 0.8)
frame = np.argsort(np.hypot(*truth.tilt.T))[-8]

figure = Figure(figsize=(10, 3.6), layout="constrained")
image, track = figure.subplots(1, 2, width_ratios=(1, 1.9))
image.imshow(truth.cube[frame], origin="lower", cmap="gray")
image.set(xlim=(18, 62), ylim=(18, 62), xlabel="x (pixels)", ylabel="y (pixels)", title="A simulated Keck frame")
for star, name, colour, marker in (
    (hole, "Gaussian fit to the hole", "#e69f00", "x"),
    (ours, "vip_qacits", "#2a9df4", "+"),
):
    image.plot(*star[frame], marker, color=colour, ms=11, mew=2)
    track.plot(star[:, 0], marker, color=colour, mew=1.5, label=name)
image.plot(*truth.star_xy[frame], "o", mfc="none", mec="white", ms=13)
track.plot(truth.star_xy[:, 0], color="0.3", lw=1, label="the true star", zorder=0)
track.set(xlabel="frame", ylabel="x (pixels)", title="Where is the star?")
figure.legend(loc="outside lower right", ncols=3, frameon=False)
figure.savefig(sys.argv[1], dpi=90)
