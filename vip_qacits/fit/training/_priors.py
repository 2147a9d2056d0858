"""The priors: of the parameters that all frames share, and of how each frame differs in its amplitudes and its pose.

Every prior is a Gaussian for the length of one round. A Student's t prior, with nu degrees of freedom and the scale s,
is the Gaussian whose variance is (nu s^2 + z^2 + var z) / (nu + 1) for the present value z. The variances of the static
phase are estimated in the same way, band by band (MacKay 1992).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from vip_qacits.fit._given import Given
from vip_qacits.fit._settings import SETTINGS, SMALL
from vip_qacits.fit.model._components import square
from vip_qacits.fit.model._coronagraph import LYOT_MODES
from vip_qacits.fit.model._parameters import AFTER_MASK, AMPLITUDES, ARMS, SHARED, STATIC_MODES, TABLE, VORTEX, locate
from vip_qacits.fit.model._templates import CORE, GAUSSIANS, GLOW, TEMPLATES, UNOCCULTED, VIBRATION, WIND
from vip_qacits.fit.training._covariance import BANDS, pool_bands
from vip_qacits.fit.training._solution import Solution, TrainingData, lie_on_a_sky

_PRIORS = SETTINGS.priors
_HELD = 1e-6  # the spread of a parameter that is held, over its usual one
_PHASE_BANDS = [*BANDS[:-1], AFTER_MASK]
_GLOW = locate("glow")
_VARIATION = SETTINGS.variation

# The grid on which the periodogram is fitted: variances over the measured power, the formal variance's error in units
# of its prior, and by how much more steeply the errors' spectrum falls than that of the residuals.
_SCATTER_RATIOS = np.r_[0, np.geomspace(1e-4, 0.1, 6), np.geomspace(0.2, 1.3, 7)]
_DRIFT_RATIOS = np.r_[0, np.geomspace(0.1, 30, 7)]
_SIGMAS = np.arange(-2, 4)
_REDDENINGS = np.arange(-2, 3) / 2

# From factors on the variances of a round's priors, to the step to the posterior's mean and to its covariance.
Posterior = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Priors:
    """Gaussians: `rows` [prior, parameter] times z have these `means` and `variances`.

    There is one row for each parameter, and then one for each number that the user gave. `phase` holds the variance of
    the static phase in each band before the mask and in the one after it, as that of an f^-2 spectrum in radians
    squared. `cost` is minus the logarithm of the prior of the variances themselves.
    """

    rows: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    phase: np.ndarray
    cost: float


def estimate_priors(
    data: TrainingData, solution: Solution, open_flux: np.ndarray, last: tuple[Priors, Posterior] | None
) -> Priors:
    """Return the priors at a `solution`, given the `last` round's priors and posterior."""
    mode_power = solution.instrument.coronagraph.mode_power
    spectrum = np.r_[mode_power[:STATIC_MODES], mode_power[:LYOT_MODES]]
    evidence = [*zip(np.eye(SHARED), *_read_table(data.given, solution)), *_list_given(data, solution, open_flux)]
    rows, means, spread = map(np.array, zip(*evidence))
    scales = spread**2

    # A glow looks much like a star that the mask lets through, and on a thermal sky it is by far the likelier.
    is_heavy = TABLE.heavy_tailed & ~((TABLE.name == "unocculted") & lie_on_a_sky(data.cutouts))
    heavy = np.r_[np.flatnonzero(is_heavy), SHARED : len(rows)]
    freedom = np.full(len(rows), _PRIORS.degrees_of_freedom)
    if solution.shared[_GLOW].sum() > 0:
        freedom[_GLOW] = _PRIORS.glow_freedom / TABLE.length[_GLOW]
    if data.given.flux is not None:
        freedom[SHARED] = _PRIORS.psf_freedom

    def priors_at(values: np.ndarray, uncertainty: np.ndarray, phase: np.ndarray) -> Priors:
        second_moment = (rows @ values - means) ** 2 + uncertainty
        second_moment[_GLOW] = second_moment[_GLOW].mean()  # a glow that is there may have any of its forms
        widening = ((freedom + second_moment / scales) / (freedom + 1))[heavy]
        variances = scales.copy()
        variances[heavy] *= widening
        for band, variance in zip(_PHASE_BANDS, phase):
            variances[band] = variance * spectrum[band]
        return Priors(rows, means, variances, phase, freedom[heavy] @ (1 / widening + np.log(widening) - 1) / 2)

    if last is None:
        phase = np.array([_PRIORS.before_mask] * (len(BANDS) - 1) + [_PRIORS.after_mask]) ** 2
        return priors_at(solution.shared, (_PRIORS.first_widening**2 - 1) * (freedom + 1) * scales, phase)

    # The variances follow the posterior's mean and not the solution, which damped steps leave short of it.
    before, posterior = last
    priors = before
    for _ in range(_PRIORS.steps):
        step, covariance = posterior(priors.variances / before.variances)
        values = solution.shared + step
        phase = _estimate_phase(values, priors, covariance)
        priors = priors_at(values, (rows @ covariance * rows).sum(axis=1), phase)
    return priors


