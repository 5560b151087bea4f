"""Columns that no fit could tell apart."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vcasync.core.copies import copies
from vcasync.core.design import ABSENT, Design
from vcasync.core.lag import NO_LAG
from vcasync.errors import DataError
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


def check_copies_across_clocks(design: Design, response: str) -> tuple[str, list[str]]:
    """Why a column that repeats another must be refused, if one does, and warnings of the response.

    Pairs of nearby visits tell a column from its copy, so a fit would split the effect.
    """
    if len(design.clocks) == 1:
        return "", []
    own, *others = design.shifted().clocks
    clocks = [replace(own, values=np.vstack([own.values, design.response])), *others]
    original: dict[tuple[int, int], tuple[int, int]] = {}  # by (clock, factor)
    for c, d in itertools.combinations(range(len(clocks)), 2):
        if clocks[c].lag.is_window or clocks[d].lag.is_window:
            continue
        for i, j in copies(clocks[c], clocks[d]):
            original.setdefault((d, j), original.get((c, i), (c, i)))
    seen: dict[tuple[tuple[int, int], ...], str] = {}
    refusal = ""
    for name, factors in zip(design.names, design.factors.T.tolist(), strict=True):
        used = [(c, f) for c, f in enumerate(factors) if f != ABSENT]
        key = tuple(sorted(original.get(factor, factor) for factor in used))
        if key in seen:
            refusal = (
                f"{seen[key]} and {name} are the same column on two clocks: at the visits that "
                "their tables share, they differ at most in their unit. Leave one out of the "
                "formula. If one stands for earlier values, give it a lag: async(z, lag=1)."
            )
            # A method that reads only earlier values can set a column's past beside the column.
            pair = design.is_asynchronous[[design.names.index(n) for n in (seen[key], name)]]
            if pair.all():
                raise DataError(refusal)
        seen[key] = name
    warnings = list(_lagged_responses(design, response))
    if (copy := seen.get(((0, len(own.values)),))) is not None:
        warnings.append(
            f"{copy} repeats the response {response} on another clock, so the response explains "
            "itself. Leave it out, unless the method is 'half-kernel', which takes only "
            "earlier values."
        )
    return refusal, warnings


def _lagged_responses(design: Design, response: str) -> Iterator[str]:
    own = replace(design.clocks[0], values=design.response[None])
    for clock in design.clocks:
        for _, j in copies(own, clock) if clock.lag != NO_LAG else ():
            yield (
                f"{clock.lag.name(clock.labels[j])} is the response {response} at other times. "
                "A calibrated value draws on the very response that it is to explain, and so may "
                "a wide kernel. Use a positive lag with 'half-kernel' or 'weighted-last-value', "
                "which take only earlier values."
            )
