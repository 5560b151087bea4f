"""An order for rows and subjects that depends on their data alone.

Folds and bootstrap multipliers are dealt out by subject number, and sums are taken in row
order, so neither may depend on ids or on how a table was sorted. Values are only ever compared,
which leaves the order the same after a shift or a change of units. Whatever stays tied is the
same in every value that the model uses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vcasync.formula.values import Column
from vcasync.support.arrays import BoolArray, IntArray


@dataclass(frozen=True)
class Visits:
    """Each subject's rows in one table: ``rows[start:start + count]``, in order."""

    rows: IntArray | None  # None for every row of the table, as it stands
    start: IntArray  # (subject,)
    count: IntArray  # (subject,)
    keys: Sequence[Column]  # (row of the table,) each

    def locate(self, places: IntArray) -> IntArray:
        """The positions in the table of ``rows[places]``."""
        return places if self.rows is None else self.rows[places]


def _comparable(values: Column) -> NDArray[Any]:
    """Numbers that sort as `values` do, whatever their type."""
    if isinstance(values, pd.Categorical):
        return values.codes
    if values.dtype != object:
        return values
    codes, distinct = pd.factorize(values)
    return np.argsort(np.argsort([repr(value) for value in distinct]))[codes]


class _Ranking:
    """A lexicographic sort in which each new key is read only for the items still tied.

    `order` holds the items as sorted so far, and `starts_group` marks each one that is known to
    differ from the one before it.
    """

    def __init__(self, order: IntArray, starts_group: BoolArray) -> None:
        self.order = order
        self._keep_ties(np.arange(len(order)), starts_group)

    def _keep_ties(self, places: IntArray, starts_group: BoolArray) -> None:
        """Forget the places in `order` that are settled, since their group has one item."""
        tied = ~starts_group
        tied[:-1] |= ~starts_group[1:]
        self.places = places[tied]
        self.starts_group = starts_group[tied]

    @property
    def tied(self) -> IntArray:
        return self.order[self.places]

    def refine(self, key: NDArray[Any]) -> None:
        """Sort each tied group by `key`, which has a value for each of `tied`."""
        if not ((key[1:] != key[:-1]) & ~self.starts_group[1:]).any():
            return
        by_key = np.argsort(key)
        if self.starts_group[1:].any():
            group = np.cumsum(self.starts_group)
            group = group.astype(np.min_scalar_type(group[-1]))  # small integers sort faster
            by_key = by_key[np.argsort(group[by_key], kind="stable")]
        self.order[self.places] = self.tied[by_key]
        key = key[by_key]
        self.starts_group[1:] |= key[1:] != key[:-1]
        self._keep_ties(self.places, self.starts_group)

    def refine_by_visit(self, table: Visits, visit: int) -> None:
        """Sort tied subjects by their row number `visit`, counted from 0."""
        for values in table.keys:
            tied = self.tied
            seen = table.count[tied] > visit
            found = _comparable(values[table.locate(table.start[tied[seen]] + visit)])
            key = np.zeros(len(tied), found.dtype)
            key[seen] = found
            self.refine(key)


def order_rows(
    rows: IntArray | None, subject: IntArray, time: NDArray[Any], keys: Sequence[Column]
) -> IntArray | None:
    """Put the rows of one subject at one time in order of their values.

    Parameters
    ----------
    rows
        Positions in the table, or None for all its rows. They are returned as they are if no two
        are tied.
    subject, time
        A value for each of `rows`, sorted by subject and then by time.
    keys
        The columns to sort by, each with a value for every row of the table.
    """
    tied = (time[1:] == time[:-1]) & (subject[1:] == subject[:-1])
    if not tied.any():
        return rows
    order = np.arange(len(time)) if rows is None else rows.copy()
    ranking = _Ranking(order, np.concatenate([[True], ~tied]))
    for values in keys:
        ranking.refine(_comparable(values[ranking.tied]))
    return ranking.order


def order_subjects(subjects: IntArray, tables: Sequence[Visits]) -> IntArray:
    """`subjects`, sorted by their first row in each table, and then by their later rows."""
    ranking = _Ranking(subjects.copy(), np.arange(len(subjects)) == 0)
    for table in tables:
        if table is not tables[0]:
            ranking.refine(table.count[ranking.tied] > 0)
        ranking.refine_by_visit(table, 0)
    for table in tables:
        ranking.refine(table.count[ranking.tied])
        visit = 1
        while (table.count[ranking.tied] > visit).any():
            ranking.refine_by_visit(table, visit)
            visit += 1
    return ranking.order
