"""What the benchmarks share: the data folder, simulated nights, VIP's methods and Markdown tables."""

import contextlib
import io
import os
from pathlib import Path

import hcipy
import numpy as np

import vip_qacits as vq

DATA = Path(os.environ.get("VIP_QACITS_DATA", Path(__file__).parents[2] / "shared/data"))

# System, frame size and conditions. Their static aberrations are stronger than those of the reference scenes.
NIGHTS = {
    "Keck, calm": ("nirc2_lp", 81, dict(drift=0.065, jitter=0.03, static_wfe=0.02, varying_wfe=0.007, ao_wfe=0.05)),
    "Keck, rough": ("nirc2_lp", 80, dict(drift=0.12, jitter=0.08, static_wfe=0.03, varying_wfe=0.012, ao_wfe=0.075)),
    "NACO": ("naco_lp", 64, dict(drift=0.075, jitter=0.17, static_wfe=0.03, varying_wfe=0.01, ao_wfe=0.07)),
    "METIS": ("metis_l_cvc", 65, dict(drift=0.027, jitter=0.02, static_wfe=0.012, varying_wfe=0.003, ao_wfe=0.025)),
}
VIP_METHODS = ("negative Gaussian", "speckles", "DFT")


def misaligned(system, rng):
    """Return a system whose Lyot stop is off centre by about 1% of D, which the estimator is not told."""
    grid = system.lyot_stop.grid.shifted(rng.normal(0, 0.007, 2) * (system.diameter or 1))
    return system.replace(lyot_stop=hcipy.Field(np.array(system.lyot_stop), grid))


def night(name, seed, frames=40, wander=0.0, optics=None, options=None, **changes):
    """Simulate one of NIGHTS, with each condition changed at random by up to 15%."""
    rng = np.random.default_rng([seed, list(NIGHTS).index(name)])
    system, size, usual = NIGHTS[name]
    values = {key: value * rng.uniform(0.85, 1.15) for key, value in usual.items()}
    values |= dict(flux=6e8, noise=550, correlation_frames=3, seeing_variation=0.12) | changes
    options = dict(tilt=rng.normal(0, 0.7 * usual["drift"], 2), size=size, seed=seed) | (options or {})
    vortex = options.pop("vortex_xy", options["size"] // 2 + rng.uniform(-1.5, 1.5, 2))
    vortex = vortex + rng.normal(0, wander, (frames, 2))
    optics = misaligned(optics or vq.get_system(system), rng)
    return vq.simulate_sequence(optics, frames, vq.Conditions(**values), vortex_xy=vortex, **options)


def rms(errors):
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=-1))))


def quietly(function, *arguments, **options):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return function(*arguments, **options)


def vip_star(method, cube, fwhm):
    """Return the star's (x, y) in each frame according to one of VIP_METHODS."""
    from vip_hci import preproc

    centre, cube = np.array(cube.shape[:0:-1]) // 2, cube.astype(float)
    common = dict(fwhm=fwhm, negative=True, plot=False, full_output=True)
    hole = dict(subi_size=int(1.2 * fwhm) | 1, nproc=1, verbose=False)
    if method == "negative Gaussian":
        _, y, x = quietly(preproc.cube_recenter_2dfit, cube, tuple(centre.tolist()), **hole, **common)
    elif method == "speckles":
        size = min(cube.shape[1] - 4, int(6 * fwhm))
        *_, x, y = quietly(preproc.cube_recenter_via_speckles, cube, subframesize=size, recenter_median=True, **common)
    else:
        _, y, x = quietly(preproc.cube_recenter_dft_upsampling, cube, **hole, **common)
    return centre - np.c_[x, y]


def table(*header):
    """Print a Markdown table's header, and return the function that prints a row."""

    def row(*cells):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)

    print()
    row(*header)
    row(*["---"] * len(header))
    return row
