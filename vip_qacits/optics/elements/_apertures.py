"""Pupils, stops and apodizers in any form, brought to one: a transmission map in units of D."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import hcipy
import numpy as np
from astropy.io import fits
from scipy import ndimage

from vip_qacits._arguments import MAX_PUPIL_SIDE, choice, number
from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.optics._imaging import centred_axis

# Generators are evaluated once, this finely, so that spiders thinner than a working pixel keep their width.
_FINE_PIXELS_PER_D = 1024
_WIDEST = 1.25
_FINE_AXIS = centred_axis(round(_WIDEST * _FINE_PIXELS_PER_D), 1 / _FINE_PIXELS_PER_D)
_MAX_ARRAY_SIDE = 4 * MAX_PUPIL_SIDE
# The diameters, in D, at which each mask is believed to be given in the right unit.
_SIZES = {"pupil": (0.85, 1.15), "lyot_stop": (0.25, 1.25), "apodizer": (0.25, 1.25)}


def _overlap(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Return the fraction of each new pixel (rows) that each old pixel (columns) covers."""
    new_step = abs(new[1] - new[0])
    old_step = abs(old[1] - old[0])
    common = (new_step + old_step) / 2 - abs(new[:, None] - old)
    common[common < 1e-9 * new_step] = 0
    return np.minimum(common, min(new_step, old_step)) / new_step


