"""The formula of a weight model: baseline columns, and ``previous(column)`` on any clock."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcasync.core.timeline import Timeline, position
from vcasync.data.container import from_tables
from vcasync.data.tables import Table, Tables
from vcasync.errors import DataError, FormulaError
from vcasync.formula import build_design, sides, variable_names
from vcasync.formula.context import STOCK
from vcasync.formula.parser import parse
from vcasync.formula.sources import by_subject, describe, suggestion
from vcasync.support.arrays import BoolArray, FloatArray
from vcasync.visits.cox import Intervals

_PREVIOUS = re.compile(
    r"(?<![\w.])previous\(\s*(?:`(?P<quoted>[^`]+)`|(?P<name>[^\W\d][\w.]*))\s*"
    r"(?:,\s*(?:initial\s*=\s*)?(?P<initial>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*)?\)"
)
# Columns of the table of intervals. The first stands in for the response that a formula needs.
_ROW = "interval number"
_STOP = "interval stop"


class Previous(NamedTuple):
    """The arguments of one ``previous()``."""

    column: str
    initial: float | None  # its value before the first measurement


@dataclass(frozen=True)
class HistoryFormula:
    """A weight model's formula, rewritten as an ordinary one.

    It gains a stand-in response, and each ``previous()`` becomes the name of a column.
    """

    formula: str
    previous: Mapping[str, Previous]  # by that name

    @classmethod
    def parse(cls, written: object) -> "HistoryFormula":
        # The right-hand side may follow a tilde of its own, as in R.
        text = written.strip().removeprefix("~") if isinstance(written, str) else None
        if text is None or len(sides(text)) > 1:
            raise FormulaError(
                "A weight model's formula is text with a right-hand side alone, such as "
                f"'previous(y) + age', not {written!r}."
            )
        previous = {}

        def name(match: re.Match[str]) -> str:
            column = match["quoted"] or match["name"]
            initial = match["initial"]
            label = f"previous({column})" if initial is None else f"previous({column}, {initial})"
            previous[label] = Previous(column, None if initial is None else float(initial))
            return f"`{label}`"

        terms = _PREVIOUS.sub(name, text)
        outside_names = re.sub("`[^`]*`", "", terms)
        found = re.search(r"(?<![\w.])(previous|tv|async)\(", outside_names)
        if found:
            advice = {
                "previous": "previous() takes a column's name, and perhaps a number to use before "
                "its first value. Put any transform outside, as in np.log(previous(y)).",
                "tv": "Its coefficients are constant, so leave out tv().",
                "async": "previous(z) reads any clock, so leave out async().",
            }
            raise FormulaError(f"Cannot read the weight model {written!r}. {advice[found[1]]}")
        return cls(f"`{_ROW}` ~ {terms}", previous)

    def other_names(self, context: Mapping[str, Any]) -> list[str]:
        """The names outside previous() that could be columns. A subject's mean is refused."""
        for factor in parse(self.formula, context).factors:
            if factor.lag.is_summary:
                raise FormulaError(
                    f"{factor.label} uses a subject's later visits, and a weight model may know "
                    "only the past. Leave it out, and use previous()."
                )
        return sorted(variable_names(self.formula, context) - {_ROW, *self.previous})

    def columns(self, context: Mapping[str, Any]) -> list[str]:
        """Every name that could be a column."""
        return [*self.other_names(context), *(one.column for one in self.previous.values())]


def _no_column(tables: Tables, name: str) -> FormulaError:
    names = [column for table in tables.every for column in table.measured]
    return FormulaError(f"No table has a column {name!r}. {suggestion(name, names)}")


def baseline_column(tables: Tables, name: str, advice: str) -> "pd.Series[Any]":
    """The baseline column `name`, with a row for each subject.

    `advice` ends the error for a column that is on a clock instead.
    """
    if tables.baseline is not None and name in tables.baseline.measured:
        return by_subject(tables.baseline, name, tables)
    if name == tables.sync.id_column:
        raise FormulaError(f"{name!r} is the subject id, which cannot be in a weight model.")
    for table in tables.timed:
        if name in table.frame.columns:
            raise FormulaError(f"{name!r} is in {describe(table)}, not at baseline. {advice}")
    raise _no_column(tables, name)


def _measurements(tables: Tables, name: str) -> tuple[Timeline, "pd.Series[Any]"]:
    """When a column was measured, and its values. Numbers tied in time are averaged."""
    holders = [table for table in tables.timed if name in table.measured]
    if name == tables.sync.time_column:
        holders = [tables.sync]
    if len(holders) > 1:
        raise FormulaError(
            f"{name!r} is in {' and '.join(map(describe, holders))}, so previous({name}) could "
            "mean either. Rename the column in one of them."
        )
    if not holders:
        if tables.baseline is not None and name in tables.baseline.measured:
            raise FormulaError(f"{name!r} is a baseline column. Write it without previous().")
        raise _no_column(tables, name)
    table = holders[0]
    values = table.frame[name].dropna()
    subject = table.subject[values.index]
    time = table.time[values.index]
    if values.dtype.kind not in "if":
        # Of levels that are tied in time, the last by name counts, whatever the rows' order.
        order = np.lexsort((values.to_numpy(str), time, subject))
        return Timeline(subject, time), values.take(order)
    first = np.flatnonzero((np.diff(subject, prepend=-1) > 0) | (np.diff(time, prepend=0) > 0))
    means = np.add.reduceat(values.to_numpy(float), first) / np.diff(first, append=len(time))
    return Timeline(subject[first], time[first]), pd.Series(means)


