"""The rows and subjects that a model uses, and a count of those that it leaves out.

This is complete-case analysis, table by table: a row is used if it has a value in every column
that the model reads from its table.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.timeline import Timeline
from vcasync.data.tables import Table, Tables
from vcasync.errors import DataError
from vcasync.formula.ordering import Visits, order_rows, order_subjects
from vcasync.formula.sources import describe
from vcasync.formula.values import Column, numbers, plain_values
from vcasync.support.arrays import BoolArray, FloatArray, IntArray, ranges
from vcasync.support.wording import counted, tally


@dataclass(frozen=True)
class Rows:
    """Some rows of a table, with the columns that the model uses."""

    table: Table
    index: IntArray  # (row,) positions in the table
    subject: IntArray  # (row,)
    time: FloatArray  # (row,); empty for the baseline table
    columns: dict[str, Column]

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.subject, self.time)

    def locate(self, row: int | np.integer[Any]) -> str:
        """Where to find one of these rows, for a sentence."""
        return locate_row(self.table, self.index[row])

    def require_finite(self, values: Column, name: str) -> None:
        """Refuse an infinite value in a column of these rows."""
        if values.dtype.kind == "f" and np.isinf(values).any():
            raise DataError(
                f"{name!r} is infinite in {self.locate(np.isinf(values).argmax())}. "
                "Correct the value, or set it to missing."
            )


def locate_row(table: Table, row: int | np.integer[Any]) -> str:
    """Where to find a row, for a sentence."""
    place = f"subject {table.frame[table.id_column].iloc[int(row)]}"
    if table.time_column is not None:
        place += f", time {table.time[row]:g}"
    return f"row {table.labels(np.array([row]))[0]} of {describe(table)} ({place})"


@dataclass(frozen=True)
class Selection:
    """The used rows of every used table, with subjects numbered alike in all of them."""

    rows: dict[str, Rows]  # by table; the baseline table has exactly one row for each subject
    n_subjects: int
    n_incomplete: int
    usage: dict[str, Any]


class _CompleteCases:
    """A table's rows that have a value in every column of `names`.

    `n_ids` counts the subjects of all tables, and `missing` is "drop" or "raise".
    """

    def __init__(self, table: Table, names: Sequence[str], n_ids: int, missing: str) -> None:
        self.table = table
        self.columns = {name: plain_values(table.frame[name]) for name in names}
        self.dropped = dict(table.dropped)
        self.gaps: dict[str, IntArray] = {}  # column -> the rows that are first missed in it
        complete = np.ones(len(table.subject), dtype=bool)
        for name, values in self.columns.items():
            gaps = np.flatnonzero(pd.isna(values) & complete)
            if len(gaps):
                if missing == "raise":
                    raise DataError(
                        f"{name!r} is missing in {counted(len(gaps), 'row')}, such as "
                        f"{locate_row(table, gaps[0])}. Fill the gaps, or pass missing='drop'."
                    )
                self.gaps[name] = gaps
                self.dropped[f"missing {name}"] = len(gaps)
                complete[gaps] = False
        self.complete = complete
        self.subject = table.subject[complete] if self.gaps else table.subject
        self.count = np.bincount(self.subject, minlength=n_ids)

    def visits(self) -> Visits:
        """The complete rows by subject, with ties in time put in order of their values."""
        time = self.table.time
        rows = np.flatnonzero(self.complete) if self.gaps else None
        keys: list[Column] = list(self.columns.values())
        if self.table.time_column is not None:
            rows = order_rows(rows, self.subject, time if rows is None else time[rows], keys)
            keys.insert(0, time)
        return Visits(rows, np.cumsum(self.count) - self.count, self.count, keys)

    def take(self, visits: Visits, subjects: IntArray) -> Rows:
        """The complete rows of `subjects`, who are numbered from 0 in the order given."""
        count = self.count[subjects]
        index = visits.locate(ranges(visits.start[subjects], count))
        columns = {name: values.take(index) for name, values in self.columns.items()}
        time = self.table.time if self.table.time_column is None else self.table.time.take(index)
        return Rows(self.table, index, np.repeat(np.arange(len(subjects)), count), time, columns)

    def usage(self, used: int) -> dict[str, Any]:
        """The numbers of rows given, used and dropped for each reason, as JSON."""
        dropped = self.dropped | {"subject left out": len(self.subject) - used}
        dropped = {reason: int(count) for reason, count in dropped.items() if count}
        return {"given": int(self.table.n_given), "used": used, "dropped": dropped}


class _Cohort:
    """The subjects still in, and why the others are out."""

    def __init__(self, n_ids: int) -> None:
        self.kept = np.ones(n_ids, dtype=bool)
        self.dropped: dict[str, int] = {}

    def drop(self, subjects: BoolArray | IntArray, reason: str) -> None:
        """Leave out `subjects`. Each is counted under the first reason that applies."""
        count = int(np.count_nonzero(self.kept[subjects]))
        if count:
            self.dropped[reason] = count
            self.kept[subjects] = False


def select_rows(
    tables: Tables,
    needs: Sequence[tuple[Table, Sequence[str]]],
    *,
    weights: str | None,
    missing: str,
    every_clock: bool,
) -> Selection:
    """Choose the rows and subjects of a model, and put them in order.

    Parameters
    ----------
    tables
        All the tables.
    needs
        The used tables, each with the columns to read from it. The response's table comes first,
        and the response first among its columns.
    weights, missing, every_clock
        As in `build_design`.
    """
    n_ids = len(tables.ids)
    complete = [_CompleteCases(table, names, n_ids, missing) for table, names in needs]
    for cases in complete:
        if not len(cases.subject):
            raise DataError(
                f"No row of {describe(cases.table)} has a value in every column that the "
                f"model uses ({tally(cases.dropped) or 'it is empty'}). Check those "
                "columns, or leave them out of the formula. One that is measured at other visits "
                "than the rest needs a clock of its own, and async()."
            )
    cohort = _Cohort(n_ids)
    cohort.drop(complete[0].count == 0, "no usable response row")
    for cases in complete:
        if cases.table is tables.baseline:
            _require_baseline(cases, cohort, tables, weights, missing)
    if not cohort.kept.any():
        raise DataError(
            f"No subject is left to fit ({tally(cohort.dropped)}). Check that the tables share "
            "their ids, and that the baseline columns have values."
        )
    clocks = [c for c in complete[1:] if c.table is not tables.baseline]
    n_incomplete = _require_clocks(clocks, cohort, every_clock)

    visits = [cases.visits() for cases in complete]
    subjects = order_subjects(np.flatnonzero(cohort.kept), visits)
    rows = {c.table.name: c.take(v, subjects) for c, v in zip(complete, visits, strict=True)}
    usage = {
        "subjects": {"given": n_ids, "used": len(subjects), "dropped": cohort.dropped},
        "tables": {c.table.name: c.usage(len(rows[c.table.name].index)) for c in complete},
    }
    return Selection(rows, len(subjects), n_incomplete, usage)


def _require_baseline(
    baseline: _CompleteCases, cohort: _Cohort, tables: Tables, weights: str | None, missing: str
) -> None:
    """Drop from `cohort` those with no baseline row, a missing value in it, or a zero weight."""
    table = baseline.table
    absent = cohort.kept.copy()
    absent[table.subject] = False
    if missing == "raise" and absent.any():
        raise DataError(
            f"The baseline table has no row for {counted(int(absent.sum()), 'subject')}, such as "
            f"{tables.ids[int(absent.argmax())]}, so {next(iter(baseline.columns))!r} is missing. "
            "Add the rows, or pass missing='drop'."
        )
    cohort.drop(absent, "not in the baseline table")
    for name, gaps in baseline.gaps.items():
        cohort.drop(table.subject[gaps], f"missing {name} at baseline")
    if weights is not None:
        rows = np.flatnonzero(baseline.complete)
        values = numbers(baseline.columns[weights][rows], weights, "The weights")
        bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
        if len(bad):
            raise DataError(
                f"Weights must be finite and not negative, but {weights!r} is "
                f"{values[bad[0]]:g} in {locate_row(table, rows[bad[0]])}. Correct it."
            )
        cohort.drop(baseline.subject[values == 0], "zero weight")


def _require_clocks(clocks: Sequence[_CompleteCases], cohort: _Cohort, every_clock: bool) -> int:
    """Count the subjects who are missing from some clock, and drop them if `every_clock`."""
    complete = cohort.kept.copy()
    for clock in clocks:
        complete &= clock.count > 0
    n_kept = int(cohort.kept.sum())
    seen = [int(np.count_nonzero(clock.count[cohort.kept])) for clock in clocks]
    if not complete.any():
        counts = ", ".join(
            f"{n:,} in {describe(c.table)}" for c, n in zip(clocks, seen, strict=True)
        )
        advice = (
            "Fit the asynchronous tables in separate models, or leave out the sparsest."
            if all(seen)
            else "Check that the tables share their ids, and that the used columns have values."
        )
        raise DataError(
            f"No subject has usable rows on every clock: of {counted(n_kept, 'subject')} with a "
            f"response, there are {counts}. {advice}"
        )
    if every_clock:
        for clock in clocks:
            cohort.drop(clock.count == 0, f"no usable row in {describe(clock.table)}")
    return n_kept - int(complete.sum())
