"""Columns that no fit could tell apart, and the errors that name them.

A constant or repeated column is found when the model is made, and is a `DataError`. Any other
linear dependence is found by a fit, and is an `EstimationError`. `orthonormal_columns` finds one
that holds in all rows. A solver can meet others, such as one that holds at each time, and hands
them to `refuse_collinear`.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import numpy as np

from vcasync.core.design import ABSENT, Clock, Design
from vcasync.errors import DataError, EstimationError
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.wording import quoted

COLLINEAR = 1e-7  # a column's residual on the others, as a share of its standard deviation
_ROUNDING = 1e-13  # the same, as a share of its root mean square
_INVOLVED = 1e-4  # a column's part in a dependence, as a share of the largest part
_GLANCE = 64  # rows that are compared first, since they settle most comparisons

# Where a dependence holds, in the words of its error.
IN_ALL_ROWS = "in the rows that the fit uses"
AT_EACH_TIME = "at any given time"
BUT_FOR_ONE_SUBJECT = "in all subjects but one, which leaves no way to tell its error"


def involved(names: Sequence[str], share: FloatArray) -> list[str]:
    """The columns whose `share` in a linear dependence is more than rounding error."""
    at_fault = np.flatnonzero(share >= _INVOLVED * share.max()).tolist()
    return list(dict.fromkeys(names[j] for j in at_fault))


def refuse_collinear(names: Sequence[str], share: FloatArray, where: str) -> NoReturn:
    """Raise the error for a combination of columns that is zero.

    Parameters
    ----------
    names
        The columns' names.
    share
        (column,) The size of each column's part in the combination, free of its unit.
    where
        Where the combination is zero, such as `IN_ALL_ROWS`.
    """
    at_fault = involved(names, share)
    if len(at_fault) == 1:
        raise EstimationError(
            f"The column {at_fault[0]!r} carries no information {where}. Remove it from the "
            "formula."
        )
    raise EstimationError(
        f"The columns {quoted(at_fault)} are collinear {where}: one is a combination of the "
        "others, so their coefficients cannot be told apart. Remove one from the formula."
    )


def _root_mean_square(vector: FloatArray) -> float:
    return float(np.sqrt(vector @ vector / len(vector)))


@dataclass
class GramSchmidt:
    """Orthonormal vectors on one clock, each with the mixture of design columns that it equals.

    This is the modified Gram-Schmidt process, with a second sweep after heavy cancellation.
    Each vector has a mean square of 1.
    """

    vectors: list[FloatArray] = field(default_factory=list)  # (vector, row)
    mixtures: list[FloatArray] = field(default_factory=list)  # (vector, column)
    has_ones: bool = False  # whether the first vector is the constant

    def add(self, vector: FloatArray, mixture: FloatArray) -> tuple[FloatArray | None, FloatArray]:
        """Orthonormalize a (row,) `vector` that equals this (column,) `mixture`, and keep it.

        Returns the new vector and its mixture. If the earlier vectors already span it, returns
        None and a mixture that is zero.
        """
        size = _root_mean_square(vector)
        spread = size
        residual = size
        for sweep in range(2):
            before = residual
            for i, other in enumerate(self.vectors):
                overlap = vector @ other / len(vector)
                vector = vector - overlap * other
                mixture = mixture - overlap * self.mixtures[i]
                if sweep == 0 and i == 0 and self.has_ones:
                    spread = _root_mean_square(vector)  # It has just been centred.
            residual = _root_mean_square(vector)
            if residual > 1e-3 * before:
                break
        if residual <= max(COLLINEAR * spread, _ROUNDING * size):
            return None, mixture
        self.vectors.append(vector / residual)
        self.mixtures.append(mixture / residual)
        return self.vectors[-1], self.mixtures[-1]


class OrthonormalColumn(NamedTuple):
    """A design column, after its factor on the last of its clocks was orthonormalized."""

    position: int  # in the design
    clock: int
    partners: tuple[int, ...]  # (clock,) its factors on the other clocks, and ABSENT on this one
    raw: FloatArray  # (row of the clock,) the factor as it was
    size: float  # the root mean square of `raw`
    vector: FloatArray  # (row of the clock,) the factor as it is now
    mixture: FloatArray  # (column,) the combination of design columns that the column now is


def simplest_first(design: Design) -> Design:
    """The design with curves before constants, and main effects before interactions in each."""
    n_factors = (design.factors != ABSENT).sum(axis=0)
    return design.select(np.lexsort((n_factors, ~design.varying)))


def last_clocks(design: Design) -> IntArray:
    """The last clock on which each column has a factor, and 0 for the intercept: (column,)."""
    clock_numbers = np.arange(len(design.clocks))[:, None]
    return np.asarray(((design.factors != ABSENT) * clock_numbers).max(axis=0))


def orthonormal_columns(design: Design) -> list[OrthonormalColumn]:
    """Orthonormalize the columns in their order, and refuse one that the earlier ones span.

    Columns on different clocks have no rows in common. So a column is compared only with those
    that have the same factors on every clock but its last. An intercept that comes first needs
    no work, and is left out of the result. Put the design in order with `simplest_first`.
    """
    n_columns = len(design.names)
    unit = np.eye(n_columns)
    sizes = np.ones(n_columns)
    earlier: dict[tuple[int, ...], int] = {}  # columns, by their factors
    spans: dict[tuple[int, tuple[int, ...]], GramSchmidt] = defaultdict(GramSchmidt)
    columns = []
    for j, clock in enumerate(last_clocks(design).tolist()):
        factors = design.factors[:, j].tolist()
        partners = tuple(ABSENT if c == clock else factor for c, factor in enumerate(factors))
        span = spans[clock, partners]
        is_intercept = factors[clock] == ABSENT
        n_rows = len(design.clocks[clock].time)
        if is_intercept and not span.vectors:
            earlier[partners] = j
            continue
        # The column that is the partners alone is the constant on this clock.
        if partners in earlier and not span.has_ones:
            span.add(np.ones(n_rows), unit[earlier[partners]])
            span.has_ones = True
        raw = np.ones(n_rows) if is_intercept else design.clocks[clock].values[factors[clock]]
        sizes[j] = _root_mean_square(raw) or 1.0
        vector, mixture = span.add(raw, unit[j])
        if vector is None:
            refuse_collinear(design.names, np.abs(mixture) * sizes, IN_ALL_ROWS)
        span.has_ones |= is_intercept
        earlier[tuple(factors)] = j
        columns.append(OrthonormalColumn(j, clock, partners, raw, sizes[j], vector, mixture))
    return columns


def refuse_collinear_columns(design: Design) -> None:
    """Refuse a design in which one column, as it was measured, is a combination of others."""
    orthonormal_columns(simplest_first(design))


def _is_constant(values: FloatArray) -> bool:
    return bool((values[:_GLANCE] == values[0]).all() and (values == values[0]).all())


def _equal(a: FloatArray, b: FloatArray) -> bool:
    return bool(a[0] == b[0] and (a[:_GLANCE] == b[:_GLANCE]).all() and (a == b).all())


def _first_equals(clock: Clock) -> dict[int, int]:
    """For each of a clock's factors, the first that equals it. A constant one counts as ABSENT."""
    first = {j: j for j in range(len(clock.values))}
    for i, j in itertools.combinations(range(len(clock.values)), 2):
        if first[j] == j and _equal(clock.values[i], clock.values[j]):
            first[j] = i
    constant = {j: ABSENT for j, values in enumerate(clock.values) if _is_constant(values)}
    return {**first, **constant, ABSENT: ABSENT}


def refuse_degenerate_columns(design: Design, response: str) -> None:
    """Refuse a constant column, two equal columns, and a column that is the response."""
    if _is_constant(design.response):
        raise DataError(
            f"The response {response} is constant: it is {design.response[0]:g} in every row that "
            "is used, so there is nothing to explain. Check the column."
        )
    first_equals = [_first_equals(clock) for clock in design.clocks]
    seen: dict[tuple[int, ...], str] = {}
    for name, factors in zip(design.names, design.factors.T.tolist(), strict=True):
        used = [(c, factor) for c, factor in enumerate(factors) if factor != ABSENT]
        # Two columns are equal if their factors are, on every clock.
        key = tuple(first_equals[c][factor] for c, factor in enumerate(factors))
        is_zero = any(key[c] == ABSENT and design.clocks[c].values[f, 0] == 0 for c, f in used)
        repeats_intercept = bool(used) and set(key) == {ABSENT} and design.is_intercept.any()
        if is_zero or repeats_intercept:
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
