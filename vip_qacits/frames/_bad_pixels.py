"""Finding bad pixels, and interpolating them from their neighbours.

VIP's ``cube_fix_badpix_isolated`` judges a pixel against the scatter of a whole frame and puts a median in its place,
which flattens the sharp core that QACITS measures. These functions allow for the image's own structure. They also give
the same result on a cutout as on the whole frame.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import ndimage

from vip_qacits._work import chunks

REACH = 2  # pixels: a bad one is judged and interpolated within a box of 5 x 5
HOT_SAMPLING = 2.0  # pixels per lambda/D; in coarser pixels, a source can be as sharp as a hot one
_SIGMA = 5.0  # with the term below, noise alone passes for a bad pixel less than once in a million
_HOT = 25.0  # sigma; a shift rings by a fifth of a pixel's excess at most, so a fainter one makes no false detection
_NOISE_ROWS = 6  # give the noise to 10%
_STRUCTURE = 3.0  # the peak of an image at two pixels per lambda/D stands 1.8 times its neighbours' range above them
# Interpolation takes the image to be smooth over this many pixels, under this share of noise variance. It then errs by
# under 1% of the peak at 3.6 pixels per lambda/D, and is no noisier than a good pixel.
_CORRELATION = 2.0
_NOISE_SHARE = 1e-3
_BATCH = 1 << 15  # pixels whose neighbours are held at once
_OFFSETS = np.array([(y, x) for y in range(-REACH, REACH + 1) for x in range(-REACH, REACH + 1) if y or x])
_ADJACENT = abs(_OFFSETS).max(axis=1) == 1


def pixel_noise(image: np.ndarray) -> float:
    """Return the noise of one pixel, from the differences along the rows, which hardly feel a smooth image."""
    steps = abs(np.diff(image, axis=-1))
    steps = steps[np.isfinite(steps)]
    return float(np.median(steps)) * 1.4826 / np.sqrt(2) if steps.size else 0.0


def _neighbours(images: np.ndarray, places: Sequence[np.ndarray], offsets: np.ndarray) -> np.ndarray:
    """Return [pixel, neighbour] for the pixels at `places` (..., y, x), with NaN beyond the edges."""
    *frames, y, x = (index[:, None] for index in places)
    rows = y + offsets[:, 0]
    columns = x + offsets[:, 1]
    inside = (rows >= 0) & (rows < images.shape[-2]) & (columns >= 0) & (columns < images.shape[-1])
    return np.where(inside, images[*frames, rows * inside, columns * inside], np.nan)


def outliers(image: np.ndarray, noise: float, starless: bool = False) -> np.ndarray:
    """Return the pixels that stand out from their neighbours further than noise or any optical image can.

    Beside a star only single pixels and pairs can be told from speckles. A `starless` image is smooth enough for bad
    columns and small clusters to show too.
    """
    padded = np.pad(image, REACH, mode="reflect")
    candidates = np.zeros(image.shape, bool)
    step = REACH if starless else 1  # a quick screen: an outlier differs from one of two opposite neighbours at least
    for y, x in ((REACH - step, REACH - step), (REACH + step, REACH + step)):
        candidates |= abs(image - padded[y : y + image.shape[0], x : x + image.shape[1]]) > _SIGMA * noise
    places = np.argwhere(candidates)
    for part in chunks(len(places), _BATCH):
        y, x = places[part].T
        candidates[y, x] = _stand_out(image, (y, x), noise, starless)
    return candidates


def _stand_out(images: np.ndarray, places: Sequence[np.ndarray], noise: Any, starless: bool = False) -> np.ndarray:
    """Say which of the pixels at `places` (..., y, x) are outliers."""
    offsets, share = (_OFFSETS, 0.25) if starless else (_OFFSETS[_ADJACENT], 0.15)
    around = np.sort(_neighbours(images, places, offsets))  # NaN go last
    count = np.isfinite(around).sum(axis=1)
    each = np.arange(len(around))
    skipped = (share * count).astype(int)  # so many neighbours may be bad too, on either side
    low, high = around[each, skipped], around[each, count - 1 - skipped]
    margin = _SIGMA * noise + _STRUCTURE * (high - low) + 1e-4 * abs(high)  # the last for rounding errors
    return (images[*places] > high + margin) | (images[*places] < low - margin)


def without_hot_pixels(frames: np.ndarray) -> np.ndarray:
    """Return frames with their outliers interpolated; a copy if they have any. Frames without noise are left alone."""
    count, height, width = frames.shape
    lines = frames[:, :: math.ceil(height / _NOISE_ROWS)]
    with np.errstate(invalid="ignore"):
        steps = np.sort(abs(np.diff(lines, axis=2)).reshape(count, -1))  # NaN go last
        noise = steps[np.arange(count), np.isfinite(steps).sum(axis=1) // 2] * 1.4826 / np.sqrt(2)
        least = np.where(noise > 0, _HOT * noise, np.inf).astype(frames.dtype)
        # A quick screen: along the diagonal, an outlier is further from its neighbours than they are apart.
        values = frames.reshape(count, -1)
        before, middle, after = (
            values[:, : -2 * width - 2],
            values[:, width + 1 : -width - 1],
            values[:, 2 * width + 2 :],
        )
        rise = middle - before
        steep = frame, pixel = np.divmod(np.flatnonzero(np.abs(rise, out=rise) > least[:, None]), rise.shape[1] or 1)
        far = rise[steep] > _STRUCTURE * abs(after[steep] - before[steep]) + least[frame]
        places = np.array([frame, *np.divmod(pixel + width + 1, width)])[:, far]
        hot = places[:, _stand_out(frames, list(places), _HOT / _SIGMA * noise[places[0]])]
    if not hot.size:
        return frames
    frames = frames.copy()
    frames[*hot] = np.nan
    frames[*hot] = _predict(frames, list(hot), np.nan)
    return frames


@lru_cache(4096)
def _weights(pattern: int) -> np.ndarray:
    """Return the weights that best predict a pixel from the neighbours whose bits are set (ordinary kriging)."""
    known = (pattern >> np.arange(len(_OFFSETS))) & 1 == 1
    weights = np.zeros(len(_OFFSETS))
    if count := known.sum():
        points = np.r_[_OFFSETS[known], [(0, 0)]]
        covariance = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / (2 * _CORRELATION**2))
        system = np.ones((count + 1, count + 1))  # its last row makes the weights sum to one
        system[:count, :count] = covariance[:count, :count] + _NOISE_SHARE * np.eye(count)
        system[count, count] = 0
        weights[known] = np.linalg.solve(system, covariance[count])[:count]
    return weights


def interpolate(images: np.ndarray, fallback: float) -> None:
    """Replace NaN in `images` [..., y, x] by the smooth surface through the pixels around, or else by `fallback`."""
    missing = np.isnan(images)
    if not (count := np.count_nonzero(missing)):
        return
    wanted = missing
    if count > 0.05 * missing.size:  # an unlit part of the detector, whose inside is not worth the work
        wanted = missing & ndimage.maximum_filter(~missing, 2 * REACH + 1, axes=(-2, -1))
    places = np.unravel_index(np.flatnonzero(wanted), images.shape)
    values = _predict(images, places, fallback)
    if wanted is not missing:
        images[missing] = fallback
    images[places] = values


def _predict(images: np.ndarray, places: Sequence[np.ndarray], fallback: float) -> np.ndarray:
    """Return the smooth surface through the known neighbours of the pixels at `places`, or else `fallback`."""
    around = _neighbours(images, places, _OFFSETS)
    known = np.isfinite(around)
    patterns, kinds = np.unique(known @ (1 << np.arange(len(_OFFSETS))), return_inverse=True)
    kernels = np.reshape([_weights(pattern) for pattern in patterns.tolist()], (-1, len(_OFFSETS)))
    return np.where(known.any(axis=1), (kernels[kinds] * np.where(known, around, 0)).sum(axis=1), fallback)
