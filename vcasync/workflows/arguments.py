"""Checks of the arguments that the workflows share."""

from numbers import Integral

from vcasync.errors import VcasyncError


def whole_number(name: str, value: object, least: int) -> int:
    """`value` as an int, or an error that says what is allowed."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise VcasyncError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
