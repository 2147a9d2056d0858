"""How the frames differ from each other: the priors of each one's amplitudes, and of its pose."""

import numpy as np
from scipy import special

from vip_qacits.fit._settings import ROUNDING, SMALL, Settings
from vip_qacits.fit.model._components import square
from vip_qacits.fit.model._templates import CORE, GAUSSIANS, GLOW, TEMPLATES, UNOCCULTED, VIBRATION, WIND

_VARIATION = Settings.Variation
_STEADY = Settings.Frame.transparency_widths[0]  # of the flux: what changes even in frames that agree

# The spectra that are fitted to a periodogram: the scatter's and the drift's variances over the measured power, the
# formal variance's error in units of its prior, and how much more steeply the errors fall than the residuals do.
_SCATTER_RATIOS = np.r_[0, np.geomspace(ROUNDING, 0.1, 6), np.geomspace(0.2, 1.3, 7)]
_DRIFT_RATIOS = np.r_[0, np.geomspace(0.1, 30, 7)]
_SPECTRA = np.ix_(_SCATTER_RATIOS, _DRIFT_RATIOS, np.arange(-2.0, 4), np.arange(-2, 3) / 2, np.zeros(1))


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
    light[GLOW] = abs(mean[GLOW]).sum() + 2 * _STEADY * flux
    return light / 2 + _VARIATION.least_change * flux


def amplitude_modes(mean: np.ndarray, fitted: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return [mode, template]: independent 1-sigma changes of the amplitudes, beyond their errors.

    `fitted` [frame, template] has each frame's own amplitudes, and `covariance` their mean error. The first mode is
    always the sky's transparency.
    """
    spread = free_amplitudes(mean)
    power, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    error = spread[:, None] * axes * np.sqrt(power.clip(np.finfo(float).eps))
    deviations = np.linalg.solve(error, (fitted - fitted.mean(axis=0)).T).T
    power, axes = np.linalg.eigh(square(deviations) / max(len(fitted) - 1, 1))
    excess = power - _VARIATION.real_mode
    modes = (error @ axes[:, excess > 0] * np.sqrt(excess[excess > 0])).T

    plausible = plausible_changes(mean)
    power, axes = np.linalg.eigh(square((modes / plausible).T))
    modes = (axes / np.sqrt(1 + power.clip(0))).T @ modes  # none may exceed what is plausible

    # A cloud scales the mean exactly. The modes above hold it only with their noise, for which they may have been cut.
    starlight = np.r_[mean[: GLOW.start], 0 * mean[GLOW]]
    direction = np.linalg.solve(error, starlight)
    precision = direction @ direction
    held = np.sum((modes @ np.linalg.solve(error.T, direction)) ** 2)  # by those modes, as changing jitter is
    cloud = ((np.var(deviations @ direction) - held) / precision - _VARIATION.real_mode) / precision
    return np.r_[[max(cloud, _STEADY**2) ** 0.5 * starlight], modes]


def split_motion(
    times: np.ndarray, residuals: np.ndarray, values: np.ndarray, variances: np.ndarray, usual: float
) -> tuple[np.ndarray, float, float]:
    """Split `values` [frame, axis] that were measured at some `times` into a smooth drift and an independent scatter.

    The two, and the errors, have different spectra in time, which gives their sizes. The errors have these `variances`
    [frame]. They come from aberrations that change slowly, and so look like a drift; `residuals` [frame, any] that are
    made of the same aberrations show how slowly. Where there is any motion, its rms is about `usual` or more.

    Return the drift about the mean, the rms scatter on each axis, and the variance of the drift's error. If no motion
    is found, the last is that of a scatter that the errors may hide.
    """
    count, axes = values.shape
    noise = np.median(variances)
    if not 0 < noise < _VARIATION.unmeasured**2:  # the values were given, or the frames say nothing of them
        return 0 * values, 0, 0
    waves = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count)
    waves[:, 1] = times
    modes = np.linalg.qr(waves)[0][:, 1:]  # a slope, and ever faster waves
    power, of_residuals = (np.mean((modes.T @ each) ** 2, axis=1) + SMALL for each in (values, residuals))
    order = np.arange(1.0, count)
    curve = np.polyfit(np.log(order), np.log(of_residuals), min(2, (count - 1) // 4))

    def prior_cost(variances: np.ndarray) -> np.ndarray:
        """Most likely there is no motion at all, and seldom a slight one."""
        below = np.log(usual / np.sqrt(variances.clip(SMALL))).clip(0) / _VARIATION.slight_motion
        return np.where(variances > 0, Settings.Odds.rare + below**2 / 2, 0)

    scatter_ratio, drift_ratio, sigmas, reddening, _ = _SPECTRA
    can_drift = count >= _VARIATION.drift_frames
    errors = np.exp(np.polyval(curve, np.log(order))) * order**-reddening
    errors = errors / errors.mean(axis=-1, keepdims=True) * noise * np.exp(_VARIATION.error_bar_spread * sigmas)
    scatters = power.mean() * scatter_ratio
    drifts = power[:4].max() * drift_ratio * can_drift * order**-4  # as for a steady rate
    total = errors + scatters + drifts
    cost = axes / 2 * np.sum(np.log(total) + power / total, axis=-1, keepdims=True)
    cost += sigmas**2 / 2 + 2 * reddening**2 + prior_cost(scatters) + prior_cost(drifts[..., :1] / count)
    best = np.unravel_index(cost.argmin(), cost.shape[:-1])
    scatter = scatters.flat[best[0]]
    drift = drifts[0, best[1], 0, 0]

    # Freeing a steady vortex costs little, and holding one that moves a lot. That is not so for the pupil's angle.
    is_excessive = axes == 2 and can_drift and power.mean() > max(_VARIATION.excess * noise, (usual / 3) ** 2)
    if not (drift.any() or scatter or is_excessive):
        return 0 * values, 0, np.sum(special.softmax(-cost) * scatters)
    gain = drift / total[best]  # the Wiener filter
    # What moves at all seldom moves quite smoothly, so each frame stays free by as much as the drift leaves.
    scatter = max(scatter, np.mean(power * (1 - gain) ** 2))
    return modes * gain @ modes.T @ values, np.sqrt(scatter), drift @ (1 - gain) / count
