"""The rules by which frames are rejected after the fact.

The report reads and applies the same rules in the browser, in report/entries.js and report/selection.js. Change both
together, operation for operation, so that they round alike.
"""

import dataclasses
import hashlib
import math
import re
from collections.abc import Iterator
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units
from astropy.stats import mad_std

from vip_qacits._arguments import choice, number, positive, unit_of, without_unit
from vip_qacits._warnings import WarningRecord, warn
from vip_qacits.centering._flags import SELECTION, Flag

if TYPE_CHECKING:
    from vip_qacits.centering._centering import Centering

# The diagnostics that a limit can be set on, each with its argument of `Centering.reject`.
LIMITS = {
    "offset": "max_offset",
    "jitter": "max_jitter",
    "leak": "max_leak",
    "flux": "min_flux",
    "misfit": "max_misfit",
}

_TYPED = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(\S*)\s*", re.IGNORECASE)
DISTANCE_UNITS = {
    **dict.fromkeys(("", "lambda/d", "l/d", "λ/d"), ""),
    **dict.fromkeys(("px", "pix", "pixel", "pixels"), "pix"),
    "mas": "mas",
    "arcsec": "arcsec",
}
_DISTANCE = DISTANCE_UNITS, "lambda/D as a plain number, or add px or mas, as in 12mas"
_SHARE = {"": "", "%": "%"}, "a fraction or a percentage, as in 0.1 or 10%"
# The units in which each rule may be typed, and what to say of any other text.
_TYPING = {
    "max_offset": _DISTANCE,
    "max_jitter": _DISTANCE,
    "max_leak": _SHARE,
    "min_flux": _SHARE,
    "max_misfit": ({"": ""}, "a plain number, such as 3"),
    "sigma": ({"": "", "sigma": ""}, "a number of standard deviations, such as 4"),
    "best": (_SHARE[0], "a percentage, such as 80"),
}
RULES = (*_TYPING, "by", "tolerate")  # the arguments of `Centering.reject`, in their order

# A vortex lets nearly all the light through at 2 lambda/D, a jitter of 1 lambda/D leaves no core, and a leak of 1 is
# the whole star. Nobody means a limit as loose as these.
ABSURD = {"offset": 2.0, "jitter": 1.0, "leak": 1.0}
_ABSURD_FLUX = 2  # times the median; the sky does not clear by so much
_LEAST_SCATTER = 1e-9  # lambda/D; avoids dividing by zero where the pointing is perfectly steady


def in_lambda_over_d(value: Any, name: str, sampling: float, pixel_scale: float | None) -> float:
    """Return a distance in lambda/D, from a plain number or from a Quantity in pixels or an angle."""
    if (unit := unit_of(value)) is None or unit.is_equivalent(""):
        return positive(value, name)
    if unit.is_equivalent("pix"):
        return positive(value, name, "pix") / sampling
    milliarcseconds = positive(value, name, "mas")
    if pixel_scale is None:
        raise ValueError(f"{name} is an angle, but the system has no pixel scale; give it in pixels or lambda/D.")
    return milliarcseconds / pixel_scale / sampling


def as_flags(flags: Any) -> Flag:
    """Return flags given as a `Flag`, a name, or a list of either."""
    if isinstance(flags, str):
        names = map(str.lower, Flag.__members__)
        return Flag[choice(flags.lower().replace("-", "_"), names, "flag").upper()]
    if isinstance(flags, int | np.integer):
        return Flag(int(flags))
    return reduce(or_, map(as_flags, flags), Flag(0))


def read_rules(**given: Any) -> dict[str, Any]:
    """Return the rules that are set, with text such as "12mas" read as numbers or Quantities.

    This needs no centering, so a command can refuse a mistyped rule before it spends time on measuring.
    """
    rules = {name: value for name, value in given.items() if value is not None}
    for name, value in rules.items():
        known, advice = _TYPING[name]
        if isinstance(value, str):
            if (match := _TYPED.fullmatch(value)) is None or (unit := known.get(match[2].lower())) is None:
                raise ValueError(f"{name} is {value!r}; give {advice}.")
            rules[name] = value = float(match[1]) * units.Unit(unit) if unit else float(match[1])
        if name != "best":
            positive(without_unit(value), name)
        elif 0 < (percent := number(value, name, 0, 100, "%")) < 1 and unit_of(value) is None:
            raise ValueError(
                f"best is {percent:g}, which looks like a fraction; give a percentage, such as {100 * percent:g}."
            )
    if (flux := number(rules.get("min_flux", 0), "min_flux")) >= _ABSURD_FLUX:
        raise ValueError(f"min_flux= is {flux:g} times the median flux; give a share of it, as in 0.8 or 80%.")
    return rules


def known_values(values: np.ndarray, preferred: np.ndarray) -> np.ndarray:
    """Return the finite values of the `preferred` frames, or those of all frames if these have none."""
    known = np.isfinite(values)
    return values[known & preferred if (known & preferred).any() else known]


def measures(centering: "Centering") -> dict[str, np.ndarray]:
    """Return each of the diagnostics in `LIMITS`, for every frame.

    The flux is over the median of the frames that the measurement did not flag, so no rule changes it.
    """
    fluxes = known_values(centering.flux, unflagged(centering, SELECTION))
    usual = np.median(fluxes) if fluxes.size else 0
    return {
        "offset": np.hypot(*centering.tilt.T),
        "jitter": centering.jitter,
        "leak": centering.leak,
        "flux": centering.flux / (usual if usual > 0 else np.nan),
        "misfit": centering.misfit,
    }


def worse_sign(name: str) -> int:
    """Return 1 for a diagnostic that is higher in a worse frame, and -1 for one that is lower."""
    return -1 if name == "flux" else 1


