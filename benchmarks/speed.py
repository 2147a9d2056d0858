"""Time vip_qacits beside its peers: python benchmarks/speed.py [FRAMES]."""

import os
import sys
import tempfile
import time

import numpy as np
from astropy.io import fits
from common import DATA, night, quietly, table
from vip_hci.preproc import cube_recenter_2dfit, cube_recenter_via_speckles, cube_shift

import vip_qacits as vq

FRAMES = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000


def seconds(function, *arguments, repeats=3, **options):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        quietly(function, *arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times)


def long_cube(sequence, frames):
    """Repeat a short sequence, with fresh noise in every frame."""
    cube, rng = np.resize(sequence.cube, (frames, *sequence.cube.shape[1:])), np.random.default_rng(0)
    for part in np.array_split(cube, max(1, frames // 1000)):
        part += 300 * rng.standard_normal(part.shape, np.float32)
    return cube


def centering_of(shape, shifts):
    blank, pairs = np.zeros(len(shifts)), np.zeros_like(shifts)
    columns = dict(flags=blank, jitter=blank, leak=blank, flux=blank, misfit=blank, tilt=pairs, star_err=pairs)
    return vq.Centering(vortex_xy=shape[0] // 2 - shifts, star_sys_err=(0, 0), sampling=4, frame_shape=shape, **columns)


def main():
    row = table("work", "ours", "peer", "peer's time", "peer / ours")

    def report(work, ours, peer, theirs):
        row(work, f"{ours * 1e3:.4g} ms", peer, f"{theirs * 1e3:.4g} ms", f"{theirs / ours:.3g}")

    steady, wandering = (night("NACO", 1, 100, px, options={"size": 101, "vortex_xy": (50, 50)}) for px in (0, 0.7))
    cube, gaussian = long_cube(steady, FRAMES), dict(negative=True, plot=False, verbose=False)
    peer = seconds(cube_recenter_2dfit, cube[:100], (50, 50), 4.6, **gaussian) / 100
    report("`fit`, per frame", seconds(vq.estimate_centering, cube, "naco_lp") / FRAMES, "`cube_recenter_2dfit`", peer)
    ours = seconds(vq.estimate_centering, long_cube(wandering, FRAMES), "naco_lp", repeats=2) / FRAMES
    report("the same, wandering vortex", ours, "the same", peer)
    ours = seconds(vq.estimate_centering, cube, "naco_lp", method="outer", psf=steady.psf, vortex_xy=(50, 50))
    report("quadrants, whole cube", ours, "`cube.sum()`", seconds(cube.sum))

    for side, count in ((101, 1000), (512, 40)):
        rng = np.random.default_rng(side)
        frames, shifts = rng.random((count, side, side), np.float32), rng.uniform(-1.5, 1.5, (count, 2))
        ours = seconds(centering_of((side, side), shifts).recenter, frames)
        theirs = seconds(cube_shift, frames, *shifts.T[::-1], repeats=2)
        report(f"recentring, per {side} px frame", ours / count, "`cube_shift`", theirs / count)

    if (path := DATA / "naco_betapic/naco_betapic_cube.fits").exists():
        sky = fits.getdata(path).astype(np.float32)
        theirs = seconds(cube_recenter_via_speckles, sky, plot=False, repeats=5)
        ours = seconds(vq.cube_recenter_qacits, sky, "naco_lp", repeats=5)
        report("NACO cube, cache warm", ours, "`cube_recenter_via_speckles`", theirs)
        with tempfile.TemporaryDirectory() as os.environ["VIP_QACITS_CACHE"]:
            ours = seconds(lambda: vq.cube_recenter_qacits(sky, vq.get_system("naco_lp", name="new")), repeats=1)
        del os.environ["VIP_QACITS_CACHE"]
        report("the same, cache cold", ours, "the same", theirs)

    sensors = {"`dual`": dict(method="dual", psf=steady.psf), "`fit`": {}, "`fit`, learned": dict(reference=cube[:60])}
    for name, options in sensors.items():
        peer = seconds(cube_recenter_2dfit, cube[:100], (50, 50), 4.6, **gaussian) / 100
        ours = seconds(lambda sensor: list(map(sensor, cube[:200])), vq.TiltSensor("naco_lp", (50, 50), **options))
        report(f"`TiltSensor`, {name}", ours / 200, "`cube_recenter_2dfit`, per frame", peer)

    row = table("frames", "`fit`, s")
    for frames in (FRAMES // 10, FRAMES, FRAMES * 10):
        row(frames, f"{seconds(vq.estimate_centering, long_cube(steady, frames), 'naco_lp', repeats=1):.2f}")


if __name__ == "__main__":
    main()
