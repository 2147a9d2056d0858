"""The covariance of the residuals, C = sum of v_c C_c, and its variances v_c.

Residuals are not independent from point to point: most are speckles, whose forms the optics dictate. Weighting by the
inverse of C, which is generalised least squares, trusts the patterns that only a tilt can make, and distrusts those
that coma can make too. The same components serve for what changes between frames, and for what is static.

The variances come from restricted maximum likelihood (REML; Harville 1977). With the columns of X holding whatever a
parameter could explain,

    Q = C^-1 - C^-1 X (X^T C^-1 X)^-1 X^T C^-1

removes all that from a residual r. One step multiplies each v_c by the power that is seen in its component, the sum of
r^T Q C_c Q r, over the power that is expected, tr(Q C_c) for each residual. That ratio is one at the maximum.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import special
from scipy.linalg import lapack

from vip_qacits.fit._resampler import project_out
from vip_qacits.fit._settings import SETTINGS, SMALL
from vip_qacits.fit.model._components import Glow, correlate, square
from vip_qacits.fit.model._coronagraph import PHASE_MODES
from vip_qacits.fit.model._parameters import STATIC_MODES
from vip_qacits.fit.model._templates import CORE, IMAGE, TableWeights, Templates, jitter_of
from vip_qacits.fit.training._solution import Linearised, Solution, TrainingData

_COVARIANCE = SETTINGS.covariance

# Bands of the phase modes, whose power is estimated separately: the radial orders 2 and 3, which hold coma; 4 and 5;
# the other static modes; and those too fine to be fitted.
BANDS = [slice(*edges) for edges in pairwise([0, 7, 18, STATIC_MODES, PHASE_MODES])]
LOW_ORDERS = slice(0, BANDS[1].stop)

# The first components, in order.
PHASE = slice(0, len(BANDS))
PIXEL_NOISE = PHASE.stop
NOISE = slice(PIXEL_NOISE, PIXEL_NOISE + 2)  # with the photons'
GLOW_PROFILE = slice(NOISE.stop, NOISE.stop + 2)

_ROUNDING = 1e-4  # of a variance: what single precision may lose in a sum over the points


def inverse_root(covariance: np.ndarray) -> np.ndarray:
    """Return the inverse of the lower Cholesky factor."""
    factorise, invert = lapack.get_lapack_funcs(("potrf", "trtri"), (covariance,))
    factor, failed = factorise(covariance.T, lower=False)
    if failed:
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    return invert(factor, lower=False, overwrite_c=True)[0].T


def whitener(covariance: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, float]:
    """Return W, which from the right makes errors white and removes the rows of `design`, so that Q = W W^T.

    Also return half the logarithm of the determinant of the covariance that is left, up to a constant.
    """
    whiten = inverse_root(covariance).T
    explained, triangle = np.linalg.qr((design @ whiten).T)
    explained = explained.astype(whiten.dtype)
    log_volume = np.log(abs(triangle.diagonal()) + SMALL).sum() - np.log(whiten.diagonal()).sum(dtype=float)
    return whiten - (whiten @ explained) @ explained.T, float(log_volume)


def projector(covariance: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return Q in single precision, which halves the time and is enough for a variance."""
    covariance = covariance.astype(np.float32)
    covariance.flat[:: len(covariance) + 1] *= 1 + _ROUNDING  # keeps it positive definite
    return square(whitener(covariance, design)[0].T)


