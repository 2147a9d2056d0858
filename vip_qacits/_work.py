"""Long loops over chunks: threads and the progress bar."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from vip_qacits._arguments import integer

_Result = TypeVar("_Result")
_MOST_DEFAULT_THREADS = 4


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
    parts, threads = list(chunks(count, size)), thread_count(nproc)
    pool = ThreadPoolExecutor(threads) if threads > 1 and len(parts) > 1 else None
    bar, results = None, []
    if progress:
        from tqdm import tqdm

        bar = tqdm(total=count, desc=progress, unit=unit, delay=1, mininterval=0.5, leave=False)
    try:
        with serial_blas():
            for part, result in zip(parts, pool.map(work, parts) if pool else map(work, parts)):
                results.append(result)
                if bar is not None:
                    bar.update(part.stop - part.start)
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
        if bar is not None:
            bar.close()
    return results
