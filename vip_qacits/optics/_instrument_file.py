"""A system from its numbers: those in a user's TOML file, or those of a preset."""

import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from vip_qacits._arguments import choice, number
from vip_qacits._atomic import PathLike
from vip_qacits._text import read_text
from vip_qacits.optics._system import VortexSystem
from vip_qacits.optics.elements._shapes import ring_pupil, ring_stop

_FORMAT_VERSION = 1
_MASKS = ("pupil", "lyot_stop", "apodizer")
_PLAIN = (
    "name",
    "charge",
    "mask",
    "mask_width",
    "leakage",
    "bandwidth",
    "grid_width",
    "pupil_pixels",
    "pixel_integration",
)
_GEOMETRY = {"obstruction": "pupil", "lyot_inner": "lyot_stop", "lyot_outer": "lyot_stop"}  # the mask that each sizes
# Keys that carry their unit in their name: the argument each one sets, and the factor to that argument's unit.
_PHYSICAL = {
    "diameter_m": ("diameter", 1.0),
    "wavelength_um": ("wavelength", 1e-6),
    "pixel_scale_mas": ("pixel_scale", 1.0),
    "rotation_deg": ("rotation", 1.0),
    "mask_angle_deg": ("mask_angle", 1.0),
    "mask_wavelength_um": ("mask_wavelength", 1e-6),
    "phase_step_rad": ("phase_step", 1.0),
}


def read_arguments(path: Path) -> dict[str, Any]:
    """Return a file's entries, by the names and in the units of a preset's."""
    entries = tomllib.loads(read_text(path))
    if number(entries.pop("format_version", _FORMAT_VERSION), "format_version") != _FORMAT_VERSION:
        raise ValueError(f"its format_version is not {_FORMAT_VERSION}; upgrade vip_qacits.")
    arguments: dict[str, Any] = {"name": path.stem, "pixel_integration": True}
    for key, value in entries.items():
        choice(key, [*_MASKS, *_PLAIN, *_GEOMETRY, *_PHYSICAL], "key")
        if key == "mask_angle_deg" and value == "pupil":  # the mask turns with the pupil
            arguments["mask_angle"] = value
        elif key in _PHYSICAL:
            argument, factor = _PHYSICAL[key]
            arguments[argument] = number(value, key) * factor
        elif key == "pixel_integration" and not isinstance(value, bool):
            raise ValueError("pixel_integration must be true or false, without quotes.")
        else:
            arguments[key] = path.parent / str(value) if key in _MASKS else value
    arguments["sources"] = {_PHYSICAL.get(key, [key])[0]: path.name for key in entries if key != "name"}
    return arguments


def draw_system(
    values: dict[str, Any], overrides: dict[str, Any], pupil: Callable = ring_pupil, stop: Callable = ring_stop
) -> VortexSystem:
    """Build a system. Its pupil and its stop are each given whole, or are drawn from their diameters.

    A mask that is overridden in one of these forms replaces that of the `values` in the other.
    """
    for key in overrides:
        choice(key, [*_GEOMETRY, *inspect.signature(VortexSystem).parameters], "system parameter")
    sources = {key: "set by the user" if key in overrides else source for key, source in values["sources"].items()}
    arguments: dict[str, Any] = values | {"sources": sources} | overrides
    if "lyot_outer" in arguments:
        arguments["lyot_outer"] = number(arguments["lyot_outer"], "lyot_outer", 0.3, 1.2)
    for mask, draw in (("pupil", pupil), ("lyot_stop", stop)):
        keys = [key for key in _GEOMETRY if _GEOMETRY[key] == mask]
        needed = len(inspect.signature(draw).parameters)
        diameters = [arguments.pop(key) for key in keys if key in arguments]
        given = overrides if overrides.keys() & {mask, *keys} else values
        if mask in given and given.keys().isdisjoint(keys):
            continue
        if not needed and diameters:
            raise ValueError(f"The {mask} of {values['name']} is not an annulus; override it whole, with {mask}=.")
        if mask in given or len(diameters) != needed:
            raise ValueError(f"Give either {mask} (a FITS file), or {' and '.join(keys)} (as a fraction of D, or 0).")
        arguments[mask] = draw(*diameters)
    return VortexSystem(**arguments)


def read_instrument(path: PathLike, overrides: dict[str, Any]) -> VortexSystem:
    """Build the system that a TOML file describes. Mask files are looked for beside it."""
    file = Path(path).expanduser()
    try:
        return draw_system(read_arguments(file), overrides)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
