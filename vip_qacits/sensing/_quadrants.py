"""Quadrant sums of a cube's frames, and the star's flux that they are divided by."""

from typing import Any

import numpy as np
from scipy import ndimage

from vip_qacits._arguments import positive
from vip_qacits.frames._cube import Cube, open_channels, spread
from vip_qacits.optics._response import band_limit
from vip_qacits.optics._system import VortexSystem
from vip_qacits.sensing._reader import Reader
from vip_qacits.sensing._search import brightest_spot
from vip_qacits.sensing._zones import Zones, reach, zone_weights

_MOST_PSF_FRAMES = 32


class Quadrants:
    """Sums frames of one shape over the zones."""

    def __init__(self, zones: Zones, sampling: float, shape: tuple[int, ...]) -> None:
        self.zones, self._sampling, self._shape = zones, sampling, np.array(shape[:-3:-1])
        self._reach = reach(zones, sampling)
        self._side = 2 * self._reach + 1

    def corners(self, centres: np.ndarray) -> np.ndarray:
        """Return the (x, y) of each window's first pixel, or say that the zones leave the frame."""
        radius = self.zones.radius * self._sampling
        outside = ((centres - radius < -0.5 - 1e-9) | (centres + radius > self._shape - 0.5 + 1e-9)).any(axis=1)
        if outside.any():
            x, y = centres[np.argmax(outside)]
            raise ValueError(
                f"The frames ({self._shape[1]} x {self._shape[0]} pixels) are too small for zones that reach "
                f"{radius:.1f} pixels from the vortex at ({x:.1f}, {y:.1f}). Crop them less, check vortex_xy and the "
                "sampling, or pass smaller zones."
            )
        return np.round(centres).astype(int) - self._reach

    def weights(self, centre: np.ndarray, dtype: Any) -> tuple[np.ndarray, tuple[slice, slice]]:
        """Return [pixel, sum] for the nine sums about one centre, and the rows and columns that they cover."""
        corner = self.corners(centre[None])[0]
        low, high = np.maximum(corner, 0), np.minimum(corner + self._side, self._shape)
        maps = zone_weights(self.zones, self._sampling, tuple(centre - corner - self._reach))
        (left, top), (right, bottom) = low - corner, high - corner
        flat = maps[:, :, top:bottom, left:right].reshape(9, -1)
        return np.ascontiguousarray(flat.T, dtype), (slice(low[1], high[1]), slice(low[0], high[0]))

    def sums(self, cube: Cube, frames: slice | np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Return [frame, zone, (x, y, total)]: the differences between halves, and the total flux."""
        if not (centres == centres[0]).all():
            indices = np.arange(len(cube))[frames].tolist()
            return np.concatenate([self.sums(cube, slice(i, i + 1), centre[None]) for i, centre in zip(indices, centres)])
        weights, window = self.weights(centres[0], cube.dtype)
        pixels = cube.read(frames, *window)
        with np.errstate(invalid="ignore", over="ignore"):
            return (pixels.reshape(len(pixels), -1) @ weights).reshape(-1, 3, 3).astype(float)

    def mended_sums(self, reader: Reader, cube: Cube, frames: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the sums with NaN and hot pixels mended; which zones have holes left; and which frames are clipped."""
        windows, sums, holed = reader.read(cube, frames, centres), [], []
        for index, centre in enumerate(centres):
            weights, (rows, columns) = self.weights(centre, float)
            x, y = windows.corner[index]
            inside = np.s_[index, rows.start - y : rows.stop - y, columns.start - x : columns.stop - x]
            sums.append((windows.pixels[inside].ravel() * windows.unit[index] + windows.level[index]) @ weights)
            holed.append(windows.lost[inside].ravel() @ weights[:, 2::3] > 0.5)
        return np.reshape(sums, (-1, 3, 3)), np.array(holed), windows.clipped > 0


def reader_for(
    system: VortexSystem, shape: tuple[int, ...], radius: float, sampling: float, saturation: float | None
) -> Reader:
    """Return a `Reader` of windows that hold `radius` lambda/D."""
    return Reader(shape, radius * sampling + 3, band_limit(system._train) / sampling, False, saturation)


def _psf_frame_flux(psf: Cube, frame: int, system: VortexSystem, sampling: float, zones: Zones) -> float:
    image = psf.read(slice(frame, frame + 1))[0].astype(float)
    if not np.isfinite(spot := brightest_spot(psf, frame, sampling)).all():
        return np.nan
    y, x = np.indices(image.shape)
    smooth = ndimage.median_filter(np.nan_to_num(image, nan=np.nanmin(image), posinf=0, neginf=0), 3)
    near = np.hypot(x - spot[0], y - spot[1]) < 2.5 * sampling
    peak = np.argmax(np.where(near, smooth, -np.inf))
    radius = np.hypot(x - x.flat[peak], y - y.flat[peak])
    far = image[(radius > 5 * sampling) & np.isfinite(image)]
    background = float(np.median(far)) if len(far) > 50 else 0.0
    core = (smooth - (smooth.flat[peak] + background) / 2).clip(0) * (radius < 1.5 * sampling)
    if not core.any() or smooth.flat[peak] - background < 5 * (np.median(abs(far - background)) if len(far) > 50 else 0):
        return np.nan
    centre = np.array([np.average(x, weights=core), np.average(y, weights=core)])
    room = min((centre + 0.5).min(), (image.shape[::-1] - centre - 0.5).min()) / sampling
    if room < 1:
        return np.nan
    seen = Zones(boundary=0.5, radius=min(zones.radius, room), shape=zones.shape)
    quadrants, reader = Quadrants(seen, sampling, image.shape), reader_for(system, image.shape, seen.radius, sampling, None)
    sums, holed, clipped = quadrants.mended_sums(reader, psf, np.array([frame]), centre[None])
    if holed[0, 0] or clipped[0]:
        return np.nan
    # The star's own wings are not background, so a level that small is left alone.
    sky = background * zone_weights(seen, sampling, (0, 0))[0, 2].sum()
    flux = sums[0, 0, 2] - (sky if abs(sky) > 0.03 * sums[0, 0, 2] else 0)
    return flux if seen.radius == zones.radius else flux * open_flux(system, sampling, zones) / open_flux(system, sampling, seen)


def open_flux(system: VortexSystem, sampling: float, zones: Zones) -> float:
    """Return the share of the light entering the pupil that reaches the whole zone without the mask."""
    weights = zone_weights(zones, sampling, (0, 0))[0, 2]
    return float((system.psf(sampling=sampling, size=len(weights)) * weights).sum())


def star_flux(
    psf: Any, flux: Any, exposure_ratio: Any, system: VortexSystem, sampling: float, zones: Zones
) -> float | None:
    """Return the star's flux in the whole zone without the mask, on the cube's scale; None if neither is given."""
    if psf is not None and flux is not None:
        raise ValueError("Give the star's flux either as psf or as flux, not both.")
    ratio = positive(exposure_ratio, "exposure_ratio")
    if psf is None:
        return None if flux is None else ratio * positive(getattr(flux, "value", flux), "flux")
    (frames, *others), shape = open_channels(psf, "PSF")
    if others:
        raise ValueError(f"The PSF has shape {shape}; give one image or a cube of them.")
    fluxes = np.array([_psf_frame_flux(frames, i, system, sampling, zones) for i in spread(len(frames), _MOST_PSF_FRAMES)])
    if not (fluxes > 0).any():
        raise ValueError(
            "No usable star was found in the PSF: it is empty, saturated, or within 1 lambda/D of an edge. Give an "
            "unsaturated image of the star off the mask, or its flux as a number."
        )
    return ratio * float(np.median(fluxes[fluxes > 0]))
