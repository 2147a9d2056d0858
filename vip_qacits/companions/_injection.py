"""`companion_frames` and `disk_frames`: sources on the sky, as the detector saw them through the mask."""

import functools
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, signal

from vip_qacits._arguments import floats, number
from vip_qacits._work import chunks, serial_blas
from vip_qacits.centering._centering import Centering
from vip_qacits.centering._measured_cube import checked_centering, positions_of
from vip_qacits.centering._photometry import checked_psf
from vip_qacits.companions._companion_model import CompanionModel
from vip_qacits.companions._exposures import Exposures, checked_separation, sky_offset
from vip_qacits.companions._off_axis_images import OffAxisImages, placed, sinc_kernel
from vip_qacits.frames._psf import PSF_RADIUS
from vip_qacits.frames._rotation import rotate
from vip_qacits.instruments._systems import SystemLike

_STEP = 0.38  # lambda/D between the sources that stand for a disk: a little finer than Nyquist's, for the bluest light
_TILE = 8  # sources along each side of a tile
_STAMP = round(PSF_RADIUS / _STEP)  # steps from a source to the edge of its image
_MARGIN = 4.0  # lambda/D over which interpolation and jitter spread a source
# Within these distances of a vortex, or of a four-quadrant's edge, the image changes by over 2% across a tile.
_NEAR_VORTEX = 5.0
_NEAR_EDGE = 3.5
_CHUNK_FRAMES = 64


def companion_frames(
    centering: Centering,
    psf: ArrayLike,
    angles: ArrayLike,
    separation: Any,
    position_angle: Any,
    *,
    system: SystemLike | None = None,
    exposure_ratio: float | None = None,
) -> np.ndarray:
    """Model a companion as bright as the star, as the detector saw it through the mask.

    Near the vortex a companion is not a dimmed PSF: the mask also reshapes it, and the pointing changes its flux. Each
    frame here has the companion at its own offset from the vortex, with that frame's flux, jitter and halo.
    Multiply the result by a contrast, and add it to the cube to inject a companion or subtract it to
    remove one.

    Parameters
    ----------
    centering : Centering
        Of the cube. A frame without a position gets the median one, as in `Centering.recenter`.
    psf : array-like
        The star off the mask, as for `fit_companion`, and in the seeing of the median frame.
        Pixels that it lacks, out to 10 lambda/D, are taken from a fit. If it is sharper than the frames' jitter allows,
        as short exposures are, it is blurred to match.
    angles : array, shape (n,)
        VIP's derotation angles, in degrees.
    separation : float or Quantity
        From the star: in pixels, or a Quantity in pixels or an angle.
    position_angle : float or Quantity
        In the derotated image, in degrees from north (+y) through east (-x). This is VIP's ``theta - 90``.
    system : str, path or VortexSystem, optional
        As for `Centering.fitted_system`.
    exposure_ratio : float, optional
        As for `fit_companion`.

    Returns
    -------
    ndarray of float32, shape (n, y, x)
        In the units of `psf`. Like the cube that was measured, it is not recentred.
    """
    centering = checked_centering(centering)
    pixels = checked_separation(centering, separation)
    shape = centering.frame_shape
    sky_xy = sky_offset(pixels, number(position_angle, "position_angle", unit="deg"))
    star = positions_of(centering, "star")
    reach = min(np.max([star, shape[::-1] - star]), pixels + (PSF_RADIUS + 1) * centering.sampling)
    model = CompanionModel(centering, checked_psf(centering, psf, exposure_ratio), angles, system, reach)
    with serial_blas():
        return model.frames(model.exposures, sky_xy, shape)


