"""Sub-pixel shifts by Fourier ramps, in batches and with NaN kept local.

The interpolation is that of VIP's "vip-fft". VIP pads with zeros, so a sky level becomes a step at the edge, which
rings across the frame. Here a frame is continued beyond its edges without a step. Missing pixels are filled
beforehand so that they do not ring, and are marked again where they have moved to.
"""

import threading
from typing import Any

import numpy as np
from scipy import fft, ndimage

from vip_qacits._arguments import integer
from vip_qacits._work import chunks, map_chunks
from vip_qacits.frames._bad_pixels import interpolate, without_hot_pixels
from vip_qacits.frames._cube import Cube

_CHUNK_PIXELS = 700_000  # that one thread takes at a time
_CACHED_PIXELS = 60_000  # of the frames that are multiplied at once, so that they stay in the processor's cache
_MATRIX_SIDE = 320  # up to this size, matrix products are faster than FFTs
_LEAST_PADDING = 16  # pixels over which one edge blends into the opposite one; fewer would let a sloping sky ring
_CROP_MARGIN = 32  # pixels read around a crop; what lies further out enters the interpolation at under 1%
_EDGE_SAMPLES = 16  # along each edge, enough for a median that a source or hot pixels do not move
_CLEAR_SKY = 5.0  # a level this many median deviations (3.4 sigma) from zero is a sky that was not subtracted
_SHIFT_DIGITS = 6  # of a pixel: a smaller remainder of a shift does not spread a missing pixel


def fill_from_nearest(frame: np.ndarray) -> None:
    """Give each NaN the value of the nearest known pixel, or zero if there is none."""
    missing = np.isnan(frame)
    if missing.all():
        frame[...] = 0
    else:
        frame[...] = frame[*ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)]


