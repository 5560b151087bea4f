"""The tables and rows of a ``Surv()`` model, arranged so that nothing looks ahead.

The response's table becomes one with a row for each subject who is at risk, and every table with
a time becomes an asynchronous one, without its readings after the subject's end. A bare column of
such a table is carried forward. Once the subjects are chosen, their rows are cut into `Pieces`.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.pieces import Pieces
from vcasync.core.timeline import Timeline, position
from vcasync.data.tables import Table, Tables
from vcasync.errors import DataError, FormulaError
from vcasync.formula.context import may_be_column
from vcasync.formula.encoding import level_to_json
from vcasync.formula.rows import Rows, Selection
from vcasync.formula.sources import Home, Locator, Source, by_subject, describe
from vcasync.formula.survival import Surv, TimeAtRisk, read_follow_up
from vcasync.formula.terms import Factor, Formula
from vcasync.formula.values import plain_values
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.wording import counted, listed, quoted, tally

AFTER_END = "after the end of follow-up"
# The names of the subjects' ends and events among the columns, which no formula can spell.
_END = "`end`"
_EVENT = "`event`"
_MOST_GROUPS = 8  # values of a baseline column, for each of which those at risk are counted
_MOSTLY = 0.5
_OTHER_UNIT = 10.0  # follow-up that is this many times the range of the readings


def visits_as_clock(tables: Tables) -> dict[str, Table]:
    """Every table that has a time, by name. The response's table, if any, is called "visits"."""
    if not tables.has_response:
        return dict(tables.clocks)
    name = "visits"
    while name in tables.clocks:
        name += "_"
    return {name: replace(tables.sync, name=name), **tables.clocks}


def without_shared_columns(tables: Tables, clocks: Mapping[str, Table]) -> dict[str, Table]:
    """The `clocks` that `visits_as_clock` gave, as async() is to read them.

    There, a column that two of the `tables` hold means the one that is not the response's.
    """
    if not tables.has_response:
        return dict(clocks)
    visits = next(iter(clocks.values()))
    elsewhere = {name for table in tables.clocks.values() for name in table.measured}
    own = visits.frame.drop(columns=list(elsewhere & set(visits.measured)))
    return {**clocks, visits.name: replace(visits, frame=own)}


def _rows_of(table: Table, kept: BoolArray, reason: str) -> Table:
    """The table with only the `kept` rows. The others are counted under `reason`."""
    if kept.all():
        return table
    return replace(
        table,
        frame=table.frame[kept].reset_index(drop=True),
        subject=table.subject[kept],
        time=table.time[kept],
        source_row=table.source_row[kept],
        dropped={**table.dropped, reason: int(np.count_nonzero(~kept))},
    )


def _column_names(factors: Sequence[Factor], context: Mapping[str, Any]) -> list[str]:
    references = (one for factor in factors for one in factor.expression.references.values())
    return list(dict.fromkeys(one.name for one in references if may_be_column(one, context)))


def _refuse_looking_ahead(formula: Formula, follow_up: TimeAtRisk, locator: Locator) -> None:
    """Refuse a term whose value at some time is known only later."""
    time_columns = {table.time_column for table in locator.tables.timed}
    for factor in formula.factors:
        if factor.lag.uses_subject_mean:
            raise FormulaError(
                f"{factor.marked} needs the subject's mean over all of follow-up, which is known "
                "only at its end, and a hazard may not look ahead. For the mean so far, use a "
                f"window, such as async({factor.written}, lag=(0, 2))."
            )
        if factor.lag.near < 0:
            raise FormulaError(
                f"{factor.marked} is a value at a later time, and a hazard may not look ahead. "
                "Use a lag of 0 or more."
            )
        names = set(_column_names([factor], locator.context)) - time_columns
        if names & follow_up.outcome_columns:
            raise FormulaError(
                f"{factor.marked} uses {quoted(sorted(names & follow_up.outcome_columns))}, which "
                "is part of the response and is known only at the end of follow-up. Leave it out. "
                "For an effect that changes with time, use tv()."
            )


