"""Handling warnings in one thread without disturbing the others.

Python has one list of warning filters for the whole process. `warnings.catch_warnings` swaps that
list for a copy and later swaps it back, so a filter inside the block acts on every thread, and two
threads that leave their blocks out of order leave the wrong list behind for good. Hence:

- This package never uses it. `silenced`, `collecting_warnings` and `diverting` act on the current
  thread alone.
- pandas, xarray and matplotlib do use it. Every public function and class is `thread_safe`, which
  removes what they leave behind when calls in several threads overlap.
"""

import inspect
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property, wraps
from types import FrameType
from typing import Any, TypeVar, cast

from vcasync.errors import Diversion, diversion
from vcasync.support import habits

_Public = TypeVar("_Public", bound=Callable[..., Any])
_PUBLIC_SPECIAL_METHODS = ("__init__", "__repr__", "_repr_html_")


class _WhateverIsDiverted(type):
    def __subclasscheck__(cls, category: type) -> bool:
        current = diversion.get()
        return current is not None and issubclass(category, current.categories)


class _Diverted(Warning, metaclass=_WhateverIsDiverted):
    """In a filter, this category matches what the current thread diverts, and nothing else."""


_FILTER = ("always", None, _Diverted, None, 0)


class _Router:
    """A `warnings.showwarning` that passes on all but the warnings that their thread diverts."""

    def __init__(self, show: Callable[..., None]) -> None:
        self.show = show

    def __call__(self, message: Warning | str, category: type[Warning], *where: Any) -> None:
        current = diversion.get()
        if current is not None and issubclass(category, current.categories):
            current.receive(str(message))
        else:
            self.show(message, category, *where)


class _RunningCalls:
    """Counts the calls that run in each thread, and tidies the filters when the last one ends."""

    def __init__(self) -> None:
        self._depth: dict[int, int] = {}  # by thread
        self._overlapped = False
        self._first_list: Any = None  # the list of filters before the first call
        self._first_filters: list[Any] = []  # and what it held

    def __enter__(self) -> None:
        thread = threading.get_ident()
        with _lock:
            if not self._depth:
                self._overlapped = False
                self._first_list = warnings.filters
                self._first_filters = list(warnings.filters)
            self._depth[thread] = self._depth.get(thread, 0) + 1
            self._overlapped |= len(self._depth) > 1

    def __exit__(self, *error: object) -> None:
        thread = threading.get_ident()
        with _lock:
            self._depth[thread] -= 1
            if not self._depth[thread]:
                del self._depth[thread]
            if not self._depth:
                self._tidy()

    def _tidy(self) -> None:
        filters: Any = warnings.filters
        if self._overlapped and filters is not self._first_list:
            # Two libraries' blocks crossed. Filters are only ever removed here: one that has gone
            # may have belonged to a block of the user's that has ended since.
            filters[:] = [entry for entry in self._first_filters if entry in filters]
        for each_list in (filters, self._first_list):
            with suppress(ValueError):
                each_list.remove(_FILTER)
        while isinstance(warnings.showwarning, _Router):
            warnings.showwarning = warnings.showwarning.show


_lock = threading.RLock()
_running = _RunningCalls()


@contextmanager
def diverting(
    receive: Callable[[str], None],
    categories: tuple[type[Warning], ...] = (UserWarning, RuntimeWarning),
) -> Iterator[None]:
    """Inside the block, pass this thread's warnings of those `categories` to `receive`, as text.

    The user's filters do not apply to them. Other threads' warnings are shown as usual.
    """
    with _running:
        with _lock:
            warnings.simplefilter("always", _Diverted)
            if not isinstance(warnings.showwarning, _Router):
                warnings.showwarning = _Router(warnings.showwarning)  # type: ignore[assignment]
        token = diversion.set(Diversion(receive, categories))
        try:
            yield
        finally:
            diversion.reset(token)


def silenced(category: type[Warning] = Warning) -> AbstractContextManager[None]:
    """Inside the block, drop this thread's warnings of that `category`."""
    return diverting(lambda message: None, (category,))


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings as sentences, each once, and show none of them."""
    messages: list[str] = []

    def keep(message: str) -> None:
        if message not in messages:
            messages.append(message)

    with diverting(keep):
        yield messages


def thread_safe(public: _Public) -> _Public:
    """Make a function, or a class's public methods, leave the warning filters as they were."""
    if inspect.isclass(public):
        for name, member in list(vars(public).items()):
            if name in _PUBLIC_SPECIAL_METHODS or not name.startswith("_"):
                setattr(public, name, _thread_safe_member(member))
        return public

    @wraps(public)
    def call(*args: Any, **kwargs: Any) -> Any:
        with _running:
            return public(*args, **kwargs)

    return cast(_Public, call)


def _thread_safe_member(member: Any) -> Any:
    if isinstance(member, classmethod):
        return classmethod(thread_safe(member.__func__))
    if isinstance(member, property) and member.fget is not None:
        return member.getter(thread_safe(member.fget))
    if isinstance(member, cached_property):
        member.func = thread_safe(member.func)
    return thread_safe(member) if inspect.isfunction(member) else member


def callers_frame() -> FrameType:
    """The frame that called into the asking function's module, past our wrappers of functions."""
    frame = sys._getframe(1)
    passed = (frame.f_globals, globals(), vars(habits))
    while frame.f_back is not None and any(frame.f_globals is module for module in passed):
        frame = frame.f_back
    return frame