def list_positive(solution: Solution) -> np.ndarray:
    """Return the shared parameters that cannot be negative: amounts of light, and the width of any new arms."""
    arms = [ARMS] if solution.instrument.coronagraph.stop.bare_spiders else []
    return np.array([*AMPLITUDES.start + np.r_[GAUSSIANS, UNOCCULTED], *arms])


def _read_table(given: Given, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the spread of each parameter's prior. Those of the static phase are left to the caller."""
    coronagraph = solution.instrument.coronagraph
    flux = abs(solution.flux)
    means = np.zeros(SHARED)
    means[AMPLITUDES][UNOCCULTED] = coronagraph.train.leakage * flux

    spread = TABLE.prior * np.where(TABLE.unit == "flux", flux, 1)
    elongations = np.r_[VIBRATION, WIND]
    spread[AMPLITUDES][elongations] += plausible_changes(solution.shared[AMPLITUDES])[elongations]
    if coronagraph.stop.bare_spiders:
        spread[ARMS] = _PRIORS.new_arms
    if not given.is_blind:
        spread[VORTEX] = _HELD**2
    spread[np.isin(TABLE.hold, list(given.hold))] *= _HELD
    return means, spread


def _list_given(data: TrainingData, solution: Solution, open_flux: np.ndarray) -> Iterator[tuple]:
    """Yield the row, the value and the error of the PSF's flux, and of each coordinate of the glow's positions."""
    given = data.given
    resampler = solution.resampler
    track = solution.track
    if given.flux is not None:
        # It is the logarithm that is known to that error, and the row is its derivative.
        present = solution.shared[AMPLITUDES] @ open_flux
        row = np.zeros(SHARED)
        row[AMPLITUDES] = open_flux / present
        yield row, 1 + np.log(given.flux / data.unit / present), _PRIORS.psf_flux
    if given.glow is not None and given.is_blind:
        for time, x, y, error in given.glow:
            expected = [np.interp(time, data.times, track.expected[:, axis]) for axis in (0, 1)]
            shift = resampler.to_model(np.subtract((x, y), expected), track.expected[:, 2].mean())
            variance = (error / resampler.sampling) ** 2 + track.variance + track.scatter[0] ** 2
            yield from zip(np.eye(SHARED)[VORTEX], shift, [np.sqrt(variance)] * 2)


def _estimate_phase(values: np.ndarray, priors: Priors, covariance: np.ndarray) -> np.ndarray:
    """Return each band's variance: its power over the number of its modes that the frames determine."""
    prior_variances = priors.variances[:SHARED]
    determined = (1 - covariance.diagonal() / prior_variances).clip(SMALL)
    power = values**2 / prior_variances
    freedom = np.array([determined[band].sum() for band in _PHASE_BANDS])
    seen = np.array([power[band].sum() for band in _PHASE_BANDS])
    # One degree of freedom keeps a band as it was while the frames say nothing of it.
    estimates = priors.phase * (seen + 1) / (freedom + 1)
    estimates[:-1] = pool_bands(estimates[:-1], freedom[:-1])
    return estimates.clip(*np.square(_PRIORS.phase_range))


def free_amplitudes(mean: np.ndarray) -> np.ndarray:
    """Return how far each amplitude of an unusual frame may be from the `mean` one."""
    spread = np.full(TEMPLATES, _VARIATION.free_elongation)
    spread[GAUSSIANS] = 1
    spread[UNOCCULTED] = _VARIATION.free_unocculted
    spread[GLOW] = _VARIATION.free_glow
    spread *= abs(mean @ CORE)
    spread[GLOW] += abs(mean[GLOW]).sum()  # a glow that is there may change by as much again
    return spread


def plausible_changes(mean: np.ndarray) -> np.ndarray:
    """Return how much each amplitude can vary: jitter or a halo that is absent on average is absent throughout."""
    flux = abs(mean @ CORE)
    gaussians = mean[GAUSSIANS].clip(0)
    light = np.zeros(TEMPLATES)  # of which half can come or go
    light[GAUSSIANS] = np.convolve(np.r_[0, gaussians[1:]], [1, 1, 1], "same")  # it moves to the next width
    light[0] = flux
    light[VIBRATION] = gaussians[1] / 4 + gaussians[2:4].sum()  # an elongation needs light of about its own width
    light[WIND] = gaussians[3:-1].sum()
    light[GLOW] = abs(mean[GLOW]).sum() + 2 * _VARIATION.glow_change * flux
    return light / 2 + _VARIATION.least_change * flux


class SeparateFits:
    """Each frame fitted on its own, with all its amplitudes free. The `design` and the `residual` are whitened."""

    def __init__(self, amplitudes: np.ndarray, design: np.ndarray, residual: np.ndarray) -> None:
        mean = amplitudes.mean(axis=0)
        self._deviations = np.pad(amplitudes - mean, ((0, 0), (0, 2)))
        self._spread = np.r_[free_amplitudes(mean), [SETTINGS.priors.free_shift] * 2]
        self._normal = design @ design.swapaxes(1, 2)
        self._gradient = multiply_each(design, residual)
        self._chi2 = (residual**2).sum(axis=1)

    def solve(self, displacement: np.ndarray, scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each frame's step [frame, parameter], its covariance, and its chi-squared.

        The frames are at this `displacement` from where they are expected, which has the prior `scatter`.
        """
        prior = np.r_[self._spread, scatter]
        scale = np.outer(prior, prior)
        present = np.c_[self._deviations, displacement]
        covariance = np.linalg.inv(self._normal * scale + np.eye(len(prior))) * scale
        step = multiply_each(covariance, self._gradient + multiply_each(self._normal, present)) - present
        gain = (step * (2 * self._gradient - multiply_each(self._normal, step))).sum(axis=1)
        return step, covariance, (self._chi2 - gain).clip(SMALL)


def multiply_each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return [frame, row]: each frame's matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def amplitude_modes(mean: np.ndarray, fitted: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return [mode, template]: independent 1-sigma changes of the amplitudes, beyond their errors.

    `fitted` [frame, template] has each frame's own amplitudes, and `covariance` their mean error. The first mode is
    always the flux.
    """
    spread = free_amplitudes(mean)
    power, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    error = spread[:, None] * axes * np.sqrt(power.clip(1e-14))
    deviations = np.linalg.solve(error, (fitted - fitted.mean(axis=0)).T).T
    power, axes = np.linalg.eigh(square(deviations) / max(len(fitted) - 1, 1))
    excess = power - _VARIATION.real_mode
    modes = (error @ axes[:, excess > 0] * np.sqrt(excess[excess > 0])).T

    plausible = plausible_changes(mean)
    power, axes = np.linalg.eigh(square((modes / plausible).T))
    modes = (axes / np.sqrt(1 + power.clip(0))).T @ modes  # none may exceed what is plausible
    return np.r_[SETTINGS.priors.flux_change * mean[None], modes]


@dataclass(frozen=True)
class Motion:
    """The `drift` [frame, axis] about the mean, the variance of its error, and the rms `scatter` per axis about it."""

    drift: np.ndarray
    drift_variance: float = 0.0
    scatter: float = 0.0


class Periodogram:
    """Spectra of what is measured at some `times`, whose errors have the spectrum of these `residuals` [frame, any].

    A frame's true pose is a smooth drift plus a scatter that is independent from frame to frame. These and the errors
    have different spectra in time, which gives their variances. Aberrations change slowly, so their errors look like a
    drift; residuals that are made of the same aberrations show how slowly.
    """

    def __init__(self, times: np.ndarray, residuals: np.ndarray) -> None:
        count = len(times)
        waves = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count)
        waves[:, 1] = times
        self._modes = np.linalg.qr(waves)[0][:, 1:]  # a slope, and ever faster waves
        self._order = np.arange(1.0, count)
        log_order = np.log(self._order)
        curve = np.polyfit(log_order, np.log(self._power(residuals)), min(2, (count - 1) // 4))
        spectrum = np.exp(np.polyval(curve, log_order))
        self._spectrum = spectrum / spectrum.mean()

    def _power(self, values: np.ndarray) -> np.ndarray:
        return ((self._modes.T @ values) ** 2).mean(axis=1) + SMALL

    def correlation_time(self, values: np.ndarray) -> float:
        """Return how many frames count as one, in measuring something that changes as these `values` [frame, any]."""
        return float(np.average(self._spectrum, weights=self._power(values)))

    def split_motion(self, values: np.ndarray, variances: np.ndarray, usual: float) -> Motion:
        """Split measured `values` [frame, axis], whose errors have these `variances` [frame], into drift and scatter.

        Where there is any motion, its rms is expected to be about `usual` or more.
        """
        count, axes = values.shape
        noise = float(np.median(variances))
        if not 0 < noise < _VARIATION.unmeasured**2:  # the values were given, or the frames say nothing of them
            return Motion(0 * values)
        power = self._power(values)
        can_drift = count >= _VARIATION.drift_frames

        def prior_cost(variances: np.ndarray) -> np.ndarray:
            """Most likely there is no motion at all, and seldom a slight one."""
            below = np.log(usual / np.sqrt(variances.clip(SMALL))).clip(0) / _VARIATION.slight_motion
            return np.where(variances > 0, np.log(SETTINGS.odds.motion) + below**2 / 2, 0)

        # The spectra that are tried. That of a drift with a steady rate falls as the fourth power.
        reddened = self._spectrum * self._order ** -_REDDENINGS[:, None]
        levels = noise * np.exp(_VARIATION.error_bar_spread * _SIGMAS)
        errors = np.multiply.outer(levels, reddened / reddened.mean(axis=1)[:, None])
        scatters = power.mean() * _SCATTER_RATIOS
        drifts = power[:4].max() * _DRIFT_RATIOS * can_drift
        total = errors[:, :, None, None] + scatters[:, None, None] + drifts[:, None] * self._order**-4
        cost = axes / 2 * (np.log(total) + power / total).sum(axis=-1)
        cost += ((_SIGMAS[:, None] ** 2 + (2 * _REDDENINGS) ** 2) / 2)[:, :, None, None]
        cost += prior_cost(scatters)[:, None] + prior_cost(drifts / count)
        best = np.unravel_index(cost.argmin(), cost.shape)
        scatter = scatters[best[2]]
        drift = drifts[best[3]] * self._order**-4

        # Freeing a steady vortex costs little, and holding one that moves a lot. That is not so for the pupil's angle.
        is_excessive = axes == 2 and can_drift and power.mean() > max(_VARIATION.excess * noise, (usual / 3) ** 2)
        if not (drift.any() or scatter or is_excessive):
            return Motion(0 * values)
        gain = drift / total[best]  # the Wiener filter
        # What moves at all seldom moves quite smoothly, so each frame stays free by as much as the drift leaves.
        scatter = max(scatter, np.mean(power * (1 - gain) ** 2))
        return Motion(self._modes * gain @ self._modes.T @ values, drift @ (1 - gain) / count, float(np.sqrt(scatter)))
