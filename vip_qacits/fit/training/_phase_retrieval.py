"""A first wavefront for the fit, by phase retrieval on the mean image.

A strong aberration makes most of the light on its own, and a fit from a nearly flat wavefront then ends in a false
minimum. So a much simpler model is fitted from many random wavefronts: a point source at one wavelength, with only the
low orders on each side of the mask. Jitter, halo and glow are not fitted, but are allowed for in the covariance.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vip_qacits.fit._pose_search import rough_model_error
from vip_qacits.fit._resampler import Resampler, background_planes
from vip_qacits.fit._settings import Settings
from vip_qacits.fit.model._components import square
from vip_qacits.fit.model._long_exposure import Fields
from vip_qacits.fit.model._parameters import AFTER_MASK, Instrument
from vip_qacits.fit.model._point_source import BeamPath, beat, phasor
from vip_qacits.fit.model._templates import CORE, GAUSSIANS, GLOW, TEMPLATES, UNOCCULTED
from vip_qacits.fit.training._covariance import BANDS, LOW_ORDERS, whitener
from vip_qacits.fit.training._solution import TrainingData, pixel_noise
from vip_qacits.fit.training._starting_points import Proposal
from vip_qacits.fit.training._variation import plausible_changes

# The unknowns, in order: those that act in the entrance pupil, those that act in the Lyot plane, and the flux.
_BEFORE = LOW_ORDERS  # the phase, to the fifth radial order
_TILT = slice(_BEFORE.stop, _BEFORE.stop + 2)
_AFTER = slice(_TILT.stop, _TILT.stop + BANDS[0].stop)  # to the third
_SHIFT = slice(_AFTER.stop, -1)  # of the vortex

_RETRIEVAL = Settings.Retrieval


def retrieve_phase(start: Proposal, data: TrainingData, resampler: Resampler, poses: np.ndarray) -> Proposal:
    """Return what best explains the mean of the frames at these `poses`, near a `start` with a flat wavefront."""
    instrument = start.instrument
    points = resampler.points
    flux = start.amplitudes @ CORE
    image = resampler.region(data.cutouts, poses)[0].mean(axis=0) / flux
    templates = Fields(instrument, points, np.zeros(2), broadband=False).templates().at(np.zeros((1, 2)))[0]
    calm, shaking = Settings.Search.light[:2] @ np.eye(TEMPLATES)[GAUSSIANS]
    light = plausible_changes(shaking)  # the rms amplitude of each template
    light[0] = 0
    light[GLOW] = np.ptp(image) / templates[GLOW].max()
    others = light[:, None] * templates
    covariance = square(others) + rough_model_error(
        image - image.min(), points / instrument.coronagraph.step, Settings.Rough.speckled_level
    )
    covariance += resampler.white_noise(data.cutouts, poses) * (pixel_noise(data.cutouts) / flux) ** 2 / len(poses)
    covariance += (Settings.Covariance.null_depth * templates[UNOCCULTED].max()) ** 2 * np.eye(len(points))
    whiten, log_volume = whitener(covariance, background_planes(points))

    spectrum = instrument.coronagraph.mode_rms
    spread = np.r_[
        Settings.Priors.before_mask * spectrum[_BEFORE],
        [Settings.Priors.usual_tilt] * 2,
        2 * Settings.Priors.after_mask * spectrum[BANDS[0]],  # the fit can widen its prior, and this cannot
        [_RETRIEVAL.shift] * 2,
        np.log(2),  # the search knows the flux to a factor of two
    ]
    model = _model_point_source(instrument, points, spread, whiten, image)
    unknowns = np.random.default_rng(Settings.Minimum.seed).normal(size=(_RETRIEVAL.stages[0][0], len(spread)))
    unknowns[:, -1] = 0
    for count, steps in _RETRIEVAL.stages:
        unknowns, cost, residual = _minimise(model, unknowns[:count], steps)

    best = unknowns[0] * spread
    terms = instrument.terms.copy()
    terms[_BEFORE] = best[_BEFORE]
    terms[AFTER_MASK][BANDS[0]] = best[_AFTER]
    amplitudes = np.exp(best[-1]) * calm
    amplitudes[GLOW] = light[GLOW] * (others[GLOW] @ whiten @ residual[0])  # the posterior's mean
    return replace(
        start,
        instrument=instrument.with_terms(terms),
        pose=start.pose + np.r_[resampler.to_pixels(best[_SHIFT], start.pose[2]), 0] * data.given.is_blind,
        amplitudes=flux * amplitudes,
        tilt=best[_TILT],
        cost=cost[0] / 2 + log_volume + start.penalty,
    )


def _model_point_source(
    instrument: Instrument, points: np.ndarray, spread: np.ndarray, whiten: np.ndarray, image: np.ndarray
) -> Callable:
    """Return a point source as the model of an `image`, for unknowns that are in units of their priors' `spread`.

    From unknowns [start, unknown], the model gives their chi-squared, the whitened residuals, and its own derivatives.
    """
    coronagraph = instrument.coronagraph
    paths = [BeamPath(instrument, beam, points, np.zeros(2)) for beam in instrument.beams(broadband=False)]
    in_entrance = np.c_[coronagraph.modes[:, _BEFORE], 2 * np.pi * coronagraph.entrance.xy] * spread[: _TILT.stop]
    in_lyot = np.c_[coronagraph.lyot_modes[:, BANDS[0]], 2 * np.pi * coronagraph.lyot.xy] * spread[_TILT.stop : -1]
    in_entrance, in_lyot, whiten = (each.astype(np.float32) for each in (in_entrance.T, in_lyot.T, whiten))

    def model(unknowns: np.ndarray) -> list[np.ndarray]:
        wave = phasor(unknowns[:, : _TILT.stop] @ in_entrance)[:, None]
        after_mask = phasor(unknowns[:, _TILT.stop : -1] @ in_lyot)[:, None]
        # The field itself comes last, after twice its change with each mode.
        entering = np.concatenate([2j * in_entrance * wave, wave], axis=1)
        beats = np.float32(0)
        for path in paths:
            lyot = np.tensordot(entering, path.matrix.T, 1) * after_mask
            field = lyot[:, -1:]
            fields = np.tensordot(np.concatenate([lyot[:, :-1], 2j * in_lyot * field, field], axis=1), path.lens, 1)
            beats = beats + beat(fields, fields[:, -1:])
        derivatives = np.tensordot(beats, whiten, 1) * np.exp(spread[-1] * unknowns[:, -1:, None])
        residual = image @ whiten - derivatives[:, -1]
        derivatives[:, -1] *= spread[-1]
        return [np.sum(residual**2, axis=1) + np.sum(unknowns**2, axis=1), residual, derivatives]

    return model


def _minimise(model: Callable, unknowns: np.ndarray, steps: int) -> list[np.ndarray]:
    """Take Levenberg-Marquardt steps from all starts at once. Return the ends, costs and residuals, the best first."""
    cost, residual, derivatives = model(unknowns)
    damping = np.full(len(unknowns), Settings.Minimum.first_damping)  # times the priors' precision
    for _ in range(steps):
        normal = derivatives @ derivatives.swapaxes(1, 2) + (1 + damping[:, None, None]) * np.eye(unknowns.shape[1])
        gradient = derivatives @ residual[:, :, None] - unknowns[:, :, None]
        trial = unknowns + np.linalg.solve(normal, gradient)[:, :, 0]
        reached = model(trial)
        fell = reached[0] < cost
        for kept, new in zip((unknowns, cost, residual, derivatives), (trial, *reached)):
            kept[fell] = new[fell]
        damping *= np.where(fell, 1 / 4, 4)
    return [each[cost.argsort()] for each in (unknowns, cost, residual)]
