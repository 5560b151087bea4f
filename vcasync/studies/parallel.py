"""Running tasks through joblib, so that their numbers do not depend on where they run."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from numbers import Integral
from typing import Any, TypeVar

from vcasync.errors import VcasyncError
from vcasync.support.threads import thread_pools

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


class _ProcessSetting:
    """A change to the whole process, held for as long as any thread needs it.

    Dask runs tasks in threads, and the first to end must not undo the change under the others.
    """

    def __init__(self, apply: Callable[[ExitStack], None]) -> None:
        self._apply = apply
        self._lock = threading.Lock()
        self._undo = ExitStack()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._apply(self._undo)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


def _limit_threads(undo: ExitStack) -> None:
    # The order of a threaded sum, and so its last digits, depends on the number of threads.
    undo.enter_context(thread_pools().limit(limits=1))


def _divert_warnings(undo: ExitStack) -> None:
    undo.enter_context(warnings.catch_warnings())
    for category in (UserWarning, RuntimeWarning):
        warnings.simplefilter("always", category)
    show = warnings.showwarning

    def divert(message: Warning | str, category: type[Warning], *where: Any) -> None:
        inbox = getattr(_thread, "inbox", None)
        if inbox is None or not issubclass(category, UserWarning | RuntimeWarning):
            show(message, category, *where)
        elif str(message) not in inbox:
            inbox.append(str(message))

    warnings.showwarning = divert  # type: ignore[assignment]


_thread = threading.local()
_one_thread = _ProcessSetting(_limit_threads)
_diverted = _ProcessSetting(_divert_warnings)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings as sentences, and show none of them."""
    outer = getattr(_thread, "inbox", None)
    _thread.inbox = []
    try:
        with _diverted:
            yield _thread.inbox
    finally:
        _thread.inbox = outer


def _run(function: Callable[[_Task], _Result], task: _Task) -> _Result:
    # Some libraries limit the whole process, and others only the thread that asks.
    with _one_thread, thread_pools().limit(limits=1):
        return function(task)


def run_tasks(
    function: Callable[[_Task], _Result], tasks: Sequence[_Task], n_jobs: int | None
) -> Iterator[_Result]:
    """`function` of each task, in order, on the backend that `joblib.parallel_config` names."""
    import joblib

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise VcasyncError(
            f"n_jobs must be a number of workers, or -1 for one per core, not {n_jobs!r}."
        )
    if not tasks:
        return
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    pool = joblib.Parallel(n_jobs, return_as="generator" if streams else "list")
    # Only the thread that limited OpenBLAS can lift the limit, so this one must hold it throughout.
    with _one_thread:
        results = pool(joblib.delayed(_run)(function, task) for task in tasks)
        try:
            for result in results:  # noqa: UP028  (`yield from` would close them too early)
                yield result
        finally:
            if streams:
                # After an interruption joblib warns that tasks were cancelled, which is the intent.
                with collecting_warnings():
                    results.close()
