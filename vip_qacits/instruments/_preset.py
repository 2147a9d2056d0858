"""`Preset`: a built-in system, each number with its source.

"assumed" marks a value for which no source was found. Diameters are fractions of D.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from vip_qacits.optics.elements import _shapes

if TYPE_CHECKING:
    from vip_qacits.optics._system import VortexSystem

Values = dict[str, tuple[Any, str]]  # each number of a system, and its source
_Shape = Callable[..., Any]

HEEPS = "vortex-exoplanet/HEEPS"
ASSUMED = "assumed"
AGPM_LEAKAGE = (0.002, f"assumed: the value for an AGPM in {HEEPS}")


@dataclass(frozen=True)
class Preset:
    """A factory of one instrument's `VortexSystem`: its numbers, and how its masks follow from them."""

    name: str
    summary: str
    values: Values
    pupil: _Shape = _shapes.ring_pupil
    stop: _Shape = _shapes.ring_stop
    shapes: dict[str, str] = field(default_factory=dict)
    users_stop: _Shape | None = None  # brings a stop that a user gives into the axes of the preset's pupil
    pixel_matrix: list[list[float]] | None = None  # from pixels that are not square to mas along orthogonal axes

    @property
    def sources(self) -> dict[str, str]:
        """Where each shape and number comes from."""
        return self.shapes | {key: source for key, (_, source) in self.values.items()}

    def __call__(self, **overrides: Any) -> "VortexSystem":
        """Build the system, with any of its values or of `VortexSystem`'s arguments overridden."""
        from vip_qacits.optics._instrument_file import draw_system

        if "lyot_stop" in overrides and self.users_stop:
            overrides["lyot_stop"] = self.users_stop(overrides["lyot_stop"])
        values = {key: value for key, (value, _) in self.values.items()}
        values |= {"name": self.name, "sources": self.sources, "pixel_integration": "pixel_scale" in values}
        return draw_system(values, overrides, self.pupil, self.stop)


def band(centre: float, width: float, source: str, width_source: str | None = None) -> Values:
    """Return the entries of a filter given in microns."""
    return {"wavelength": (centre * 1e-6, source), "bandwidth": (width / centre, width_source or source)}


def stop(inner: float, outer: float, source: str) -> Values:
    """Return the entries of a Lyot stop, given its diameters."""
    return {"lyot_inner": (inner, source), "lyot_outer": (outer, source)}
