"""A centering in words: its figures, what the fit found of the instrument, how the night went and what to do next."""

from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from vip_qacits._warnings import WarningRecord, for_command, for_mask
from vip_qacits.centering._flags import PLAIN_WORDS, Flag, in_words
from vip_qacits.centering._selection import LIMITS, limit_warnings, measures, usable
from vip_qacits.instruments._pointing import clock

if TYPE_CHECKING:
    from astropy.table import Table

    from vip_qacits.centering._centering import Centering

_MOST = 0.9  # the share of the frames that "most" stands for
_FEW_FRAMES = 10  # PCA with its usual five to ten components needs more frames than this
_UNTRUSTED = Flag.POOR_FIT | Flag.OUT_OF_RANGE  # with these, the position itself is wrong
_CHECK_INPUTS = "Check system= and sampling=, and the scale of psf= or flux= if you gave one. Then measure again."
_OPENING = ("Frames", "Selection", "Kept", "Pointing", "Star", "Error per frame", "Error of all frames", "Next")

# The entries of parameters["instrument"]: a title, and a unit.
_INSTRUMENT = {
    "pupil_angle": ("Pupil angle", "degrees"),
    "pupil_turn": ("Pupil turned by", "degrees"),
    "sampling": ("Sampling, as fitted", "px per lambda/D"),
    "obstruction_change": ("Obstruction, change", "D"),
    "stop_outer": ("Stop, outer diameter", "D"),
    "stop_inner": ("Stop, inner diameter", "D"),
    "stop_x": ("Stop, shift in x", "D"),
    "stop_y": ("Stop, shift in y", "D"),
    "stop_outer_ripple": ("Stop, outer ripple", "D"),
    "stop_inner_ripple": ("Stop, inner ripple", "D"),
    "stop_arms": ("Stop, width of arms", "D"),
    "stop_angle": ("Stop, angle to pupil", "degrees"),
    "phase_step": ("Mask, phase step", "rad"),
}
# Zernike polynomials by radial order and azimuthal frequency.
_MODES = {
    (2, 0): "focus",
    (2, 2): "astigmatism",
    (3, 1): "coma",
    (3, 3): "trefoil",
    (4, 0): "spherical",
    (4, 2): "secondary astigmatism",
    (4, 4): "quadrafoil",
    (5, 1): "secondary coma",
    (5, 3): "secondary trefoil",
    (5, 5): "pentafoil",
}
_SIGNIFICANT = 3  # error bars
_MOST_MODES = 3  # on each side of the mask, so that they fit on a line


def typeset(text: str) -> str:
    """Return text with the symbols that a browser can show, and a terminal may not."""
    return text.replace("lambda/D", "λ/D").replace("+-", "±")


def length(centering: "Centering", value: float) -> str:
    """Spell a distance given in lambda/D in every unit known."""
    pixels = value * centering.sampling
    finer = int(0 < value < 0.01)
    angle = "" if centering.pixel_scale is None else f", {pixels * centering.pixel_scale:.{1 + finer}f} mas"
    return f"{value:.{3 + finer}f} lambda/D ({pixels:.{2 + finer}f} px{angle})"


def reasons(centering: "Centering") -> str:
    """Return how many of the frames that are not good have each flag that counts against them."""
    flags = centering.flags & ~int(centering.tolerated)
    counts = {words: np.count_nonzero(flags & flag) for flag, words in PLAIN_WORDS.items()}
    counts["no position"] = np.count_nonzero((flags == 0) & np.isnan(centering.tilt).any(axis=1))
    return "; ".join(f"{words}: {count}" for words, count in counts.items() if count)


def _spell(centering: "Centering", name: str, value: float) -> str:
    """Return a value of one of the diagnostics, with its unit."""
    if name in ("offset", "jitter"):
        return length(centering, value)
    return f"{value:.3g}" if name == "misfit" else f"{100 * value:.4g}%"