@dataclass(frozen=True)
class _Carried:
    """A column that is carried forward, and the rows of its table in which it has a value."""

    table: Table
    rows: IntArray

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.table.subject[self.rows], self.table.time[self.rows])


def _repeats_baseline(name: str, table: Table, tables: Tables) -> bool:
    """Whether every value of a column in `table` is the subject's value in the baseline table."""
    assert tables.baseline is not None
    values = table.frame[name].to_numpy(object)
    repeated = by_subject(tables.baseline, name, tables).to_numpy(object)[table.subject]
    seen = pd.notna(values)
    return bool(pd.notna(repeated[seen]).all() and (values[seen] == repeated[seen]).all())


def _holder(
    name: str, tables: Tables, clocks: Mapping[str, Table], notes: list[str]
) -> Table | None:
    """The table from which a bare column is carried forward, or None for one that is not.

    As in any model, the response's table comes before the baseline table, and that before the
    others. Where this choice matters, a sentence is added to `notes`.
    """
    holders = [table for table in clocks.values() if name in table.measured]
    if not holders or name == tables.sync.time_column:
        return None
    at_visits = name in tables.sync.measured
    if tables.baseline is not None and name in tables.baseline.measured:
        if _repeats_baseline(name, holders[0], tables):
            return None
        used = "The latter was carried forward" if at_visits else "The baseline value was used"
        notes.append(
            f"{name!r} is in the baseline table and in {describe(holders[0])}, with different "
            f"values. {used}; to use the other, rename one of the columns."
        )
        if not at_visits:
            return None
    if len(holders) > 1 and not at_visits:
        raise FormulaError(
            f"{name!r} is in {listed(map(describe, holders))}, so it could mean either. Rename the "
            "column in one of them."
        )
    return holders[0]


