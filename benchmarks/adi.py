"""What the centring buys in ADI and RDI: python benchmarks/adi.py [SEEDS]."""

import dataclasses
import sys
import warnings
from collections import defaultdict

import numpy as np
from astropy.io import fits
from common import DATA, NIGHTS, night, table, vip_star
from vip_hci.metrics import snr
from vip_hci.preproc import cube_derotate
from vip_hci.psfsub import pca

import vip_qacits as vq

SEEDS = range(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
COMPONENTS = (2, 5, 10)
CONTRASTS = {2: 1.5e-3, 3: 6e-4, 4: 4e-4, 5: 3e-4}  # by separation in lambda/D
FAST = dict(imlib="skimage", interpolation="bicubic")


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


def measured(image, empty, place, fwhm):
    """Return the position and S/N of the source near `place`; `empty` is the same reduction without companions.

    Taking the noise from it keeps a companion's own negative lobes from capping its S/N.
    """
    (y, x), source = np.indices(image.shape), image - empty
    for _ in range(5):
        weights = source.clip(0) ** 2 * np.exp(-((x - place[0]) ** 2 + (y - place[1]) ** 2) / (0.5 * fwhm**2)) + 1e-30
        place = np.array([np.average(x, weights=weights), np.average(y, weights=weights)])
    *_, flux, noise, _ = snr(source, tuple(place), fwhm, array2=empty, use2alone=True, full_output=True)
    return place, flux / np.std(noise, ddof=1)


def reductions(cube, angles, system, fwhm, true_star=None):
    """Measure `cube`; return, by name, functions from a cube like it and a number of components to the final image."""

    def after(prepare, **options):
        return lambda frames, ncomp: pca(prepare(frames), angles, ncomp=ncomp, verbose=False, **FAST, **options)

    def centred_on(star):
        return after(dataclasses.replace(centering, vortex_xy=star, tilt=0 * star).recenter)

    def on_vortex(frames, ncomp):
        """Subtract the PSF about the vortex, then move the residuals onto the star. This never helps either."""
        aligned = centering.recenter(frames, on="vortex")
        residuals = pca(aligned, angles, ncomp=ncomp, full_output=True, verbose=False, **FAST)[-2]
        rest = dataclasses.replace(centering, vortex_xy=0 * centering.tilt + len(frames[0]) // 2)
        return np.nanmedian(cube_derotate(rest.recenter(residuals), angles, **FAST), axis=0)

    centering = vq.estimate_centering(cube, system).reject(tolerate=list(vq.Flag))
    leak = pointing_leak(centering, system)
    return ({} if true_star is None else {"the true star": centred_on(true_star)}) | {
        **{method: centred_on(vip_star(method, cube, fwhm)) for method in ("negative Gaussian", "speckles")},
        "`recenter`": after(centering.recenter),
        "`recenter`, mean": after(centering.recenter, collapse="mean"),
        "`recenter`, `weights`": after(centering.recenter, collapse="wmean", weights=centering.weights()),
        "PCA on the vortex": on_vortex,
        "modelled leak subtracted": after(lambda frames: centering.recenter(frames - leak)),
    }


def pointing_leak(centering, system):
    """Return the ideal image of the star at each measured tilt. Subtracting it never helps, so the package does not."""
    flux = np.median(centering.flux) / system.psf(size=int(6 * system.sampling) | 1).sum()
    scene = dict(tilt=centering.tilt, vortex_xy=centering.vortex_xy, size=centering.frame_shape[0])
    return vq.simulate_sequence(system, len(centering), vq.Conditions(flux=flux), **scene).cube


def trials(truth, system, methods, seed, frames=slice(None)):
    """Yield (method, separation, position, S/N) for many companions and numbers of components."""
    rng, fwhm = np.random.default_rng(seed), system.sampling / system.lyot_outer
    empty = {(name, n): reduce(truth.cube[frames], n) for name, reduce in methods.items() for n in COMPONENTS}
    for pair in ((2, 4), (3, 5)) * 2:
        angle = rng.uniform(0, 360)
        cube, places = with_companions(truth, system, zip(pair, (angle, angle + 180)), frames)
        for (name, ncomp), without in empty.items():
            image = methods[name](cube, ncomp)
            for separation, place in zip(pair, places):
                yield name, separation, *measured(image, without, place, fwhm)


def report(title, results, sampling):
    """Print geometric means of the S/N, and the median distance from the position that the true star gives."""
    ratios, places = defaultdict(list), defaultdict(list)
    for name, separation, place, ratio in results:
        ratios[name, separation].append(max(ratio, 0.1))
        places[name].append(place)
    ideal = places.get("the true star")
    row = table(title, *(f"S/N at {key} λ/D" for key in CONTRASTS), *["astrometric error, λ/D"] * bool(ideal))
    for name, found in places.items():
        cells = [f"{np.exp(np.log(ratios[name, key]).mean()):.1f}" for key in CONTRASTS]
        row(name, *cells, *([f"{np.median(np.hypot(*np.subtract(found, ideal).T)) / sampling:.3f}"] if ideal else []))


def adi(name, system, size):
    results = []
    for seed in SEEDS:
        truth = night(name, seed, options={"field_rotation": 70, "size": size})
        methods = reductions(truth.cube, truth.angles, system, system.sampling / system.lyot_outer, truth.star_xy)
        results += trials(truth, system, methods, seed)
    report(f"{name}, ADI", results, system.sampling)


def rdi(name, system, size):
    def against(references, centering):
        return lambda frames, ncomp: pca(
            centering.recenter(frames), np.zeros(len(frames)), cube_ref=references, ncomp=ncomp, verbose=False, **FAST
        )

    results, target, others = [], slice(0, 10), slice(20, None)
    for seed in SEEDS:
        truth = night(name, seed, 100, options={"size": size})
        centering = vq.estimate_centering(truth.cube, system)
        frames = centering.recenter(truth.cube)
        likeness = np.corrcoef(frames[target].mean(axis=0).ravel(), frames[others].reshape(80, -1))[0, 1:]
        choices = {
            "20 at random": np.random.default_rng(seed).choice(80, 20, replace=False),
            "20 by correlation": np.argsort(likeness)[-20:],
            "20 by `closest_references`": vq.closest_references(centering[target], centering[others], 20),
            "all 80": np.arange(80),
        }
        methods = {key: against(frames[others][chosen], centering[target]) for key, chosen in choices.items()}
        results += trials(truth, system, methods, seed, target)
    report(f"{name}, RDI", results, system.sampling)


def beta_pic():
    cube = fits.getdata(DATA / "naco_betapic/naco_betapic_cube.fits").astype(float)
    angles = fits.getdata(DATA / "naco_betapic/naco_betapic_pa.fits").ravel() - 104.39
    turn, row = np.radians(211.2), table("beta Pic b", "mean S/N", "lowest", "highest", "mas", "degrees")
    start = 50 + 452 / 27.19 * np.array([-np.sin(turn), np.cos(turn)])
    for name, reduce in reductions(cube, angles, vq.get_system("naco_lp"), 4.6).items():
        images = [reduce(cube, ncomp) for ncomp in range(3, 21)]
        places = [measured(image, 1e-9 * image, start, 4.6)[0] for image in images]
        ratios = [snr(image, tuple(place), 4.6, exclude_negative_lobes=True) for image, place in zip(images, places)]
        x, y = np.mean(places, axis=0) - 50
        cells = [f"{value:.1f}" for value in (np.mean(ratios), min(ratios), max(ratios))]
        row(name, *cells, f"{np.hypot(x, y) * 27.19:.0f}", f"{np.degrees(np.arctan2(-x, y)) % 360:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if DATA.exists():
        beta_pic()
    for night_name in ("NACO", "Keck, calm", "METIS"):
        optics = vq.get_system(NIGHTS[night_name][0])
        for benchmark in (adi, rdi):
            benchmark(night_name, optics, 2 * round(7 * optics.sampling) + 1)
