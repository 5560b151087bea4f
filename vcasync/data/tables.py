"""A cohort's checked tables, in the form that the rest of the package reads.

These classes are stored in pickles, so their fields keep their names.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.provenance import Provenance
from vcasync.support.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Scaling:
    """The record that a column was standardized, with its overall mean and SD before that."""

    column: str
    bandwidth: float | None  # as the caller gave it; None for the default and at baseline
    mean: float
    sd: float


@dataclass(frozen=True)
class Table:
    """The rows of one table that have an id and a time, sorted by subject and then by time.

    `frame` has a plain range index and plain dtypes (float64, int64, bool, object, category,
    datetime), and its time column holds `time`. A baseline table has one row per subject, no
    time column and an empty `time`.
    """

    name: str
    frame: pd.DataFrame
    subject: IntArray  # (row,) positions in `Tables.ids`
    time: FloatArray  # (row,)
    source_row: IntArray  # (row,) positions in the frame that the caller gave
    id_column: str
    time_column: str | None
    n_given: int
    dropped: Mapping[str, int]  # reason -> number of rows
    given_index: pd.Index  # (given row,) the index of the caller's frame, without its names
    standardized: tuple[Scaling, ...] = ()
    time_error: float = 0.0  # a bound on the rounding error of any time in the cohort

    @property
    def measured(self) -> list[str]:
        """The columns other than the id and the time."""
        return [
            name for name in self.frame.columns if name not in (self.id_column, self.time_column)
        ]

    def has_value(self) -> BoolArray:
        """Which rows hold a measurement; all of them if the table has only ids and times."""
        found = np.full(len(self.subject), not self.measured)
        for name in self.measured:
            found |= self.frame[name].notna().to_numpy()
            if found.all():
                break
        return found

    def scaling(self, column: str) -> Scaling | None:
        """How `column` was standardized, if it was."""
        for scaling in self.standardized:
            if scaling.column == column:
                return scaling
        return None

    def labels(self, rows: IntArray) -> pd.Index:
        """The caller's index labels for these positions in `frame`."""
        return self.given_index.take(self.source_row[rows])


@dataclass(frozen=True)
class TimeScale:
    """How time is counted."""

    label: str  # for an axis: "time", "years since first visit"
    unit: str | None  # "years", "days", ...; None for numeric time in an unnamed unit
    origin: str | None  # "first visit", "column" or "date"; None if nothing was subtracted
    origin_value: str | None  # the baseline column, or the date in ISO form
    description: str  # one sentence for the summary
    local_time: bool = False  # whether dates were read by their local clocks, as some had no zone


@dataclass(frozen=True)
class Tables:
    """Every table of a `LongitudinalData`, with subjects numbered alike in all of them."""

    sync: Table
    clocks: Mapping[str, Table]
    baseline: Table | None
    ids: pd.Index  # (subject,)
    time_scale: TimeScale
    warnings: tuple[str, ...]  # issued when the container was made; reports repeat them
    notes: tuple[str, ...] = ()  # sentences on where the data came from and what was done to them
    from_files: bool = False  # if so, a name also matches a column in another letter case
    synthetic: bool = False  # if so, figures and reports say so

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "synthetic" not in state:  # pickled by version 0.1.0
            vars(self)["synthetic"] = Provenance.from_released_notes(self.notes).synthetic

    @property
    def provenance(self) -> Provenance:
        """What a fit to these tables remembers about them."""
        standardized = [scaling.column for table in self.every for scaling in table.standardized]
        return Provenance(self.synthetic, tuple(dict.fromkeys(standardized)))

    @property
    def has_response(self) -> bool:
        """Whether a response's table was given. If not, `sync` has no row, and names the time."""
        return self.sync.n_given > 0

    @property
    def timed(self) -> list[Table]:
        """The response's table, if there is one, and then the other clocks."""
        return [self.sync, *self.clocks.values()] if self.has_response else [*self.clocks.values()]

    @property
    def every(self) -> list[Table]:
        """The tables that have a time, and then the baseline table if there is one."""
        return self.timed if self.baseline is None else [*self.timed, self.baseline]

    def mapped(self, change: Callable[[Table], Table]) -> "Tables":
        """The same cohort with `change` applied to every table."""
        return replace(
            self,
            sync=change(self.sync) if self.has_response else self.sync,
            clocks={name: change(table) for name, table in self.clocks.items()},
            baseline=None if self.baseline is None else change(self.baseline),
        )

    def of_subjects(self, kept: BoolArray) -> "Tables":
        """The cohort of only these subjects, who are numbered anew."""
        number = np.cumsum(kept) - 1

        def select(table: Table) -> Table:
            rows = kept[table.subject]
            return replace(
                table,
                frame=table.frame[rows].reset_index(drop=True),
                subject=number[table.subject[rows]],
                time=table.time if table.time_column is None else table.time[rows],
                source_row=table.source_row[rows],
            )

        return replace(self.mapped(select), ids=self.ids[kept])


def stacked(cohorts: Sequence[Tables]) -> Tables:
    """Cohorts with the same tables and columns as one, in which they share no subject."""
    first = cohorts[0]
    starts = np.cumsum([0, *(len(cohort.ids) for cohort in cohorts)])

    def stack(table: Table) -> Table:
        if not table.n_given:  # the response's table, in a cohort that has none
            return table
        parts = [own for cohort in cohorts for own in cohort.every if own.name == table.name]
        subjects = [part.subject + start for part, start in zip(parts, starts, strict=False)]
        frame = pd.concat([part.frame for part in parts], ignore_index=True)
        return replace(
            table,
            frame=frame,
            subject=np.concatenate(subjects),
            time=np.concatenate([part.time for part in parts]),
            source_row=np.arange(len(frame)),
            n_given=len(frame),
            given_index=pd.RangeIndex(len(frame)),
        )

    return replace(first.mapped(stack), ids=pd.RangeIndex(starts[-1]))
