"""``vip-qacits demo``: a simulated night, from frames to planet."""

from argparse import Namespace
from typing import Any

import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure
from photutils.centroids import centroid_quadratic

from vip_qacits._arguments import integer
from vip_qacits.centering._centering import Centering
from vip_qacits.cli._reduce import print_summary
from vip_qacits.companions._exposures import sky_offset
from vip_qacits.instruments._systems import get_system
from vip_qacits.observation._read import read_observation
from vip_qacits.optics._system import VortexSystem
from vip_qacits.reduction._output import Output, Scratch
from vip_qacits.reduction._results import record_inputs, with_record
from vip_qacits.simulation._simulate import SimulatedSequence, simulate_sequence
from vip_qacits.simulation._telescope import Conditions

_SYSTEM = "naco_lp"
_FRAMES = 48
_PLANET = (3.0, 60.0, 2e-3)  # lambda/D, degrees, contrast
_NIGHT = Conditions(
    drift=0.1,
    jitter=0.06,
    static_wfe=0.02,
    varying_wfe=0.004,
    ao_wfe=0.03,
    seeing_variation=0.1,
    correlation_frames=2,
    flux=6e8,
    noise=300,
    subexposures=8,
)
_FLEXURE = ((-0.05, 0.2), (0.25, -0.1))  # the star's offset at the start and at the end of the night, in lambda/D
_SLIPS = {12: (0.7, 0.5), 13: (0.9, 0.7), 37: (-0.9, 0.3)}  # frames in which it slips off the mask, and to where
_CLOUD = {24: 0.2, 25: 0.1, 26: 0.25}  # frames under a cloud, and its transmission
_COMPONENTS = 5
_MARGIN = 12  # pixels of empty sky that the report leaves off its images
_SIMULATION = "simulation.fits"
_IMAGE = "pca.fits"
_PICTURE = "pca.png"


def _simulate(system: VortexSystem, seed: int, progress: bool) -> SimulatedSequence:
    tilt = np.linspace(*_FLEXURE, _FRAMES)
    tilt[list(_SLIPS)] = list(_SLIPS.values())
    scene: dict[str, Any] = {"vortex_xy": (31.3, 32.6), "size": 65, "field_rotation": 70.0, "companions": [_PLANET]}
    truth = simulate_sequence(system, _FRAMES, _NIGHT, tilt=tilt, seed=seed, progress=progress, **scene)
    for frame, transmission in _CLOUD.items():
        truth.cube[frame] *= transmission
    return truth


def _reductions(truth: SimulatedSequence, centering: Centering) -> dict[str, np.ndarray]:
    """Return PCA images by title: without QACITS, with only its flags, and last with its flags and its centring."""
    from vip_hci.psfsub import pca

    on_vortex, on_star = (centering.recenter(truth.cube, on=centre) for centre in ("vortex", "star"))
    inputs = {
        "All frames, centred on the vortex": (on_vortex, truth.angles),
        "Good frames, centred on the vortex": centering.select(on_vortex, truth.angles),
        "Good frames, centred on the star": centering.select(on_star, truth.angles),
    }
    return {title: pca(*arrays, ncomp=_COMPONENTS, verbose=False) for title, arrays in inputs.items()}


def _detection(image: np.ndarray, planet: np.ndarray, fwhm: float) -> str:
    """Return the planet's signal-to-noise ratio, and how far its peak is from where it belongs."""
    from vip_hci.metrics import snr

    x, y = np.round(planet).astype(int)
    reach = round(fwhm / 2)
    core = image[y - reach : y + reach + 1, x - reach : x + reach + 1]
    peak = centroid_quadratic(core) + np.array([x, y]) - reach
    return f"planet at S/N {snr(image, tuple(planet), fwhm):.1f}, {np.hypot(*(peak - planet)):.2f} px off"


def _picture(images: dict[str, np.ndarray], planet: np.ndarray) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    peak = max(image.max() for image in images.values())
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items()):
        axes.imshow(image, origin="lower", cmap="magma", clim=(-0.3 * peak, peak))
        axes.set_title(title, fontsize="medium")
        axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
        axes.plot(*planet, "o", ms=30, mfc="none", mec="cyan")
        axes.plot(*np.array(image.shape) // 2, "w+")
    return figure


def run_demo(options: Namespace) -> None:
    """Simulate, centre, reduce, and compare with the truth."""
    progress = not options.quiet
    output = Output(options.out, options.overwrite, options.nproc, progress, (_SIMULATION, _IMAGE, _PICTURE))
    output.say(
        f"Simulating {_FRAMES} frames of {_SYSTEM}, with a planet at {_PLANET[0]} lambda/D. The star drifts, slips off "
        f"the mask in {len(_SLIPS)} frames, and is behind a cloud in {len(_CLOUD)}."
    )
    system = get_system(_SYSTEM)
    truth = _simulate(system, integer(options.seed, "--seed", 0), progress)
    night = read_observation(truth.cube, angles=truth.angles, system=system)
    night.header.update(OBJECT="simulated star and planet", SYSTEM=_SYSTEM)
    centering = night.estimate_centering(nproc=options.nproc, progress=progress)
    images = _reductions(truth, centering)
    planet = truth.cube.shape[-1] // 2 + sky_offset(_PLANET[0] * truth.sampling, _PLANET[1])
    fwhm = truth.sampling / system.lyot_outer
    titled = {f"{title}\n{_detection(image, planet, fwhm)}": image for title, image in images.items()}
    middles = {title: image[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] for title, image in titled.items()}

    def extras(scratch: Scratch) -> None:
        hdus = [fits.PrimaryHDU(truth.cube, night.header), fits.ImageHDU(truth.angles, name="ANGLES")]
        fits.HDUList(hdus).writeto(scratch(_SIMULATION))
        fits.writeto(scratch(_IMAGE), [*images.values()][-1])
        _picture(titled, planet).savefig(scratch(_PICTURE), dpi=90)

    # With the simulation on record, 'select' can bring back any frame, as after a run.
    record = record_inputs(night, output.folder) | {"cube": [str(output.folder.absolute() / _SIMULATION)]}
    centering = with_record(centering, **record, order="name")
    output.write(centering, night.angles, night, system=system, extras=extras, images=middles)
    print_summary(centering, options)
    ours, vortex = (
        np.sqrt(np.mean(np.sum((guess - truth.star_xy)[centering.good] ** 2, axis=1))) / truth.sampling
        for guess in (centering.star_xy, truth.vortex_xy)
    )
    output.say(
        f"The estimates are {ours:.4f} lambda/D ({ours * truth.sampling:.3f} px) rms from the true star; the vortex "
        f"itself is {vortex:.3f} lambda/D from it.\nAfter VIP's PCA, as the report and {_PICTURE} show it:"
    )
    for title in titled:
        output.say("  " + title.replace("\n", ": "))
