"""Batches of array arithmetic, on several cores."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from vcasync.support.progress import track

_T = TypeVar("_T")
_R = TypeVar("_R")
_FEWEST_BATCHES = 8
_MOST_THREADS = 4  # more would only wait for the interpreter's lock


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def in_threads(work: Callable[[_T], _R], batches: Sequence[_T], label: str) -> Iterator[_R]:
    """The work on each batch, in order, so that no sum depends on the number of threads.

    It takes over the threads that BLAS may use, and so obeys OMP_NUM_THREADS and joblib.
    """
    allowed = 1
    if len(batches) >= _FEWEST_BATCHES:
        allowed = min((library["num_threads"] for library in _blas().info()), default=1)
    if allowed == 1:
        yield from track(map(work, batches), label, len(batches))
        return
    with _blas().limit(limits=1):
        pool = ThreadPoolExecutor(min(allowed, _MOST_THREADS))
        try:
            # The context carries NumPy's handling of errors.
            pending = [pool.submit(copy_context().run, work, batch) for batch in batches][::-1]
            for _ in track(batches, label):
                yield pending.pop().result()
        finally:
            pool.shutdown(cancel_futures=True)
