"""How far the training can be trusted: the errors that all frames share, and the warnings about a whole sequence."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from vip_qacits._warnings import WarningRecord
from vip_qacits.centering._measurement import condemns
from vip_qacits.fit._resampler import detector_variance
from vip_qacits.fit._settings import Settings
from vip_qacits.fit.model._parameters import AFTER_MASK, AMPLITUDES, BEFORE_MASK, LEAK, SCALE, STOP
from vip_qacits.fit.model._templates import VIBRATION, VIBRATION_WIDTH
from vip_qacits.fit.training._minimum import LevenbergMarquardt
from vip_qacits.fit.training._train import Training

_ERRORS = Settings.Errors
_LIMITS = Settings.Warnings
_CHECK = "Check the system= and sampling="
_DOUBT = "so positions may be wrong by more than their errors."
_in_doubt = partial(WarningRecord, doubts_positions=True)


class SequenceErrors(NamedTuple):
    """How far the training can be trusted.

    Attributes
    ----------
    star : ndarray, shape (2,)
        The error of the mean star along the detector's axes, in pixels.
    gain : float
        The relative error of the star's motion about its mean.
    of_glow : float
        The part of `gain` that is due to the mask's glow.
    companion_bias : float
        How far a close companion may have pulled the star, in lambda/D. It is part of `star`.
    """

    star: np.ndarray
    gain: float
    of_glow: float
    companion_bias: float


def errors_of(training: Training, of_target: np.ndarray) -> SequenceErrors:
    """Return the errors: the posterior's, the spread between the solutions that were tried, and one floor.

    `of_target` is the variance, along the model's axes, that a target's own light adds to that of its reference.
    """
    minimiser = training.minimiser
    solution = minimiser.solution
    sampling = solution.resampler.sampling
    bias = _bound_companion_bias(minimiser)
    residual = minimiser.unexplained_share
    of_camera = _ERRORS.floor_per_radian * np.linalg.norm(solution.shared[AFTER_MASK])
    floor = np.linalg.norm([_ERRORS.error_floor, of_camera, _ERRORS.floor_per_residual * residual])
    # A glow hides the round part of the image, which gives the star's flux and so the scale of all its tilts.
    # Behind a hexagonal pupil or spiders the rest of the image gives it too, and the flux's own error is then small.
    hidden = minimiser.glow**2 / (minimiser.glow**2 + _LIMITS.most_glow**2)
    looseness = np.sqrt(minimiser.variances.flux) / _ERRORS.loose_flux
    of_glow = hidden * min(looseness, 1.0)
    variance = minimiser.variances.star + of_target + bias**2 + floor**2 + (of_glow * solution.tilt.mean(axis=0)) ** 2
    variance = detector_variance(variance, solution.poses[:, 2].mean()) * sampling**2
    variance += training.spread + training.vortex_residual**2

    # The image's slope with the tilt is modelled no better than the image itself.
    gain = min(np.sqrt(max(minimiser.variances.gain, _ERRORS.gain_floor**2) + residual**2 + of_glow**2), 1.0)
    # Light that the model lacks, such as a ring's, passes for a brighter and steadier star, which seems to move less.
    foreign = residual**2 / (residual**2 + _ERRORS.hiding_residual**2)
    lost = min(foreign * looseness, _ERRORS.most_lost_motion)
    gain = np.hypot(gain, lost / (1 - lost))
    return SequenceErrors(np.sqrt(variance), gain, of_glow, np.hypot(*bias))


def _bound_companion_bias(minimiser: LevenbergMarquardt) -> np.ndarray:
    """Return how far, in lambda/D along x and y, a companion that passes for jitter may have pulled the star.

    A companion of contrast c at a distance d adds c d^2 to the star's variance along that axis, and moves its centre
    of light by c d. It can hide only near d = 1 lambda/D, so the bias is about the variance that it adds. That is
    weighted by the chance that the elongation is a companion's and not a vibration's.
    """
    solution = minimiser.solution
    to_variance = 2 * VIBRATION_WIDTH**2 / solution.flux
    elongation = complex(*solution.shared[AMPLITUDES][VIBRATION]) * to_variance
    error = np.sqrt(minimiser.covariance.diagonal()[AMPLITUDES][VIBRATION].max()) * to_variance
    squared = max(abs(elongation) ** 2 - 2 * error**2, 0)
    chance = squared / (squared + _ERRORS.usual_elongation**2)
    axis = np.angle(elongation) / 2
    return chance * np.sqrt(squared) / _ERRORS.hidden_companion * np.abs([np.cos(axis), np.sin(axis)])


def sequence_warnings(training: Training, errors: SequenceErrors, signal: float) -> list[WarningRecord]:
    """Return the warnings about a sequence whose usual frame has this `signal`-to-noise ratio.

    One that condemns the sequence stands alone, since the others are read from a model that is then wrong. Only a
    `vortex_xy` that the frames contradict is named too, as its likely cause.
    """
    found = list(_check_the_model(training.minimiser, errors))
    found = found[:1] if condemns(found) else [*found, *_check_the_frames(training, errors, signal)]
    if training.vortex_residual.any() and all(warning.code != "wrong_system" for warning in found):
        x, y = training.vortex_residual
        statement = (
            f"The frames put the vortex ({x:+.2f}, {y:+.2f}) pixels from vortex_xy, and positions are off by as much "
            "if they are right."
        )
        remedy = "It is (x, y) and zero-based, one less than in DS9; or leave it out."
        found.append(_in_doubt("vortex_elsewhere", statement, remedy))
    return found


def _check_the_model(minimiser: LevenbergMarquardt, errors: SequenceErrors) -> Iterator[WarningRecord]:
    solution = minimiser.solution
    residual = minimiser.unexplained_share
    differences = [
        f"a Lyot stop whose {edge} diameter differs by {change:+.2f} D"
        for edge, change in zip(("outer", "inner"), solution.shared[STOP])
        if abs(change) > _LIMITS.most_stop_change
    ]
    if abs(solution.shared[SCALE]) > np.log(_LIMITS.most_scale):
        differences.insert(0, f"{np.exp(solution.shared[SCALE]):.2f} times the sampling")
    is_vague = np.hypot(*errors.star) > _LIMITS.vague * solution.resampler.sampling or errors.gain > _LIMITS.vague_gain
    # A glow that hides the star, in an image that the model misses, may well be the star of another system.
    is_hidden = errors.of_glow > _LIMITS.most_gain_error
    has_own_warning = errors.companion_bias > _LIMITS.most_companion_bias or is_hidden

    if differences:
        yield _in_doubt(
            "wrong_system",
            f"The frames are of another instrument: they ask for {', and for '.join(differences)}.",
            f"{_CHECK}.",
        )
    elif (phase := minimiser.phase_rms()) > _LIMITS.most_phase:
        yield _in_doubt(
            "large_aberration",
            f"The fit needs {phase:.1f} radians of aberration, more than a coronagraph works with, so "
            "positions are probably wrong.",
            f"{_CHECK}; if they are right, give vortex_xy=.",
        )
    elif residual > _LIMITS.most_residual:
        yield _in_doubt(
            "model_fails" if residual > _LIMITS.fatal_residual or is_hidden else "model_misses",
            f"The model misses {residual:.0%} of the mean image's structure, {_DOUBT}",
            f"{_CHECK}. Raw frames do this too: subtract the sky and divide by a flat field. A bright disk can also be "
            "the cause.",
        )
    elif is_vague and minimiser.data.given.is_blind and not has_own_warning:
        yield _in_doubt(
            "vague_vortex",
            "The vortex could not be told from the speckles, so the star's mean position is vague.",
            f"Give vortex_xy=, from a sky's glow or the instrument's log. {_CHECK}.",
        )
    if not minimiser.converged:
        yield _in_doubt(
            "not_converged",
            f"The fit had not converged after {minimiser.rounds} rounds, {_DOUBT}",
            f"{_CHECK}, and give vortex_xy= or psf= if you have them.",
        )


def _check_the_frames(training: Training, errors: SequenceErrors, signal: float) -> Iterator[WarningRecord]:
    sequence = training.sequence
    data = training.minimiser.data
    sampling = sequence.resampler.sampling
    if sampling * sequence.setup.step < _LIMITS.least_sampling:
        yield _in_doubt(
            "undersampled",
            f"At {sampling:.2f} pixels per lambda/D the frames are undersampled, and positions may be biased.",
            "Use frames that were not binned, or check sampling=.",
        )
    if errors.of_glow > _LIMITS.most_gain_error:
        yield _in_doubt(
            "bright_glow",
            "The mask's glow outshines the star, so the star's offsets from the vortex may be out by a factor of two, "
            "and bad frames may be missed.",
            "Give sky frames with sky=, and let them be subtracted.",
        )
    if errors.companion_bias > _LIMITS.most_companion_bias:
        yield _in_doubt(
            "elongated_star",
            "The star is elongated, by a strong vibration or by a companion within about 1.5 lambda/D.",
            f"A companion would pull the positions towards itself by some {errors.companion_bias * sampling:.2f} "
            "pixels, which star_sys_err includes. Look for it in the off-axis PSF.",
        )
    if np.mean(data.cutouts.clipped > 0) > 0.5:
        yield WarningRecord(
            "saturated_core",
            "The core is saturated in most frames, and was left out, so the errors are larger.",
            "Use shorter exposures if you have any.",
        )
    if signal < _LIMITS.least_signal:
        yield _in_doubt(
            "faint_star",
            f"The star is so faint (S/N {signal:.1f} in a frame) that single frames say little, and bad ones cannot "
            "be flagged.",
            "Average frames with binning=.",
        )
    if training.given_flux:
        ratio = training.given_flux / (sequence.amplitudes @ sequence.open_flux)
        if data.given.flux is None or abs(np.log(ratio)) > np.log(Settings.Priors.psf_mismatch):
            yield WarningRecord(
                "psf_ignored",
                f"The star's flux from psf= or flux= is {ratio:.3g} times that in the cube, so it is on another flux "
                "scale and was ignored.",
                "Give exposure_ratio=, or leave it out: the fit does not need it.",
            )


def other_kind_of_vortex(training: Training) -> WarningRecord | None:
    """Say so if the frames are of a scalar vortex and the system has a vector one, or the reverse."""
    fitted = training.minimiser.solution.instrument
    is_told_apart = np.linalg.norm(fitted.terms[np.r_[BEFORE_MASK, LEAK]]) > _LIMITS.told_apart
    if fitted.polarised == training.sequence.setup.instrument.polarised or not is_told_apart:
        return None
    if fitted.polarised:
        light = "one circular polarisation, as behind a scalar vortex"
        remedy = "If they are from hcipy.VortexCoronagraph, describe the system with mask='scalar_vortex'."
    else:
        light = "both circular polarisations, as behind a vector vortex"
        remedy = (
            "If they are from an AGPM or hcipy.VectorVortexCoronagraph, describe the system with mask='vortex'. If "
            "not, check the sign of charge=."
        )
    return WarningRecord("other_vortex", f"The frames show {light}, and were fitted as such.", remedy)
