"""Which clocks a fitted design has, and which factors on each, as JSON and back.

A covariate's model names its readings by their place on a clock. It can be applied to new subjects
only if their design has everything in the same place, which this part of the encoding records.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vcasync.core.design import ABSENT, Design
from vcasync.core.lag import NO_LAG, Lag
from vcasync.formula.encoding import Encoding, damaged
from vcasync.formula.rows import Rows
from vcasync.support.arrays import IntArray


@dataclass(frozen=True)
class ClockFactor:
    """One factor of a clock, which is a product of some columns of the formula's factors."""

    label: str
    parts: list[tuple[int, int]]  # each is a factor of the encoding, and one of its columns
    arguments: list[tuple[str, bool]]  # the label of each `Argument`, and whether it is a number


@dataclass(frozen=True)
class StoredClock:
    """A `Clock` without its rows."""

    table: str
    lag: Lag
    factors: list[ClockFactor]


@dataclass(frozen=True)
class ClockLayout:
    """A design without its rows."""

    clocks: list[StoredClock]
    factors: IntArray  # (clock, column), as in `Design`
    needed: list[str]  # the columns in which a row of the response's table needed a value


def write_layout(design: Design, members: Sequence[set[int]], visits: Rows) -> dict[str, Any]:
    """``encoding["layout"]``.

    Parameters
    ----------
    design
        The design that is fitted.
    members
        For each of its clocks, the positions in the encoding of the factors that are on it.
    visits
        The response's used rows.
    """
    clocks = []
    for clock, own in zip(design.clocks, members, strict=True):
        arguments = [[[one.label, one.is_number] for one in of] for of in clock.arguments]
        clocks.append(
            {
                "table": clock.name,
                "lag": clock.lag.to_json(),
                "members": sorted(own),
                "labels": list(clock.labels),
                "arguments": arguments,
            }
        )
    return {"clocks": clocks, "needed": list(visits.columns)}


def read_layout(encoding: Mapping[str, Any], stored: Encoding) -> ClockLayout:
    """The inverse of `write_layout`, for JSON that anyone may have written.

    `stored` is the rest of `encoding`, as `read_encoding` gives it.
    """
    try:
        entries = encoding["layout"]["clocks"]
        members = sorted(i for entry in entries for i in entry["members"])
        if members != list(range(len(stored.factors))) or len(entries) > len(members) + 1:
            raise ValueError("each factor is on one clock")
        clocks, factors = zip(*(_read_clock(entry, stored) for entry in entries), strict=True)
        needed = [str(name) for name in encoding["layout"]["needed"]]
    except (ArithmeticError, LookupError, TypeError, ValueError):
        raise damaged() from None
    home, *others = clocks
    if home.lag != NO_LAG or not all(clock.factors for clock in others):
        raise damaged()
    return ClockLayout(list(clocks), np.array(factors, np.intp), needed)


def _read_clock(entry: Mapping[str, Any], stored: Encoding) -> tuple[StoredClock, list[int]]:
    """One clock, and for each design column the factor that it takes from it, or `ABSENT`."""
    members = set(entry["members"])
    positions: dict[frozenset[tuple[int, int]], int] = {}
    products: list[list[tuple[int, int]]] = []
    taken = []
    for column in stored.columns:
        parts = [(i, k) for i, k in column if i in members]
        key = frozenset(parts)
        if parts and key not in positions:
            positions[key] = len(products)
            products.append(parts)
        taken.append(positions[key] if parts else ABSENT)

    factors = []
    for parts, label, arguments in zip(products, entry["labels"], entry["arguments"], strict=True):
        labelled = [(str(name), bool(is_number)) for name, is_number in arguments]
        factors.append(ClockFactor(str(label), parts, labelled))
    return StoredClock(str(entry["table"]), Lag.from_json(entry["lag"]), factors), taken
