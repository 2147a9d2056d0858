"""Sub-pixel shifts by Fourier ramps, as VIP's "vip-fft" makes them, in batches and with NaN kept local."""

import threading
from typing import Any

import numpy as np
from scipy import fft, ndimage

from vip_qacits._work import map_chunks
from vip_qacits.frames._cube import Cube

_CHUNK_PIXELS = 350_000


def _padded(length: int) -> int:
    """Return a fast even length, with room for a fraction of a pixel on both sides."""
    return 2 * fft.next_fast_len((length + 3) // 2)


def _overlap(length: int, move: int) -> tuple[slice, slice]:
    """Return where a line goes and comes from when it moves by whole pixels; the source has a margin of one."""
    first, last = (int(np.clip(edge, 0, length)) for edge in (move - 1, length + move + 1))
    return slice(first, last), slice(first - move + 1, last - move + 1)


def _spread(missing: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """Return the pixels, with a margin of one, onto which `missing` ones move by a fraction (x, y) of a pixel."""
    result = np.pad(missing, 1)
    for axis, part in ((1, fraction[0]), (0, fraction[1])):
        if abs(part) > 1e-6:
            result = result | np.roll(result, int(np.sign(part)), axis)
    return result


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


def shift_block(block: np.ndarray, shifts: np.ndarray, result: np.ndarray) -> None:
    """Write frames, moved by `shifts` (x, y) in pixels, to `result`. What enters from outside is zero."""
    count, height, width = block.shape
    whole = np.round(shifts).astype(int)
    fraction = shifts - whole
    padded = np.zeros((count, _padded(height), _padded(width)), block.dtype)
    inner = padded[:, 1 : height + 1, 1 : width + 1]
    inner[...] = block
    holes = {}
    with np.errstate(invalid="ignore", over="ignore"):
        totals = block.sum(axis=(1, 2))
    for index in np.flatnonzero(~np.isfinite(totals)).tolist():
        holes[index] = missing = ~np.isfinite(block[index])
        inner[index] = _filled(block[index], missing)
    spectrum = fft.rfft2(padded)
    ramp_x = np.exp(-2j * np.pi * fraction[:, 0, None] * fft.rfftfreq(padded.shape[2]))
    ramp_y = np.exp(-2j * np.pi * fraction[:, 1, None] * fft.fftfreq(padded.shape[1]))
    for ramp, side in ((ramp_x, padded.shape[2]), (ramp_y, padded.shape[1])):
        ramp[:, side // 2] = ramp[:, side // 2].real  # the Nyquist wave stands for both signs
    spectrum *= ramp_y.astype(spectrum.dtype)[:, :, None]
    spectrum = fft.ifft(spectrum, axis=1, overwrite_x=True)
    spectrum *= ramp_x.astype(spectrum.dtype)[:, None]
    moved = fft.irfft(spectrum, axis=2, overwrite_x=True)
    for index, missing in holes.items():
        moved[index, : height + 2, : width + 2][_spread(missing, fraction[index]) | missing.all()] = np.nan
    for index, (move_x, move_y) in enumerate(whole.tolist()):
        (rows, from_rows), (columns, from_columns) = _overlap(height, move_y), _overlap(width, move_x)
        if max(abs(move_x), abs(move_y)) > 1:
            result[index] = 0
        result[index, rows, columns] = moved[index, from_rows, from_columns]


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
