"""A cohort's visits, with further ones at which the covariates were not recorded.

The formula is evaluated on tables. So a time that a user asks about becomes one more row of the
response's table, in which each covariate is continued from the subject's records by its rule.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from vcasync.calibration.visit_series import ColumnRule, predict_series
from vcasync.core.timeline import Timeline, position
from vcasync.data.container import LongitudinalData, from_tables
from vcasync.data.tables import Table, Tables
from vcasync.errors import DataError
from vcasync.formula.encoder import column_of, complete_rows
from vcasync.formula.records import VisitColumns
from vcasync.formula.rows import locate_row
from vcasync.formula.values import Column, numbers
from vcasync.support.arrays import BoolArray, FloatArray, IntArray

_WHERE = "the response's table of the new data"
NO_VISITS = Timeline(np.empty(0, np.intp), np.empty(0))


@dataclass(frozen=True)
class FurtherVisits:
    """A cohort whose response's table has the usable records, and the further rows."""

    tables: Tables
    recorded: IntArray  # (row,) the row of the user's table that each is, or -1
    further: IntArray  # (further row,) where each is in the table
    # For each covariate that was predicted, its values one standard error lower and higher.
    spreads: Mapping[str, tuple[FloatArray, FloatArray]]

    @property
    def data(self) -> LongitudinalData:
        return from_tables(self.tables)

    def with_values(self, name: str, values: FloatArray) -> LongitudinalData:
        """The cohort with other `values` in one column of the response's table."""
        sync = self.tables.sync
        frame = sync.frame.copy(deep=False)
        frame[name] = values
        return from_tables(replace(self.tables, sync=replace(sync, frame=frame)))


def _columns(sync: Table, names: Sequence[str]) -> dict[str, Column]:
    """Some columns of the response's table. One that has no row at all need not name them."""
    if not len(sync.time):
        return {name: np.empty(0) for name in names}
    return {name: column_of(sync.frame, name, _WHERE) for name in names}


def _nearest_earlier(known: Timeline, at: Timeline) -> IntArray:
    """For each row of `at`, the subject's last row of `known` by then, or else their first.

    It is -1 for a subject who has none.
    """
    first = np.searchsorted(known.subject, at.subject, side="left")
    stop = np.searchsorted(known.subject, at.subject, side="right")
    latest = position(known, at.subject, at.time, after=True) - 1
    return np.where(first < stop, np.maximum(latest, first), -1)


def _continued(
    rule: ColumnRule, sync: Table, values: Column, at: Timeline, n_subjects: int
) -> tuple[Column, tuple[FloatArray, FloatArray] | None]:
    """One column of the table `sync` at the rows of `at`, and its spread if it is predicted."""
    rows = np.flatnonzero(pd.notna(values))
    known = Timeline(sync.subject[rows], sync.time[rows])
    nearest = _nearest_earlier(known, at)
    if rule.model is None and not rule.slope:
        return cast(Column, pd.api.extensions.take(values[rows], nearest, allow_fill=True)), None

    measured = numbers(values[rows], rule.name, "Its values") if len(rows) else np.empty(0)
    if np.isinf(measured).any():
        place = locate_row(sync, rows[np.isinf(measured).argmax()])
        raise DataError(
            f"{rule.name!r} is infinite in {place}. Correct the value, or set it to missing."
        )
    last = np.append(measured, np.nan)[nearest]
    elapsed = at.time - np.append(known.time, np.nan)[nearest]
    if rule.model is None:
        return last + rule.slope * elapsed, None

    predicted, variance = predict_series(rule.model, known, measured, at, n_subjects)
    candidates = predicted + np.outer([0, -1, 1], np.sqrt(variance))
    if rule.bounds is not None:
        candidates = candidates.clip(*rule.bounds)
    centre, low, high = np.where(elapsed == 0, last, candidates)
    return centre, (low, high)


def with_further_visits(
    tables: Tables,
    read: VisitColumns,
    rules: Sequence[ColumnRule],
    further: Timeline,
    stand_in_time: float,
) -> FurtherVisits:
    """Add rows to the response's table, and continue each covariate to them.

    Calibration, between() and within() rest on the rows that a fit would use, and never on the
    further ones. A subject who has no response rests on their rows with every covariate. One who
    has no such row either is given one, so that nothing depends on the times that are asked for.

    Parameters
    ----------
    tables
        The subjects' records.
    read, rules
        The columns that the fit reads from the response's table, and each covariate's rule.
    further
        The subjects and times to add.
    stand_in_time
        The time of the row that is given to a subject who has none.
    """
    sync = tables.sync
    n_subjects = len(tables.ids)
    covariates = _columns(sync, read.covariates)
    is_complete = complete_rows(covariates.values(), np.ones(len(sync.time), bool))
    others = _columns(sync, [name for name in read.others if name in sync.frame])
    has_response = complete_rows(others.values(), is_complete)
    is_unanswered = np.bincount(sync.subject[has_response], minlength=n_subjects) == 0
    records = np.flatnonzero(has_response | (is_complete & is_unanswered[sync.subject]))
    unseen = np.flatnonzero(np.bincount(sync.subject[records], minlength=n_subjects) == 0)

    # The rows are made as records, stand-ins and further rows, and then sorted.
    subject = np.concatenate([sync.subject[records], unseen, further.subject])
    time = np.concatenate([sync.time[records], np.full(len(unseen), stand_in_time), further.time])
    order = np.lexsort((time, subject))
    place = np.empty(len(order), np.intp)
    place[order] = np.arange(len(order))
    is_added: BoolArray = order >= len(records)
    added = Timeline(subject[order[is_added]], time[order[is_added]])
    # Where each row is among the records followed by the added rows.
    source = np.where(is_added, len(records) + np.cumsum(is_added) - 1, order)
    is_counted = order < len(records) + len(unseen)

    columns = {sync.id_column: tables.ids.take(subject[order]), sync.time_column: time[order]}
    columns |= dict.fromkeys(read.others, np.where(is_counted, 1.0, np.nan))
    spreads = {}
    for rule in rules:
        values = covariates[rule.name]
        continued, spread = _continued(rule, sync, values, added, n_subjects)
        parts = [pd.Series(part) for part in (values[records], continued) if len(part)]
        columns[rule.name] = pd.concat(parts).take(source).reset_index(drop=True)
        if spread is not None:
            centre = np.asarray(columns[rule.name], float)
            low, high = (np.append(centre[~is_added], side)[source] for side in spread)
            spreads[rule.name] = (
                np.where(is_counted, centre, low),
                np.where(is_counted, centre, high),
            )

    recorded = np.append(records, np.full(len(added.time), -1))[order]
    rows = np.arange(len(order))
    # A message names a record's own row. An added row is known by its subject and time.
    labels = np.append(sync.labels(records).to_numpy(object), np.full(len(added.time), "added"))
    extended = replace(
        sync,
        frame=pd.DataFrame(columns),
        subject=subject[order],
        time=time[order],
        source_row=rows,
        n_given=len(rows),
        given_index=pd.Index(labels[order], dtype=object),
    )
    at_further = place[len(records) + len(unseen) :]
    return FurtherVisits(replace(tables, sync=extended), recorded, at_further, spreads)