@dataclass(frozen=True)
class AtRisk:
    """A cohort as a ``Surv()`` model sees it."""

    surv: Surv
    tables: Tables  # whose response's table has a row for each subject who is at risk
    carried: Mapping[str, _Carried]
    follow_up: TimeAtRisk
    waited: BoolArray  # (subject,) whose entry was put off until a carried column had a value
    notes: Sequence[str]

    @classmethod
    def of(cls, surv: Surv, formula: Formula, locator: Locator, missing: str) -> "AtRisk":
        """Arrange the tables of `locator` for this `formula`. `missing` is "drop" or "raise"."""
        tables = locator.tables
        follow_up = read_follow_up(surv, locator, missing)
        _refuse_looking_ahead(formula, follow_up, locator)
        clocks = {
            name: _rows_of(table, ~(table.time > follow_up.end[table.subject]), AFTER_END)
            for name, table in visits_as_clock(tables).items()
        }

        entry = follow_up.entry.copy()
        unusable = follow_up.unusable.copy()
        carried = {}
        first_values = {}
        notes: list[str] = []
        bare = [factor for factor in formula.factors if not factor.asynchronous]
        for name in _column_names(bare, locator.context):
            table = _holder(name, tables, clocks, notes)
            if table is None:
                continue
            column = carried[name] = _Carried(table, np.flatnonzero(table.frame[name].notna()))
            first_rows = column.rows[column.timeline.runs()[0]]
            first_values[name] = (
                table.frame[name].take(first_rows).set_axis(table.subject[first_rows])
            )
            first_time = np.full(len(entry), np.inf)
            first_time[table.subject[first_rows]] = table.time[first_rows]
            lacking = (first_time >= follow_up.end) & (unusable == "")
            if missing == "raise" and lacking.any():
                raise DataError(
                    f"{name!r} has no value before the end of follow-up for "
                    f"{counted(int(lacking.sum()), 'subject')}, such as "
                    f"{tables.ids[int(lacking.argmax())]}. Add one, or pass missing='drop'."
                )
            unusable[lacking] = f"no value of {name} before the end"
            entry = np.maximum(entry, first_time)

        subjects = np.flatnonzero(unusable == "")
        if not len(subjects):
            reasons = Counter(unusable.tolist())
            raise DataError(
                f"No subject is left to fit ({tally(reasons)}). Check that Surv() counts time as "
                f"the tables do ({tables.time_scale.label})."
            )
        sync = tables.sync
        columns = {
            sync.id_column: tables.ids.to_numpy()[subjects],
            str(sync.time_column): entry[subjects],
            _END: follow_up.end[subjects],
            _EVENT: follow_up.event[subjects],
            **{name: values.reindex(subjects).array for name, values in first_values.items()},
        }
        scalings = (column.table.scaling(name) for name, column in carried.items())
        at_risk = replace(
            sync,
            frame=pd.DataFrame(columns),
            subject=subjects,
            time=entry[subjects],
            source_row=np.arange(len(subjects)),
            n_given=len(subjects),
            dropped={},
            given_index=tables.ids[subjects],
            standardized=tuple(filter(None, scalings)),
        )
        assert tables.baseline is not None
        fixed = tables.baseline.frame.drop(columns=list(carried), errors="ignore")
        baseline = replace(tables.baseline, frame=fixed)
        clocks = without_shared_columns(tables, clocks)
        arranged = replace(tables, sync=at_risk, clocks=clocks, baseline=baseline)
        waited = entry > follow_up.entry
        return cls(surv, arranged, carried, replace(follow_up, unusable=unusable), waited, notes)

    def response(self, written: Factor) -> Source:
        """The source of the response: the columns of ends and events. It is never evaluated."""
        columns: dict[str, Home] = {_END: "own", _EVENT: "own"}
        return Source(written.expression, written.written, self.tables.sync, columns, {})

    def cut(self, selection: Selection) -> tuple[Selection, Pieces, FloatArray]:
        """Cut the chosen subjects' follow-up into pieces, which become the response's rows.

        Returns the selection with those rows, the pieces, and 1 for each that ends in the event.
        """
        subjects = selection.rows["sync"]
        entry = subjects.time
        end = np.asarray(subjects.columns[_END], float)
        event = np.asarray(subjects.columns[_EVENT]) == 1
        if not event.any():
            raise DataError(
                f"None of the {len(event):,} subjects who can be used has the event: "
                f"{self.surv.event.written} is never 1 or True. Check how it is coded."
            )
        in_cohort = self.tables.sync.subject[subjects.index]
        in_design = np.full(len(self.tables.ids), -1)
        in_design[in_cohort] = np.arange(len(in_cohort))

        changes = [rows.timeline for name, rows in selection.rows.items() if _is_clock(name)]
        for column in self.carried.values():
            subject = in_design[column.timeline.subject]
            changes.append(Timeline(subject[subject >= 0], column.timeline.time[subject >= 0]))
        pieces = Pieces.of(entry, end, event, changes)

        columns = {}
        for name, values in subjects.columns.items():
            if name in self.carried:
                column = self.carried[name]
                known = position(
                    column.timeline, in_cohort[pieces.subject], pieces.start, after=True
                )
                values = plain_values(column.table.frame[name].take(column.rows))
                columns[name] = values.take(known - 1)
            elif name not in (_END, _EVENT):
                columns[name] = values.take(pieces.subject)
        index = subjects.index[pieces.subject]
        rows = Rows(subjects.table, index, pieces.subject, pieces.middle, columns)
        cut = replace(
            selection,
            rows={**selection.rows, "sync": rows},
            n_incomplete=0,
            usage=self._usage(selection, in_design >= 0),
        )
        return cut, pieces, (event[pieces.subject] & pieces.is_last).astype(float)

    def _usage(self, selection: Selection, is_used: BoolArray) -> dict[str, Any]:
        """The counts of subjects and rows, in terms of the user's own tables."""
        unusable = self.follow_up.unusable
        dropped = dict(Counter(unusable[unusable != ""].tolist()))
        others = dict(selection.usage["subjects"]["dropped"])
        others.pop("no usable response row", None)
        tables = {name: one for name, one in selection.usage["tables"].items() if name != "sync"}
        for table in {column.table.name: column.table for column in self.carried.values()}.values():
            names = [name for name in self.carried if self.carried[name].table is table]
            is_filled = table.frame[names].notna().any(axis=1).to_numpy()
            used = int(np.count_nonzero(is_filled & is_used[table.subject]))
            reasons = {
                **table.dropped,
                f"missing {listed(names)}": int(np.count_nonzero(~is_filled)),
                "subject left out": int(is_filled.sum()) - used,
            }
            reasons = {reason: count for reason, count in reasons.items() if count}
            tables.setdefault(
                table.name, {"given": table.n_given, "used": used, "dropped": reasons}
            )
        subjects = {**selection.usage["subjects"], "dropped": dropped | others}
        return {"subjects": subjects, "tables": tables}

    def describe(self, selection: Selection, pieces: Pieces, events: FloatArray) -> dict[str, Any]:
        """What results need to know of the response, as JSON. `cut` gives the arguments."""
        used = np.unique(self.tables.sync.subject[selection.rows["sync"].index])
        entry = pieces.start[np.append(True, pieces.is_last[:-1])]
        times = pieces.round_times()
        at_risk_by = {}
        baseline = selection.rows.get("baseline")
        for name, values in baseline.columns.items() if baseline else ():
            group, levels = pd.factorize(values)
            if len(levels) <= _MOST_GROUPS:
                at_risk_by[name] = [
                    [level_to_json(level), pieces.take(group[pieces.subject] == k).at_risk(times)]
                    for k, level in enumerate(levels.tolist())
                ]
        return {
            **self.surv.to_json(),
            "carried": {name: column.table.name for name, column in self.carried.items()},
            "n_events": int(events.sum()),
            "person_time": float(pieces.exposure.sum()),
            "n_delayed": int(np.count_nonzero(entry > pieces.cuts[0])),
            "n_waited": int(self.waited[used].sum()),
            "cuts": pieces.cuts.tolist(),
            "risk_times": times.tolist(),
            "n_at_risk": pieces.at_risk(times),
            "at_risk_by": at_risk_by,
        }

    def warnings(self, selection: Selection) -> list[str]:
        """The warnings on ``Surv()``, and on ends that seem to count time unlike the readings."""
        found = list(self.follow_up.warnings)
        latest_end = self.tables.sync.frame[_END].max()
        earliest = self.tables.sync.time.min()
        for name, counts in selection.usage["tables"].items():
            if not _is_clock(name):
                continue
            table = self.tables.clocks[name]
            n_after = counts["dropped"].get(AFTER_END, 0)
            fault = ""
            if n_after > _MOSTLY * counts["given"] and n_after > _OTHER_UNIT * np.count_nonzero(
                table.time > earliest
            ):
                fault = (
                    f"{n_after:,} of the {counts['given']:,} rows of {describe(table)} come after"
                )
                fault += " the end of follow-up"
            elif 0 < _OTHER_UNIT * np.ptp(table.time) < latest_end - earliest or (
                table.time.max() < earliest
            ):
                fault = (
                    f"Follow-up runs from {earliest:.4g} to {latest_end:.4g}, and the times of "
                    f"{describe(table)} only from {table.time.min():.4g} to {table.time.max():.4g}"
                )
            if fault:
                found.append(
                    f"{fault}. If {self.surv.end.written} has another unit or origin than that "
                    "table's time, the estimates are wrong. Count both alike "
                    f"({self.tables.time_scale.label})."
                )
        return found


def _is_clock(table: str) -> bool:
    return table not in ("sync", "baseline")
