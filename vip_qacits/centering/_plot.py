"""What is plotted for each frame and on what axis, which the report shares, and the figure of `Centering.plot`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from vip_qacits.centering._flags import PLAIN_WORDS, SELECTION
from vip_qacits.centering._selection import LIMITS, known_values, measures, usable
from vip_qacits.centering._summary import centre_name

if TYPE_CHECKING:
    from vip_qacits.centering._centering import Centering

KEPT, REJECTED, FLAGGED = "#1f6f9f", "#e08a00", "#b3182b"  # blue, orange and dark red differ to every eye
_MANY_FRAMES = 1000  # beyond this, points are drawn small
_MARKERS = "xs*^v<>+DPhdXp"
_LIMIT_STYLE: dict[str, Any] = {"color": "0.15", "linestyle": "--", "linewidth": 1}
_ERRORS_ON_AXIS = 5  # the offset's axis is at least this many error bars long
_FLAGGED_REACH = 1.5  # flagged frames stretch an axis to at most this many times what the others need

# Each diagnostic's title, its unit, the least that its axis shows so that a steady night looks steady, and its meaning.
_DIAGNOSTICS = {
    "offset": ("Offset", "λ/D", 0.05, "The star's distance from the {centre}."),
    "jitter": ("Jitter", "λ/D", 0.05, "The star's rms motion per axis within the exposure."),
    "leak": ("Leak", "%", 1.0, "The share of the starlight that passes the mask."),
    "flux": ("Flux", "", 1.25, "The star's brightness over its median. Clouds lower it."),
    "misfit": ("Misfit", "", 3.0, "The fit's reduced χ²: about 1 in a usual frame, and more where the model fails."),
}


@dataclass(frozen=True)
class Quantity:
    """A value for each frame and its `limit`, both in the unit shown, on an axis from zero to `top`."""

    name: str
    title: str
    unit: str
    meaning: str
    values: np.ndarray
    top: float
    limit: float | None = None

    @property
    def label(self) -> str:
        """The title with its unit."""
        return f"{self.title} ({self.unit})" if self.unit else self.title


def axis_top(values: np.ndarray, sound: np.ndarray, least: float) -> float:
    """Return the end of an axis that shows every `sound` frame, and as many others as it can without crowding them."""
    highest = values[np.isfinite(values)].max(initial=0)
    needed = known_values(values, sound).max(initial=0)
    return float(max(least, 1.1 * min(highest, _FLAGGED_REACH * needed)))


def quantities(centering: "Centering") -> list[Quantity]:
    """Return the offset, and those of the other diagnostics that were measured."""
    sound = usable(centering)
    rules = centering.parameters.get("selection", {})
    errors = known_values(np.hypot(*centering.star_err.T), sound) / centering.sampling
    found = []
    for name, values in measures(centering).items():
        title, unit, least, meaning = _DIAGNOSTICS[name]
        if name == "offset" and errors.size:
            least = max(least, _ERRORS_ON_AXIS * float(np.median(errors)))
        if name == "offset" or np.isfinite(values).any():
            factor = 100 if unit == "%" else 1
            top = axis_top(factor * values, sound, least)
            limit = factor * rules[LIMITS[name]] if LIMITS[name] in rules else None
            meaning = meaning.format(centre=centre_name(centering))
            found.append(Quantity(name, title, unit, meaning, factor * values, top, limit))
    return found


def new_figure(width: float, height: float, layout: str = "constrained") -> Any:
    """Return a pyplot figure of that size in inches. Matplotlib is loaded only now, since that takes a second."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout=layout)


def _draw_cloud(axes: Any, centering: "Centering", offset: Quantity) -> None:
    """Draw the star about the vortex, with a marker for each reason to reject a frame."""
    good = centering.good
    reach = offset.top
    many = len(centering) > _MANY_FRAMES
    tilt = centering.tilt.clip(-reach, reach)  # what lies beyond the axes is drawn on their edge
    style = {"s": 2 if many else 14, "rasterized": many, "vmin": 0, "vmax": max(len(good) - 1, 1)}
    dots = axes.scatter(*tilt[good].T, c=np.flatnonzero(good), label=f"good ({good.sum()})", **style)
    axes.figure.colorbar(dots, cax=axes.inset_axes((1.02, 0, 0.04, 1))).ax.set_title("frame", fontsize="small")
    for marker, (flag, words) in zip(_MARKERS, PLAIN_WORDS.items()):
        if (chosen := centering.flags & flag & ~int(centering.tolerated) != 0).any():
            colour = REJECTED if flag in SELECTION else FLAGGED
            label = f"{words} ({chosen.sum()})"
            size = 6 if many else 30
            layer = 1 if flag in SELECTION else 2
            look = {"s": size, "c": colour, "marker": marker, "zorder": layer, "rasterized": many, "clip_on": False}
            axes.scatter(*tilt[chosen].T, label=label, **look)
    if offset.limit is not None:
        circle = offset.limit * np.exp(2j * np.pi * np.linspace(0, 1))
        axes.plot(circle.real, circle.imag, **_LIMIT_STYLE)
    axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    axes.axvline(0, color="0.7", linewidth=0.8, zorder=0)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="tilt x (λ/D)", ylabel="tilt y (λ/D)")
    axes.locator_params(nbins=5)
    axes.set_title(f"The star about the {centre_name(centering)}", fontsize="medium")
    axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2, frameon=False)


def plot(centering: "Centering", figure: Any = None) -> Any:
    """Draw on `figure`, or on a new one. The flux and the misfit are drawn only if they have a limit."""
    figure = figure or new_figure(11, 5.6)
    plotted = [each for each in quantities(centering) if each.name in ("offset", "jitter", "leak") or each.limit]
    grid = figure.add_gridspec(len(plotted), 2, width_ratios=(1, 1.2))
    _draw_cloud(figure.add_subplot(grid[:, 0]), centering, plotted[0])

    # Each quantity is drawn against frame number, with crosses for the frames that are not good.
    good = centering.good
    sound = usable(centering)
    many = len(centering) > _MANY_FRAMES
    # An unclipped line without points would count as lying in the figure's corner, and upset the layout.
    style = {"markersize": 2 if many else 5, "rasterized": many, "clip_on": False, "in_layout": False}
    axes: Any = None
    for row, quantity in enumerate(plotted):
        axes = figure.add_subplot(grid[row, 1], sharex=axes)
        values = quantity.values.clip(0, quantity.top)
        for chosen, marker, colour in ((good, ".", KEPT), (sound & ~good, "x", REJECTED), (~sound, "x", FLAGGED)):
            axes.plot(np.flatnonzero(chosen), values[chosen], marker, color=colour, **style)
        unmeasured = np.flatnonzero(~good & np.isnan(values))
        axes.vlines(unmeasured, 0, quantity.top, color=FLAGGED, alpha=0.25)
        if quantity.limit is not None:
            axes.axhline(quantity.limit, **_LIMIT_STYLE)
        axes.set(ylim=(0, quantity.top), ylabel=quantity.label)
        axes.tick_params(labelbottom=quantity is plotted[-1])
    axes.set_xlabel("frame")
    return figure
