"""The star's position on the reference scenes, beside VIP's methods: python benchmarks/accuracy.py."""

import warnings

import numpy as np
from astropy.io import fits
from common import DATA, VIP_METHODS, rms, table, vip_star

import vip_qacits as vq


def main():
    warnings.simplefilter("ignore")
    row = table(
        "scene",
        "`fit`, blind",
        "`fit`, vortex and PSF given",
        *(f"VIP, {name}" for name in VIP_METHODS),
        "best VIP / blind",
    )
    for path in sorted((DATA / "scenes").glob("*.fits")):
        (cube, header), truth = fits.getdata(path, header=True), fits.getdata(path, "TRUTH")
        star, vortex = (np.c_[truth[f"{name}_x"], truth[f"{name}_y"]] for name in ("star", "vortex"))
        system, good = vq.get_system(header["SYSTEM"]), truth["kind"] == "good"
        told = dict(psf=fits.getdata(path, "PSF"), vortex_xy=vortex)
        found = [vq.estimate_centering(cube, system, **options).star_xy[good] for options in ({}, told)]
        found += [vip_star(name, cube[good], system.sampling / system.lyot_outer) for name in VIP_METHODS]
        errors = [(guess - star[good]) / system.sampling for guess in found]
        cells = [f"{rms(error):.3f} ({rms(error - error.mean(axis=0)):.3f})" for error in errors]
        row(path.stem, *cells, f"{min(map(rms, errors[2:])) / rms(errors[0]):.0f}")


if __name__ == "__main__":
    main()
