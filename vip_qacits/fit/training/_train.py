"""Training from start to end: what all frames of a sequence share, from a sample of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vip_qacits._warnings import UnusableFramesError
from vip_qacits._work import begin_stage
from vip_qacits.fit._frame_model import FrameModel
from vip_qacits.fit._given import Setup
from vip_qacits.fit._settings import Settings
from vip_qacits.fit.model._long_exposure import Fields, open_flux
from vip_qacits.fit.model._parameters import AMPLITUDES
from vip_qacits.fit.model._templates import GLOW, TEMPLATES, UNOCCULTED
from vip_qacits.fit.training._detection import Detection, Sample, detect_stars
from vip_qacits.fit.training._minimum import LevenbergMarquardt
from vip_qacits.fit.training._model_comparison import compare_models
from vip_qacits.fit.training._registration import make_frame_model, register_frames
from vip_qacits.fit.training._starting_points import Proposal
from vip_qacits.frames._cube import Cube


class Training(NamedTuple):
    """The model of a `sequence`'s frames, and the `minimiser` that reached it.

    `spread` is the variance of the mean star among the starting points. `vortex_residual` is how far the frames put the
    vortex from one that was given, and is zero unless that is beyond doubt. Both are in pixels. `given_flux` is the
    user's, whether or not it could be used.
    """

    sequence: FrameModel
    minimiser: LevenbergMarquardt
    spread: np.ndarray
    vortex_residual: np.ndarray
    given_flux: float | None


def train(cube: Cube, setup: Setup) -> Training:
    """Find the star, compare the starting points on a few frames, and fit the best one to all the ordinary frames."""
    given = setup.given
    begin_stage("finding the star", 0.1)
    sample, best, spread = _choose_star(cube, setup)
    begin_stage("fitting the optics", 1)
    minimiser, sample = register_frames(best, sample)
    minimiser.converge()
    vortex_residual = _check_vortex(minimiser) if given.check_vortex and not given.is_blind else np.zeros(2)
    return Training(make_frame_model(minimiser, sample), minimiser, spread, vortex_residual, given.flux)


def _choose_star(cube: Cube, setup: Setup) -> tuple[Sample, LevenbergMarquardt, np.ndarray]:
    """Return the first place whose model fits its image. Until one does, a later place replaces a far worse one."""
    chosen = None
    to_beat = np.inf
    for detection in map(_use_given_flux, detect_stars(cube, setup)):
        begin_stage("comparing starting points", 0.5)
        best, spread = compare_models(detection)
        # Where a glow gives most of a good match, what seems to be starlight may yet grow or fade away.
        if best.glow > 1 and best.misfit < Settings.Warnings.most_residual:
            best.converge()
        # It must be more than a glow alone, or a star that the mask has not touched.
        most_glow = Settings.Detection.sky_glow if detection.may_be_sky else Settings.Detection.only_glow
        unocculted = best.solution.shared[AMPLITUDES][UNOCCULTED] / best.solution.flux
        if best.glow > most_glow or unocculted > Settings.Flags.most_unocculted:
            continue
        # The noise counts here, or a peak of the noise could win.
        missed = best.linearised.share_of_starlight(best.missed - best.split_speckles()[1])
        # With enough aberration, the fit can mimic any image about any place.
        is_credible = best.star_stands_out and best.phase_rms() < Settings.Warnings.most_phase
        if not chosen or (is_credible and missed < to_beat):
            chosen = detection.sample, best, spread
            to_beat = missed / 2 if is_credible else missed
            if is_credible and best.unexplained_share < Settings.Detection.good_fit:
                break
    if not chosen:
        raise UnusableFramesError(
            "No coronagraphic star was found in the cube: what it shows has no sign of a mask. Pass the coronagraphic "
            "frames, not the off-axis PSF or the sky, and check the system and any vortex_xy. If the mask's glow may "
            "hide the star, subtract the sky."
        )
    return chosen


def _use_given_flux(detection: Detection) -> Detection:
    """Put the flux that was given into the proposals, or drop it if no star of that flux can give this image.

    A fainter star would have to leak more than a shaking one does. A brighter one would leak more than is seen even if
    it were steady and centred. Behind a clear pupil the second limit is very wide, and the frames know little better.
    """
    setup = detection.sample.setup
    flux = setup.given.flux
    if flux is None:
        return detection
    mismatch = Settings.Priors.psf_mismatch
    best = detection.proposals[0]
    unmasked = open_flux(setup.instrument)
    steady = flux / unmasked[0] * np.eye(TEMPLATES)[0]
    points = setup.resampler(setup.sampling).points

    def leak(amplitudes: np.ndarray, tilt: np.ndarray) -> float:
        templates = Fields(setup.instrument, points, tilt, broadband=False).templates().at(tilt[None])[0]
        return (amplitudes[: GLOW.start] @ templates[: GLOW.start]).sum()

    is_too_bright = leak(steady, np.zeros(2)) > mismatch * leak(best.amplitudes, best.tilt)
    if is_too_bright or flux < best.amplitudes @ unmasked / mismatch**2:
        setup = replace(setup, given=replace(setup.given, flux=None))
        return replace(detection, sample=replace(detection.sample, setup=setup))

    def brighten(proposal: Proposal) -> Proposal:
        if flux < mismatch * (proposal.amplitudes @ unmasked):
            return proposal
        # So bright a star must be steadier and nearer to the vortex than was proposed.
        return replace(proposal, amplitudes=np.r_[steady[: GLOW.start], proposal.amplitudes[GLOW]], tilt=np.zeros(2))

    return replace(detection, proposals=list(map(brighten, detection.proposals)))


def _check_vortex(held: LevenbergMarquardt) -> np.ndarray:
    """Return how far the frames put the vortex from where it was `held`, in pixels. It is zero unless beyond doubt."""
    data = replace(held.data, given=replace(held.data.given, vortex=None, glow=None))
    freed = LevenbergMarquardt(data, held.solution, earlier=held.weights)
    freed.converge()
    moved = (freed.solution.poses - held.solution.poses)[:, :2].mean(axis=0)
    significant = Settings.Errors.vortex_sigmas * np.sqrt(freed.variances.star.mean())
    least = max(Settings.Errors.vortex_bias, significant) * held.solution.resampler.sampling
    return moved if np.hypot(*moved) > least else np.zeros(2)
