"""A system as JSON text, from which any process can rebuild it. docs/formats.md gives the entries."""

import json
import zlib
from functools import lru_cache
from typing import Any

from vip_qacits.instruments._systems import is_preset, preset_optics
from vip_qacits.optics._optics import Optics, description_of, unpacked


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
        pupil = masks.pop("pupil")
        stop = masks.pop("lyot_stop")
        arguments |= {"grid_width": description["grid_width"], "sources": description["sources"]}
        return VortexSystem(pupil, stop, apodizer=masks.get("apodizer"), **arguments)
    except (ValueError, LookupError, TypeError, AttributeError, zlib.error) as error:
        raise ValueError(
            f"The record of the system is damaged, or from a later release ({error}). Pass the system that was given "
            "to estimate_centering, as system=."
        ) from None
