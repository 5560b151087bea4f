"""What calibration models: each table's distinct factors, whatever their lags."""

from dataclasses import replace

import numpy as np

from vcasync.core.copies import copies
from vcasync.core.design import ABSENT, Clock, Design
from vcasync.core.lag import NO_LAG
from vcasync.errors import EstimationError

Place = tuple[int, int]  # a clock, and one of its factors


def _used_factors(design: Design, clock: int) -> list[int]:
    """The factors of one clock that some column has."""
    return sorted(set(design.factors[clock].tolist()) - {ABSENT})


def _only(clock: Clock, factors: list[int]) -> Clock:
    if len(factors) == len(clock.labels):
        return clock
    labels = tuple(clock.labels[j] for j in factors)
    return replace(clock, values=clock.values[factors], labels=labels)


def _equal_factor(table: Clock, factor: Clock) -> int | None:
    """Which of a table's factors is the one factor of another lag, if any is."""
    for j, values in enumerate(table.values):
        if np.array_equal(values, factor.values[0]):
            return j
    for j, _ in copies(table, factor):
        raise EstimationError(
            f"{table.labels[j]!r} and {factor.labels[0]!r} differ only in their unit or origin, "
            "and calibration takes all the lags of a column from one model. Write it alike at "
            "each lag."
        )
    return None


def measured(design: Design) -> tuple[tuple[Clock, ...], dict[Place, list[Place]]]:
    """A clock for each table, and where the design has each factor of the asynchronous ones.

    The first clock keeps only what may predict the others. A column that is also lagged would
    predict its own measurements exactly, and leave nothing to learn its covariance from.
    """
    home, *others = (
        _only(clock, _used_factors(design, c)) for c, clock in enumerate(design.clocks)
    )
    tables: dict[str, Clock] = {}
    places: dict[Place, list[Place]] = {}
    for c, clock in enumerate(others, start=1):
        table = tables.setdefault(clock.name, clock)
        t, before = 1 + list(tables).index(clock.name), table
        for i, index in enumerate(_used_factors(design, c)):
            j = i if before is clock else _equal_factor(before, _only(clock, [i]))
            if j is None:
                j, labels = len(table.labels), (*table.labels, clock.labels[i])
                values = np.vstack([table.values, clock.values[i]])
                table = tables[clock.name] = replace(table, values=values, labels=labels)
            places.setdefault((t, j), []).append((c, index))
    lagged = {j for clock in others if clock.lag != NO_LAG for j, _ in copies(home, clock)}
    home = _only(home, [j for j in range(len(home.labels)) if j not in lagged])
    return (home, *tables.values()), places
