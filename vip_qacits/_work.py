"""Getting through long work: threads, a cache of results, and a progress bar."""

import os
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import Any, TypeVar

from vip_qacits._arguments import integer

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_DEFAULT_THREADS = 4
_workers: ContextVar["Workers | None"] = ContextVar("workers", default=None)


def thread_count(nproc: int | None) -> int:
    """Return the number of threads to use; None takes the available cores, up to four."""
    if nproc is not None:
        return integer(nproc, "nproc", 1, 1024)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_DEFAULT_THREADS)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings its own BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: our matrices are small, and results must not depend on the thread count."""
    return _blas().limit(limits=1, user_api="blas")


def cached(method: Callable[..., _Result], size: int | None) -> Callable[..., _Result]:
    """Return a bound `method` that remembers its last `size` results, for its object to store.

    With ``lru_cache(method)`` the object would refer to itself, and only a full garbage collection could free it. Those
    are rare once VIP is imported, so a loop over many nights would hold on to gigabytes.
    """
    reference: Any = weakref.WeakMethod(method)
    return lru_cache(size)(lambda *arguments: reference()(*arguments))


def chunks(count: int, size: int) -> Iterator[slice]:
    """Yield consecutive slices of at most `size` items."""
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def map_chunks(
    work: Callable[[slice], _Result],
    count: int,
    size: int,
    nproc: int | None = 1,
    progress: str | None = None,
    unit: str = "frame",
) -> list[_Result]:
    """Call `work` on consecutive slices and return the results in order.

    The slices do not depend on `nproc`, so neither do the results. With `progress`, a bar of that title
    appears on work that lasts over a second.
    """
    parts = list(chunks(count, size))
    threads = thread_count(nproc)
    pool = ThreadPoolExecutor(threads) if threads > 1 and len(parts) > 1 else None
    bar = _progress_bar(progress, count, unit=unit)
    results = []
    try:
        with serial_blas():
            for part, result in zip(parts, pool.map(work, parts) if pool else map(work, parts)):
                results.append(result)
                bar.update(part.stop - part.start)
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
        bar.close()
    return results


class Workers:
    """Up to `nproc` threads for an iteration whose length is not known. Use it in a ``with`` block.

    Within that block, `side_by_side` uses the threads. With `progress`, a bar of that title appears once the work has
    lasted a second, and `begin_stage` and `make_round` move it.
    """

    def __init__(self, nproc: int | None = 1, progress: str | None = None) -> None:
        threads = thread_count(nproc)
        self.pool = ThreadPoolExecutor(threads) if threads > 1 else None
        self.bar = _progress_bar(progress, 1.0, bar_format="{l_bar}{bar}| {elapsed}{postfix}")
        self.end = 0.0

    def __enter__(self) -> "Workers":
        self._outside = _workers.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        _workers.reset(self._outside)
        self.bar.close()
        if self.pool:
            self.pool.shutdown(cancel_futures=True)


def side_by_side(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Return the `function` of each item. Any `Workers` share the items.

    Their threads do not see the pool themselves, so a nested call waits for none of them.
    """
    items = list(items)
    workers = _workers.get()
    return list(workers.pool.map(function, items) if workers and workers.pool and items[1:] else map(function, items))


def begin_stage(name: str, end: float) -> None:
    """Show that a stage starts, at whose `end` about that share of all the work is done."""
    if workers := _workers.get():
        workers.bar.set_postfix_str(name, refresh=False)
        workers.bar.update(max(workers.end - workers.bar.n, 0))
        workers.end = end


def make_round(*tasks: Callable[[], None]) -> None:
    """Do some independent `tasks` side by side, as one round of a stage. A stage usually takes about four."""
    side_by_side(lambda task: task(), tasks)
    if workers := _workers.get():
        workers.bar.update(max(workers.end - workers.bar.n, 0) / 3)


def _progress_bar(title: str | None, total: float, **style: Any) -> Any:
    """Return a bar, which is shown only with a `title`, and only in a terminal or a notebook: a log would fill up."""
    from tqdm import tqdm

    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    is_hidden = not (title and is_watched)
    return tqdm(total=total, desc=title, delay=1, mininterval=0.5, miniters=0, leave=False, disable=is_hidden, **style)
