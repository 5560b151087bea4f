"""``Surv()`` as the response: reading it, and finding each subject's time at risk.

``Surv(end, event)`` and ``Surv(start, end, event)`` are written as in R's survival package. Their
arguments are expressions in the columns of the baseline table.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.tables import Table, Tables
from vcasync.data.times import new_times, on_cohort_times, time_values
from vcasync.errors import DataError, FormulaError
from vcasync.formula.context import is_callers
from vcasync.formula.evaluate import evaluate
from vcasync.formula.expression import Reference
from vcasync.formula.parser import call_factors, parse
from vcasync.formula.rows import locate_row
from vcasync.formula.sources import Locator, Source
from vcasync.formula.terms import Factor, Formula
from vcasync.formula.values import is_numeric, plain_values, without_objects
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import counted, listing

_SURV = Reference("Surv", "function")
_FORMS = (
    "Write Surv(end, event), or Surv(start, end, event) for delayed entry, without keywords. Only "
    "right censoring can be fitted."
)


@dataclass(frozen=True)
class Surv:
    """The arguments of ``Surv()``."""

    start: Factor | None
    end: Factor
    event: Factor

    @classmethod
    def of(cls, formula: Formula, context: Mapping[str, Any]) -> "Surv | None":
        """The formula's ``Surv()``, or None if it has another response or the caller's own Surv."""
        expression = formula.response.expression
        call = expression.tree
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            return None
        if expression.references.get(call.func.id) != _SURV or is_callers(_SURV, context):
            return None
        if call.keywords or len(call.args) not in (2, 3):
            raise FormulaError(f"Cannot read {formula.response.written}. {_FORMS}")
        *start, end, event = call_factors(formula.response.written.strip("{} "))
        return cls(start[0] if start else None, end, event)

    def to_json(self) -> dict[str, str | None]:
        """The arguments as they were written."""
        start = None if self.start is None else self.start.written
        return {"start": start, "end": self.end.written, "event": self.event.written}


def has_surv(formula: str, context: Mapping[str, Any]) -> bool:
    """Whether a formula's response is the time to an event."""
    return Surv.of(parse(formula, context), context) is not None


@dataclass(frozen=True)
class TimeAtRisk:
    """Each subject's time at risk, (entry, end], and how it ended. Every array is (subject,)."""

    entry: FloatArray
    end: FloatArray
    event: FloatArray  # 1 or 0
    # Why each subject cannot be used, or "" for one who can. The other arrays may be NaN there.
    unusable: np.ndarray[Any, np.dtype[np.object_]]
    outcome_columns: frozenset[str]  # the baseline columns that are known only at the end
    warnings: tuple[str, ...]


def _by_baseline_row(source: Source) -> "pd.Series[Any]":
    """An argument's value in the baseline rows that have all of its columns, by row number."""
    frame = source.table.frame[list(source.columns)].dropna()
    label = source.expression.label
    if source.expression.is_column:
        return frame.iloc[:, 0]
    if not len(frame):
        return pd.Series(dtype=float, name=label)
    columns = {name: without_objects(plain_values(frame[name])) for name in source.columns}
    result = evaluate(source.expression, columns, source.callers, {})
    if len(result.columns) != 1:
        raise FormulaError(f"In Surv(), {label} must give one column. {_FORMS}")
    (values,) = result.columns.values()
    return pd.Series(values, index=frame.index, name=label)


def _by_subject(values: "pd.Series[Any]", baseline: Table, n_subjects: int) -> "pd.Series[Any]":
    """Values by baseline row, with a row for every subject instead."""
    return values.set_axis(baseline.subject[values.index]).reindex(range(n_subjects))


def _times(source: Source, tables: Tables) -> FloatArray:
    """A start or an end for each subject, on the cohort's scale of time."""
    scale = tables.time_scale
    label = source.expression.label
    given = _by_baseline_row(source)
    if given.dtype == bool:
        raise FormulaError(f"In Surv(), {label} is true or false, and must be a time. {_FORMS}")
    n_subjects = len(tables.ids)
    if not len(given):
        return np.full(n_subjects, np.nan)
    values = _by_subject(time_values(given, "baseline"), source.table, n_subjects)
    is_date = values.dtype.kind in "MO"
    if is_date and scale.origin not in ("column", "date"):
        raise DataError(
            f"{label} holds dates, and nothing says from which date each subject's time at risk is "
            "counted. Give LongitudinalData an origin=, such as the baseline column with the date "
            f"of entry or of birth; or give {label} as numbers ({scale.label})."
        )
    if values.dtype.kind == "m" and scale.unit is None:
        raise DataError(
            f"{label} holds durations, and the tables' time is in numbers of no named unit. Give "
            "LongitudinalData a time_unit=."
        )

    frame = pd.DataFrame({"time in Surv()": values})
    shift: FloatArray | float = 0.0
    if scale.origin == "column":
        name = str(scale.origin_value)
        origin = time_values(source.table.frame[name], "baseline")
        origin = _by_subject(origin, source.table, n_subjects)
        if is_date or origin.dtype.kind == values.dtype.kind == "m":
            frame[name] = origin
        elif origin.dtype.kind == values.dtype.kind == "f":
            frame[name] = origin
            shift = origin.to_numpy(float)  # as was done to the time column
    times = new_times(frame, scale, "time in Surv()") - shift
    return on_cohort_times(tables, times, [frame[name] for name in frame])


