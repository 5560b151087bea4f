"""Sizes that are refused before anything is allocated."""

import os
from pathlib import Path

from vcasync.errors import EstimationError

MAX_GRID_TIMES = 5_000
MAX_DESIGN_COLUMNS = 200
MAX_DRAWS = 100_000
MAX_FORMULA_LENGTH = 10_000


def memory_limit() -> float:
    """Half of the memory of the machine or its container, in bytes; 8 GB where it is unknown."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return 8e9
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text())) / 2
    except (OSError, ValueError):
        return total / 2


def require_memory(n_bytes: float, what: str, fix: str) -> None:
    """Refuse `what` if it would not fit in memory."""
    if n_bytes > 1e8 and n_bytes > (limit := memory_limit()):
        raise EstimationError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB, and the limit is "
            f"{limit / 1e9:,.1f} GB, half of this machine's memory. {fix}"
        )
