"""What U holds fixed for one round: the covariances, the priors, and how much each frame counts."""

from functools import partial
from typing import NamedTuple

import numpy as np

from vip_qacits.fit._resampler import project_out
from vip_qacits.fit._settings import SMALL, Settings
from vip_qacits.fit.model._components import companion_places, multiply_each, square
from vip_qacits.fit.model._parameters import AMPLITUDES, SHARED, TABLE, VORTEX
from vip_qacits.fit.training._covariance import (
    BANDS,
    GLOW_PROFILE,
    LOW_ORDERS,
    PHASE,
    PIXEL_NOISE,
    RINGS,
    Covariance,
    projector,
    whitener,
)
from vip_qacits.fit.training._priors import Priors, estimate_priors
from vip_qacits.fit.training._solution import MOTION, OWN_AMPLITUDES, SHIFT, TILT, TURN, Linearised, Track, pixel_noise
from vip_qacits.fit.training._variation import amplitude_modes, free_amplitudes, split_motion

_COVARIANCE = Settings.Covariance


class Noise(NamedTuple):
    """One covariance: the `variances` of its components, and the rms `fluxes` of a companion at each place."""

    variances: np.ndarray
    fluxes: np.ndarray


class Weights:
    """The weights of some `linearised` frames.

    The estimates start from the weights of the round `before`. If it `is_late`, the covariances, the modes and the
    motion stay as they were. Some of those change by leaps, and could go back and forth with the solution for ever.

    Attributes
    ----------
    covariance, changing, static
        The components, and their variances in a frame's own residual and in the one that all frames share.
    companions : ndarray, shape (point, point)
        The part of a frame's covariance that is due to companions.
    whiten : Whitener
        Makes a frame's errors white, and removes a plane.
    design : ndarray, shape (frame, parameter, point)
        That of the frames, whitened.
    static_root : ndarray, shape (point, point)
        The Cholesky factor of C_s, the static speckles' covariance.
    variance_scale : ndarray, shape (frame,)
        q_i: each frame's covariance over the usual one.
    modes : ndarray, shape (mode, template)
        The ways in which the amplitudes vary.
    track, priors
        The priors of the poses, and of the shared parameters.
    """

    def __init__(self, linearised: Linearised, before: "Weights | None" = None, is_late: bool = False) -> None:
        solution = linearised.solution
        companions = linearised.cached.companions
        self.linearised = linearised
        self.covariance = covariance = Covariance(linearised)
        kept = before if is_late else None
        self.changing: Noise = kept.changing if kept else self._estimate_changing(before)
        self.companions = companions.covariance(self.changing.fluxes)
        of_frame = covariance.total(self.changing.variances) + self.companions
        self.whiten = whitener(of_frame, linearised.planes)
        self.design = self.whiten(linearised.design)
        self.track = solution.track if kept or linearised.data.is_one_frame else self._follow_motion()

        self.displacement = solution.resampler.motion(self.track.expected, solution.poses)
        steps, errors, residual = self._fit_separately(self.displacement, self.track.scatter)
        chi2 = np.sum(residual**2, axis=1)
        fitted = solution.amplitudes + steps[:, OWN_AMPLITUDES]
        error = errors[:, OWN_AMPLITUDES, OWN_AMPLITUDES].mean(axis=0)
        self.modes: np.ndarray = kept.modes if kept else amplitude_modes(solution.shared[AMPLITUDES], fitted, error)
        usual_chi2 = max(np.median(chi2), _COVARIANCE.least_chi2 * len(of_frame))
        self.variance_scale: np.ndarray = (chi2 / usual_chi2).clip(1)

        self.priors: Priors = estimate_priors(linearised, self.track, before.priors if before else None)
        of_the_mean = of_frame * linearised.data.correlation_time / len(chi2) + self.companions
        self.static: Noise = kept.static if kept else self._estimate_static(before, of_the_mean)
        static = covariance.total(self.static.variances) + companions.covariance(self.static.fluxes) + self.companions
        self.static_root = np.linalg.cholesky(static + np.diag((_COVARIANCE.accuracy * linearised.starlight) ** 2))

    @property
    def new_speckles(self) -> np.ndarray:
        """The variances of a later frame's change, should the speckles that seem static give way to others."""
        variances = 2 * self.static.variances
        variances[PHASE] += _COVARIANCE.changing_phase * np.r_[self.priors.phase[:-1], 0] * self.covariance.units[PHASE]
        return variances

    @property
    def normalisation(self) -> float:
        """The terms of minus the log-posterior that are constant within a round, but differ between solutions."""
        # The frames are in flux per (lambda/D)^2, but are compared in flux per pixel.
        per_point = np.log(self.variance_scale) / 2 - 2 * np.log(self.linearised.solution.resampler.sampling)
        first, *others = self.whiten.log_volume + (len(self.companions) - 3) * per_point
        return (
            first
            + sum(others) / self.linearised.data.correlation_time
            + np.log(self.priors.variances).sum() / 2
            + self.priors.cost
        )

    def _share(self, variance: float) -> Noise:
        """Return components that share this `variance` equally, and no companions."""
        count = len(self.covariance.units)
        return Noise(np.full(count, (variance + self.linearised.floor) / count), np.zeros(len(companion_places())))

    def _estimate_changing(self, before: "Weights | None") -> Noise:
        """Estimate C, the covariance of the frames about their mean."""
        data = self.linearised.data
        count = len(data.times)
        start = self._share(np.mean(self.linearised.changing**2))
        start.variances[RINGS] = 0
        least = 0 * start.variances
        noise = max(data.given.noise or 0, pixel_noise(data.cutouts) * data.is_one_frame)
        least[PIXEL_NOISE] = noise**2 * self.covariance.units[PIXEL_NOISE]
        if data.is_one_frame:  # all but its pixels' noise counts as static
            return Noise(least, start.fluxes)

        samples = self.linearised.changing * np.sqrt(count / (count - 1))
        if before and len(before.variance_scale) > 1:
            start = before.changing
        own = self.linearised.design.mean(axis=0)[: SHIFT.stop if data.given.is_blind else TILT.stop]
        if before and len(before.variance_scale) == count:
            samples /= np.sqrt(before.variance_scale)[:, None]
            # Only what U leaves free may be left out. A component that resembles the other templates could otherwise
            # grow unchecked, and the evidence would fall from round to round.
            own = np.r_[before.modes @ own[OWN_AMPLITUDES], own[TILT.start :]]
        return self._estimate(start, samples, own, 0, least, independent=min(count - 1, _COVARIANCE.companion_samples))

    def _estimate_static(self, before: "Weights | None", of_the_mean: np.ndarray) -> Noise:
        """Estimate C_s, the covariance of the static speckles, from the mean frame. Its own error is `of_the_mean`."""
        linearised = self.linearised
        solution = linearised.solution
        design = linearised.design.mean(axis=0)
        by_geometry = np.r_[design[MOTION], linearised.by_scale_and_blur.mean(axis=1)]
        by_shared = np.r_[linearised.derivatives.terms[0], design[OWN_AMPLITUDES], by_geometry]
        # Parameters that have a prior are part of the residual and of its covariance. The rest explain what they can.
        free = TABLE.name == "jitter"
        free[VORTEX] = linearised.data.given.is_blind
        departure = solution.shared - self.priors.means[:SHARED]
        misfit = linearised.residual.mean(axis=0) + solution.speckles
        residual = project_out(linearised.planes, misfit + departure[None, ~free] @ by_shared[~free])
        known = of_the_mean + square(by_shared[~free] * np.sqrt(self.priors.variances[:SHARED][~free, None]))

        start = self._share(np.mean(residual**2) / 10)
        start.variances[: len(BANDS) - 1] = 0  # those bands are parameters of their own
        if before:
            start = Noise(before.static.variances.copy(), before.static.fluxes)
        # Once the optics explain the image without rings, there are none, since a zero variance stays zero.
        start.variances[RINGS] *= linearised.share_of_starlight(misfit) > _COVARIANCE.least_ring
        # One mean image can show less of a glow's departure from the templates than there is.
        least = 0 * start.variances
        glow_error = _COVARIANCE.accuracy * abs(linearised.glow).max()
        least[GLOW_PROFILE] = glow_error**2 * self.covariance.units[GLOW_PROFILE]
        explained = np.r_[by_shared[free], design[TILT]]
        return self._estimate(start, residual, explained, known, least, independent=1)

    def _estimate(
        self,
        start: Noise,
        residuals: np.ndarray,
        design: np.ndarray,
        known: np.ndarray | float,
        least: np.ndarray,
        independent: int,
    ) -> Noise:
        """Estimate the variances, which may not fall below the `least`, and then look for companions.

        The `residuals` [sample, point] are worth so many `independent` ones, and their covariance has a `known` part.
        Whatever the rows of `design` can explain is left out of account. A zero variance stays zero.
        """
        companions = self.linearised.cached.companions
        design = np.r_[design, self.linearised.planes]
        with_companions = known + companions.covariance(start.fluxes)
        variances = start.variances
        for _ in range(_COVARIANCE.reml_steps):
            weights = projector(self.covariance.total(variances) + with_companions, design)
            variances = self.covariance.improve(variances, weights, residuals)
        variances = np.maximum(variances, least)
        weights = projector(self.covariance.total(variances) + known, design)
        return Noise(variances, companions.detect(weights, residuals, independent))

    def _fit_separately(self, displacement: np.ndarray, scatter: tuple) -> tuple[np.ndarray, ...]:
        """Fit each frame on its own, with all its amplitudes free. Return its step, covariance and whitened residual.

        The frames are at this `displacement` from where they are expected, which has the prior `scatter`.
        """
        design = self.design
        residual = self.whiten(self.linearised.changing)
        amplitudes = self.linearised.solution.amplitudes
        mean = amplitudes.mean(axis=0)
        prior = np.r_[free_amplitudes(mean), [Settings.Priors.free_shift] * 2, scatter]
        scale = np.outer(prior, prior)
        present = np.c_[amplitudes - mean, np.zeros((len(design), 2)), displacement]
        normal = design @ design.swapaxes(1, 2)
        covariance = np.linalg.inv(normal * scale + np.eye(len(prior))) * scale
        step = multiply_each(covariance, multiply_each(design, residual) + multiply_each(normal, present)) - present
        return step, covariance, residual - (step[:, None] @ design)[:, 0]

    def _follow_motion(self) -> Track:
        """Return the track that each frame's own fit of its motion shows."""
        linearised = self.linearised
        data = linearised.data
        solution = linearised.solution
        sampling = solution.resampler.sampling
        given = data.given_poses
        shift = Settings.Priors.free_shift * data.given.is_blind
        turn = Settings.Priors.free_turn * ("pupil_angle" not in data.given.hold)
        steps, errors, residual = self._fit_separately(0 * given, (shift, shift, turn))
        chi2 = np.sum(residual**2, axis=1, keepdims=True) + SMALL
        variances = errors.diagonal(axis1=1, axis2=2) * np.maximum(chi2 / np.median(chi2), 1)
        measured = solution.resampler.moved(solution.poses, steps[:, MOTION]) - given

        # The low orders of the changing phase are what passes for motion, so they have the spectrum of its errors.
        patterns = linearised.derivatives.phase[0] * solution.instrument.coronagraph.mode_rms[:, None]
        split = partial(split_motion, data.times, residual @ self.whiten(patterns[LOW_ORDERS]).T)
        usual = Settings.Variation
        drift, shift, variance = split(measured[:, :2] / sampling, variances[:, SHIFT].mean(axis=1), usual.usual_shift)
        turning, turn, _ = split(measured[:, 2:], variances[:, TURN], usual.usual_turn)
        expected = given + (solution.track.expected - given).mean(axis=0) + np.c_[drift * sampling, turning]
        return Track(expected, (shift, shift, turn), variance)