def disk_frames(
    centering: Centering,
    psf: ArrayLike,
    angles: ArrayLike,
    disk: ArrayLike,
    *,
    system: SystemLike | None = None,
    exposure_ratio: float | None = None,
) -> np.ndarray:
    """Model a disk, or any image of the sky, as the detector saw it through the mask.

    Near the vortex, and along the edges of a four-quadrant mask, this is no convolution. The result is the sum of
    `companion_frames` over the image's pixels, with each frame's pointing, jitter, flux and rotation. Add it to the
    cube to inject a disk, or subtract it as a negative fake disk.

    The first call propagates about a thousand sources, which takes some seconds. Further calls with the same night
    and an image of the same size reuse them, and are quick enough for a fit.

    Parameters
    ----------
    centering, psf, angles
        As for `companion_frames`.
    disk : 2-D array
        The sky in the cube's pixels, with north up (+y), east left (-x) and the star on pixel ``n // 2``. Each pixel
        holds its flux over the star's. It is not convolved with a PSF, and may be of any size.
    system : str, path or VortexSystem, optional
        As for `Centering.fitted_system`.
    exposure_ratio : float, optional
        As for `fit_companion`.

    Returns
    -------
    ndarray of float32, shape (n, y, x)
        In the units of `psf`. Like the cube that was measured, it is not recentred.
    """
    centering = checked_centering(centering)
    shape = centering.frame_shape
    disk = floats(disk, "disk")
    if disk.ndim != 2 or not disk.size or not np.isfinite(disk).all():
        raise ValueError(f"disk has shape {disk.shape}; it must be one image, with zero and not NaN where it is dark.")
    model = CompanionModel(centering, checked_psf(centering, psf, exposure_ratio), angles, system, reach=0)
    exposures = model.exposures
    # How far from the vortex there are sources whose light can reach the frames, in lambda/D.
    to_corner = np.hypot(*np.maximum(exposures.vortex, shape[::-1] - exposures.vortex).T).max() / model.sampling
    pointing = np.hypot(*(exposures.star - exposures.vortex).T).max()
    radius = min((math.hypot(*disk.shape) / 2 + pointing) / model.sampling, to_corner + PSF_RADIUS) + _MARGIN
    step = _STEP * model.sampling  # in pixels
    half = _TILE * math.ceil(radius / _STEP / _TILE)  # the index of the source on the vortex
    # Each frame's matrices: between steps along the pupil's axes and its pixels, and on to half steps on the sky.
    to_pixels = step * rotate(np.eye(2), exposures.pupil_turn[:, None]).swapaxes(1, 2)
    to_steps = np.linalg.inv(to_pixels)
    to_sky = np.linalg.inv(exposures.to_detector) * 2 / step
    first_source = exposures.vortex - to_pixels @ (half, half)
    on_sky = (to_sky @ (first_source - exposures.star)[..., None])[..., 0] + 2 * half
    frames = np.empty((len(exposures), *shape), np.float32)
    with serial_blas():
        # This is a spline, sampled at every half step, of the flux that a source takes from the disk.
        places = _offsets(4 * half + 1)[:, None] / 2
        rows, columns = (sinc_kernel(places - _offsets(side) / step) for side in disk.shape)
        sky = ndimage.spline_filter(rows @ disk @ columns.T)
        for part in chunks(len(frames), _CHUNK_FRAMES):
            fluxes = np.empty((len(frames[part]), 2 * half, 2 * half), np.float32)
            for flux, matrix, origin in zip(fluxes, to_sky[part] @ to_pixels[part], on_sky[part]):
                ndimage.affine_transform(sky, np.flip(matrix), origin[::-1], output=flux, prefilter=False)
            images = _image_sources(model, fluxes, exposures[part], radius)
            for image, frame, matrix, xy in zip(images, frames[part], to_steps[part], first_source[part]):
                ndimage.affine_transform(image, np.flip(matrix), (_STAMP - matrix @ xy)[::-1], output=frame)
    return frames