def unflagged(centering: "Centering", tolerated: int) -> np.ndarray:
    """Return which frames have a position, and no flag beyond those `tolerated`."""
    return (centering.flags & ~int(tolerated) == 0) & np.isfinite(centering.tilt).all(axis=1)


def usable(centering: "Centering") -> np.ndarray:
    """Return the frames that are good before any rule is applied."""
    return unflagged(centering, centering.tolerated | SELECTION)


def deviations(centering: "Centering", among: np.ndarray) -> np.ndarray:
    """Return how unusual each frame is, in robust standard deviations of the frames `among`.

    It is the largest of the distance from the median pointing, and the excess over the median jitter and leak. Frames
    outside `among` get zero.
    """
    found = np.zeros(len(among))
    if not among.any():
        return found
    tilt = centering.tilt[among]
    x, y = ((tilt - np.median(tilt, axis=0)) / (mad_std(tilt, axis=0) + _LEAST_SCATTER)).T
    found[among] = np.sqrt(x * x + y * y)
    for values in (centering.jitter, centering.leak):
        known = among & np.isfinite(values)
        if known.any() and (scatter := mad_std(values[known])) > 0:
            found[known] = np.maximum(found[known], (values[known] - np.median(values[known])) / scatter)
    return found


def _warn_if_too_tight(name: str, given: Any, limit: float, values: np.ndarray) -> None:
    """Warn of a limit that rejects all usable frames' `values` only because of the unit `given`."""
    bare = float(without_unit(given))
    unit = "" if unit_of(given) is None else str(unit_of(given))
    if unit and bare < ABSURD.get(name, 0) and (values <= bare).any() and not (values <= limit).any():
        meaning = "a fraction of the star's flux" if name == "leak" else "lambda/D"
        statement = f"max_{name} is {bare:g} {unit}, which rejects every frame."
        warn(WarningRecord("tight_limit", statement, f"If you meant {meaning}, leave out the unit."))


def limit_warnings(centering: "Centering") -> Iterator[WarningRecord]:
    """Yield the warnings about those of a centering's saved limits that are too loose to be meant."""
    for name, absurd in ABSURD.items():
        limit = centering.parameters.get("selection", {}).get(LIMITS[name], 0)
        if limit < absurd or (measures(centering)[name][usable(centering)] > limit).any():
            continue
        if name == "leak":
            meaning = f"{100 * limit:g}% of the star's flux"
            hint = f"a fraction, so for a percentage write {limit:g}%"
        else:
            meaning = f"{limit:.3g} lambda/D"
            hint = f"in lambda/D, so for others write {limit:.3g}mas or {limit:.3g}px"
        statement = f"max_{name} is {meaning}, which is too loose to reject any frame."
        yield WarningRecord("loose_limit", statement, f"Check its unit: a plain number is {hint}.")


def measurement_id(centering: "Centering") -> str:
    """Return a short name that tells one measurement from another, whatever selection it has."""
    tilt = np.nan_to_num(centering.tilt).astype("<f8")
    flags = (centering.flags & ~int(SELECTION)).astype("<i8")
    return hashlib.sha256(tilt.tobytes() + flags.tobytes()).hexdigest()[:8]


def reject_frames(centering: "Centering", given: dict[str, Any], by: str, tolerate: Any) -> "Centering":
    """Do the work of `Centering.reject`, `given` what `read_rules` returned.

    The rules are recorded as plain numbers, in ``parameters["selection"]``. Beside them, ``"selection_units"`` notes
    the distances that were given in "pix" or as an angle ("mas"), so that the report can show them in that unit.
    """
    values = measures(centering)
    flags = centering.flags & ~int(SELECTION)
    tolerated = as_flags(tolerate)
    candidates = unflagged(centering, tolerated | SELECTION)
    rules = dict[str, Any]()
    given_units = {}
    choice(by, values, "ranking")
    for name, key in LIMITS.items():
        column = values[name]
        needed = key in given or ("best" in given and name == by)
        if needed and np.isnan(column).all() and not np.isnan(values["offset"]).all():
            raise ValueError(f"This centering has no {name}; measure with method='fit', or select by something else.")
        if (limit := given.get(key)) is None:
            continue
        if name in ("offset", "jitter"):
            rules[key] = in_lambda_over_d(limit, key, centering.sampling, centering.pixel_scale)
            if (unit := unit_of(limit)) is not None and not unit.is_equivalent(""):
                given_units[key] = "pix" if unit.is_equivalent("pix") else "mas"
        else:
            rules[key] = positive(limit, key)
        _warn_if_too_tight(name, limit, rules[key], column[candidates])
        flags[worse_sign(name) * (column - rules[key]) > 0] |= Flag[name.upper()]
    if "sigma" in given:
        rules["sigma"] = positive(given["sigma"], "sigma")
        flags[deviations(centering, candidates) > rules["sigma"]] |= Flag.OUTLIER
    if "best" in given:
        rules |= {"best": number(given["best"], "best", unit="%"), "by": by}
        left = np.flatnonzero(candidates & (flags & ~int(tolerated) == 0))
        ranked = left[np.argsort(worse_sign(by) * values[by][left], kind="stable")]
        count = math.ceil(len(ranked) * rules["best"] / 100 - 1e-9)  # rounded up, but not for a rounding error
        flags[ranked[count:]] |= Flag.NOT_BEST
    record = {"selection": rules, "selection_units": given_units}
    parameters = {key: value for key, value in centering.parameters.items() if key not in record}
    parameters |= {key: value for key, value in record.items() if value}
    selected = dataclasses.replace(centering, flags=flags, tolerated=tolerated, parameters=parameters)
    for warning in limit_warnings(selected):
        warn(warning)
    return selected
