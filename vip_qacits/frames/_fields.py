"""HCIPy's images, which are flat arrays with a grid. They are known by that grid, so HCIPy is never imported."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from vip_qacits._arguments import SAMPLING_RANGE
from vip_qacits._warnings import WarningRecord, warn

_SMALLEST_SIDE = 16  # pixels: a smaller frame could not hold a coronagraphic image


def grid_of(image: Any) -> Any:
    """Return the grid of a Field, flat or shaped. A Field that was cropped or binned keeps a stale grid: None."""
    grid: Any = getattr(image, "grid", None)
    if not hasattr(grid, "is_separated") or not hasattr(image, "shape"):
        return None
    shape = tuple(image.shape)
    return grid if shape[-1:] == (grid.size,) or (grid.is_separated and shape[-2:] == tuple(grid.shape)) else None


def pixel_step(grid: Any, name: str = "image") -> float:
    """Return the size of a grid's pixels, in its own unit, if they are square and in rows like a detector's."""
    if grid.ndim == 2 and grid.is_separated and grid.is_("cartesian"):
        steps = abs(np.concatenate([np.diff(axis) for axis in grid.separated_coords]))
        if len(steps) and np.allclose(steps, steps[0], rtol=1e-3, atol=0):
            return float(steps.mean())
    raise ValueError(
        f"The {name} is a Field whose grid does not have square pixels in rows. Use one from hcipy.make_focal_grid."
    )


def unflattened(image: Any, name: str) -> Any:
    """Return a Field, or a stack of them, as a plain array [..., y, x]. Anything else is returned as it is."""
    if not hasattr(image, "grid"):
        return image
    if hasattr(image, "electric_field"):
        raise TypeError(f"The {name} is a Wavefront. Give its .power, or what a detector reads out.")
    if (grid := grid_of(image)) is None:
        return image
    pixel_step(grid, name)
    values = np.asarray(image)
    return values.reshape(*values.shape[:-1], *grid.shape) if values.shape[-1] == grid.size else values


def may_be_flat_frames(shape: tuple[int, ...]) -> bool:
    """Say whether an array of this shape could be square frames, each flattened into one row."""
    side = math.isqrt(shape[-1])
    return side**2 == shape[-1] and side >= _SMALLEST_SIDE and shape[-2] != shape[-1]


def holds_flat_frames(values: np.ndarray) -> bool:
    """Say whether a 2-D array is Fields that lost their grid in `numpy.stack`, and not one oblong frame.

    What all rows of such a stack share is an image of a star. Each line of that image resembles the next, so it
    nearly repeats after one side. A detector's readout channels may repeat too, but they do so all along the row.
    """
    side = math.isqrt(values.shape[1])
    shared = np.median(np.where(np.isfinite(values), values, 0), axis=0).astype(float)
    shared -= ndimage.uniform_filter1d(shared, side)  # a sloping background would correlate at every lag
    shared /= np.linalg.norm(shared) or 1.0
    correlation = [shared[lag:] @ shared[:-lag] for lag in side * np.arange(1, side // 2)]
    # Neighbouring lines of a bright star correlate by 0.5 to 0.95, and those of noise by about 1 / side.
    repeats = correlation[0] > min(0.3, 8 / side)
    return bool(repeats and np.median(correlation[side // 4 :]) < 0.3 * correlation[0])


def sampling_on(grid: Any, system: Any) -> float | None:
    """Return the pixels per lambda/D that a focal grid implies, or None if its unit cannot be told.

    A grid does not record its unit. The units in use differ by orders of magnitude, so the first one that gives
    a possible sampling is taken.
    """
    step = pixel_step(grid)
    lambda_over_d = []
    if system.pixel_scale and system.sampling:
        own_pixel = system.pixel_scale * np.array([1, 1e-3, math.radians(1 / 3.6e6)])  # mas, arcseconds, radians
        if np.isclose(step, own_pixel, rtol=1e-6, atol=0).any():
            return float(system.sampling)
    if system.wavelength and system.diameter:
        angle = system.wavelength / system.diameter
        lambda_over_d += [angle * (system.focal_length or 1.0), angle]
    lambda_over_d += [1.0, system.wavelength or 1.0]  # the last is that of a pupil in units of D
    # The lower limit is left out, because a step of exactly one is a grid that counts pixels.
    possible = [size / step for size in lambda_over_d if SAMPLING_RANGE[0] + 1e-6 < size / step <= SAMPLING_RANGE[1]]
    return round(possible[0], 9) if possible else None


def given_or_grid_sampling(sampling: Any, grid: Any, system: Any) -> Any:
    """Return the sampling that was given, or else the grid's. None leaves it to the system."""
    if sampling is not None or grid is None:
        return sampling
    found = sampling_on(grid, system)
    if found is None and system.sampling and not np.isclose(step := pixel_step(grid), 1):
        warn(
            WarningRecord(
                "grid_unit",
                f"The Field's pixels are {step:.3g} wide, which is neither in radians nor in lambda/D for this system, "
                f"so its own {system.sampling:.3g} pixels per lambda/D are assumed.",
                "Pass sampling=, or for a grid in metres give the system its focal_length.",
                doubts_positions=True,
            )
        )
    return found
