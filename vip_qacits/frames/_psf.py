"""The one entrance for PSFs: any images of the star off the mask go in, and one that is cut about it comes out."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from vip_qacits.frames._bad_pixels import interpolate, outliers, pixel_noise
from vip_qacits.frames._cube import Cube, open_one_channel, spread
from vip_qacits.frames._peaks import strongest_peak
from vip_qacits.frames._registration import known_median, registered_means
from vip_qacits.frames._shift import fill_from_nearest, filled

PSF_RADIUS = 10.0  # lambda/D; beyond it a measured PSF is mostly noise
_MOST_FRAMES = 32  # their median is far less noisy than any companion
_SKY_RADIUS = 6.0  # lambda/D, beyond which a PSF's image is mostly sky
_BRIGHTEST_WINGS = 3e-3  # of the peak: the rings and a usual halo are fainter than this out there
_CLEAR_STAR = 5.0  # times the sky's scatter; a smoothed image of noise alone has no such peak
_CORE_RADIUS = 2.5  # lambda/D; this holds the core of a PSF that jitter has made twice as wide
_FINE_SAMPLING = 24  # points per lambda/D on which areas are counted
_TOP = 0.8  # of the peak
_BASE = 0.4
# The area above _TOP over that above _BASE is 0.24 for a Gaussian of any width and elongation, and 0.27 for an Airy
# pattern. It passes this value when about a fifth of the peak is cut off, which is 2% of the core's light.
_FLAT_TOP = 0.37
_WIDEST_TOP = 2.0  # (lambda/D)^2: five times a sharp core's area above _TOP; a core clipped down to its ring has more
_MOST_MISSING = 0.1  # of the core's pixels; filling in more would flatten it


class Psf(NamedTuple):
    """A square `image` less its sky, with the star's peak on its middle pixel, and NaN where nothing was measured.

    `offset` is the star's (x, y) from that pixel. `was_centred` says whether it was the middle of the user's image too,
    and `clipped` whether the core is flat on top.
    """

    image: np.ndarray
    offset: np.ndarray
    was_centred: bool
    clipped: bool

    def resampled(self, step: float) -> "Psf":
        """Return the same star on pixels that are `step` times as wide."""
        middle = len(self.image) // 2
        axis = middle + step * np.arange(-int(middle / step), int(middle / step) + 1)
        points = np.meshgrid(axis, axis, indexing="ij")
        missing = ndimage.map_coordinates(np.isnan(self.image) * 1.0, points, order=1) > 0
        values = ndimage.map_coordinates(np.nan_to_num(self.image), points, order=5, mode="nearest")
        return self._replace(image=np.where(missing, np.nan, values * step**2), offset=self.offset / step)


def read_psf(psf: Any, sampling: float, radius: float = PSF_RADIUS) -> Psf:
    """Return the star within `radius` lambda/D, from one image or as the median of several.

    It may be anywhere in each. Images without a star are left out, and so are saturated ones if there are others.
    """
    frames = open_one_channel(psf, "psf")
    half = math.ceil(radius * sampling)
    found = [_read_star(frames, index, sampling, half) for index in spread(len(frames), _MOST_FRAMES)]
    stars = [star for star in found if star is not None]
    if not stars:
        raise ValueError(
            "No usable star was found in the psf: it is empty, or its star is on an edge. Give an image of the star "
            "off the mask."
        )
    stars = [star for star in stars if not star.clipped] or stars
    if len(stars) == 1:
        return stars[0]
    images = Cube(np.array([star.image for star in stars]))
    centres = half + np.array([star.offset for star in stars])
    centred = registered_means(images, centres, list(np.arange(len(stars))[:, None]), half, np.inf)
    return Psf(known_median(centred), np.zeros(2), False, stars[0].clipped)


def _read_star(frames: Cube, index: int, sampling: float, half: int) -> Psf | None:
    """Return the star in one frame, if it has one."""
    spot = strongest_peak(frames, index, sampling)[0]
    if np.isnan(spot).any():
        return None
    frame = frames.frame(index).astype(float)
    frame[np.isinf(frame)] = np.nan

    # The spot is found on a coarse grid. Holes and hot pixels must not pass for the peak near it.
    near = _cut_square(frame, np.round(spot).astype(int), math.ceil(_CORE_RADIUS * sampling))
    smooth = ndimage.median_filter(filled(near[None], np.flatnonzero(np.isnan(near)))[0], 3)
    smooth = ndimage.gaussian_filter(smooth, sampling / 4)
    peak = np.round(spot).astype(int) + np.unravel_index(smooth.argmax(), smooth.shape)[::-1] - len(near) // 2
    size = np.array(frame.shape[::-1])
    if min(*peak, *(size - 1 - peak)) < sampling / 2:
        return None

    image = _cut_square(frame, peak, half)
    _interpolate_lone_pixels(image)
    offsets = np.indices(image.shape)[::-1] - half
    distance = np.hypot(*offsets)
    far = image[(distance > _SKY_RADIUS * sampling) & np.isfinite(image)]
    sky = float(np.median(far)) if far.size else 0.0
    height = smooth.max() - sky
    if height <= (_CLEAR_STAR * np.median(abs(far - sky)) if far.size else 0):
        return None
    if abs(sky) > _BRIGHTEST_WINGS * height:  # a lower level may be the star's own halo
        image -= sky
    core = np.where(distance < 1.5 * sampling, np.nan_to_num(image), 0)
    core = (core - core.max() / 3).clip(0)
    offset = (offsets * core).sum(axis=(1, 2)) / (core.sum() or 1)
    return Psf(image, offset, bool((peak == size // 2).all()), _is_clipped(image, sampling))


def _cut_square(frame: np.ndarray, centre: np.ndarray, half: int) -> np.ndarray:
    """Return the pixels within `half` of the pixel `centre` (x, y), with NaN beyond the frame."""
    x, y = centre
    return np.pad(frame, half, constant_values=np.nan)[y : y + 2 * half + 1, x : x + 2 * half + 1].copy()


def _interpolate_lone_pixels(image: np.ndarray) -> None:
    """Fill hot and missing pixels in place, unless they are part of a wider hole."""
    image[outliers(image, pixel_noise(image))] = np.nan
    wide = np.isnan(image) & (ndimage.convolve(np.isnan(image).astype(int), np.ones((3, 3), int)) > 2)
    interpolate(image, np.nan)
    image[wide] = np.nan


def _fine_core(image: np.ndarray, sampling: float) -> np.ndarray:
    """Return the core about the middle pixel on a fine grid, over its highest value."""
    half = math.ceil(_CORE_RADIUS * sampling) + 2
    window = _cut_square(image, np.full(2, len(image) // 2), half)
    fill_from_nearest(window)
    axis = half + sampling * np.arange(-_CORE_RADIUS, _CORE_RADIUS, 1 / _FINE_SAMPLING)
    fine = ndimage.map_coordinates(window, np.meshgrid(axis, axis, indexing="ij"), mode="nearest")
    return fine / fine.max()


def _area_above(core: np.ndarray, level: float) -> float:
    """Return the area in (lambda/D)^2 inside a contour. Some detectors read low where they saturate most."""
    return float(ndimage.binary_fill_holes(core > level).sum()) / _FINE_SAMPLING**2


def core_fwhm(image: np.ndarray, sampling: float) -> float:
    """Return the diameter in pixels of the circle that has the area of the half-maximum contour."""
    return 2 * sampling * math.sqrt(_area_above(_fine_core(image, sampling), 0.5) / math.pi)


def _is_clipped(image: np.ndarray, sampling: float) -> bool:
    """Say whether the core on the middle pixel of an image without sky is flat on top.

    The shape is judged, and not equal values, since a dark, a flat or a shift makes saturated pixels differ.
    """
    core = _fine_core(image, sampling)
    top = _area_above(core, _TOP)
    flat = top > _FLAT_TOP * _area_above(core, _BASE) or top > _WIDEST_TOP
    inner = np.hypot(*np.indices(image.shape) - len(image) // 2) < sampling
    return bool(flat and np.isnan(image[inner]).mean() <= _MOST_MISSING)


def aperture_sum(image: np.ndarray, offset: Any, diameter: float) -> float:
    """Return the flux in a circle whose centre is `offset` (x, y) from the pixel ``n // 2`` of a square image."""
    from photutils.aperture import CircularAperture  # slow to import, and measuring a cube does without

    return float(CircularAperture(len(image) // 2 + offset, diameter / 2).to_mask().get_values(image).sum())
