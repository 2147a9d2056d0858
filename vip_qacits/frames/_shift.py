"""Sub-pixel shifts by Fourier ramps, as VIP's "vip-fft" makes them, in batches and with NaN kept local."""

import threading
from typing import Any

import numpy as np
from scipy import fft, ndimage

from vip_qacits._work import map_chunks
from vip_qacits.frames._cube import Cube

_CHUNK_PIXELS = 350_000
_MATRIX_SIDE = 320  # up to this size, matrix products are faster than FFTs


def _padded(length: int) -> int:
    """Return a fast even length, with room for a fraction of a pixel on both sides."""
    return 2 * fft.next_fast_len((length + 3) // 2)


def _overlap(length: int, move: int) -> tuple[slice, slice]:
    """Return where a line goes and comes from when it moves by whole pixels; the source has a margin of one."""
    first, last = (int(np.clip(edge, 0, length)) for edge in (move - 1, length + move + 1))
    return slice(first, last), slice(first - move + 1, last - move + 1)


def _place(margined: np.ndarray, move: np.ndarray, result: np.ndarray) -> None:
    """Move a frame that has a margin of one by whole pixels (x, y), into `result`."""
    (rows, from_rows), (columns, from_columns) = (_overlap(*pair) for pair in zip(result.shape, move[::-1].tolist()))
    if abs(move).max() > 1:
        result[...] = 0
    result[rows, columns] = margined[from_rows, from_columns]


def _moved_mask(missing: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Return the pixels onto which `missing` ones move."""
    whole, spread, result = np.round(shift).astype(int), np.pad(missing, 1), np.empty_like(missing)
    for axis, fraction in zip((1, 0), shift - whole):
        if abs(fraction) > 1e-6:
            spread = spread | np.roll(spread, int(np.sign(fraction)), axis)
    _place(spread, whole, result)
    return result | missing.all()


def _filled(frame: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return a frame whose holes have values smooth enough not to ring."""
    if missing.all():
        return np.zeros_like(frame)
    filled = frame[*ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)]
    y, x = np.nonzero(missing & ndimage.binary_dilation(~missing, iterations=3))
    for _ in range(4):  # towards the smoothest surface: the mean of a cubic through each hole's row and its column
        wide = np.pad(filled, 2, mode="edge")
        near, far = (
            wide[y + 2 - k, x + 2] + wide[y + 2 + k, x + 2] + wide[y + 2, x + 2 - k] + wide[y + 2, x + 2 + k]
            for k in (1, 2)
        )
        filled[y, x] += 0.7 * ((4 * near - far) / 12 - filled[y, x])
    return filled


def _by_matrices(block: np.ndarray, shifts: np.ndarray, result: np.ndarray) -> None:
    """Apply the Fourier shift as two matrix products, with exactly the padding that VIP gives each frame."""
    period = max(block.shape[1:]) + 2 * np.ceil(abs(shifts).max(axis=1, keepdims=True))
    period += period % 2

    def matrices(length: int, shift: np.ndarray) -> np.ndarray:
        """Return [frame, from, to]."""
        lag = np.arange(1 - length, length) - shift[:, None]
        lag -= period * np.round(lag / period)
        kernel = (np.sinc(lag) / np.sinc(lag / period) * np.cos(np.pi * lag / period)).astype(block.dtype)
        return np.ascontiguousarray(np.lib.stride_tricks.sliding_window_view(kernel, length, axis=1)[:, ::-1])

    along_x = np.ascontiguousarray(block) @ matrices(block.shape[2], shifts[:, 0])
    result[...] = matrices(block.shape[1], shifts[:, 1]).swapaxes(1, 2) @ along_x


def _by_fft(block: np.ndarray, shifts: np.ndarray, result: np.ndarray) -> None:
    """Shift by the fraction of a pixel with a padding that is fast, and then by whole pixels."""
    count, height, width = block.shape
    whole = np.round(shifts).astype(int)
    padded = np.zeros((count, _padded(height), _padded(width)), block.dtype)
    padded[:, 1 : height + 1, 1 : width + 1] = block
    spectrum = fft.rfft2(padded)
    ramp_x = np.exp(-2j * np.pi * (shifts - whole)[:, :1] * fft.rfftfreq(padded.shape[2]))
    ramp_y = np.exp(-2j * np.pi * (shifts - whole)[:, 1:] * fft.fftfreq(padded.shape[1]))
    for ramp, side in ((ramp_x, padded.shape[2]), (ramp_y, padded.shape[1])):
        ramp[:, side // 2] = ramp[:, side // 2].real  # the Nyquist wave stands for both signs
    spectrum *= ramp_y.astype(spectrum.dtype)[:, :, None]
    spectrum = fft.ifft(spectrum, axis=1, overwrite_x=True)
    spectrum *= ramp_x.astype(spectrum.dtype)[:, None]
    for moved, move, frame in zip(fft.irfft(spectrum, axis=2, overwrite_x=True), whole, result):
        _place(moved, move, frame)


def shift_block(block: np.ndarray, shifts: np.ndarray, result: np.ndarray) -> None:
    """Write frames, moved by `shifts` (x, y) in pixels, to `result`. What enters from outside is zero."""
    with np.errstate(invalid="ignore", over="ignore"):
        holed = np.flatnonzero(~np.isfinite(block.sum(axis=(1, 2))))
    holes = {index: ~np.isfinite(block[index]) for index in holed}
    block = block.copy() if holes else block
    for index, missing in holes.items():
        block[index] = _filled(block[index], missing)
    (_by_matrices if max(block.shape[1:]) <= _MATRIX_SIDE else _by_fft)(block, shifts, result)
    for index, missing in holes.items():
        result[index][_moved_mask(missing, shifts[index])] = np.nan


def shift_cube(
    cube: Cube, shifts: np.ndarray, out: Any, lead: tuple[int, ...], nproc: int | None, progress: bool
) -> None:
    """Write the moved frames to ``out[*lead]``, a few at a time. `out` is any array that takes slices."""
    direct = isinstance(out, np.ndarray) and not np.ma.isMaskedArray(out) and not hasattr(out, "unit")
    lock = threading.Lock()  # chunked stores lose writes that meet in one of their chunks

    def work(part: slice) -> None:
        block = cube.read(part)
        result = out[*lead, part] if direct else np.empty_like(block, order="C")
        shift_block(block, shifts[part], result)
        if not direct:
            with lock:
                out[*lead, part] = result

    size = max(1, _CHUNK_PIXELS // (cube.shape[1] * cube.shape[2]))
    map_chunks(work, len(cube), size, nproc, "Recentring" if progress else None)
