"""Caching a method's results for one object, without keeping that object alive."""

import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

_Result = TypeVar("_Result")


def cached(method: Callable[..., _Result], size: int | None) -> Callable[..., _Result]:
    """Return a bound `method` that remembers its last `size` results, for its object to store.

    With ``lru_cache(method)`` the object would refer to itself, and only a full garbage collection could free it. Those
    are rare once VIP is imported, so a loop over many nights would hold on to gigabytes.
    """
    reference: Any = weakref.WeakMethod(method)
    return lru_cache(size)(lambda *arguments: reference()(*arguments))