def filled(block: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return a copy of frames with smooth values at the flat indices `missing`."""
    block = block.copy(order="C")
    values = block.reshape(-1)
    values[missing] = np.nan

    interpolate(block, np.nan)
    for frame in np.unique(missing[np.isnan(values[missing])] // block[0].size):  # those with a wide hole
        fill_from_nearest(block[frame])
    return block


def _mark_moved(result: np.ndarray, missing: np.ndarray, shifts: np.ndarray) -> None:
    """Set to NaN the up to four pixels onto which each of the flat indices `missing` moves under `shifts` (x, y)."""
    count, height, width = result.shape
    frames, y, x = np.unravel_index(missing, result.shape)
    marked = np.zeros((count, height + 1, width + 1), bool)  # the extra row and column take what leaves the frame

    def targets(places: np.ndarray, shift: np.ndarray, length: int) -> np.ndarray:
        whole = np.round(shift).astype(int)
        spill = np.sign((shift - whole).round(_SHIFT_DIGITS)).astype(int)
        return (np.array([places, (places + spill[frames]).clip(0, length - 1)]) + whole[frames]).clip(-1, length)

    marked[frames, targets(y, shifts[:, 1], height)[:, None], targets(x, shifts[:, 0], width)] = True
    marked[np.bincount(frames, minlength=count) == height * width] = True  # nothing enters an empty frame
    np.copyto(result, np.nan, where=marked[:, :height, :width])


def _sky_levels(block: np.ndarray) -> np.ndarray:
    """Return the level at each frame's edges if it stands clear of their scatter, and otherwise zero."""
    down, across = (max(1, side // _EDGE_SAMPLES) for side in block.shape[1:])
    edges = np.hstack([block[:, 0, ::across], block[:, -1, ::across], block[:, ::down, 0], block[:, ::down, -1]])
    middle = edges.shape[1] // 2
    level = np.sort(edges)[:, middle]
    return np.where(abs(level) > _CLEAR_SKY * np.sort(abs(edges - level[:, None]))[:, middle], level, 0)


def _sincs(length: int, shift: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return two views [frame, from, to]: the periodic sinc about each pixel, and that about its mirror image."""
    period = 2 * length
    lag = np.arange(period) - shift[:, None]
    lag -= period * np.round(lag / period)
    lag[lag == 0] = 1e-20  # where the ratio below tends to one
    kernel = (np.sin(np.pi * lag) / (period * np.tan(np.pi / period * lag))).astype(dtype)
    lines = np.lib.stride_tricks.sliding_window_view(np.hstack([kernel, kernel]), length, axis=1)
    return lines[:, period:length:-1], lines[:, 1 : length + 1]


def _by_matrices(block: np.ndarray, shifts: np.ndarray, result: np.ndarray) -> None:
    """Apply the Fourier shift as two matrix products, as if the frames were mirrored at their edges."""
    count, height, width = block.shape
    block = np.ascontiguousarray(block)
    direct_x, mirrored_x = _sincs(width, shifts[:, 0], block.dtype)
    direct_y, mirrored_y = _sincs(height, shifts[:, 1], block.dtype)
    for part in chunks(count, max(1, _CACHED_PIXELS // (height * width))):
        along_x = block[part] @ (direct_x[part] + mirrored_x[part])
        np.matmul((direct_y[part] + mirrored_y[part]).swapaxes(1, 2), along_x, out=result[part])


def _by_fft(block: np.ndarray, shifts: np.ndarray, result: np.ndarray) -> None:
    """Apply it by transforms, over a padding that leads from one edge to the opposite one."""
    count, height, width = block.shape
    sides = [2 * fft.next_fast_len((side + _LEAST_PADDING + 1) // 2) for side in (height, width)]
    padded = np.empty((count, *sides), block.dtype)
    padded[:, :height, :width] = block
    for lines, length in ((padded[:, :height], width), (padded.swapaxes(1, 2), height)):
        blend = np.sin(np.linspace(0, np.pi / 2, lines.shape[2] - length)) ** 2
        lines[..., length:] = lines[..., [length - 1]] * (1 - blend) + lines[..., [0]] * blend
    spectrum = fft.rfft2(padded)
    ramp_x = np.exp(-2j * np.pi * shifts[:, :1] * fft.rfftfreq(sides[1]))
    ramp_y = np.exp(-2j * np.pi * shifts[:, 1:] * fft.fftfreq(sides[0]))
    for ramp, side in zip((ramp_y, ramp_x), sides):
        ramp[:, side // 2] = ramp[:, side // 2].real  # the Nyquist wave stands for both signs
    spectrum *= ramp_y.astype(spectrum.dtype)[:, :, None]
    spectrum = fft.ifft(spectrum, axis=1, overwrite_x=True)
    spectrum *= ramp_x.astype(spectrum.dtype)[:, None]
    result[...] = fft.irfft(spectrum, axis=2, overwrite_x=True)[:, :height, :width]


def shift_block(block: np.ndarray, shifts: np.ndarray, result: np.ndarray) -> None:
    """Write frames, moved by `shifts` (x, y) in pixels, to `result`.

    Pixels that enter from outside are zero, or at the sky's level in a frame that still has its sky.
    """
    missing = np.flatnonzero(~np.isfinite(block))
    if missing.size:
        block = filled(block, missing)
    levels = _sky_levels(block)
    if levels.any():  # in single precision, rounding errors grow with the level
        block = block - levels[:, None, None]
    (_by_matrices if max(block.shape[1:]) <= _MATRIX_SIDE else _by_fft)(block, shifts, result)
    for frame, move in zip(result, np.round(shifts).astype(int).tolist()):
        for lines, steps in zip((frame.T, frame), move):  # these have entered from outside
            lines[slice(steps) if steps >= 0 else slice(steps, None)] = 0
    if levels.any():
        result += levels[:, None, None]
    if missing.size:
        _mark_moved(result, missing, shifts)


def cropped_shape(shape: tuple[int, ...], crop: int | None) -> tuple[int, ...]:
    """Return the shape of a cube whose frames are cut to `crop` pixels a side."""
    if crop is None:
        return shape
    if (side := integer(crop, "crop", 1)) > min(shape[-2:]):
        raise ValueError(f"crop is {side}, but the frames have {shape[-2]} x {shape[-1]} pixels. Choose a smaller one.")
    return (*shape[:-2], side, side)


def shift_cube(
    cube: Cube,
    shifts: np.ndarray,
    out: Any,
    lead: tuple[int, ...],
    nproc: int | None,
    progress: bool,
    side: int | None = None,
    fix_hot: bool = False,
) -> None:
    """Write the moved frames to ``out[*lead]``, a few at a time. `out` is any array that takes slices.

    With a `side`, only that square is written, in which the frames' pixel ``n // 2`` is pixel ``side // 2``.
    With `fix_hot`, hot pixels are interpolated first, since they would ring along their row and column.
    """
    direct = side is None and isinstance(out, np.ndarray) and not np.ma.isMaskedArray(out) and not hasattr(out, "unit")
    lock = threading.Lock()  # chunked stores lose writes that meet in one of their chunks
    frame = size = np.array(cube.shape[:0:-1])
    if side is not None:  # only what moves into the square is read, with a margin
        size = np.minimum(frame, side + 2 * _CROP_MARGIN)
        sources = frame // 2 - shifts
        corners = np.clip(np.round(sources).astype(int) - size // 2, 0, frame - size)
        shifts = size // 2 - (sources - corners)
        x, y = size // 2 - side // 2

    def work(part: slice) -> None:
        block = cube.read(part) if side is None else cube.cutouts(np.r_[part], corners[part], tuple(size[::-1]))
        result = out[*lead, part] if direct else np.empty(block.shape, block.dtype)
        shift_block(without_hot_pixels(block) if fix_hot else block, shifts[part], result)
        if not direct:
            with lock:
                out[*lead, part] = result if side is None else result[:, y : y + side, x : x + side]

    map_chunks(work, len(cube), max(1, _CHUNK_PIXELS // int(size.prod())), nproc, "Recentring" if progress else None)
