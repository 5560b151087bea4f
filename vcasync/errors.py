"""Exceptions, warnings, and the checks of an argument that raise them."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeVar

_PACKAGE = os.path.dirname(__file__) + os.sep
_T = TypeVar("_T")


class VcasyncError(ValueError):
    """Base of every error that vcasync raises about its input."""


class FormulaError(VcasyncError):
    """The formula cannot be read, or does not fit the tables."""


class DataError(VcasyncError):
    """A table or a file cannot be used as it is."""


class EstimationError(VcasyncError):
    """The model cannot be fitted to these data with these options."""


class VcasyncWarning(UserWarning):
    """A result exists, but there is a reason to read it with care."""


class Diversion(NamedTuple):
    """Where one thread sends its warnings of some categories, in place of showing them."""

    receive: Callable[[str], None]
    categories: tuple[type[Warning], ...]


diversion: ContextVar[Diversion | None] = ContextVar("diversion", default=None)


def warn(message: str) -> None:
    """Issue a `VcasyncWarning` that points at the caller's line, not at ours."""
    current = diversion.get()
    if current is not None and issubclass(VcasyncWarning, current.categories):
        current.receive(message)  # directly, since another thread may be changing the filters
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, VcasyncWarning, stacklevel=level)


def one_of(
    name: str, value: object, choices: Iterable[_T], error: type[VcasyncError] = EstimationError
) -> _T:
    """The one of `choices` that equals `value`, the user's value for the argument `name`.

    If there is none, an `error` lists the choices.
    """
    options = list(choices)
    for option in options:
        if isinstance(value, type(option)) and value == option:
            return option
    raise error(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, options))}.")


def is_number(value: object) -> bool:
    """Whether `value` is a real number. True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def is_whole(value: object) -> bool:
    """Whether `value` is an integer. True and False are not."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def whole_number(name: str, value: Any, low: int, high: int | None = None) -> int:
    """The `value` of the argument `name`, which must be an integer from `low` to `high`."""
    if not is_whole(value) or value < low or (high is not None and value > high):
        allowed = f"{low} or more" if high is None else f"from {low} to {high:,}, the limit"
        raise EstimationError(f"`{name}` must be a whole number, {allowed}; not {value!r}.")
    return int(value)
