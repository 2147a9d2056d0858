"""Training from start to end: what all frames of a sequence share, from a sample of them."""

from dataclasses import dataclass, replace

import numpy as np

from vip_qacits._warnings import UnusableFramesError
from vip_qacits._work import Rounds
from vip_qacits.fit._frame_model import FrameModel
from vip_qacits.fit._given import Given
from vip_qacits.fit._resampler import REGION_RADIUS, Camera, disc_grid
from vip_qacits.fit._settings import SETTINGS
from vip_qacits.fit.model._coronagraph import Coronagraph
from vip_qacits.fit.model._long_exposure import Fields
from vip_qacits.fit.model._parameters import AMPLITUDES, Instrument
from vip_qacits.fit.model._templates import GLOW, TEMPLATES, UNOCCULTED
from vip_qacits.fit.training._detection import Detection, Sample, detect_stars
from vip_qacits.fit.training._minimum import LevenbergMarquardt
from vip_qacits.fit.training._model_comparison import Comparison, compare_models
from vip_qacits.fit.training._registration import make_frame_model, register_frames
from vip_qacits.fit.training._solution import Setup
from vip_qacits.fit.training._starting_points import Proposal
from vip_qacits.frames._cube import Cube


@dataclass(frozen=True, eq=False)
class Training:
    """The model of a `sequence`'s frames, the `minimiser` that reached it, and the `comparison` of starting points.

    `given_flux` is the user's, whether or not it could be used. `vortex_residual` is how far the frames put the vortex
    from one that was given, in pixels, and is zero unless that is beyond doubt.
    """

    sequence: FrameModel
    minimiser: LevenbergMarquardt
    comparison: Comparison
    given_flux: float | None
    vortex_residual: np.ndarray


def train(
    cube: Cube, coronagraph: Coronagraph, camera: Camera, sampling: float, given: Given, rounds: Rounds
) -> Training:
    """Find the star, compare the starting points on a few frames, and fit the best one to all the ordinary frames."""
    rounds.begin("finding the star", 0.1)
    sample, comparison = _choose_star(cube, Setup(coronagraph, camera, sampling, given), rounds)
    rounds.begin("fitting the optics", 1)
    minimiser, registered = register_frames(comparison.best, sample, camera)
    minimiser.converge(rounds)
    must_check = given.check_vortex and not given.is_blind
    vortex_residual = _check_vortex(minimiser, rounds) if must_check else np.zeros(2)
    return Training(make_frame_model(minimiser, registered, camera), minimiser, comparison, given.flux, vortex_residual)


def _choose_star(cube: Cube, setup: Setup, rounds: Rounds) -> tuple[Sample, Comparison]:
    """Return the first source whose model fits its image, or else explains most of it, or is at least of a mask."""
    doubtful = []
    for detection in detect_stars(cube, setup):
        rounds.begin("comparing starting points", 0.5)
        comparison = compare_models(*_use_given_flux(detection, setup), rounds)
        best = comparison.best
        # Where a glow gives most of a good match, what seems to be starlight may yet fade away.
        if best.glow > 1 and best.misfit < SETTINGS.warnings.most_residual:
            best.converge(rounds)
        # It must be more than a glow alone, or a star that the mask has not touched.
        most_glow = SETTINGS.detection.sky_glow if detection.may_be_sky else SETTINGS.detection.only_glow
        if not (best.glow <= most_glow and best.solution.shared[AMPLITUDES][UNOCCULTED] <= best.solution.flux / 2):
            continue
        unexplained = best.unexplained_share if best.star_stands_out else np.inf
        if unexplained < SETTINGS.warnings.most_residual:
            return detection.sample, comparison
        doubtful.append((unexplained >= SETTINGS.warnings.fatal_residual, detection.sample, comparison))
    if not doubtful:
        raise UnusableFramesError(
            "No coronagraphic star was found in the cube: what it shows has no sign of a mask. Pass the coronagraphic "
            "frames, not the off-axis PSF or the sky, and check the system and any vortex_xy. If the mask's glow may "
            "hide the star, subtract the sky."
        )
    return min(doubtful, key=lambda source: source[0])[1:]


def _use_given_flux(detection: Detection, setup: Setup) -> tuple[Detection, Setup]:
    """Put the flux that was given into the proposals, or drop it if no star of that flux can give this image.

    A fainter star would have to leak more than a shaking one does. A brighter one would leak more than is seen even if
    it were steady and centred. Behind a clear pupil the second limit is very wide, and the frames know little better.
    """
    flux = setup.given.flux
    if flux is None:
        return detection, setup
    mismatch = SETTINGS.priors.psf_mismatch
    best = detection.proposals[0]
    step = setup.coronagraph.step
    points = disc_grid(step, REGION_RADIUS * step)
    ideal = Instrument.ideal(setup.coronagraph)
    at_best, centred = (Fields(ideal, points, tilt, broadband=False) for tilt in (best.tilt, np.zeros(2)))
    open_flux = centred.open_flux()
    seen = best.amplitudes[: GLOW.start] @ at_best.templates().at(best.tilt[None])[0, : GLOW.start].sum(axis=1)
    table = centred.point_source()
    least = flux / open_flux[0] * table[len(table) // 2].sum()
    if flux < best.amplitudes @ open_flux / mismatch**2 or least > mismatch * seen:
        return detection, replace(setup, given=replace(setup.given, flux=None))

    def brighten(proposal: Proposal) -> Proposal:
        if flux < mismatch * (proposal.amplitudes @ open_flux):
            return proposal
        # So bright a star must be steadier and nearer to the vortex than was proposed.
        amplitudes = np.zeros(TEMPLATES)
        amplitudes[0] = flux / open_flux[0]
        amplitudes[GLOW] = proposal.amplitudes[GLOW]
        return replace(proposal, amplitudes=amplitudes, tilt=np.zeros(2))

    return replace(detection, proposals=list(map(brighten, detection.proposals))), setup


def _check_vortex(held: LevenbergMarquardt, rounds: Rounds) -> np.ndarray:
    """Return how far the frames put the vortex from where it was `held`, in pixels. It is zero unless beyond doubt."""
    data = replace(held.data, given=replace(held.data.given, vortex=None))
    freed = LevenbergMarquardt(data, held.solution, earlier=held)
    freed.converge(rounds)
    moved = (freed.solution.poses - held.solution.poses)[:, :2].mean(axis=0)
    significant = SETTINGS.errors.vortex_sigmas * np.sqrt(freed.variances.star.mean())
    least = max(SETTINGS.errors.vortex_bias, significant) * held.solution.resampler.sampling
    return moved if np.hypot(*moved) > least else np.zeros(2)