def _events(source: Source, n_subjects: int) -> FloatArray:
    """The event for each subject: 1, 0 or NaN."""
    given = _by_baseline_row(source)
    written = source.written
    values = without_objects(plain_values(given))
    found = sorted(pd.unique(given).tolist(), key=str)
    if not is_numeric(values) or not set(found) <= {0, 1}:
        shown = [int(one) if isinstance(one, float) and one % 1 == 0 else one for one in found]
        advice = "Say which value is the event"
        if shown == [1, 2]:
            advice = "R would take 2 for the event, but either may be meant. Say which"
        raise DataError(
            f"The event in Surv() must be 1 or True, and censoring 0 or False, but {written} holds "
            f"{listing(shown)}. {advice}, as in Surv(..., {written} == {shown[-1]!r}). Every other "
            "value then counts as censoring."
        )
    numbers = pd.Series(np.asarray(values, float), given.index)
    return _by_subject(numbers, source.table, n_subjects).to_numpy(float)


def read_follow_up(surv: Surv, locator: Locator, missing: str) -> TimeAtRisk:
    """Evaluate ``Surv()`` on the baseline table, and check it.

    Parameters
    ----------
    surv
        The response.
    locator
        Finds the columns in the cohort's tables.
    missing
        "drop" leaves out a subject who lacks one of the values, and "raise" refuses them.
    """
    tables = locator.tables
    n_subjects = len(tables.ids)
    end_source = locator.at_baseline(surv.end)
    event_source = locator.at_baseline(surv.event)
    baseline = end_source.table
    row_of = np.full(n_subjects, -1)
    row_of[baseline.subject] = np.arange(len(baseline.subject))
    outcome_columns = {*end_source.columns, *event_source.columns}

    end = _times(end_source, tables)
    event = _events(event_source, n_subjects)
    entry = np.zeros(n_subjects)
    needed = {surv.end.written: end, surv.event.written: event}
    if surv.start is not None:
        start_source = locator.at_baseline(surv.start)
        outcome_columns -= set(start_source.columns)
        entry = needed[surv.start.written] = _times(start_source, tables)

    unusable = np.where(row_of < 0, "not in the baseline table", "").astype(object)
    warnings = []
    for name, values in needed.items():
        lacking = np.flatnonzero(np.isnan(values) & (unusable == ""))
        if not len(lacking):
            continue
        unusable[lacking] = f"missing {name}"
        found = (
            f"{name} is missing for {counted(len(lacking), 'subject')}, such as in "
            f"{locate_row(baseline, row_of[lacking[0]])}."
        )
        fix = "Fill the gaps."
        if values is not entry:
            fix = (
                "Someone who was not seen to have the event still needs an end, the last time "
                "at which they were known to be free of it, and an event of 0."
            )
        if missing == "raise" or not (unusable == "").any():
            raise DataError(f"{found} {fix}")
        warnings.append(f"{found} They are left out, which can bias the hazard. {fix}")

    backward = np.flatnonzero((end < entry) & (unusable == ""))
    if len(backward):
        i = backward[0]
        start = "0" if surv.start is None else surv.start.written
        raise DataError(
            f"The end is before the start for {counted(len(backward), 'subject')}: in "
            f"{locate_row(baseline, row_of[i])}, follow-up runs from {entry[i]:.6g} to "
            f"{end[i]:.6g}. Check that {start} and {surv.end.written} count time as the tables do "
            f"({tables.time_scale.label}), and correct or remove such subjects."
        )
    empty = np.flatnonzero((end == entry) & (unusable == ""))
    unusable[empty] = "no time at risk"
    if event[empty].any():
        warnings.append(
            f"The event is at the very start of follow-up for "
            f"{counted(int(event[empty].sum()), 'subject')}. They were never at risk, and are left "
            "out. If those events came just after the start, add a short time to their ends."
        )
    return TimeAtRisk(entry, end, event, unusable, frozenset(outcome_columns), tuple(warnings))