def rules_in_words(centering: "Centering") -> str:
    """Return the rules of the last `Centering.reject`, with their units."""
    rules = centering.parameters.get("selection", {})
    parts = [
        f"{name} {'down' if name == 'flux' else 'up'} to {_spell(centering, name, rules[key])}"
        for name, key in LIMITS.items()
        if key in rules
    ]
    if "sigma" in rules:
        parts.append(f"no outlier beyond {rules['sigma']:g} sigma")
    if "best" in rules:
        parts.append(f"the best {rules['best']:g}% by {rules['by']}")
    if centering.tolerated:
        parts.append(f"tolerating {in_words(centering.tolerated)}")
    return "; ".join(parts)


def remaining(centering: "Centering", angles: np.ndarray | None = None, exposure: Any = None) -> str:
    """Return what the selection leaves, given every frame's unwrapped angle and its exposure in seconds."""
    good = centering.good
    parts = [f"{good.sum()} of {len(good)} frames"]
    if exposure is not None:
        seconds = np.broadcast_to(exposure, good.shape)
        unit, size = ("s", 1) if seconds.sum() < 120 else ("min", 60)
        parts.append(f"{seconds[good].sum() / size:.1f} of {seconds.sum() / size:.1f} {unit} of exposure")
    if angles is not None:
        turn = np.ptp(angles[good]) if good.any() else 0
        parts.append(f"{turn:.1f} of {np.ptp(angles):.1f} degrees of field rotation")
    return ", ".join(parts)


def centre_name(centering: "Centering") -> str:
    """Return what the star is centred on: "vortex", or "mask" if the system has no vortex."""
    return for_mask("the vortex", centering.parameters.get("mask")).removeprefix("the ")


def impossible_figure(centering: "Centering") -> str | None:
    """Name a figure that no star can have, if the frames that would be summed up give one."""
    frames = centering.good if centering.good.any() else usable(centering)
    if not frames.any():
        return None
    offset = np.quantile(measures(centering)["offset"][frames], _MOST)
    if offset * centering.sampling > np.hypot(*centering.frame_shape):
        return "The star's offset comes out larger than the frame"
    leak = centering.leak[frames & np.isfinite(centering.leak)]
    if leak.size and not 0 <= np.median(leak) <= 1:
        return "The leak comes out negative, or as more than all of the star's light"
    return None


def facts(centering: "Centering") -> dict[str, str]:
    """Return the headline figures by name. Those of the pointing are over the good frames.

    If one of them is impossible, the others come from the same measurement, and are left out with it.
    """
    good = centering.good
    files = centering.files[centering.files != ""]
    times = np.sort(centering.times[np.isfinite(centering.times)])
    why = reasons(centering)
    lines = {
        "System": f"{centering.system}, method {centering.method}",
        "Files": " to ".join(dict.fromkeys([*files[:1], *files[-1:]])),
        "Time (UTC)": " to ".join(dict.fromkeys(map(clock, [*times[:1], *times[-1:]]))),
        "Frames": f"{good.sum()} good of {len(centering)}" + (f" ({why})" if why else ""),
        "Selection": rules_in_words(centering),
    }
    lines = {name: text for name, text in lines.items() if text}
    if not centering.parameters.get("converged", True):
        lines["Fit"] = "did not converge"
    if figure := impossible_figure(centering):
        return lines | {"Pointing": f"not shown. {figure}, which is impossible."}
    if not good.any():
        return lines

    kept = centering[good]
    vortex = kept.vortex_xy
    motion = f"moving by {vortex.std(axis=0).mean():.2f} px rms" if np.ptp(vortex, axis=0).any() else "steady"
    lines[centre_name(kept).capitalize()] = "x {:.2f}, y {:.2f} px, ".format(*vortex.mean(axis=0)) + motion
    star = np.c_[kept.star_xy.mean(axis=0), kept.star_sys_err]
    lines["Star"] = "x {:.2f} +- {:.2f}, y {:.2f} +- {:.2f} px".format(*star.flat)
    lines["Mean offset"] = length(kept, np.hypot(*kept.tilt.mean(axis=0)))
    if len(kept) > 1:
        lines["Pointing rms"] = length(kept, np.hypot(*kept.tilt.std(axis=0)))
    if len(kept) > 2:
        frames = np.flatnonzero(good)
        lines["Drift, first to last"] = length(kept, np.hypot(*np.polyfit(frames, kept.tilt, 1)[0]) * np.ptp(frames))
    lines["Error per frame"] = length(kept, np.median(np.hypot(*kept.star_err.T)) / kept.sampling)
    lines["Error of all frames"] = length(kept, np.hypot(*kept.star_sys_err) / kept.sampling) + " in x and y together"
    if np.isfinite(kept.jitter).any():
        lines["Jitter per axis"] = length(kept, np.nanmedian(kept.jitter))
    if np.isfinite(kept.leak).any():
        lines["Leak"] = f"{np.nanmedian(kept.leak):.1%} of the star's flux"
    return lines


