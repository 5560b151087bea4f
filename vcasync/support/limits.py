"""Sizes that are refused before anything is allocated."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vcasync.errors import EstimationError

MAX_GRID_TIMES = 5_000
MAX_DESIGN_COLUMNS = 200
MAX_DRAWS = 100_000
MAX_FORMULA_LENGTH = 10_000
_ALWAYS_FITS = 1e7  # bytes


def _machine_memory() -> float:
    """The memory of the machine or its container, in bytes; 16 GB where it is unknown."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return 16e9
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def _left_by_ulimit() -> float:
    """The bytes that this process may still take under ``ulimit -v`` and ``ulimit -d``."""
    left = math.inf
    if sys.platform == "win32":
        return left
    import resource

    # Each limit, with the column of /proc/self/statm that counts the pages in use against it.
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        cap, _ = resource.getrlimit(kind)
        if cap == resource.RLIM_INFINITY:
            continue
        try:
            pages = int(Path("/proc/self/statm").read_text().split()[column])
        except OSError:
            pages = 0
        left = min(left, max(cap - pages * resource.getpagesize(), 0))
    return left


def memory_limit() -> float:
    """Half of the memory that this process can have, in bytes."""
    return min(_machine_memory(), _left_by_ulimit()) / 2


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"


def require_memory(n_bytes: float, what: str, fix: str) -> None:
    """Refuse a step that needs more than `memory_limit`.

    `what` names the step at the start of the error, and `fix` is the advice at its end.
    """
    if n_bytes <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    if n_bytes > limit:
        capped = _left_by_ulimit() < _machine_memory()
        whole = "what `ulimit` leaves to this process" if capped else "this machine's memory"
        raise EstimationError(
            f"{what} would need about {_size(n_bytes)}, and the limit is {_size(limit)}, half of "
            f"{whole}. {fix}"
        )


@contextmanager
def within_memory(what: str) -> Iterator[None]:
    """Give the same kind of refusal for the many steps that are too small to check beforehand."""
    try:
        yield
    except MemoryError:
        raise EstimationError(
            f"{what} ran out of memory. Use fewer subjects or varying terms, or raise any `ulimit`."
        ) from None
