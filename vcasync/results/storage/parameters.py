"""Frozen dataclasses of parameters as JSON and one vector of numbers, and back.

A dataclass or a named tuple is a JSON object with a key for each field. An array of floats is
``{"start": ..., "shape": [...]}``, which places it in the vector in row-major order. An array of
integers, and a tuple, is a list.

The annotations of the fields decide what is read, so a file cannot name a class or run code. The
fields' names are a stored format. A new field needs a default, which earlier files then take.
"""

import math
from dataclasses import is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from vcasync.support.arrays import FloatArray, IntArray

_Parameters = TypeVar("_Parameters")


@cache
def _fields(kind: Any) -> dict[str, Any] | None:
    """The type of each field of a dataclass or a named tuple; None for anything else."""
    if isinstance(kind, type) and (is_dataclass(kind) or hasattr(kind, "_fields")):
        return get_type_hints(kind)
    return None


def _without_none(kind: Any) -> tuple[Any, bool]:
    """The X of an annotation ``X | None`` or ``X``, and whether None is allowed."""
    if get_origin(kind) not in (Union, UnionType):
        return kind, False
    (inner,) = (option for option in get_args(kind) if option is not NoneType)
    return inner, True


def _item_types(kind: Any, count: int) -> tuple[Any, ...]:
    """The type of each of the `count` items of a tuple."""
    arguments = get_args(kind)
    return arguments[:1] * count if arguments[-1] is Ellipsis else arguments


def write_parameters(parameters: object) -> tuple[dict[str, Any], FloatArray]:
    """A dataclass as a JSON object, and the vector that holds its arrays of floats."""
    arrays: list[FloatArray] = [np.empty(0)]

    def write(value: Any, annotation: Any) -> Any:
        kind, _ = _without_none(annotation)
        if value is None:
            return None
        if kind == FloatArray:
            start = sum(map(len, arrays))
            arrays.append(np.ravel(value))
            return {"start": start, "shape": list(np.shape(value))}
        if kind == IntArray:
            return value.tolist()
        if kind in (bool, int, float, str):
            return kind(value)
        if get_origin(kind) is Literal:
            return value
        if get_origin(kind) is tuple:
            return [write(*pair) for pair in zip(value, _item_types(kind, len(value)), strict=True)]
        fields = _fields(kind)
        if fields is None:
            raise TypeError(f"A field of type {kind} has no stored form.")
        return {name: write(getattr(value, name), inner) for name, inner in fields.items()}

    return write(parameters, type(parameters)), np.concatenate(arrays)


def read_parameters(kind: type[_Parameters], entry: object, vector: FloatArray) -> _Parameters:
    """The inverse of `write_parameters`, for JSON and numbers that anyone may have written.

    Parameters
    ----------
    kind
        The dataclass to read.
    entry, vector
        Its stored form. If a value has the wrong type or is not finite, or a key is missing or
        unknown, the error is a `ValueError`, a `TypeError` or a `LookupError`.
    """
    if vector.ndim != 1 or vector.dtype != np.float64 or not np.isfinite(vector).all():
        raise ValueError("not a vector of numbers")
    parameters: _Parameters = _read(entry, kind, vector)
    return parameters


def _read(value: Any, annotation: Any, vector: FloatArray) -> Any:
    kind, is_optional = _without_none(annotation)
    if value is None and is_optional:
        return None
    if kind == FloatArray:
        start = _read(value["start"], int, vector)
        shape = _read(value["shape"], tuple[int, ...], vector)
        if min([start, *shape]) < 0:
            raise ValueError("not a place in the vector")
        return vector[start : start + math.prod(shape)].reshape(shape)
    if kind == IntArray:
        return np.array(_read(value, tuple[int, ...], vector), np.intp)
    if kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if kind in (bool, int, str) and type(value) is kind:
        return value
    if get_origin(kind) is Literal and value in get_args(kind):
        return value
    if get_origin(kind) is tuple and isinstance(value, list):
        pairs = zip(value, _item_types(kind, len(value)), strict=True)
        return tuple(_read(item, inner, vector) for item, inner in pairs)
    fields = _fields(kind)
    if fields is None or not isinstance(value, dict):
        raise ValueError(f"not a stored {kind}")
    return kind(**{name: _read(item, fields[name], vector) for name, item in value.items()})