def with_error(value: float, error: float) -> str:
    """Round a value to the second digit of its error, or at most to four decimals."""
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 4)) if error > 0 else 4
    return f"{value:z.{digits}f} +- {error:.{digits}f}"


def _measured_modes(zernikes: list[list[float]]) -> list[str]:
    """Return the largest of the modes that are significant, from rows of (n, m, coefficient, error).

    A cosine and its sine are given as one size, which does not depend on how the pupil is turned or mirrored.
    """
    measured = []
    for order, name in _MODES.items():
        pair = [(value, error) for n, m, value, error in zernikes if (n, abs(m)) == order]
        values, errors = np.array(pair, float).reshape(-1, 2).T
        size = float(np.linalg.norm(values))
        if size > 0 and size > _SIGNIFICANT * (error := float(np.linalg.norm(values * errors)) / size):
            measured.append((size, f"{name} {with_error(size, error)}"))
    return [text for _, text in sorted(measured, reverse=True)[:_MOST_MODES]]


def instrument_facts(centering: "Centering") -> dict[str, str]:
    """Return what the fit found of the instrument, without what it held fixed or an older release did not save."""
    parameters = centering.parameters
    found = parameters.get("instrument", {})
    lines = {}
    for name, (title, unit) in _INSTRUMENT.items():
        value, error = found.get(name, (0, 0))
        if error is not None and 0 < error < np.inf:
            lines[title] = f"{with_error(value, error)} {unit}"
    if found.get("mirrored"):
        lines["Image"] = "mirrored with respect to the system"
    if not (wavefront := parameters.get("wavefront")):
        return lines

    sides = {word: wavefront[f"{word}_mask"] for word in ("before", "after")}
    sizes = [
        f"{with_error(*side['rms'])} rad rms {word} the mask" for word, side in sides.items() if None not in side["rms"]
    ]
    if sizes:
        lines["Static aberration"] = ", ".join(sizes)
    for word, side in sides.items():
        if modes := _measured_modes(side["zernike"]):
            lines[f"Modes {word} mask"] = f"{', '.join(modes)} rad rms"
    dispersion, error = np.array(wavefront.get("dispersion", (0, 0)), float)
    if dispersion > _SIGNIFICANT * error:
        lines["Dispersion"] = f"{with_error(dispersion, error)} lambda/D across the band"
    if wavefront.get("polarised"):
        lines["Polarisation"] = "one circular polarisation, as behind a scalar vortex or a polariser"
    return lines


@dataclass(frozen=True)
class Advice:
    """How a night went, and what to do next.

    Its `tone` is "good", "mixed" or "bad". `further` holds the warnings that the headline does not state, and
    `in_doubt` says whether any warning puts the positions in doubt.
    """

    tone: str
    headline: str
    account: str
    next_step: str
    further: tuple[WarningRecord, ...]
    in_doubt: bool


