"""What the centring buys in ADI and RDI: python benchmarks/adi.py [SEEDS]."""

import sys
import warnings
from collections import defaultdict

import numpy as np
from astropy.io import fits
from common import DATA, NIGHTS, night, table, vip_star
from vip_hci.metrics import snr
from vip_hci.preproc import cube_shift
from vip_hci.psfsub import pca

import vip_qacits as vq

SEEDS = range(int(sys.argv[1]) if len(sys.argv) > 1 else 6)
COMPONENTS = (2, 5, 10)
CONTRASTS = {2: 1.5e-3, 3: 6e-4, 4: 4e-4, 5: 3e-4}  # by separation in lambda/D
FAST = dict(imlib="skimage", interpolation="bicubic")
BASELINE = "negative Gaussian"


def with_companions(truth, system, companions, frames=slice(None)):
    """Add companions that follow the true star, and return their (x, y) in the derotated image."""
    cube, places = truth.cube[frames].copy(), []
    for separation, angle in companions:
        turn = np.radians(angle - truth.angles[frames])
        tilt = truth.tilt[frames] + separation * np.c_[-np.sin(turn), np.cos(turn)]
        scene = dict(tilt=tilt, vortex_xy=truth.vortex_xy[frames], size=cube.shape[1])
        flux = 6e8 * CONTRASTS[separation] * (0.2 if system.name.startswith("metis") else 1)
        cube += vq.simulate_sequence(system, len(cube), vq.Conditions(flux=flux), **scene).cube
        way = np.array([-np.sin(np.radians(angle)), np.cos(np.radians(angle))])
        places.append(cube.shape[1] // 2 + separation * truth.sampling * way)
    return cube, places


def measured(image, place, fwhm):
    """Return the position and S/N of the source near `place`."""
    (y, x), start = np.indices(image.shape), place
    for _ in range(3):
        weights = image.clip(0) ** 2 * np.exp(-((x - place[0]) ** 2 + (y - place[1]) ** 2) / (0.5 * fwhm**2)) + 1e-30
        place = np.array([np.average(x, weights=weights), np.average(y, weights=weights)])
    if np.hypot(*(place - start)) > fwhm / 2:  # it is lost among the speckles
        place = start + (place - start) * fwhm / 2 / np.hypot(*(place - start))
    return place, snr(image, tuple(place), fwhm)


def reductions(cube, angles, system, fwhm, true_star=None):
    """Return, by name, the function from a number of components to the final image."""

    def plain(frames, **options):
        return lambda ncomp: pca(frames, angles, ncomp=ncomp, verbose=False, **FAST, **options)

    def centred(star):
        return cube_shift(cube, *(cube.shape[1] // 2 - star).T[::-1], nproc=1)

    centering = vq.estimate_centering(cube, system).reject(tolerate=list(vq.Flag))
    ours = centering.recenter(cube)
    return ({} if true_star is None else {"the true star": plain(centred(true_star))}) | {
        **{method: plain(centred(vip_star(method, cube, fwhm))) for method in (BASELINE, "speckles")},
        "`recenter`": plain(ours),
        "`recenter`, mean": plain(ours, collapse="mean"),
        "`recenter`, `weights`": plain(ours, collapse="wmean", weights=centering.weights()),
        "`pca_on_vortex`": lambda ncomp: vq.pca_on_vortex(cube, angles, centering, ncomp=ncomp, **FAST),
        "modelled leak subtracted": plain(centering.recenter(cube - pointing_leak(centering, system))),
    }


def pointing_leak(centering, system):
    """Return the ideal image of the star at each measured tilt. Subtracting it never helps, so the package does not."""
    flux = np.median(centering.flux) / system.psf(size=int(6 * system.sampling) | 1).sum()
    scene = dict(tilt=centering.tilt, vortex_xy=centering.vortex_xy, size=centering.frame_shape[0])
    return vq.simulate_sequence(system, len(centering), vq.Conditions(flux=flux), **scene).cube


def adi(name):
    system, ratios, errors = vq.get_system(NIGHTS[name][0]), defaultdict(list), defaultdict(list)
    fwhm = system.sampling / system.lyot_outer
    for seed in SEEDS:
        size = 2 * round(7 * system.sampling) + 1
        truth, rng = night(name, seed, options={"field_rotation": 70, "size": size}), np.random.default_rng(seed)
        for pair in ((2, 4), (3, 5)) * 2:
            angle = rng.uniform(0, 360)
            cube, places = with_companions(truth, system, zip(pair, (angle, angle + 180)))
            methods = reductions(cube, truth.angles, system, fwhm, truth.star_xy)
            for ncomp in COMPONENTS:
                images = {method: reduce(ncomp) for method, reduce in methods.items()}
                for separation, place in zip(pair, places):
                    ideal = measured(images["the true star"], place, fwhm)[0]
                    for method, image in images.items():
                        found, ratio = measured(image, place, fwhm)
                        ratios[method, separation].append(ratio)
                        errors[method].append(np.hypot(*(found - ideal)) / truth.sampling)
    row = table(name, *(f"S/N at {separation} λ/D" for separation in CONTRASTS), "astrometric error, λ/D")
    for method, error in errors.items():
        row(method, *(f"{np.mean(ratios[method, key]):.1f}" for key in CONTRASTS), f"{np.median(error):.3f}")


def rdi(name):
    system, ratios = vq.get_system(NIGHTS[name][0]), defaultdict(list)
    fwhm, target, others = system.sampling / system.lyot_outer, slice(0, 10), slice(20, None)
    for seed in SEEDS:
        size = 2 * round(7 * system.sampling) + 1
        truth, rng = night(name, seed, 100, options={"size": size}), np.random.default_rng(seed)
        theirs = vq.estimate_centering(truth.cube[others], system)
        library = theirs.recenter(truth.cube[others])
        for pair in ((2, 4), (3, 5)) * 2:
            angle = rng.uniform(0, 360)
            cube, places = with_companions(truth, system, zip(pair, (angle, angle + 180)), target)
            ours = vq.estimate_centering(cube, system)
            frames = ours.recenter(cube)
            likeness = np.corrcoef(frames.mean(axis=0).ravel(), library.reshape(len(library), -1))[0, 1:]
            choices = {
                "20 at random": rng.choice(len(library), 20, replace=False),
                "20 by correlation": np.argsort(likeness)[-20:],
                "20 by `closest_references`": vq.closest_references(ours, theirs, 20),
                "all 80": np.arange(len(library)),
            }
            for method, chosen in choices.items():
                for ncomp in COMPONENTS:
                    image = pca(frames, np.zeros(len(frames)), cube_ref=library[chosen], ncomp=ncomp, verbose=False, **FAST)
                    for separation, place in zip(pair, places):
                        ratios[method, separation].append(measured(image, place, fwhm)[1])
    row = table(f"{name}, RDI", *(f"S/N at {separation} λ/D" for separation in CONTRASTS))
    for method in choices:
        row(method, *(f"{np.mean(ratios[method, key]):.1f}" for key in CONTRASTS))


def beta_pic():
    cube = fits.getdata(DATA / "naco_betapic/naco_betapic_cube.fits").astype(float)
    angles = fits.getdata(DATA / "naco_betapic/naco_betapic_pa.fits").ravel() - 104.39
    turn, row = np.radians(211.2), table("beta Pic b", "mean S/N", "lowest", "highest", "mas", "degrees")
    start = 50 + 452 / 27.19 * np.array([-np.sin(turn), np.cos(turn)])
    for method, reduce in reductions(cube, angles, vq.get_system("naco_lp"), 4.6).items():
        places, ratios = zip(*(measured(reduce(ncomp), start, 4.6) for ncomp in range(3, 21)))
        x, y = np.mean(places, axis=0) - 50
        cells = [f"{value:.1f}" for value in (np.mean(ratios), min(ratios), max(ratios))]
        row(method, *cells, f"{np.hypot(x, y) * 27.19:.0f}", f"{np.degrees(np.arctan2(-x, y)) % 360:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if DATA.exists():
        beta_pic()
    for night_name in ("NACO", "Keck, calm", "METIS"):
        adi(night_name)
        rdi(night_name)