@dataclass(frozen=True)
class Aperture:
    """A transmission, real or complex, indexed [y, x], with its pixel centres in units of D."""

    values: np.ndarray
    x: np.ndarray
    y: np.ndarray

    def sampled(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the mean transmission in each pixel of another regular grid."""
        return _overlap(y, self.y) @ self.values @ _overlap(x, self.x).T

    @property
    def amplitude(self) -> "Aperture":
        """The same mask without its phase."""
        return Aperture(abs(self.values), self.x, self.y)

    @property
    def diameter(self) -> float:
        """The diameter of the circle around all that transmits."""
        lit = abs(self.values) > 0.5 * abs(self.values).max()
        return 2 * float(np.sqrt((self.x**2 + self.y[:, None] ** 2)[lit].max(initial=0)))

    @property
    def width(self) -> float:
        """The side of the centred square around all that transmits."""
        lit = abs(self.values) > 1e-3 * abs(self.values).max()
        reach = max(abs(self.x[lit.any(axis=0)]).max(), abs(self.y[lit.any(axis=1)]).max())
        return float(2 * reach + abs(self.x[1] - self.x[0]))

    @property
    def area(self) -> float:
        """The light that passes, in D^2. Grey pixels count as partly covered."""
        return float(abs(self.values).sum(dtype=float) * abs((self.x[1] - self.x[0]) * (self.y[1] - self.y[0])))

    def as_field(self) -> hcipy.Field:
        """Return the map as a Field in units of D."""
        coords = hcipy.RegularCoords(
            [self.x[1] - self.x[0], self.y[1] - self.y[0]], [len(self.x), len(self.y)], [self.x[0], self.y[0]]
        )
        return hcipy.Field(self.values.ravel(), hcipy.CartesianGrid(coords))

    def rotated(self, degrees: float) -> "Aperture":
        """Return the aperture turned about the optical axis, from +x towards +y."""
        if degrees % 360 == 0:
            return self
        axis = _FINE_AXIS
        turned = ndimage.rotate(self.sampled(axis, axis), -degrees, reshape=False, order=1)
        return Aperture(turned.astype(self.values.dtype), axis, axis)


def _checked(values: Any, name: str) -> np.ndarray:
    if np.ndim(values) != 2 or min(np.shape(values)) < 16 or max(np.shape(values)) > _MAX_ARRAY_SIDE:
        raise ValueError(
            f"The {name} has shape {np.shape(values)}; give a 2-D array of 16 to {_MAX_ARRAY_SIDE} pixels a side, "
            "a Field, a field generator or a FITS file."
        )
    has_phase = np.iscomplexobj(values) and np.any(np.imag(values))
    if has_phase and name == "lyot_stop":
        raise ValueError(
            "The lyot_stop has a phase; give its amplitude, abs(stop). A pupil or apodizer may be complex."
        )
    amplitude = np.array(np.abs(values) if has_phase else np.real(values), dtype=np.float32)
    if not np.isfinite(amplitude).all() or amplitude.min() < -0.01 or amplitude.max() > 1.01:
        raise ValueError(f"The {name} must hold finite amplitude transmissions from 0 to 1; rescale it.")
    return np.array(values, dtype=np.complex64) if has_phase else amplitude.clip(0, 1)


def opened_mask(source: Any, name: str, wavelength: float = 1.0) -> Any:
    """Return the generator, Field or array that a file or another wrapper holds, at one wavelength."""
    if isinstance(source, str | os.PathLike):
        try:
            with fits.open(path := os.path.expanduser(source)) as hdus:
                has_grid = "ASDF" in hdus
            return hcipy.read_field(path, fmt="fits") if has_grid else np.squeeze(fits.getdata(path))
        except (OSError, IndexError, KeyError, TypeError) as error:
            raise ValueError(f"The {name} file {source} is not a readable FITS image: {error}") from None
    if isinstance(source, hcipy.Apodizer):
        if not callable(source.apodization):
            return source.apodization
        return lambda grid: source.evaluate_parameter(source.apodization, grid, grid, wavelength)
    if isinstance(source, tuple) and any(map(callable, source)):
        raise ValueError(f"The {name} is a tuple; pass its first item, without the segments.")
    return source.data if isinstance(source, fits.PrimaryHDU | fits.ImageHDU) else source


def _aperture(source: Any, name: str, unit: float, axis: np.ndarray) -> Aperture:
    """Read a Field, or a generator on the pixels `axis`. In their coordinates, D is `unit`."""
    if callable(source):
        grid = hcipy.make_pupil_grid(len(axis), len(axis) * (axis[1] - axis[0]) * unit)
        source = source(grid)
        if getattr(source, "grid", grid) == grid:  # an element may wrap one Field, whatever it is asked for
            if getattr(source, "size", None) != grid.size:
                raise ValueError(
                    f"The {name} must give one Field for a grid. Pass the generator, as in make_keck_aperture()."
                )
            return Aperture(_checked(np.asarray(source).reshape(len(axis), -1), name), axis, axis)
    if not (source.grid.is_regular and source.grid.is_("cartesian") and source.grid.ndim == 2):
        raise ValueError(f"The {name} is a Field on an irregular grid; use one from hcipy.make_pupil_grid.")
    x, y = source.grid.separated_coords
    return Aperture(_checked(np.asarray(source).reshape(len(y), -1), name), x / unit, y / unit)


def load_masks(
    given: dict[str, Any], diameter: float | None, wavelength: float | None, grid_width: float | Mapping[str, float]
) -> dict[str, Aperture]:
    """Read a system's masks, and check that each has a plausible size."""
    widths = grid_width if isinstance(grid_width, Mapping) else dict.fromkeys(given, grid_width)
    for key in widths:
        choice(key, _SIZES, "mask in grid_width")
    units = [1.0] if diameter is None else [1.0, diameter]
    masks = {}
    for key, wrapped in given.items():
        source = opened_mask(wrapped, key, wavelength or 1.0)
        low, high = _SIZES[key]
        width = number(widths.get(key, 1.0), "grid_width", 0.25, 16)
        if has_coordinates := callable(source) or hasattr(source, "grid"):
            # The first unit that gives a plausible diameter is taken. Where either would, the masks share one.
            rough = centred_axis(128, 1.5 / 128)
            unit = next(
                (each for each in units if low <= _aperture(source, key, each, rough).diameter <= high), units[0]
            )
            units = [unit, *units]
            masks[key] = _aperture(source, key, unit, _FINE_AXIS)
        else:
            values = _checked(source, key)
            if values.shape[0] != values.shape[1]:
                raise ValueError(f"The {key} has shape {values.shape}; pad it to a square about the optical axis.")
            axis = centred_axis(len(values), width / len(values))
            masks[key] = Aperture(values, axis, axis)
        size = masks[key].diameter
        if size == 0 or (key != "apodizer" and not low <= size <= high):
            raise ValueError(
                f"The {key} is {size:.2f} D across; expected {low} to {high}. If it is in metres, give diameter=. "
                "If it is an array or file wider than the pupil, give grid_width= in units of D."
            )
        if key == "pupil" and not has_coordinates and width == 1 and size < 0.95:
            remedy = f"If D is its own diameter, give grid_width={1 / size:.3f}."
            warn(WarningRecord("small_pupil", f"The pupil fills {size:.0%} of its array.", remedy))
    return masks