def _frames(count: int | np.integer) -> str:
    return "1 frame" if count == 1 else f"{count:,} frames"


def _warnings_of(centering: "Centering") -> list[WarningRecord]:
    """Return the warnings that were raised while measuring, and those that the result itself gives cause for."""
    warnings = list(centering.warnings)
    if figure := impossible_figure(centering):
        warnings.append(WarningRecord("impossible_figure", f"{figure}, which is impossible.", _CHECK_INPUTS, True))
    if (tolerated := centering.flags[centering.good] & _UNTRUSTED).any():
        statement = (
            f"The position cannot be trusted in {_frames(np.count_nonzero(tolerated))} that you keep by tolerating a "
            f"flag ({in_words(np.bitwise_or.reduce(tolerated))})."
        )
        warnings.append(WarningRecord("untrusted_frames", statement, "Take that flag out of tolerate=.", True))
    return warnings


def _describe_night(centering: "Centering", in_doubt: bool) -> list[str]:
    """Say how many frames are kept and why others are not, how well the star was hidden, and which system was given.

    After a doubtful measurement, the frames are not called good.
    """
    good = centering.good
    kept = good.sum()
    word = "kept" if in_doubt else "good"
    if not kept:
        sentences = ["No frame is left."]
    elif good.all():
        sentences = [f"The frame is {word}." if kept == 1 else f"All {kept:,} frames are {word}."]
    else:
        sentences = [f"{kept:,} of {len(good):,} frames {'is' if kept == 1 else 'are'} {word}."]
    if not good.all():
        sentences.append(f"Not kept: {_frames(len(good) - kept)} ({reasons(centering)}).")
    if rules := rules_in_words(centering):
        sentences.append(f"Your selection: {rules}.")
    if kept and not in_doubt:
        reach = length(centering, np.quantile(np.hypot(*centering.tilt[good].T), _MOST))
        sentences.append(f"In {_MOST:.0%} of the good frames the star is within {reach} of the vortex.")
    if centering.system:
        sentences.append(f"The system given was {centering.system}.")
    return sentences


def _advise_on_losses(centering: "Centering") -> str:
    """Say what to do when the limits or the measurement's flags have left too few frames."""
    sound = usable(centering)
    if sound.mean() >= 0.5 or (sound.any() and not centering.good.any()):
        sentences = ["Loosen the limits."]
        for name, values in measures(centering).items():
            if LIMITS[name] in centering.parameters.get("selection", {}) and np.isfinite(values[sound]).any():
                sentences.append(f"The median {name} is {_spell(centering, name, np.nanmedian(values[sound]))}.")
        return " ".join(sentences)
    placed = ~sound & np.isfinite(centering.tilt).all(axis=1)
    if not placed.any():
        start = "The flagged frames have no position." if sound.any() else "No frame has a position."
        return f"{start} Check that they show the star behind the mask, and measure again."
    if (centering.flags[placed] & _UNTRUSTED).all():
        return f"The flagged frames' positions cannot be trusted. {_CHECK_INPUTS}"
    return "Look at the flagged frames. If they are sound, check system=, sampling= and vortex_xy=."


def _advise_on_gains(centering: "Centering", comparison: "Table") -> tuple[str, str]:
    """Return the tone and the next step, given what `compare_selections` measured."""
    (best,) = comparison[comparison["recommended"]]
    recommended = centering.reject(**best["rule"])
    if best["diagnostic"]:
        gain = f"{best['gain']:.2f} +- {best['gain_err']:.2f} mag"
        finding = f"Keeping the {best['frames']:,} frames with {rules_in_words(recommended)} gains {gain}."
    else:
        finding = f"None of the {len(comparison) - 1} limits that were tried gains significantly."
    if np.array_equal(recommended.good, centering.good):
        return "good", f"Reduce the frames that are kept. {finding}"
    return "mixed", f"{finding} {'Use that limit' if best['diagnostic'] else 'Keep all good frames'}."


