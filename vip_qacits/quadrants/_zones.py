"""The paper's quadrants: which light counts, and its sums with exact pixel overlap about any centre."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from astropy.stats import mad_std

from vip_qacits._arguments import choice, number
from vip_qacits._work import map_chunks
from vip_qacits.frames._cube import Cube, spread
from vip_qacits.frames._cutouts import CutoutReader
from vip_qacits.optics._optics import Optics, optical_train

ZONES = ("whole", "inner", "outer")
WHOLE, INNER, OUTER = range(len(ZONES))
_FIRST_ZERO = 1.635  # of J2(pi x): where the obstruction's asymmetry changes sign, for a stop as wide as the pupil


@dataclass(frozen=True, kw_only=True)
class Zones:
    """The areas whose left-right and up-down asymmetries are measured. The default is the paper's.

    Parameters
    ----------
    boundary : float, optional
        Radius of the circle between the inner and the outer zone, in lambda/D. By default 1.635 over the Lyot
        stop's diameter. Raise it to keep the outer zone clear of a saturated core.
    radius : float, optional
        Half-width of the whole zone, in lambda/D.
    shape : {"square", "round"}, optional
        Of the whole zone.
    """

    boundary: float | None = None
    radius: float = 3.0
    shape: str = "square"

    def __post_init__(self) -> None:
        choice(self.shape, ("square", "round"), "shape")
        vars(self)["radius"] = number(self.radius, "The zones' radius", 0.5, 12)
        if self.boundary is not None:
            vars(self)["boundary"] = number(self.boundary, "The zones' boundary", 0.1, self.radius)


def for_stop(zones: Zones | None, lyot_outer: float) -> Zones:
    """Return zones whose boundary is a number."""
    zones = zones or Zones()
    if not isinstance(zones, Zones):
        raise TypeError(f"zones must be a vip_qacits.Zones, not {type(zones).__name__}.")
    return zones if zones.boundary else replace(zones, boundary=min(_FIRST_ZERO / lyot_outer, zones.radius))


def reach(zones: Zones, sampling: float) -> int:
    """Return the half-width, in pixels, of a window that holds the zones about any point of its middle pixel."""
    return int(np.ceil(zones.radius * sampling))


def _area(x: np.ndarray, y: np.ndarray, radius: float, round_: bool) -> np.ndarray:
    """Return the area of a circle or square in each cell between the evenly spaced edges `x` and `y`."""
    if not round_:
        return np.outer(np.diff(y.clip(-radius, radius)), np.diff(x.clip(-radius, radius)))
    from photutils.geometry import circular_overlap_grid  # slow to import, and the fit does without

    cell = (x[1] - x[0]) * (y[1] - y[0])
    if cell < 1e-12:
        return np.zeros((len(y) - 1, len(x) - 1))
    return cell * circular_overlap_grid(x[0], x[-1], y[0], y[-1], len(x) - 1, len(y) - 1, radius, 1, 1)


def _signed(x: np.ndarray, y: np.ndarray, radius: float, round_: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's area, and its area at positive x less that at negative x."""
    area = _area(x, y, radius, round_)
    middle = len(x) // 2 - 1
    signed = area * np.sign(x[1:] + x[:-1])
    signed[:, middle] = 2 * _area(np.array([0, x[middle + 1]]), y, radius, round_)[:, 0] - area[:, middle]
    return area, signed


@lru_cache(maxsize=16)
def zone_weights(zones: Zones, sampling: float, offset: tuple[float, float]) -> np.ndarray:
    """Return [zone, (x, y, total), row, column] for a centre `offset` (x, y) pixels from the window's middle."""
    edges = np.arange(-reach(zones, sampling), reach(zones, sampling) + 2) - 0.5
    x = edges - offset[0]
    y = edges - offset[1]
    maps = []
    for radius, round_ in ((zones.radius, zones.shape == "round"), (zones.boundary or 0, True)):
        area, along_x = _signed(x, y, radius * sampling, round_)
        maps.append(np.array([along_x, _signed(y, x, radius * sampling, round_)[1].T, area]))
    return np.array([*maps, maps[0] - maps[1]])


_CHUNK_PIXELS = 400_000
_ALWAYS_REPAIRED = 200  # frames: in a cube this short, speed does not matter


