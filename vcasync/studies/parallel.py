"""Running tasks through joblib, so that their numbers do not depend on where they run."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import TypeVar

from vcasync.errors import VcasyncError
from vcasync.support.threads import one_native_thread
from vcasync.support.warning_filters import silenced, thread_safe

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


@thread_safe
def _run(function: Callable[[_Task], _Result], task: _Task) -> _Result:
    """Run one task in a worker, which may be a thread of this process or another process."""
    # The order of a threaded sum, and so its last digits, depends on the number of threads.
    with one_native_thread():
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
    with one_native_thread():
        results = pool(joblib.delayed(_run)(function, task) for task in tasks)
        try:
            for result in results:  # noqa: UP028  (`yield from` would close them too early)
                yield result
        finally:
            if streams:
                # After an interruption joblib warns that tasks were cancelled, which is the intent.
                with silenced(UserWarning):
                    results.close()
