"""Batches of array arithmetic, on several cores."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from threading import RLock
from typing import Any, TypeVar

from vcasync.support.progress import track

_T = TypeVar("_T")
_R = TypeVar("_R")
_FEWEST_BATCHES = 8  # fewer are not worth a pool of threads
_MOST_THREADS = 4  # more would only wait for the interpreter's lock

_limit_lock = RLock()
_n_threads: ContextVar[int] = ContextVar("threads", default=1)


@cache
def thread_pools() -> Any:
    """The native libraries' pools of threads, as threadpoolctl controls them."""
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before the search)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_native_thread() -> Iterator[None]:
    """Inside the block, limit BLAS and OpenMP to one thread.

    Some libraries have one limit for the whole process. A Python thread that finds it at one
    already therefore leaves it alone: if it saved and restored that limit, it could do so after
    the thread that set it had lifted it, and the process would stay limited.
    """
    with ExitStack() as undo:
        with _limit_lock:
            pools = thread_pools()
            unlimited = [pool["filepath"] for pool in pools.info() if pool["num_threads"] != 1]
            if unlimited:
                undo.enter_context(pools.select(filepath=unlimited).limit(limits=1))
        try:
            yield
        finally:
            with _limit_lock:
                undo.close()


@contextmanager
def taking_threads() -> Iterator[None]:
    """Give `in_threads` the threads that BLAS may use, and so obey OMP_NUM_THREADS and joblib.

    On a fit's small matrices BLAS gains nothing from them, and they spin while they wait.
    """
    blas = thread_pools().select(user_api="blas")
    allowed = min((library["num_threads"] for library in blas.info()), default=1)
    if allowed == 1:
        yield
        return
    token = _n_threads.set(min(allowed, _MOST_THREADS))
    try:
        with one_native_thread():
            yield
    finally:
        _n_threads.reset(token)


def in_threads(work: Callable[[_T], _R], batches: Sequence[_T], label: str) -> Iterator[_R]:
    """Yield `work(batch)` for each batch, under a progress bar with this `label`.

    The results come in order, so that no sum of them depends on the number of threads.
    """
    if _n_threads.get() == 1 or len(batches) < _FEWEST_BATCHES:
        yield from track(map(work, batches), label, len(batches))
        return
    pool = ThreadPoolExecutor(_n_threads.get())
    try:
        # The context carries NumPy's handling of errors.
        pending = deque(pool.submit(copy_context().run, work, batch) for batch in batches)
        for _ in track(batches, label):
            yield pending.popleft().result()  # and let go of it, to free its memory
    finally:
        pool.shutdown(cancel_futures=True)
