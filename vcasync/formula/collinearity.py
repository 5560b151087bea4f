"""Columns that no fit could tell apart."""

import itertools

import numpy as np

from vcasync.errors import DataError
from vcasync.smoothing.design import ABSENT, Design
from vcasync.support.arrays import FloatArray


def _is_constant(values: FloatArray) -> bool:
    return bool((values[:64] == values[0]).all() and (values == values[0]).all())


def _equal(a: FloatArray, b: FloatArray) -> bool:
    return bool(a[0] == b[0] and (a[:64] == b[:64]).all() and (a == b).all())


def refuse_degenerate_columns(design: Design, response: str) -> None:
    """Refuse a constant column, two equal columns, and a column that is the response."""
    if _is_constant(design.response):
        raise DataError(
            f"The response {response} is constant: it is {design.response[0]:g} in every row that "
            "is used, so there is nothing to explain. Check the column."
        )
    # For each clock, every factor's first equal; a constant one counts as no factor.
    same = []
    for clock in design.clocks:
        first = np.arange(len(clock.values))
        for i, j in itertools.combinations(range(len(first)), 2):
            if first[j] == j and _equal(clock.values[i], clock.values[j]):
                first[j] = i
        first[[_is_constant(values) for values in clock.values]] = ABSENT
        same.append(np.append(first, ABSENT))

    seen: dict[tuple[int, ...], str] = {}
    for name, factors in zip(design.names, design.factors.T, strict=True):
        used = [(c, f) for c, f in enumerate(factors) if f != ABSENT]
        key = tuple(int(first[f]) for first, f in zip(same, factors, strict=True))
        is_zero = any(key[c] == ABSENT and design.clocks[c].values[f, 0] == 0 for c, f in used)
        if is_zero or (used and set(key) == {ABSENT} and design.is_intercept.any()):
            raise DataError(
                f"{name} is constant: it is {'0' if is_zero else 'the same'} in every row that is "
                "used. Leave it out of the formula"
                + (", or merge levels so that every combination has rows." if ":" in name else ".")
            )
        if key in seen:
            raise DataError(
                f"{seen[key]} and {name} are the same column in the rows that are used, so their "
                "effects cannot be told apart. Leave one out of the formula."
            )
        seen[key] = name
        on_response_clock = [c for c, _ in used] == [0]
        if on_response_clock and _equal(design.clocks[0].values[factors[0]], design.response):
            raise DataError(
                f"{name} is the same column as the response {response}. Leave it out of the terms."
            )
