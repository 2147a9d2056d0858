"""The priors of the parameters that all frames share.

Every prior is a Gaussian for the length of one round. A Student's t prior, with nu degrees of freedom and the scale s,
is the Gaussian whose variance is (nu s^2 + z^2 + var z) / (nu + 1) for the present value z. The variances of the static
phase are estimated in the same way, band by band (MacKay 1992).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from vip_qacits.fit._settings import Settings
from vip_qacits.fit.model._coronagraph import LYOT_MODES
from vip_qacits.fit.model._parameters import AFTER_MASK, AMPLITUDES, ARMS, SHARED, STATIC_MODES, TABLE, VORTEX, locate
from vip_qacits.fit.model._templates import GAUSSIANS, UNOCCULTED, VIBRATION, WIND
from vip_qacits.fit.training._covariance import BANDS, pool_bands
from vip_qacits.fit.training._solution import Linearised, Solution, Track, lie_on_a_sky
from vip_qacits.fit.training._variation import plausible_changes

_PRIORS = Settings.Priors
_HELD = 1e-6  # the spread of a parameter that is held, over its usual one
_PHASE_BANDS = [*BANDS[:-1], AFTER_MASK]
_GLOW = locate("glow")

# From factors on the variances of a round's priors, to the step to the posterior's mean and its covariance's root.
Posterior = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass
class Priors:
    """Gaussians: `rows` [prior, parameter] times z have these `means` and `variances`.

    There is one row for each parameter, and then one for each number that the user gave. `phase` holds the variance of
    the static phase in each band before the mask and in the one after it, as that of an f^-2 spectrum in radians
    squared. `cost` is minus the logarithm of the prior of the variances themselves. The round sets the `posterior`
    that it has reached under them.
    """

    rows: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    phase: np.ndarray
    cost: float
    posterior: Posterior = field(init=False)


def estimate_priors(linearised: Linearised, track: Track, before: Priors | None) -> Priors:
    """Return the priors of some `linearised` frames on this `track`, given those of the round `before`."""
    data = linearised.data
    solution = linearised.solution
    spectrum = solution.instrument.coronagraph.mode_rms[np.r_[:STATIC_MODES, :LYOT_MODES]] ** 2
    evidence = [*zip(np.eye(SHARED), *_read_table(linearised)), *_list_given(linearised, track)]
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

    if before is None:
        phase = np.array([_PRIORS.before_mask] * (len(BANDS) - 1) + [_PRIORS.after_mask]) ** 2
        return priors_at(solution.shared, (_PRIORS.first_widening**2 - 1) * (freedom + 1) * scales, phase)

    # The variances follow the posterior's mean and not the solution, which damped steps leave short of it.
    priors = before
    for _ in range(_PRIORS.steps):
        step, root = before.posterior(priors.variances / before.variances)
        values = solution.shared + step
        uncertainty = np.sum((root @ rows.T) ** 2, axis=0)
        priors = priors_at(values, uncertainty, _estimate_phase(values, uncertainty, priors))
    return priors


def list_positive(solution: Solution) -> np.ndarray:
    """Return the shared parameters that cannot be negative: amounts of light, and the width of any new arms."""
    arms = [ARMS] if solution.instrument.coronagraph.stop.bare_spiders else []
    return np.array([*AMPLITUDES.start + np.r_[GAUSSIANS, UNOCCULTED], *arms])


def _read_table(linearised: Linearised) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the spread of each parameter's prior. Those of the static phase are left to the caller."""
    given = linearised.data.given
    solution = linearised.solution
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


def _list_given(linearised: Linearised, track: Track) -> Iterator[tuple]:
    """Yield the row, the value and the error of the PSF's flux, and of each coordinate of the glow's positions."""
    data = linearised.data
    given = data.given
    resampler = linearised.solution.resampler
    if given.flux is not None:
        # It is the logarithm that is known to that error, and the row is its derivative.
        row = linearised.cached.open_flux @ np.eye(SHARED)[AMPLITUDES]
        present = row @ linearised.solution.shared
        yield row / present, 1 + np.log(given.flux / data.unit / present), _PRIORS.psf_flux
    if given.glow is not None and given.is_blind:
        for time, x, y, error in given.glow:
            expected = [np.interp(time, data.times, track.expected[:, axis]) for axis in (0, 1)]
            shift = resampler.to_model(np.subtract((x, y), expected), track.expected[:, 2].mean())
            variance = (error / resampler.sampling) ** 2 + track.variance + track.scatter[0] ** 2
            yield from zip(np.eye(SHARED)[VORTEX], shift, [np.sqrt(variance)] * 2)


def _estimate_phase(values: np.ndarray, uncertainty: np.ndarray, priors: Priors) -> np.ndarray:
    """Return each band's variance: nearly its power over the number of its modes that the frames determine.

    The variance has an exponential prior, which gives a usual aberration where the frames say nothing. With no prior,
    the variance of a faint star's aberration would fall to zero, and the star's error would leave out the coma.
    """
    freedom = np.array([np.sum(1 - uncertainty[band] / priors.variances[band]) for band in _PHASE_BANDS]).clip(0)
    seen = np.array([np.sum(values[band] ** 2 / priors.variances[band]) for band in _PHASE_BANDS])
    # The prior adds 1 to the power, and the last term to the modes. A further 1 on both only moderates the steps.
    estimates = priors.phase * (seen + 2) / (freedom + 1 + priors.phase / _PRIORS.before_mask**2)
    estimates[:-1] = pool_bands(estimates[:-1], freedom[:-1])
    return estimates.clip(*np.square(_PRIORS.phase_range))
