"""Progress bars that stay out of sight until work is slow."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

_T = TypeVar("_T")
PATIENCE = 2.0  # seconds of work before an automatic bar appears

# The time from which a bar may be drawn, or None if none may be.
_visible_from: ContextVar[float | None] = ContextVar("visible_from", default=None)


def _has_audience() -> bool:
    """Whether someone is watching, in a notebook or at a terminal."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Let `track` draw bars inside the block: always, never, or (None) once work is slow."""
    start = None
    if progress:
        start = time.monotonic()
    elif progress is None and _has_audience():
        start = time.monotonic() + PATIENCE
    token = _visible_from.set(start)
    try:
        yield
    finally:
        _visible_from.reset(token)


def track(items: Iterable[_T], label: str, total: int | None = None) -> Iterator[_T]:
    """Iterate over `items`, with a bar if `showing` asks for one. Inner loops draw none."""
    start = _visible_from.get()
    if start is None:
        yield from items
        return
    from tqdm import tqdm

    if total is None and isinstance(items, Sized):
        total = len(items)
    delay = max(start - time.monotonic(), 0.0)
    _visible_from.set(None)
    try:
        yield from tqdm(items, desc=label, total=total, delay=delay, leave=False)
    finally:
        # An interrupted loop is closed after `showing` has ended, and must not revive the bars.
        if sys.exc_info()[0] is None:
            _visible_from.set(start)
