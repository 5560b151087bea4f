"""Whether the user came by Python or by the command line, for advice that differs between them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_on_command_line: ContextVar[bool] = ContextVar("on_command_line", default=False)


def on_command_line() -> bool:
    """Whether this code runs for the ``vcasync`` command."""
    return _on_command_line.get()


@contextmanager
def command_line() -> Iterator[None]:
    """Inside the block, errors and warnings give advice for the command line."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)
