"""Booleans in a formula: 0 and 1 in arithmetic, and true or false under ``&``, ``|`` and ``~``.

Left to NumPy and pandas, True + True is True, -True is False, and np.exp(True) has three digits.
So every operator and call of a formula passes through a rule, which may convert its operands.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Function: TypeAlias = Callable[..., Any]
# A rule takes a function and its arguments, and gives those with which to make the call.
Rule: TypeAlias = Callable[[Function, Sequence[Any]], tuple[Function, Sequence[Any]]]

_ARRAYS = (pd.Series, pd.DataFrame, np.ndarray)
_SCALARS: dict[type, str] = {bool: "b", int: "i", float: "f"}
_LOGICAL = (operator.and_, operator.or_, np.bitwise_and, np.bitwise_or)
_NEGATIONS = (operator.invert, np.invert)
_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_ARITHMETIC = (
    *(getattr(operator, name) for name in (*_OPERATORS, "matmul", "neg", "pos")),
    *(np.add, np.dot, np.matmul, np.round),
)
_METHODS = {*_OPERATORS, *(f"r{name}" for name in _OPERATORS), "subtract", "div", "divide", "dot"}
_MAX_BITS = 100_000  # of a power of Python's integers, far past the largest float


def as_python(function: Function, args: Sequence[Any]) -> tuple[Function, Sequence[Any]]:
    """The rule that converts nothing."""
    return function, args


def as_zero_and_one(function: Function, args: Sequence[Any]) -> tuple[Function, Sequence[Any]]:
    """The rule of formulas. Other functions than NumPy's get their booleans as they are."""
    owner = getattr(function, "__self__", None)
    if isinstance(owner, pd.Series) and function.__name__ in _METHODS:
        owner, *args = _as_numbers([owner, *args])
        return getattr(owner, function.__name__), args
    if _among(function, (operator.mul,)) and set(map(_kind, args)) == {"b"}:
        return function, args  # the product is right as it is, and keeps the levels of C(a * b)
    if _among(function, (operator.pow,)) and all(type(value) is int for value in args):
        _refuse_huge_power(*args)
    if isinstance(function, np.ufunc) and len(args) > function.nin:
        raise TypeError(f"{function.__name__}() would overwrite its last argument, not read it")
    if _among(function, _ARITHMETIC) or _is_for_floats(function):
        return function, _as_numbers(args)
    if _among(function, (operator.xor,)) and set(map(_kind, args)) & {"i", "f"}:
        if not _is_exclusive_or(args):
            raise TypeError("^ is the exclusive or of booleans, and a power is **")
        return function, [_as_boolean(value) for value in args]
    if _among(function, (*_LOGICAL, *_NEGATIONS)) and not _is_on_bits(function, args):
        return function, [_as_boolean(value) for value in args]
    return function, args


def as_floats(function: Function, args: Sequence[Any]) -> tuple[Function, Sequence[Any]]:
    """The rule of formulas, as if every boolean column that a function gets held 0 and 1."""
    floats = [v.astype(float) if isinstance(v, _ARRAYS) and _kind(v) == "b" else v for v in args]
    return as_zero_and_one(function, floats)


def _among(function: Function, functions: Sequence[Function]) -> bool:
    return any(function is other for other in functions)


def _is_for_floats(function: Function) -> bool:
    """Whether this is an element-wise function of floats that has no meaning for booleans."""
    if not isinstance(function, np.ufunc):
        return False
    inputs = {signature[: function.nin] for signature in function.types}
    return "d" * function.nin in inputs and "?" * function.nin not in inputs


def _is_on_bits(function: Function, args: Sequence[Any]) -> bool:
    """Whether whole numbers are being masked, as in ``flags.astype(int) & ~4``."""
    if _among(function, _NEGATIONS) and any(isinstance(value, _ARRAYS) for value in args):
        return False
    return set(map(_kind, args)) == {"i"}


def _is_exclusive_or(args: Sequence[Any]) -> bool:
    """Whether ``^`` has only zeros and ones around it, and is not the power in ``x^1``."""
    is_power = _kind(args[0]) == "f" and np.ndim(args[1]) == 0
    return not is_power and all(np.isin(value, (0, 1)).all() for value in args)


def _kind(value: Any) -> str:
    """NumPy's letter for the type of a value or an array; "i" for unsigned integers too."""
    if isinstance(value, (*_ARRAYS, np.generic)):
        return str(np.asarray(value).dtype.kind).replace("u", "i")
    return _SCALARS.get(type(value), "O")


def _as_numbers(values: Sequence[Any]) -> list[Any]:
    """The operands, with each boolean one as 0 and 1."""
    kinds = [_kind(value) for value in values]
    number = int if "i" in kinds else float  # 2 * a + b can still be an index
    converted = []
    for value, kind in zip(values, kinds, strict=True):
        if kind != "b":
            converted.append(value)
        elif isinstance(value, bool):
            converted.append(number(value))
        else:
            converted.append(value.astype(number))
    return converted


def _as_boolean(value: Any) -> Any:
    """A number is true unless it is zero."""
    if _kind(value) not in "bif":
        return value
    if np.isnan(np.asarray(value, dtype=float)).any():
        raise ValueError("an undefined value is neither true nor false")
    return np.not_equal(value, 0)


def _refuse_huge_power(base: int, exponent: int) -> None:
    """Refuse a power of Python's integers that would take too long to compute."""
    if (abs(base).bit_length() - 1) * exponent > _MAX_BITS and exponent > 0:
        raise OverflowError("a power is too large")
