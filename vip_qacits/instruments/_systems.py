"""Systems by name: the presets, those registered by users, and those that other packages offer.

And a system as JSON text, from which any process can rebuild it.
"""

import inspect
import json
import os
import zlib
from collections.abc import Callable
from functools import cache, lru_cache
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any

from vip_qacits._arguments import choice
from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.instruments._preset_cache import cached_optics
from vip_qacits.instruments._registry import PRESETS
from vip_qacits.optics._optics import Optics, description_of, unpacked, whole_system

if TYPE_CHECKING:  # it loads HCIPy, which `get_optics` can do without
    from vip_qacits.optics._system import VortexSystem

SystemLike = Optics | str | os.PathLike[str]

_PRESETS = {preset.name: preset for preset in PRESETS}
_factories: dict[str, "VortexSystem | Callable[..., VortexSystem]"] = dict(_PRESETS)
_built: dict[str, "VortexSystem"] = {}


@cache
def _plugins() -> dict[str, Any]:
    """Return the entry points by name. They are loaded only when asked for, so a broken one harms no other."""
    found = {}
    for point in entry_points(group="vip_qacits.systems"):
        if point.name in _PRESETS:
            statement = f"The entry point {point.value} is ignored: {point.name!r} is the name of a built-in system."
            warn(WarningRecord("entry_point", statement, "Give it another name."))
        else:
            found[point.name] = point
    return found


def list_systems() -> list[str]:
    """List the names that `get_system` knows.

    Returns
    -------
    list of str
        In alphabetical order.
    """
    return sorted({*_factories, *_plugins()})


def register_system(
    name: str, factory: "VortexSystem | Callable[..., VortexSystem]", *, overwrite: bool = False
) -> None:
    """Make a system available by name in this process.

    A package can offer one to every process through the entry-point group ``vip_qacits.systems``.

    Parameters
    ----------
    name : str
        The name to use wherever a system is asked for.
    factory : VortexSystem or callable
        The system, or a function that returns one. A function receives the overrides given to `get_system` as
        keywords; those that it does not take are applied with `VortexSystem.replace`.
    overwrite : bool, optional
        Whether the name may replace one already known.
    """
    if not isinstance(name, str) or not name:
        raise ValueError(f"A system's name must be a non-empty string, not {name!r}.")
    if not callable(factory):
        raise TypeError(f"Register a VortexSystem or a function that returns one, not {type(factory).__name__}.")
    if name in list_systems() and not overwrite:
        raise ValueError(f"A system named {name!r} exists. Choose another name, or pass overwrite=True.")
    _factories[name] = factory
    _built.pop(name, None)


def _build(name: str, overrides: dict[str, Any]) -> "VortexSystem":
    from vip_qacits.optics._system import VortexSystem

    factory = _factories.get(name)
    if factory is None:
        point = _plugins()[name]
        try:
            factory = point.load()
        except Exception as error:
            raise ValueError(f"The system {name!r} could not be loaded from {point.value}: {error}") from error
    system = factory
    taken = {}
    if not isinstance(factory, VortexSystem):
        parameters = inspect.signature(factory).parameters
        takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        taken = {key: value for key, value in overrides.items() if takes_all or key in parameters}
        system = factory(**taken)
    if not isinstance(system, VortexSystem):
        raise TypeError(f"The factory of {name!r} returned {type(system).__name__}; it must return a VortexSystem.")
    rest = {key: value for key, value in overrides.items() if key not in taken}
    if system.name != name and "name" not in overrides:
        rest["name"] = name
    return system.replace(**rest) if rest else system


