"""Band-limited interpolation of cutouts, at any points.

An image holds no detail finer than the Lyot stop allows, so a few hundred coefficients describe a cutout without loss.
Going through them drops the noise outside the band and undoes the pixels' own blur. What lies outside the band also
betrays hot pixels, and lets missing ones be filled.
"""

from functools import lru_cache

import numpy as np

from vip_qacits._work import cached

_RIDGE = 1e-6  # out-of-band over in-band power: small enough to be exact, large enough for float32
_FILL_RIDGE = 1e-5  # the same for filling, which keeps a wide hole from taking wild values
_TABLE_STEPS = 2048  # per Nyquist step: rounding a position to the table then errs by under 5e-4 of the peak
_MOST_BATCHED = 64  # missing pixels per cutout up to which many cutouts are filled at once


class _Axis:
    """The band-limited functions along one side of a cutout: `basis` [pixel, function] holds them at the pixels."""

    def __init__(self, length: int, band: float, integrate: bool) -> None:
        nodes, weights = np.polynomial.legendre.leggauss(int(np.pi * band * length / 1.5) + 12)
        omega = np.pi * (nodes + 1) * band
        middle = (length - 1) / 2
        root = np.repeat(np.sqrt(weights * band), 2)
        blur = np.repeat(np.sinc(omega / (2 * np.pi) * integrate), 2)
        waves = np.exp(1j * np.outer(np.arange(length) - middle, omega)).view(float)
        pixels, strength, functions = np.linalg.svd(waves * root * blur, full_matrices=False)
        kept = strength**2 > _RIDGE
        self.basis = np.ascontiguousarray(pixels[:, kept], np.float32)
        self.projector = pixels[:, kept] @ pixels[:, kept].T
        # The functions between the pixels, without the pixels' blur, from one pixel before the first to one after.
        self._steps = int(np.ceil(2 * band * _TABLE_STEPS))
        whole = np.arange(-1, length + 1) - middle
        fraction = np.arange(self._steps) / self._steps
        synthesis = (root[:, None] * functions.T * strength / (strength**2 + _RIDGE))[:, kept]
        at_pixels = np.exp(-1j * np.outer(whole, omega))[:, None] * np.ascontiguousarray(synthesis.T).view(complex)
        between = np.exp(1j * np.outer(fraction, omega))
        table = between.view(float).astype(np.float32) @ at_pixels.view(float).astype(np.float32).swapaxes(1, 2)
        self._table = table.reshape(-1, table.shape[2])

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Return [..., function]: the functions at positions in pixels."""
        return self._table.take(((positions + 1) * self._steps + 0.5).astype(int), axis=0, mode="clip")


_axis = lru_cache(maxsize=16)(_Axis)


class Interpolator:
    """Interpolates cutouts of one shape. `band` is their highest frequency, in cycles per pixel."""

    def __init__(self, shape: tuple[int, int], band: float, integrate: bool) -> None:
        self.shape = shape
        self._y, self._x = (_axis(length, min(band, 0.5), integrate) for length in shape)
        self._transposed = [np.ascontiguousarray(axis.basis.T) for axis in (self._y, self._x)]
        self._wide_fill = cached(self._wide_fill_of, 4)

    def coefficients(self, pixels: np.ndarray) -> np.ndarray:
        """Return [cutout, function in y, function in x] for `pixels` [cutout, y, x]."""
        along_x = pixels.reshape(-1, self.shape[1]) @ self._x.basis
        return self._transposed[0] @ along_x.reshape(len(pixels), self.shape[0], -1)

    def pixels(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the part of each cutout that the optics can have made."""
        along_y = self._y.basis @ coefficients
        return (along_y.reshape(-1, along_y.shape[2]) @ self._transposed[1]).reshape(-1, *self.shape)

    def on_grid(self, coefficients: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return [cutout, y, x]: the values on each cutout's own grid, whose axes are `x` and `y` [cutout, n]."""
        return self._y.at(y) @ coefficients @ self._x.at(x).swapaxes(1, 2)

    def at_points(self, coefficients: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return [cutout, point]: the values at `x` and `y`, which are [cutout, point], or [1, point] for all alike."""
        rows, columns = self._y.at(y), self._x.at(x)
        if len(x) > 1:
            return np.einsum("npf,npf->np", rows @ coefficients, columns)
        products = rows[0, :, :, None] * columns[0, :, None]  # with which one matrix serves all the cutouts
        return np.tensordot(coefficients, products, ((1, 2), (1, 2)))

    def white_noise(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the covariance between points of noise that has unit variance and is independent in each pixel."""
        rows, columns = self._y.at(y).astype(float), self._x.at(x).astype(float)
        return (rows @ rows.T) * (columns @ columns.T)

    def fill(self, pixels: np.ndarray, sharp: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Give the `missing` pixels, in place, the values that best fit the band.

        `sharp` is the part of `pixels` outside the band. Returns, for each missing pixel in order, the factor by
        which its new value has more noise variance than a pixel that was measured.
        """
        cutout, place = np.divmod(np.flatnonzero(missing), missing[0].size)
        y, x = np.divmod(place, self.shape[1])
        counts = np.bincount(cutout, minlength=len(pixels))
        starts = np.cumsum(counts) - counts
        gain = np.empty(len(cutout))
        for count in np.unique(counts[counts > 0]).tolist():
            members = starts[counts == count, None] + np.arange(count)
            if count <= _MOST_BATCHED:
                rows, columns = y[members], x[members]
                overlap = self._y.projector[rows[:, :, None], rows[:, None]]
                overlap *= self._x.projector[columns[:, :, None], columns[:, None]]
                inverse = np.linalg.inv((1 + _FILL_RIDGE) * np.eye(count) - overlap)
                where = cutout[members], rows, columns
                pixels[where] -= (inverse @ (sharp[where] + _FILL_RIDGE * pixels[where])[:, :, None])[:, :, 0]
                gain[members] = inverse.diagonal(axis1=1, axis2=2) - 1
                continue
            for own in members:
                mask = missing[cutout[own[0]]]
                image = pixels[cutout[own[0]]]
                from_band, gain[own] = self._wide_fill(mask.tobytes())
                image[mask] = 0
                image[mask] = from_band @ self.coefficients(image[None]).ravel()
        return gain

    def _wide_fill_of(self, mask: bytes) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix from the other pixels' coefficients to the missing pixels, and the noise gain of each."""
        places = np.nonzero(np.frombuffer(mask, bool).reshape(self.shape))
        y, x = (axis.basis[index].astype(float) for axis, index in zip((self._y, self._x), places))
        right = (y[:, :, None] * x[:, None]).reshape(len(y), -1)
        if len(right) <= right.shape[1]:
            left = np.linalg.inv(np.eye(len(right)) * (1 + _FILL_RIDGE) - (y @ y.T) * (x @ x.T)) @ right
        else:  # the same matrix, through the smaller inverse
            left = right @ np.linalg.inv(np.eye(right.shape[1]) * (1 + _FILL_RIDGE) - right.T @ right)
        return left, (left * right).sum(axis=1)