class Quadrants:
    """Sums frames of one `shape` over the `zones`. Pixels at the `saturation` level are missing."""

    def __init__(
        self, system: Optics, zones: Zones, sampling: float, shape: tuple[int, ...], saturation: float | None = None
    ) -> None:
        self._band = optical_train(system).band_limit / sampling
        self._saturation = saturation
        self._zones = zones
        self._sampling = sampling
        self._shape = np.array(shape[:-3:-1])
        self._reach = reach(zones, sampling)

    def _corners(self, centres: np.ndarray) -> np.ndarray:
        """Return the (x, y) of each window's first pixel, or say that the zones leave the frame."""
        radius = self._zones.radius * self._sampling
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
        corner = self._corners(centre[None])[0]
        low = np.maximum(corner, 0)
        high = np.minimum(corner + 2 * self._reach + 1, self._shape)
        maps = zone_weights(self._zones, self._sampling, tuple(centre - corner - self._reach))
        (left, top) = low - corner
        (right, bottom) = high - corner
        flat = maps[:, :, top:bottom, left:right].reshape(9, -1)
        return np.ascontiguousarray(flat.T, dtype), (slice(low[1], high[1]), slice(low[0], high[0]))

    def _sum_plainly(self, cube: Cube, vortex: np.ndarray, frames: slice) -> np.ndarray:
        """Return [frame, zone, (x, y, total)]: the differences between halves, and the total flux.

        They are NaN for a frame that has a missing pixel, or a zero, which may be padding.
        """
        if np.ptp(vortex[frames], axis=0).any():
            each = [self._sum_plainly(cube, vortex, slice(i, i + 1)) for i in range(frames.start, frames.stop)]
            return np.concatenate(each)
        weights, cutout = self.weights(vortex[frames.start], cube.dtype)
        pixels = cube.read(frames, *cutout).reshape(-1, len(weights))
        with np.errstate(invalid="ignore", over="ignore"):
            sums = (pixels @ weights).reshape(-1, 3, 3).astype(float)
        sums[~pixels.all(axis=1)] = np.nan
        return sums

    def sums(
        self, cube: Cube, vortex: np.ndarray, nproc: int | None = None, title: str | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sums [frame, zone, (x, y, total)], which zones have holes, and which frames are clipped.

        Plain sums are one matrix product. Frames are repaired only if they stand out, or if most of a sample need it.
        """
        count = len(cube)
        self._corners(vortex)
        reader = CutoutReader(cube.shape, self._zones.radius * self._sampling + 3, self._band, False, self._saturation)
        size = max(1, _CHUNK_PIXELS // int(np.prod(reader.shape)))
        sample = spread(count, 8)
        cutouts = reader.read(cube, sample, vortex[sample])
        sums = np.empty((count, 3, 3))
        suspects = np.arange(count)
        if count > _ALWAYS_REPAIRED and np.mean(cutouts.interpolated + cutouts.clipped > 0) < 0.5:
            parts = map_chunks(lambda part: self._sum_plainly(cube, vortex, part), count, size, nproc, title)
            sums = np.concatenate(parts)
            usual = np.nan_to_num(sums[spread(count, 256)])
            ordinary = abs(sums - np.median(usual, axis=0)) <= 5 * mad_std(usual, axis=0) + 1e-4 * abs(usual).max()
            suspects = np.flatnonzero(~ordinary.all(axis=(1, 2)))
        masked = np.zeros((count, 3), bool)
        clipped = np.zeros(count, bool)

        def repair(part: slice) -> None:
            """Sum cutouts whose NaN and hot pixels are interpolated."""
            frames = suspects[part]
            cutouts = reader.read(cube, frames, vortex[frames])
            clipped[frames] = cutouts.clipped > 0
            for index, frame in enumerate(frames):
                weights, (rows, columns) = self.weights(vortex[frame], float)
                x, y = cutouts.corner[index]
                inside = np.s_[index, rows.start - y : rows.stop - y, columns.start - x : columns.stop - x]
                level, slope_x, slope_y = cutouts.plane[index].astype(float)
                plane = level + slope_x * np.r_[inside[2]] + slope_y * np.r_[inside[1]][:, None]
                sums[frame].flat = (cutouts.pixels[inside] * cutouts.unit[index] + plane).ravel() @ weights
                masked[frame] = cutouts.lost[inside].ravel() @ weights[:, 2::3] > 0.5

        map_chunks(repair, len(suspects), size, nproc, title)
        return sums, masked, clipped