def step_reml(components: np.ndarray, weights: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the factor on the variance of each of the `components`, and the power expected in it, given Q."""
    flat = components.reshape(len(components), -1)
    seen = flat @ square(residuals.astype(np.float32) @ weights).ravel()
    expected = (len(residuals) * (flat @ weights.ravel())).astype(float).clip(SMALL)
    return limit_step(seen / expected), expected


def limit_step(factors: np.ndarray) -> np.ndarray:
    """Return the `factors` on some variances, as far as one step of REML may go."""
    return factors.clip(1 / _COVARIANCE.largest_factor, _COVARIANCE.largest_factor)


def pool_bands(estimates: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Return the variances of the first `BANDS` of phase, each averaged with a power law through all of them.

    Each of the `estimates` rests on so many degrees of `freedom`. Equal variances stand for the expected spectrum.
    """
    freedom = freedom + SMALL
    # The frequency goes as the root of a mode's number, counted from the piston.
    log_frequency = np.log([(band.start + band.stop) / 2 + 3 for band in BANDS[: len(estimates)]]) / 2
    log_frequency -= np.average(log_frequency, weights=freedom)
    level = np.average(estimates, weights=freedom) + SMALL
    # The logarithm of a variance from n degrees of freedom has a variance of 2 / n.
    leverage = freedom / 2 * log_frequency
    precision = leverage @ log_frequency + SETTINGS.priors.band_slope**-2
    slope = leverage @ (estimates / level - 1).clip(-1, 2) / precision
    law = level * np.exp(slope * log_frequency)
    return (freedom * estimates + SETTINGS.priors.band_freedom * law) / (freedom + SETTINGS.priors.band_freedom)


class Covariance:
    """The components C_c of the frames in `data`, `linearised` about a `solution`. Each has a mean variance of one.

    Attributes
    ----------
    units : ndarray, shape (component,)
        The variance v_c of each as it was made: for noise of unit rms, a radian of phase, or a glow of unit peak.
    floor : float
        The variance of the tables' errors at each point, below which nothing can be told.
    """

    def __init__(self, data: TrainingData, solution: Solution, linearised: Linearised) -> None:
        coronagraph = solution.instrument.coronagraph
        points = linearised.points
        starlight = linearised.starlight
        level = (starlight.clip(0) / starlight.max() + _COVARIANCE.table_accuracy).astype(np.float32)
        like_noise = np.sqrt(np.outer(level, level))
        smooth = correlate(points / coronagraph.step)
        white = solution.resampler.white_noise(data.cutouts, solution.poses).astype(np.float32)
        glow = Glow(linearised.templates, points, coronagraph.step)

        spectrum = np.sqrt(coronagraph.mode_power, dtype=np.float32)[:, None]
        phase = linearised.derivatives.phase * spectrum
        # Uneven illumination is smooth, while errors of the pupil's outline are fine.
        of_amplitude = np.split(linearised.derivatives.amplitude * spectrum, [LOW_ORDERS.stop])
        components = [
            *(square(phase[:, band].reshape(-1, len(points))) for band in BANDS),
            white,
            white * like_noise,
            glow.core,
            glow.wings,
            white * like_noise**2,  # errors of the flat field
            smooth * like_noise,  # this and the next are any other errors of the model
            smooth * like_noise**2,
            linearised.cached.second_order,
            linearised.cached.disk,
            *map(square, of_amplitude),
            *_describe_uneven_jitter(solution, linearised.templates),
        ]
        self._components = np.array(components, np.float32)
        self.units = np.trace(self._components, axis1=1, axis2=2, dtype=float).clip(SMALL) / len(points)
        self.units[PHASE] = self.units[PHASE].sum()  # so that equal variances make an f^-2 spectrum
        self._components /= self.units[:, None, None].astype(np.float32)
        self.units[PIXEL_NOISE] /= data.unit**2

        star_peak = solution.amplitudes.mean(axis=0) @ CORE * linearised.templates.unmasked[IMAGE].max()
        # That of the frames and not of the model, or a solution could gain by calling the starlight speckles.
        peak = np.ptp(project_out(linearised.planes, linearised.observed.mean(axis=0)))
        self.floor = (_COVARIANCE.table_accuracy * peak) ** 2 + (_COVARIANCE.null_depth * star_peak) ** 2

    def share(self, variance: float) -> np.ndarray:
        """Return variances that share this one equally."""
        return np.full(len(self.units), (variance + self.floor) / len(self.units))

    def total(self, variances: np.ndarray) -> np.ndarray:
        """Return C [point, point] for these variances."""
        total = self.part(variances, slice(None))
        total.flat[:: len(total) + 1] += self.floor + _COVARIANCE.loading * total.diagonal()
        return total

    def part(self, variances: np.ndarray, components: slice | np.ndarray) -> np.ndarray:
        """Return the sum of some of the terms of C."""
        return np.tensordot(variances[components].astype(np.float32), self._components[components], 1).astype(float)

    def estimate(
        self, variances: np.ndarray, residuals: np.ndarray, design: np.ndarray, known: np.ndarray, steps: int
    ) -> np.ndarray:
        """Return `variances` after some REML steps on `residuals` [sample, point], whose covariance is C + `known`.

        Whatever the rows of `design` can explain is left out of account. A zero variance stays zero.
        """
        for _ in range(steps):
            factors, expected = step_reml(self._components, projector(self.total(variances) + known, design), residuals)
            updated = (variances * factors).clip(_ROUNDING * self.floor)  # from which it can grow again in a few steps
            if variances[PHASE].all():
                updated[PHASE] = pool_bands(updated[PHASE], (variances * expected)[PHASE])
            variances = np.where(variances > 0, updated, 0)
        return variances


def _describe_uneven_jitter(solution: Solution, templates: Templates) -> Iterator[np.ndarray]:
    """Yield the covariances of jitter that is not Gaussian, which adds the higher derivatives by the tilt."""
    jitter = max(float(jitter_of(solution.amplitudes.mean(axis=0))), _COVARIANCE.jitter_range[0])
    at_centre = TableWeights(np.zeros((1, 2)))
    for factor, orders in _COVARIANCE.uneven_jitter:
        width = min(factor * jitter, _COVARIANCE.jitter_range[1])
        for order in orders:
            weights = [
                np.sqrt(special.comb(order, in_y)) * at_centre.gaussian(width, order - in_y, in_y)[0]
                for in_y in range(order + 1)
            ]
            yield square((weights @ templates.masked[IMAGE]).astype(np.float32))