def _filled(columns: FloatArray, blank: BoolArray) -> FloatArray:
    """Centre the columns and set them to zero where `blank`. Both are (column, interval).

    That fills each gap with the column's mean, so that a shift of the column changes nothing.
    Indicators that cover every measured value would then be collinear, and are left uncentred:
    the unmeasured stretch is their reference.
    """
    zeroed = np.where(blank, 0, columns)
    n_measured = (~blank).sum(axis=1, keepdims=True)
    means = zeroed.sum(axis=1, keepdims=True) / n_measured.clip(min=1)
    centred = np.where(blank, 0, columns - means)
    unit = centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(min=1e-300)
    has_full_rank = np.linalg.eigvalsh(unit @ unit.T)[0] > 1e-10
    return centred if has_full_rank else zeroed


class History:
    """The columns that a weight model reads, in one cohort."""

    def __init__(self, parsed: HistoryFormula, tables: Tables, context: Mapping[str, Any]) -> None:
        self._parsed = parsed
        self._tables = tables
        self._context = context
        present = {column for table in tables.every for column in table.frame.columns}
        advice = "Write previous({}) for its last earlier value, or move it to the baseline table."
        # A column hides a value of the user's that has its name.
        visible = {name: value for name, value in context.items() if name not in present}
        self.baseline = {
            name: baseline_column(tables, name, advice.format(name))
            for name in parsed.other_names(visible)
            if name in present or name not in STOCK
        }
        self._measured = {
            label: _measurements(tables, one.column) for label, one in parsed.previous.items()
        }

    @property
    def changes(self) -> list[Timeline]:
        """The times at which the history changes."""
        return [timeline for timeline, _ in self._measured.values()]

    def design(self, intervals: Intervals) -> tuple[FloatArray, list[str], list[str]]:
        """The Cox model's columns, as they were known at the start of each interval.

        Before a variable's first measurement the terms that use it are a constant, and a
        missing-value indicator gives that stretch a rate of its own.

        Returns
        -------
        columns
            (column, interval) The formula's columns, and then the indicators.
        names
            The names of the formula's columns.
        waited_for
            The variable of each indicator.
        """
        columns, unmeasured = self._carried_forward(intervals)
        cohort = replace(
            self._tables, sync=self._table(intervals, columns), clocks={}, baseline=None
        )
        frame = build_design(
            self._parsed.formula,
            from_tables(cohort),
            weights=None,
            offset=None,
            missing="raise",
            context=self._context,
            every_clock=False,
        )
        design = frame.design
        if design.is_intercept.all():
            raise FormulaError("The formula has no term. Name one, such as previous(y).")
        if any("roughness" in term for term in frame.terms):
            raise FormulaError(
                "A weight model has no penalty, so it cannot fit s(). Write an unpenalized spline, "
                "such as cr(previous(y), df=3, constraints='center')."
            )
        design = design.select(~design.is_intercept)
        matrix = design.columns()[:, np.argsort(frame.response_rows)]
        blank = np.zeros(matrix.shape, bool)
        for label, rows in unmeasured.items():
            for term in frame.terms:
                if label in term["label"]:
                    blank[[design.names.index(name) for name in term["columns"]]] |= rows
        matrix = _filled(matrix, blank)
        names = [re.sub(r"`(previous\([^`]*)`", r"\1", name) for name in design.names]
        waited_for = [self._parsed.previous[label].column for label in unmeasured]
        return np.vstack([matrix, *unmeasured.values()]), names, waited_for

    def _carried_forward(
        self, intervals: Intervals
    ) -> tuple[dict[str, "pd.Series[Any]"], dict[str, BoolArray]]:
        """Each variable's last value at the intervals' starts, and where some have none yet."""
        subject = intervals.subject
        columns = {name: values.take(subject) for name, values in self.baseline.items()}
        unmeasured = {}
        for label, (timeline, values) in self._measured.items():
            column, initial = self._parsed.previous[label]
            last = position(timeline, subject, intervals.start, after=True) - 1
            known = last >= np.searchsorted(timeline.subject, subject)
            if not known.any():
                raise DataError(
                    f"{column!r} is never measured before the end of a subject's follow-up, so "
                    f"{label} has no value. Leave it out of the formula."
                )
            # Any real value holds the place of an unknown one, so that transforms stay finite.
            columns[label] = values.take(np.where(known, last, last[known][0]))
            if initial is not None:
                if values.dtype.kind not in "ifb":
                    raise FormulaError(f"{column!r} is not numeric. Write previous({column}).")
                columns[label] = columns[label].astype(float).where(known, initial)
            elif not known.all():
                unmeasured[label] = ~known
        return columns, unmeasured

    def _table(self, intervals: Intervals, columns: Mapping[str, "pd.Series[Any]"]) -> Table:
        """The intervals as a table of visits, on which an ordinary formula can be evaluated."""
        rows = np.arange(len(intervals.stop))
        id_column = self._tables.sync.id_column
        frame = pd.DataFrame({name: one.reset_index(drop=True) for name, one in columns.items()})
        frame[_ROW] = rows
        frame[_STOP] = intervals.stop
        frame[id_column] = self._tables.ids.take(intervals.subject)
        return Table(
            name="intervals at risk",
            frame=frame,
            subject=intervals.subject,
            time=intervals.stop,
            source_row=rows,
            id_column=id_column,
            time_column=_STOP,
            n_given=len(rows),
            dropped={},
            given_index=pd.RangeIndex(len(rows)),
        )
