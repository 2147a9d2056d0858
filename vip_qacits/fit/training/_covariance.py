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
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from vip_qacits.fit._settings import ROUNDING, SMALL, Settings
from vip_qacits.fit.model._components import Glow, correlate, square
from vip_qacits.fit.model._coronagraph import PHASE_MODES
from vip_qacits.fit.model._parameters import AMPLITUDES, STATIC_MODES
from vip_qacits.fit.model._templates import IMAGE, JITTER_WIDTHS, MASKED, jitter_of, table_weights
from vip_qacits.fit.training._solution import Linearised

_COVARIANCE = Settings.Covariance

# Bands of the phase modes, whose power is estimated separately: the radial orders 2 and 3, which hold coma; 4 and 5;
# the other static modes; and those too fine to be fitted.
BANDS = [slice(*edges) for edges in pairwise([0, 7, 18, STATIC_MODES, PHASE_MODES])]
LOW_ORDERS = slice(0, BANDS[1].stop)

# The first components, in order.
PHASE = slice(0, len(BANDS))
PIXEL_NOISE = PHASE.stop
NOISE = slice(PIXEL_NOISE, PIXEL_NOISE + 2)  # with the photons'
GLOW_PROFILE = slice(NOISE.stop, NOISE.stop + 2)
RINGS = slice(-len(_COVARIANCE.ring_radii), None)  # the last ones


def inverse_root(matrix: np.ndarray, ridge: float = 0.0) -> np.ndarray:
    """Return the inverse of the lower Cholesky factor, after adding this share of the diagonal to it."""
    factor = linalg.cholesky((matrix + np.diag(ridge * matrix.diagonal())).T, overwrite_a=True, check_finite=False)
    return linalg.get_lapack_funcs("trtri", (factor,))(factor, overwrite_c=True)[0].T


class Whitener(NamedTuple):
    """The `matrix` W that makes errors white, and half the logarithm of their determinant up to a constant."""

    matrix: np.ndarray
    log_volume: float

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """Return `images` [..., point] times W, as one product, which is faster than one for each frame."""
        return np.tensordot(images, self.matrix, 1)


def whitener(covariance: np.ndarray, design: np.ndarray, ridge: float = 0.0) -> Whitener:
    """Return the W of a `covariance` that also removes the rows of `design`, so that Q = W W^T."""
    whiten = inverse_root(covariance, ridge).T
    explained, triangle = np.linalg.qr((design @ whiten).T)
    explained = explained.astype(whiten.dtype)
    log_volume = np.log(abs(triangle.diagonal()) + SMALL).sum() - np.log(whiten.diagonal()).sum(dtype=float)
    return Whitener(whiten - (whiten @ explained) @ explained.T, log_volume)


def projector(covariance: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return Q in single precision, which halves the time and is enough for a variance."""
    return square(whitener(covariance.astype(np.float32), design, ROUNDING).matrix.T)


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
    """Return the variances of some `BANDS` of phase, each drawn towards their mean, which is an f^-2 spectrum.

    Each of the `estimates` rests on so many degrees of `freedom`.
    """
    mean = np.average(estimates, weights=freedom + SMALL)
    return mean + (estimates - mean) * freedom / (freedom + Settings.Priors.band_freedom)


class Covariance:
    """The components C_c of some `linearised` frames. Each has a mean variance of one.

    Attributes
    ----------
    units : ndarray, shape (component,)
        The variance v_c of each as it was made: for noise of unit rms, a radian of phase, or a glow of unit peak.
    """

    def __init__(self, linearised: Linearised) -> None:
        data = linearised.data
        solution = linearised.solution
        coronagraph = solution.instrument.coronagraph
        points = linearised.points
        starlight = linearised.starlight
        level = (starlight.clip(0) / starlight.max() + _COVARIANCE.table_accuracy).astype(np.float32)
        like_noise = np.sqrt(np.outer(level, level))
        smooth = correlate(points / coronagraph.step)
        white = solution.resampler.white_noise(data.cutouts, solution.poses).astype(np.float32)
        glow = Glow(linearised.templates, points, coronagraph.step)

        spectrum = coronagraph.mode_rms[:, None]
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
            *map(square, of_amplitude),
            *_describe_uneven_jitter(linearised),
            *linearised.cached.disks,
        ]
        self._components = np.array(components, np.float32)
        self.units = np.trace(self._components, axis1=1, axis2=2, dtype=float).clip(SMALL) / len(points)
        self.units[PHASE] = self.units[PHASE].sum()  # so that equal variances make an f^-2 spectrum
        self._components /= self.units[:, None, None].astype(np.float32)
        self.units[PIXEL_NOISE] /= data.unit**2
        self._floor = linearised.floor

    def total(self, variances: np.ndarray) -> np.ndarray:
        """Return C [point, point] for these variances."""
        total = self.part(variances)
        total.flat[:: len(total) + 1] += self._floor + _COVARIANCE.loading * total.diagonal()
        return total

    def part(self, variances: np.ndarray, components: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Return the sum of some of the terms of C."""
        return np.tensordot(variances[components].astype(np.float32), self._components[components], 1).astype(float)

    def improve(self, variances: np.ndarray, weights: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Return the `variances` after one step of REML on some `residuals` [sample, point], given Q."""
        factors, expected = step_reml(self._components, weights, residuals)
        updated = (variances * factors).clip(ROUNDING * self._floor)  # from which it can grow again in a few steps
        if variances[PHASE].all():
            updated[PHASE] = pool_bands(updated[PHASE], (variances * expected)[PHASE])
        return updated * (variances > 0)


def _describe_uneven_jitter(linearised: Linearised) -> Iterator[np.ndarray]:
    """Yield the covariances of jitter that is not Gaussian, which adds the higher derivatives by the tilt."""
    # Those hardly change below the narrowest template's width, and the table ends at the widest one's.
    jitter = max(jitter_of(linearised.solution.shared[AMPLITUDES]), JITTER_WIDTHS[1])
    for factor, orders in _COVARIANCE.uneven_jitter:
        for order in orders:
            gaussians = [(min(factor * jitter, JITTER_WIDTHS[-1]), order - in_y, in_y) for in_y in range(order + 1)]
            images = table_weights(np.zeros((1, 2)), gaussians)[0] @ linearised.templates.table[IMAGE, MASKED]
            yield images.T * special.comb(order, np.arange(order + 1)) @ images
