"""Where in a frame the star may be."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from vip_qacits.frames._cube import Cube
from vip_qacits.frames._cutouts import masked_by_zeros

_SMOOTHING = 1.6  # lambda/D: this much merges the ring or the six spots that a masked star leaves into one peak
_APART = 6.0  # lambda/D between sources that are judged separately
_CLEAR = 5.0  # a further source must stand out by this many times the median curvature


def strongest_peak(
    cube: Cube, frame: int, sampling: float, ignored: Sequence[np.ndarray] = ()
) -> tuple[np.ndarray, float]:
    """Return the (x, y) of the strongest peak on the scale of a coronagraphic image, and a measure of its flux.

    The position is NaN for an empty frame. With positions to be `ignored`, only a source that is clear of them and of
    the noise counts.

    A peak curves down in every direction. The edge of the lit field, a hot column and the rim of a negative star
    do so in one direction only, so the lesser of the two curvatures passes them over.
    """
    image, share, places = _blocks(cube.read(slice(frame, frame + 1))[0], sampling)
    if not share.any():
        return np.full(2, np.nan), 0.0
    step = places[0, 0, 1] - places[0, 0, 0]
    unit = abs(image).max() or 1.0  # so that squares neither overflow nor vanish
    image = image / unit
    width = _SMOOTHING * sampling / step

    def smoothed(values: np.ndarray, sigma: float) -> np.ndarray:
        return ndimage.gaussian_filter(values, sigma, mode="reflect", truncate=3)

    if not share.all():  # a hole takes the level around it
        image = np.where(share > 0, image, smoothed(image * share, width) / np.maximum(smoothed(share, width), 0.01))
    reach = max(1, round(width))
    wide = np.pad(smoothed(image, width), reach, mode="symmetric")
    low, middle, high = slice(0, -2 * reach), slice(reach, -reach), slice(2 * reach, None)
    xx = 2 * wide[middle, middle] - wide[middle, low] - wide[middle, high]
    yy = 2 * wide[middle, middle] - wide[low, middle] - wide[high, middle]
    xy = (wide[low, high] + wide[high, low] - wide[low, low] - wide[high, high]) / 4
    mean = (xx + yy) / 2
    elongation = np.hypot((xx - yy) / 2, xy)
    lesser = mean - elongation
    # A curved edge has a little of the lesser curvature too, but it is neither round nor level.
    slopes = wide[middle, high] - wide[middle, low], wide[high, middle] - wide[low, middle]
    steepness = sum((slope - np.median(slope)) ** 2 for slope in slopes) / 4
    curvature = lesser * np.where(lesser > 0, lesser**2 / ((abs(mean) + elongation) ** 2 + steepness + 1e-300), 1)
    # At the frame's edge, a slope and its reflection make a peak.
    allowed = np.zeros(curvature.shape, bool)
    border = min(reach, (min(curvature.shape) - 1) // 4)
    inner = tuple(slice(border, side - border) for side in curvature.shape)
    allowed[inner] = (curvature == ndimage.maximum_filter(curvature, 3))[inner]
    if not allowed.any():
        allowed[inner] = True
    if ignored:
        allowed &= lesser > _CLEAR * np.median(abs(lesser))
        for spot in ignored:
            allowed &= np.hypot(*(places - spot[:, None, None])) > _APART * sampling
    if not allowed.any():
        return np.full(2, np.nan), 0.0
    best = np.unravel_index(np.where(allowed, curvature, -np.inf).argmax(), curvature.shape)
    # The top of a parabola through the neighbours gives the place within a block.
    within = [reach * slope[best] / (2 * bend[best]) if bend[best] > 0 else 0 for slope, bend in zip(slopes, (xx, yy))]
    return places[:, best[0], best[1]] + step * np.clip(within, -0.5, 0.5), float(curvature[best] * unit)


def _blocks(image: np.ndarray, sampling: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a frame in blocks of under one lambda/D, without hot pixels or a background plane.

    Also return the share of each block that was measured, and the (x, y) [2, row, column] of the blocks.
    """
    side = len(image)
    image = np.where(np.isfinite(image) & ~masked_by_zeros(image), image, np.nan)
    for _ in range(1 if sampling < 3 else 2):  # erosion removes hot pixels and tracks, and spares an image
        image = np.fmin(np.fmin(image[1:, 1:], image[:-1, 1:]), np.fmin(image[1:, :-1], image[:-1, :-1]))
    margin = (side - len(image)) / 2
    step = max(1, min(int(sampling / 1.5), min(image.shape) // 4))
    rows, columns = np.array(image.shape) // step
    blocks = image[: rows * step, : columns * step].reshape(rows, step, columns, step)
    present = np.isfinite(blocks)
    share = present.mean(axis=(1, 3))
    binned = blocks.sum(axis=(1, 3), where=present, dtype=float) / np.maximum(share, 1e-9)
    # A slope is taken off, since filters at an edge mistake it for a source. Medians are blind to a step.
    indices = np.indices(share.shape)
    for axis in (0, 1):
        steps = np.diff(np.where(share > 0, binned, np.nan), axis=axis)
        binned -= indices[axis] * (np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else 0)
    binned -= np.median(binned[share > 0]) if share.any() else 0
    return binned, share, indices[::-1] * step + (step - 1) / 2 + margin