def get_system(name: SystemLike, /, **overrides: Any) -> "VortexSystem":
    """Return a system by name.

    Parameters
    ----------
    name : str, path or VortexSystem
        A name from `list_systems`, the path of an instrument's ``.toml`` file, or a system.
    **overrides
        Any argument of `VortexSystem`. Presets and files also take ``lyot_inner`` and ``lyot_outer``, and
        ``obstruction`` if their pupil is an annulus, as fractions of D.

    Returns
    -------
    VortexSystem
        Its ``sources`` say where each number comes from, and which are assumed.
    """
    from vip_qacits.optics._instrument_file import read_instrument

    if isinstance(name, Optics):
        system = whole_system(name)
        return system.replace(**overrides) if overrides else system
    if isinstance(name, os.PathLike) or (isinstance(name, str) and name.lower().endswith(".toml")):
        return read_instrument(name, overrides)
    if not isinstance(name, str):
        raise TypeError(f"system must be a name such as 'naco_lp', or a VortexSystem; got {type(name).__name__}.")
    if name not in _factories:
        choice(name, list_systems(), "system")
    if overrides:
        return _build(name, overrides)
    if name not in _built:
        _built[name] = _build(name, {})
    return _built[name]


def get_optics(name: SystemLike, /, **overrides: Any) -> Optics:
    """Return what `get_system` does, or for a preset only its `Optics`, which come from the cache without HCIPy.

    An override that is not a plain number may be a mask or a file, whose content no key would tell.
    """
    if isinstance(name, Optics) and not overrides:
        return name
    if isinstance(name, str) and is_preset(name) and all(isinstance(each, int | float) for each in overrides.values()):
        return preset_optics(name, **overrides)
    return get_system(name, **overrides)


def is_preset(name: str) -> bool:
    """Say whether a name is a preset's, and no user has registered another system under it."""
    return name in _PRESETS and _factories[name] is _PRESETS[name]


@lru_cache(maxsize=len(_PRESETS), typed=True)
def preset_optics(name: str, /, **overrides: Any) -> Optics:
    """Return a built-in system's optics from the cache. No override may be a mask or a file."""

    def build() -> "VortexSystem":  # perhaps much later, when the name stands for something else
        return get_system(name, **overrides) if is_preset(name) else _PRESETS[name](**overrides)

    return cached_optics(name, overrides, build)


def preset_pixel_matrix(name: str, pixel_scale: float | None) -> list[list[float]] | None:
    """Return the matrix from pixels to mas, if these are the pixels of a preset and they are not square."""
    preset = _PRESETS.get(name)
    if preset and preset.pixel_matrix and preset.values["pixel_scale"][0] == pixel_scale:
        return preset.pixel_matrix
    return None


def compact_json(value: Any) -> str:
    """Return JSON without spaces or single quotes, which can be lost where a long FITS string is split."""
    return json.dumps(value, separators=(",", ":")).replace(" ", "\\u0020").replace("'", "\\u0027")


def to_json(system: Optics) -> str:
    """Describe a system. Masks that are a preset's own are left to that preset, so the text is short."""
    description = description_of(system)
    if is_preset(system.name) and description["masks"] == description_of(preset_optics(system.name))["masks"]:
        description = {"preset": system.name, "arguments": description["arguments"]}
    return compact_json(description)


@lru_cache(maxsize=4)
def from_json(text: str) -> Optics:
    """Rebuild a system. HCIPy is loaded only if its masks are not a preset's."""
    try:
        description = json.loads(text)
        arguments = description["arguments"]
        if "preset" in description:
            usual = description_of(preset_optics(description["preset"]))["arguments"]
            changes = {name: value for name, value in arguments.items() if value != usual[name]}
            return preset_optics(description["preset"], **changes)
        from vip_qacits.optics._system import VortexSystem

        masks = {name: unpacked(mask) for name, mask in description["masks"].items()}
        arguments |= {"grid_width": description["grid_width"], "sources": description["sources"]}
        return VortexSystem(masks["pupil"], masks["lyot_stop"], apodizer=masks.get("apodizer"), **arguments)
    except (ValueError, LookupError, TypeError, AttributeError, zlib.error) as error:
        raise ValueError(
            f"The record of the system is damaged, or from a later release ({error}). Pass the system that was given "
            "to estimate_centering, as system=."
        ) from None
