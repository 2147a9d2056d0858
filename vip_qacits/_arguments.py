"""Checks of scalar arguments and of (x, y) pairs, with or without astropy units."""

import difflib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

# Bounds, well outside real use, beyond which a request is refused before any memory is allocated.
SAMPLING_RANGE = (1.0, 64.0)
MAX_FRAME_SIDE = 8192
MAX_PUPIL_SIDE = 2048

Equivalents = Mapping[str, float] | None
PER_PIXEL = {"mas / pix": 1.0}  # a pixel scale may be this, or the angle that one pixel spans


def unit_of(value: Any) -> Any:
    """Return the astropy unit of a Quantity, a table's column or a CCDData; None if it has none."""
    unit: Any = getattr(value, "unit", None)
    if not hasattr(unit, "is_equivalent"):
        return None
    from astropy import units

    if isinstance(unit, units.UnrecognizedUnit):  # FITS tables often say "DEG", "degrees" or "pixels"
        respelled = units.Unit(unit.name.lower().removesuffix("s"), parse_strict="silent")
        return unit if isinstance(respelled, units.UnrecognizedUnit) else respelled
    return None if unit == units.one and not isinstance(value, units.Quantity) else unit


def without_unit(value: Any) -> Any:
    """Return the numbers of something that may have a unit. Those that are masked become NaN."""
    if getattr(value, "unit", None) is None:
        return value
    numbers = np.asarray(getattr(value, "unmasked", value), dtype=float)
    mask = getattr(value, "mask", None)
    return (numbers if mask is None else np.where(mask, np.nan, numbers))[()]


def in_unit(value: Any, unit: Any, name: str, equivalents: Equivalents = None) -> Any:
    """Return plain numbers in `unit`. This is the one conversion for all arguments.

    It takes a Quantity, a table's column, or lists and tuples of them. Plain numbers are in `unit` already.
    `equivalents` gives the worth of other units that astropy cannot convert, such as ``{"pix": 0.25}`` for a
    distance in lambda/D at four pixels per lambda/D.
    """
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        return [in_unit(item, unit, name, equivalents) for item in value]
    if (own := unit_of(value)) is None:
        return value
    factors = {unit: 1.0, **(equivalents or {})}
    for other, factor in factors.items():
        if own.is_equivalent(other):
            return without_unit(value) * (own.to(other) * factor)
    wanted = " or ".join(str(other) or "plain numbers (in the unit that its docstring names)" for other in factors)
    raise ValueError(f"{name} is in {str(own) or 'no unit'}; give it in {wanted}.")


def floats(value: Any, name: str, unit: Any = "", equivalents: Equivalents = None) -> np.ndarray:
    """Return a new array of floats in `unit`, with NaN for what is masked."""
    plain = in_unit(value, unit, name, equivalents)
    if getattr(getattr(plain, "dtype", None), "names", None):  # a table with one column for each coordinate
        plain = np.transpose([floats(plain[column], name, unit, equivalents) for column in plain.dtype.names])
    try:
        return np.array(np.ma.filled(np.ma.array(plain, dtype=float), np.nan))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers in a regular array, not {value!r:.200}.") from None


def in_unit_of(value: Any, unit: Any, name: str) -> Any:
    """Return a pixel value in the unit of a cube. If the cube has no unit, the number is taken as it is."""
    return without_unit(value) if unit is None else in_unit(value, unit, name)


def number(
    value: Any,
    name: str,
    low: float = -math.inf,
    high: float = math.inf,
    unit: str = "",
    equivalents: Equivalents = None,
) -> float:
    """Return a finite float within [low, high], in `unit`."""
    plain = in_unit(value, unit, name, equivalents)
    try:
        result = float(plain[0] if np.shape(plain) == (1,) else plain)  # as VIP's firstguess returns for one companion
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one number, not {value!r}.") from None
    if not (math.isfinite(result) and low <= result <= high):
        suffix = f" {unit}" if unit else ""
        raise ValueError(f"{name} is {result:g}{suffix}; it must be finite and from {low:g} to {high:g}{suffix}.")
    return result


def positive(value: Any, name: str, unit: str = "", equivalents: Equivalents = None) -> float:
    """Return a finite float above zero, in `unit`."""
    result = number(value, name, unit=unit, equivalents=equivalents)
    if result <= 0:
        raise ValueError(f"{name} is {result:g}; it must be above zero.")
    return result


def integer(value: Any, name: str, low: float, high: float = math.inf, unit: str = "") -> int:
    """Return an int within [low, high]."""
    result = number(value, name, low, high, unit)
    if result != round(result):
        raise ValueError(f"{name} is {result:g}; it must be a whole number.")
    return round(result)


def pair(value: Any, name: str, unit: str = "", equivalents: Equivalents = None) -> np.ndarray:
    """Return one finite (x, y) pair."""
    result = floats(value, name, unit, equivalents)
    if result.shape != (2,) or not np.isfinite(result).all():
        raise ValueError(f"{name} must be one finite (x, y) pair, not {value!r}.")
    return result


def pairs(value: Any, count: int, name: str, unit: str = "", equivalents: Equivalents = None) -> np.ndarray:
    """Return `count` finite (x, y) pairs from one pair, or from one per frame."""
    result = floats(value, name, unit, equivalents)
    if result.shape not in ((2,), (1, 2), (count, 2)):
        raise ValueError(
            f"{name} has shape {result.shape}; give one (x, y) pair, or one per frame with shape ({count}, 2)."
        )
    if not np.isfinite(result).all():
        raise ValueError(f"{name} holds NaN or infinite values; give finite (x, y) pairs.")
    return np.broadcast_to(result, (count, 2)).copy()


def choice(value: Any, options: Iterable[str], name: str) -> str:
    """Return `value` if it is one of `options`; otherwise suggest the nearest."""
    known = list(options)
    if isinstance(value, str) and value in known:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), known, n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(known)}.")
