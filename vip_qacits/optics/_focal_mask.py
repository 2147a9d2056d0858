"""The focal-plane phase mask, as a convolution from one pupil plane to the next.

Both pupils are finite, so only a finite part of the mask's kernel matters, and a convolution padded to twice
the grid is exact. That is one FFT pair for each propagation; HCIPy's multi-scale vortex, which the tests
compare with, is too slow for the thousand propagations of a response table.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, special

MASKS = ("vortex", "fqpm")


def _vortex_kernel(offsets: np.ndarray, charge: int) -> np.ndarray:
    """Return the kernel of exp(i charge psi) at whole-pixel offsets.

    The mask is split, as in an Ewald sum, into its singular core, whose transform has a closed form, and a
    smooth rest, which an FFT transforms without aliasing.
    """
    order, blur = abs(charge) // 2, 6.0
    size = fft.next_fast_len(2 * int(abs(offsets).max()) + 256)
    frequency = fft.fftfreq(size) + 1j * fft.fftfreq(size)[:, None]
    rest = np.exp(1j * charge * np.angle(frequency)) * special.gammainc(order, np.pi * (blur * abs(frequency)) ** 2)
    # The Nyquist row and column stand for both signs of the frequency: averaging keeps the kernel even.
    rest = (rest + np.roll(rest[::-1, ::-1], 1, axis=(0, 1))) / 2
    z = offsets + 1j * offsets[:, None]
    squared = np.maximum(abs(z) ** 2, 1e-12)
    core = (-1) ** order * order / (np.pi * squared) * special.gammainc(order + 1, np.pi * squared / blur**2)
    return core * np.exp(1j * charge * np.angle(z)) + fft.ifft2(rest)[np.ix_(offsets, offsets)]


def _fqpm_kernel(offsets: np.ndarray) -> np.ndarray:
    """Return the kernel of sign(x) sign(y): a discrete Hilbert transform along each axis."""
    line = np.where(offsets % 2, 2j / (np.pi * np.where(offsets, offsets, 1)), 0)
    return np.outer(line, line)


@lru_cache(maxsize=8)
def _transfer(mask: str, charge: int, side: int, dtype: str) -> np.ndarray:
    size = fft.next_fast_len(2 * side - 1)
    offsets = np.round(fft.fftfreq(size, 1 / size)).astype(int)
    kernel = _fqpm_kernel(offsets) if mask == "fqpm" else _vortex_kernel(offsets, charge)
    return fft.fft2(kernel).astype(dtype)


def through_mask(field: np.ndarray, mask: str, charge: int) -> np.ndarray:
    """Propagate pupil fields [..., y, x], on square pixels, through the mask to the Lyot plane.

    The operator is its own transpose; its adjoint is the mask of the opposite charge.
    """
    rows, columns = field.shape[-2:]
    transfer = _transfer(mask, charge, max(rows, columns), np.result_type(field.dtype, np.complex64).name)
    spectrum = fft.fft(fft.fft(field, len(transfer), axis=-2), len(transfer), axis=-1)
    spectrum *= transfer
    return fft.ifft(fft.ifft(spectrum, axis=-1, overwrite_x=True)[..., :columns], axis=-2)[..., :rows, :]
