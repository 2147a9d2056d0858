"""Square frames registered on one point each, with NaN where the detector measured nothing."""

from typing import Any

import numpy as np

from vip_qacits._work import map_chunks
from vip_qacits.frames._bad_pixels import without_hot_pixels
from vip_qacits.frames._cube import Cube
from vip_qacits.frames._cutouts import SYMMETRIC, masked_by_zeros
from vip_qacits.frames._shift import shift_block

_MARGIN = 16  # pixels read around the crop, so that the Fourier shift does not ring in it
_MOST_MISSING = 0.5  # of the frames; a pixel that is missing more often is not used
_CHUNK_PIXELS = 1_000_000


def unmeasured(block: np.ndarray, saturation: float | None) -> np.ndarray:
    """Return the pixels of some frames that more light adds nothing to: saturated, masked by zeros, or padding."""
    if saturation is None:
        lost = block == np.fmax.reduce(block, axis=(1, 2), keepdims=True)
        lost &= lost.sum(axis=(1, 2), keepdims=True) > SYMMETRIC
    else:
        lost = block >= saturation
    for index in np.flatnonzero((block == 0).any(axis=(1, 2))):
        lost[index] |= masked_by_zeros(block[index])
    for axis in (1, 2):  # recentring pads a frame that still has its sky with lines at the sky's level
        lost |= (np.ptp(block, axis=axis, keepdims=True) == 0) & (block != 0)
    return lost


def usable_pixels(known: np.ndarray) -> np.ndarray:
    """Return the pixels that are `known` [frame, y, x] in most frames."""
    return known.mean(axis=0) > _MOST_MISSING


def fill_missing(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Put each pixel's mean over the frames in place of its unknown values, and return the same array."""
    if not known.all():
        means = values.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
        np.copyto(values, means, where=~known)
    return values


def known_median(frames: Any) -> np.ndarray:
    """Return each pixel's median over the frames that have a value there, and NaN where none has."""
    return np.ma.median(np.ma.masked_invalid(frames), axis=0).filled(np.nan)


def registered_means(
    cube: Cube,
    centres: np.ndarray,
    bins: list[np.ndarray],
    half: int,
    saturation: float | None,
    progress: bool = False,
    fix_hot: bool = False,
) -> np.ndarray:
    """Return the mean of each bin of frames, with each frame's (x, y) of `centres` moved to pixel (half, half).

    The result is 2 * half + 1 pixels a side, and NaN where no frame of the bin has a value. With `fix_hot`, hot
    pixels are interpolated first, since they would ring along their row and column.
    """
    frames = np.concatenate(bins)
    bin_of = np.repeat(np.arange(len(bins)), [len(group) for group in bins])[np.argsort(frames)]
    frames = np.sort(frames)
    offsets = np.arange(-half, half + 1)
    side = len(offsets)
    total = np.zeros((len(bins), side, side), cube.dtype)
    count = np.zeros(total.shape, np.float32)
    last = np.array(cube.shape[:0:-1]) - 1

    def add(part: slice) -> None:
        places = centres[frames[part]]
        low = np.maximum(np.floor(places.min(axis=0)).astype(int) - half - _MARGIN, 0)
        high = np.minimum(np.ceil(places.max(axis=0)).astype(int) + half + _MARGIN, last) + 1
        block = cube.read(frames[part], slice(low[1], high[1]), slice(low[0], high[0]))
        block = np.where(unmeasured(block, saturation), np.nan, block)
        block = without_hot_pixels(block) if fix_hot else block
        # Repeating the edge keeps a background from making a step there.
        block = np.pad(block, [(0, 0), *((_MARGIN, _MARGIN + max(side - n, 0)) for n in block.shape[1:])], mode="edge")
        shifted = np.empty_like(block)
        shift_block(block, half - (places - low), shifted)
        for image, (x, y), index in zip(shifted[:, _MARGIN:, _MARGIN:][:, :side, :side], places, bin_of[part]):
            rows = (y + offsets >= 0) & (y + offsets <= last[1])
            columns = (x + offsets >= 0) & (x + offsets <= last[0])
            present = np.isfinite(image) & rows[:, None] & columns
            total[index] += np.where(present, image, 0)
            count[index] += present

    size = max(1, _CHUNK_PIXELS // (side + 4 * _MARGIN) ** 2)
    map_chunks(add, len(frames), size, 1, "Recentring" if progress else None)
    count[count == 0] = np.nan
    return np.divide(total, count, out=total)


def middle_square(images: np.ndarray, half: int) -> np.ndarray:
    """Return square images of odd size, cut or padded with zeros to 2 * half + 1 pixels about their middle."""
    excess = images.shape[-1] // 2 - half
    if excess >= 0:
        return images[..., excess : excess + 2 * half + 1, excess : excess + 2 * half + 1]
    return np.pad(images, [(0, 0)] * (images.ndim - 2) + [(-excess, -excess)] * 2)