def _judge_selection(centering: "Centering", comparison: "Table | None", command: bool) -> tuple[str, str]:
    """Return the tone and the next step, leaving the warnings aside. No limit is advised unless it was measured."""
    count = len(centering)
    kept = int(centering.good.sum())
    if kept and comparison is not None:
        return _advise_on_gains(centering, comparison)
    if kept < min(_FEW_FRAMES, count / 2):
        remedy = _advise_on_losses(centering)
        return "bad", f"That is too few for PSF subtraction. {remedy}" if kept else remedy
    if kept < count / 2:
        return "mixed", "Most of the night is lost, so check that enough exposure and field rotation remain."
    step = "Reduce the frames that are kept."
    if usable(centering).sum() >= 2 * _FEW_FRAMES:
        tool = "'vip-qacits select --auto'" if command else "compare_selections"
        step += f" For ADI, {tool} measures whether any limit would deepen the final image."
    return "good", step


def advice(centering: "Centering", *, comparison: "Table | None" = None, command: bool = False) -> Advice:
    """Judge a night under its present selection, in the words of the `command` or else in those of Python.

    `comparison` is the table of `compare_selections`, if there is one.
    """

    def reword(text: str) -> str:
        return for_mask(for_command(text) if command else text, centering.parameters.get("mask"))

    of_limits = list(limit_warnings(centering))
    warnings = _warnings_of(centering) + of_limits
    doubts = [warning for warning in warnings if warning.doubts_positions]
    tone, step = _judge_selection(centering, comparison, command)
    headline, *account = _describe_night(centering, bool(doubts))
    limits_left_nothing = usable(centering).any() and not centering.good.any()
    if (urgent := doubts or of_limits) and not limits_left_nothing:
        # A warning with a remedy names a cause, so it leads. One without may only tell of the consequences.
        first = next((warning for warning in urgent if warning.remedy), urgent[0])
        warnings.remove(first)
        tone = "bad" if doubts or tone == "bad" else "mixed"
        account.insert(0, headline)
        headline = f"Warning: {first.statement}"
        step = first.remedy or "Look at the frames, and check a known source before you rely on these positions."
    further = tuple(warning.reworded(reword) for warning in warnings)
    return Advice(tone, reword(headline), reword(" ".join(account)), reword(step), further, bool(doubts))


def summary(
    centering: "Centering",
    verbose: bool = False,
    *,
    angles: np.ndarray | None = None,
    exposure: Any = None,
    comparison: "Table | None" = None,
    command: bool = False,
) -> str:
    """Return the frames kept, the star, its errors and what to do next; and below them the other figures.

    With `verbose`, what the fit found of the instrument follows. The keywords are those of `remaining` and `advice`.
    """
    lines = facts(centering) | (instrument_facts(centering) if verbose else {})
    lines["Next"] = advice(centering, comparison=comparison, command=command).next_step
    if angles is not None or exposure is not None:
        lines["Kept"] = remaining(centering, angles, exposure)
    rows = {name: f"{name + ':':22}{text}" for name, text in lines.items()}
    opening = [rows.pop(name) for name in _OPENING if name in rows]
    return "\n".join([*opening, "", *rows.values()])


def summary_html(centering: "Centering") -> str:
    """Return the figures and the warnings as a table for a notebook."""
    lines = facts(centering)
    if instrument := instrument_facts(centering):
        lines["Instrument, as fitted"] = "; ".join(f"{name.lower()} {text}" for name, text in instrument.items())
    left = 'style="text-align: left"'  # notebooks align cells to the right
    rows = (
        f"<tr><th {left}>{name}</th><td {left}>{escape(typeset(text))}</td></tr>"
        for name, text in [*lines.items(), *(("Warning", text) for text in centering.warnings)]
    )
    return f"<table>{''.join(rows)}</table>"