def _image_sources(model: CompanionModel, fluxes: np.ndarray, exposures: Exposures, radius: float) -> np.ndarray:
    """Return the images of point sources with these `fluxes` [frame, y, x], on their grid widened by a stamp each way.

    The grid lies along the axes of the pupil, out to `radius` lambda/D from the vortex. An image depends so smoothly on
    its source's offset that these sources can stand for any sky. They are taken in tiles. Near the mask each has its
    own image; elsewhere those of a tile share one.
    """
    psf = model.psf
    step = _STEP * model.sampling
    half = fluxes.shape[1] // 2
    width = 2 * _STAMP + 1
    to_grid = sinc_kernel(_offsets(width)[:, None] * step - _offsets(len(psf.halo)))
    halo, speckles = (to_grid @ part.astype(np.float32) @ to_grid.T for part in (psf.halo, psf.speckles))

    images = signal.fftconvolve(fluxes, halo[None], axes=(1, 2))
    images *= model.halo_flux(exposures)[:, None, None]
    images *= model.images.halo_transmission(_radii(images.shape[1]))
    fluxes *= model.core_flux(exposures)[:, None, None]
    dimmed = fluxes * model.images.transmission(_radii(2 * half)).astype(np.float32)
    images += signal.fftconvolve(dimmed, speckles[None], axes=(1, 2))

    fluxes = placed(fluxes * psf.flux, np.full((len(fluxes), 2), half), fluxes.shape[1:], exposures.jitter / _STEP)
    side = _TILE + 2 * _STAMP
    table = np.zeros((_TILE, _TILE, side, side), np.float32)
    for first, stamps in _tiles(model.images, radius, step, model.optics.pixel_integration):
        for y, x in np.ndindex(_TILE, _TILE):
            table[y, x, y : y + width, x : x + width] = stamps[y, x]
        left, bottom = first + half
        sources = fluxes[:, bottom : bottom + _TILE, left : left + _TILE].reshape(len(fluxes), -1)
        window = images[:, bottom : bottom + side, left : left + side]
        window += (sources @ table.reshape(_TILE**2, -1)).reshape(window.shape)
    return images


def _offsets(count: int) -> np.ndarray:
    return np.arange(count) - count // 2


def _radii(side: int) -> np.ndarray:
    """Return the distances of a square grid's points from its middle, in lambda/D."""
    return np.hypot(*np.indices((side, side)) - side // 2) * _STEP


@functools.lru_cache(maxsize=1)
def _tiles(images: OffAxisImages, radius: float, pixels: float, integrate: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each tile's first source, in steps from the vortex, and its stamps [y, x of the source, y, x].

    A stamp is the share of a source's light that a pixel gets, at each step from it. A step is so many `pixels`.
    """
    train = images.train
    axis = _offsets(2 * _STAMP + 1)
    # A Gaussian of the same variance stands for the pixel's area.
    blur = sinc_kernel(np.subtract.outer(axis, axis)[None], np.array([integrate / pixels / math.sqrt(12)]))[0]

    def stamp(offset: np.ndarray) -> np.ndarray:
        x, y = offset[:, None] + axis * _STEP
        brightness = train.brightness(offset[None], x, y, images.phase[None])
        return (blur @ brightness @ blur.T * (_STEP / pixels) ** 2).astype(np.float32)

    tiles = []
    within = np.dstack(np.meshgrid(range(_TILE), range(_TILE)))
    count = math.ceil(radius / _STEP / _TILE)
    for first in _TILE * np.array(list(itertools.product(range(-count, count), repeat=2))):
        offsets = (first + within) * _STEP
        middle = offsets.mean(axis=(0, 1))
        if np.hypot(*middle) > radius:
            continue
        if train.mask == "fqpm":
            near = abs(rotate(middle, -math.radians(train.mask_angle))).min() < _NEAR_EDGE
        else:
            near = np.hypot(*middle) < _NEAR_VORTEX
        stamps = np.apply_along_axis(stamp, -1, offsets) if near else stamp(middle)
        tiles.append((first, np.broadcast_to(stamps, (_TILE, _TILE, len(axis), len(axis)))))
    return tiles
