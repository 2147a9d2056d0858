"""From detector pixels to the response's grid, about any sub-pixel centre.

An image holds no detail finer than the Lyot stop allows, so band-limited interpolation moves it to the coarse
grid without loss, drops the noise outside the band, and undoes the pixels' own blur. What lies outside the band
also betrays hot pixels, and lets missing ones be filled.
"""

import numpy as np
from scipy import linalg

_RIDGE = 1e-6  # out-of-band over in-band power: small enough to be exact, large enough for float32


class _Axis:
    """The band-limited functions along one side of a window."""

    def __init__(self, length: int, band: float, integrate: bool) -> None:
        nodes, weights = np.polynomial.legendre.leggauss(int(np.pi * band * length) + 12)
        self.frequencies = (nodes + 1) / 2 * band
        self.middle = (length - 1) / 2
        root = np.tile(np.sqrt(weights * band), 2)
        blur = np.tile(np.sinc(self.frequencies * integrate), 2)
        pixels, strength, waves = np.linalg.svd(self.waves(np.arange(length)) * root * blur, full_matrices=False)
        gain = strength / (strength**2 + _RIDGE)
        self.analysis = root[:, None] * (waves.T * gain) @ pixels.T
        self.lowpass = (pixels * gain * strength) @ pixels.T

    def waves(self, positions: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * (positions[..., None] - self.middle) * self.frequencies
        return np.concatenate([np.cos(angle), np.sin(angle)], axis=-1)

    def weights(self, centres: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return matrices [centre, offset, pixel] that evaluate a line of pixels at each centre plus offset."""
        if len(centres) == 1:
            return self.waves(centres[:, None] + offsets) @ self.analysis
        turn = np.exp(2j * np.pi * (centres[:, None, None] - self.middle) * self.frequencies).astype(np.complex64)
        waves = turn * np.exp(2j * np.pi * offsets[:, None] * self.frequencies).astype(np.complex64)
        paired = self.analysis.reshape(2, len(self.frequencies), -1).swapaxes(0, 1).astype(np.float32)
        flat = waves.view(np.float32).reshape(-1, 2 * len(self.frequencies))
        return (flat @ paired.reshape(flat.shape[1], -1)).reshape(len(centres), len(offsets), -1)


class Sampler:
    """Interpolates and mends windows of one shape. `band` is their highest frequency, in cycles per pixel."""

    def __init__(self, shape: tuple[int, int], band: float, integrate: bool) -> None:
        self.shape = shape
        self._y = _Axis(shape[0], min(band, 0.5), integrate)
        self._x = self._y if shape[0] == shape[1] else _Axis(shape[1], min(band, 0.5), integrate)
        self._lowpass = [axis.lowpass.astype(np.float32) for axis in (self._y, self._x)]

    def matrices(self, centres: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and column operators for `centres` (n, 2); one pair if they are all the same."""
        centres = centres[:1] if (centres == centres[0]).all() else centres
        return self._y.weights(centres[:, 1], offsets), self._x.weights(centres[:, 0], offsets)

    def sample(self, windows: np.ndarray, centres: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return windows [n, y, x] on a square grid of `offsets` (pixels) about each one's centre."""
        rows, columns = (matrix.astype(np.float32, copy=False) for matrix in self.matrices(centres, offsets))
        return rows @ windows @ np.ascontiguousarray(columns.swapaxes(1, 2))

    def smooth(self, windows: np.ndarray) -> np.ndarray:
        """Return the part of each window that the optics can have made."""
        return self._lowpass[0] @ windows @ self._lowpass[1]

    def uncertainty(self, missing: np.ndarray) -> np.ndarray:
        """Return the covariance of the values that `fill` gives to the missing pixels, for unit noise."""
        y, x = np.nonzero(missing)
        inside = self._y.lowpass[np.ix_(y, y)] * self._x.lowpass[np.ix_(x, x)]
        return linalg.inv(np.eye(len(y)) * (1 + 1e-5) - inside, check_finite=False)

    def fill(self, windows: np.ndarray, missing: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
        """Return windows with the pixels in the mask `missing` set to the values that best fit the band."""
        filled = np.where(missing, 0, windows).astype(float)
        filled[:, missing] = (self._y.lowpass @ filled @ self._x.lowpass)[:, missing] @ uncertainty
        return filled.astype(np.float32)
