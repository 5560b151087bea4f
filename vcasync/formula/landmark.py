"""What is known of some subjects at one time, the landmark, arranged as a ``Surv()`` fit reads it.

As in `at_risk`, every table with a time becomes an asynchronous one, and the response's table is
made anew. It has a row for each stretch of a subject's past in which the carried columns stay the
same, and then a row for each later time that is wanted, with their last values.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from vcasync.core.pieces import Pieces
from vcasync.core.timeline import Timeline, position
from vcasync.data.frames import no_such_column
from vcasync.data.tables import Table, Tables
from vcasync.formula.at_risk import visits_as_clock, without_shared_columns
from vcasync.formula.records import only_rows
from vcasync.formula.values import plain_values
from vcasync.support.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class _TimedPieces(Pieces):
    """Pieces that are evaluated at times of their own, and lie in no common cells."""

    time: FloatArray | None = None

    @property
    def middle(self) -> FloatArray:
        assert self.time is not None
        return self.time


@dataclass(frozen=True)
class Landmark:
    """A cohort's records up to a time. A subject who lacks a carried column by then has no row."""

    tables: Tables
    stop: FloatArray  # (row,) until when each row's carried values hold
    later: IntArray  # (subject with rows, later time): the rows for those times

    @classmethod
    def of(
        cls,
        tables: Tables,
        carried: Mapping[str, str],
        at: float,
        later: FloatArray,
        span: tuple[float, float],
    ) -> "Landmark":
        """Arrange a cohort's records.

        Parameters
        ----------
        tables
            The cohort. Its ends of follow-up and its events are not read.
        carried
            The table from which the fit carried each column forward.
        at
            The landmark. Records at that very time count, and later ones do not.
        later
            The times after it that get a row.
        span
            The fitted range of time, within which every row's time is kept.
        """
        clocks = {
            name: only_rows(table, table.time <= at)
            for name, table in visits_as_clock(tables).items()
        }
        sources = {name: _known(name, clocks, table) for name, table in carried.items()}
        n_subjects = len(tables.ids)
        # A (subject, time) is held as one complex number, since those sort by both in turn.
        changes = [np.empty(0, complex)]
        has_all = np.ones(n_subjects, bool)
        for table in sources.values():
            changes.append(table.subject + 1j * table.time)
            has_all &= np.bincount(table.subject, minlength=n_subjects) > 0
        starts = np.unique(np.concatenate(changes))
        past = Timeline(starts.real.astype(np.intp), starts.imag)
        is_known = has_all[past.subject]
        for table in sources.values():
            is_known &= _latest(table, past) >= np.searchsorted(table.subject, past.subject)
        past = Timeline(past.subject[is_known], past.time[is_known])
        is_followed = np.diff(past.subject, append=-1) == 0
        past_stop = np.where(is_followed, np.roll(past.time, -1), at)

        subjects = np.flatnonzero(has_all)
        subject = np.append(past.subject, np.repeat(subjects, len(later)))
        order = np.argsort(subject, kind="stable")
        subject = subject[order]
        start = np.append(past.time, np.full(len(subjects) * len(later), at))[order]
        stop = np.append(past_stop, np.tile(later, len(subjects)))[order]
        time = stop.clip(*span)

        sync = tables.sync
        columns = {sync.id_column: tables.ids.take(subject), sync.time_column: time}
        for name, table in sources.items():
            latest = _latest(table, Timeline(subject, start))
            columns[name] = plain_values(table.frame[name]).take(latest)
        scalings = (table.scaling(name) for name, table in sources.items())
        rows = replace(
            sync,
            frame=pd.DataFrame(columns),
            subject=subject,
            time=time,
            source_row=np.arange(len(time)),
            n_given=len(time),
            given_index=tables.ids.take(subject),
            standardized=tuple(filter(None, scalings)),
        )
        arranged = replace(tables, sync=rows, clocks=without_shared_columns(tables, clocks))
        at_later = np.flatnonzero(order >= len(past.time)).reshape(len(subjects), len(later))
        return cls(arranged, stop, at_later)

    def pieces(self, visits: Timeline, rows: IntArray) -> Pieces:
        """Some `rows` as pieces of follow-up, for a design in which they are the `visits`."""
        stop = self.stop[rows]
        return _TimedPieces(visits.subject, stop, stop, np.empty(0), time=visits.time)


def _known(name: str, clocks: Mapping[str, Table], fitted_table: str) -> Table:
    """The rows that have a value of a carried column, from the fit's table if it holds that."""
    holders = [table for table in clocks.values() if name in table.measured]
    if not holders:
        known = [column for table in clocks.values() for column in table.measured]
        fix = "The model carries it forward, so it needs a time."
        raise no_such_column(name, "any table with a time", known, fix)
    table = next((table for table in holders if table.name == fitted_table), holders[0])
    return only_rows(table, table.frame[name].notna().to_numpy())


def _latest(table: Table, at: Timeline) -> IntArray:
    """The last row of `table` that is not after each subject and time."""
    return position(Timeline(table.subject, table.time), at.subject, at.time, after=True) - 1
