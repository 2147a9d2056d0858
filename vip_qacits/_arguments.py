"""Checks of scalar arguments and of (x, y) pairs, with or without astropy units."""

import difflib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

# Bounds, well outside real use, beyond which a request is refused before any memory is allocated.
SAMPLING_RANGE = (1.0, 64.0)
MAX_FRAME_SIDE = 8192
MAX_PUPIL_SIDE = 2048


def in_unit(value: Any, unit: str, name: str) -> Any:
    """Return `value` in `unit` if it is an astropy Quantity, and unchanged otherwise."""
    if not hasattr(value, "to_value"):
        return value
    try:
        return value.to_value(unit)
    except (TypeError, ValueError):
        wanted = unit or "plain numbers, in the unit that its docstring names"
        raise ValueError(f"{name} is in {value.unit}; give it in {wanted}.") from None


def number(value: Any, name: str, low: float = -math.inf, high: float = math.inf, unit: str = "") -> float:
    """Return a finite float within [low, high], in `unit`."""
    plain = in_unit(value, unit, name)
    try:
        result = float(plain)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one number, not {value!r}.") from None
    if not (math.isfinite(result) and low <= result <= high):
        suffix = f" {unit}" if unit else ""
        raise ValueError(f"{name} is {result:g}{suffix}; it must be finite and from {low:g} to {high:g}{suffix}.")
    return result


def positive(value: Any, name: str, unit: str = "") -> float:
    """Return a finite float above zero, in `unit`."""
    result = number(value, name, unit=unit)
    if result <= 0:
        raise ValueError(f"{name} is {result:g}; it must be above zero.")
    return result


def integer(value: Any, name: str, low: float, high: float = math.inf) -> int:
    """Return an int within [low, high]."""
    result = number(value, name, low, high)
    if result != round(result):
        raise ValueError(f"{name} is {result:g}; it must be a whole number.")
    return round(result)


def pair(value: Any, name: str, unit: str = "") -> np.ndarray:
    """Return one finite (x, y) pair."""
    result = np.array(in_unit(value, unit, name), dtype=float)
    if result.shape != (2,) or not np.isfinite(result).all():
        raise ValueError(f"{name} must be one finite (x, y) pair, not {value!r}.")
    return result


def pairs(value: Any, count: int, name: str, unit: str = "") -> np.ndarray:
    """Return `count` finite (x, y) pairs from one pair, or from one per frame."""
    result = np.array(in_unit(value, unit, name), dtype=float)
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
