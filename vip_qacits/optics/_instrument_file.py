"""A user's own instrument, described in a TOML file."""

import inspect
import tomllib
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
_GEOMETRY = ("obstruction", "lyot_inner", "lyot_outer")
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


def _with_masks(arguments: dict[str, Any]) -> dict[str, Any]:
    obstruction, inner, outer = (arguments.pop(key, None) for key in _GEOMETRY)
    if ("pupil" in arguments) == (obstruction is not None):
        raise ValueError("give either pupil (a FITS file) or obstruction (0 for a clear pupil).")
    if ("lyot_stop" in arguments) == (outer is not None) or (outer is None) != (inner is None):
        raise ValueError("give either lyot_stop (a FITS file), or both lyot_inner and lyot_outer.")
    if obstruction is not None:
        arguments["pupil"] = ring_pupil(obstruction)
    if outer is not None:
        arguments["lyot_stop"] = ring_stop(inner, number(outer, "lyot_outer", 0.3, 1.2))
    return arguments


def read_instrument(path: PathLike, overrides: dict[str, Any]) -> VortexSystem:
    """Build the system that a TOML file describes. Mask files are looked for beside it."""
    file = Path(path).expanduser()
    try:
        arguments = read_arguments(file)
        for key in overrides:
            choice(key, [*_GEOMETRY, *inspect.signature(VortexSystem).parameters], "system parameter")
        for mask, geometry in (("pupil", _GEOMETRY[:1]), ("lyot_stop", _GEOMETRY[1:])):
            # A mask that is overridden in one form replaces the file's in the other.
            if mask in overrides:
                arguments = {key: value for key, value in arguments.items() if key not in geometry}
            elif any(key in overrides for key in geometry):
                arguments.pop(mask, None)
        return VortexSystem(**_with_masks(arguments | overrides))
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
