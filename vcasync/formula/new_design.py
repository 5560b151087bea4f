"""The design of new subjects, with the clocks and factors of the one that was fitted.

`prediction` brings every covariate to the response's times by interpolation. Here each table keeps
its own rows, so that a fitted model of the covariates can be applied to them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.design import Argument, Clock, Design
from vcasync.core.record import TermRecord
from vcasync.core.timeline import Timeline
from vcasync.data.container import LongitudinalData
from vcasync.data.tables import Table, Tables, TimeScale
from vcasync.formula.clock_layout import ClockFactor, ClockLayout, StoredClock, read_layout
from vcasync.formula.encoder import Encoder, column_of, complete_rows
from vcasync.formula.encoding import damaged, read_encoding
from vcasync.formula.frame_summaries import mean_by_subject
from vcasync.formula.prediction import NewRows, new_tables, offset_of, table_columns, table_named
from vcasync.formula.rows import locate_row
from vcasync.formula.values import Column
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.limits import require_memory

_RESPONSE_TABLE = "the response's table of the new data"


@dataclass(frozen=True)
class NewDesign:
    """A design of new subjects, and where its rows are in their tables.

    The design has the response's rows at which every synchronous covariate is known, and the
    subjects who have such a row. Its response is NaN.
    """

    design: Design
    tables: Tables
    subjects: IntArray  # (subject,): positions in `tables.ids`
    rows: IntArray  # (row of the first clock,): positions in the response's table
    # Which of those a fit would use: the rows with a response, or all of a subject who has none.
    counted: BoolArray
    asked: IntArray  # `rows`, and the rows that lack a covariate

    def new_rows(self, columns: FloatArray) -> NewRows:
        """The rows that were asked for, in the caller's order, with these (column, row) values."""
        sync = self.tables.sync
        asked = self.asked[np.argsort(sync.source_row[self.asked], kind="stable")]

        def at_asked(values: FloatArray) -> FloatArray:
            padded = np.full((*values.shape[:-1], len(sync.time)), np.nan)
            padded[..., self.rows] = values
            return padded[..., asked]

        offset = None if self.design.offset is None else at_asked(self.design.offset)
        return NewRows(sync.time[asked], at_asked(columns), offset, sync.labels(asked))


def new_design(
    encoding: Mapping[str, Any],
    terms: Sequence[TermRecord],
    new: LongitudinalData,
    time_scale: TimeScale,
    *,
    context: Mapping[str, Any],
    trusted: bool,
    fitted_rows: IntArray | None = None,
) -> NewDesign:
    """Evaluate a fit's formula on each of some new tables' own rows.

    As in a fit, a row of a table is used if it has a value in every column that the model reads
    from that table. Unlike in a fit, the response may be missing, and a clock may have no rows.

    Parameters
    ----------
    encoding, terms
        Those of a fit with an asynchronous term.
    new
        The new subjects' tables.
    time_scale, context, trusted, fitted_rows
        As in `encode_rows`.
    """
    stored = read_encoding(encoding)
    layout = read_layout(encoding, stored)
    encoder = Encoder(stored, context, trusted, as_fitted=fitted_rows is not None)
    tables = new_tables(stored, new, time_scale, layout.needed)
    sync = tables.sync
    asked = np.arange(len(sync.time)) if fitted_rows is None else np.sort(fitted_rows)
    offset = offset_of(stored.offset, sync.frame, _RESPONSE_TABLE)

    home, *others = layout.clocks
    visits = _response_rows(encoder, tables, home, asked, offset)
    counted = _counted(layout, sync, visits.rows)
    subjects = np.unique(sync.subject[visits.rows])
    clocks = [visits.with_summaries(counted).clock(home, subjects)]
    for clock in others:
        table = table_named(tables, clock.table, stored.on(clock.table).values())
        candidates = np.flatnonzero(np.isin(table.subject, subjects))
        readings = _TableRows.complete(
            encoder, tables, table, list(stored.on(clock.table)), candidates
        )
        clocks.append(readings.coded_for(clock).clock(clock, subjects))

    design = Design(
        n_subjects=len(subjects),
        clocks=tuple(clocks),
        response=np.full(len(visits.rows), np.nan),
        names=tuple(name for term in terms for name in term.columns),
        varying=np.array([term.varying for term in terms for _ in term.columns]),
        factors=layout.factors,
        offset=None if offset is None else offset[visits.rows],
    )
    if len(design.names) != len(stored.columns):
        raise damaged()
    return NewDesign(design, tables, subjects, visits.rows, counted, asked)


@dataclass(frozen=True)
class _TableRows:
    """Some rows of one table, and the formula's factors on them, by position in the encoding."""

    encoder: Encoder
    table: Table
    rows: IntArray
    inputs: dict[int, dict[str, Column]]  # what each factor reads, at every row of the table
    coded: dict[int, FloatArray]  # each factor's (column, row), at `rows`

    @classmethod
    def complete(
        cls,
        encoder: Encoder,
        tables: Tables,
        table: Table,
        factors: Sequence[int],
        candidates: IntArray,
    ) -> "_TableRows":
        """Those of the rows `candidates` of `table` that have all that the `factors` read."""
        inputs = {}
        for i in factors:
            factor = encoder.stored.factors[i]
            if factor.table == "baseline":
                factor = replace(factor, columns=dict.fromkeys(factor.columns, "baseline"))
            inputs[i] = table_columns(tables, table, [factor])
        columns = [column for own in inputs.values() for column in own.values()]
        is_complete = complete_rows(columns, np.ones(len(table.time), bool))
        return cls(encoder, table, candidates[is_complete[candidates]], inputs, {})

    def coded_for(self, clock: StoredClock) -> "_TableRows":
        """The same rows, with the factors of one clock evaluated on them."""
        n_bytes = 16 * len(clock.factors) * len(self.rows)
        require_memory(n_bytes, "The prediction", "Predict fewer subjects at once.")
        coded = {}
        if len(self.rows):
            place = partial(locate_row, self.table)
            for i in _members(clock):
                factor = self.encoder.stored.factors[i]
                coded[i] = self.encoder.factor_columns(factor, self.inputs[i], self.rows, place)
        return replace(self, coded=coded)

    def take(self, kept: BoolArray) -> "_TableRows":
        coded = {i: columns[:, kept] for i, columns in self.coded.items()}
        return replace(self, rows=self.rows[kept], coded=coded)

    def with_summaries(self, counted: BoolArray) -> "_TableRows":
        """With between() and within() applied, by each subject's mean over the `counted` rows."""
        coded = dict(self.coded)
        for i, columns in self.coded.items():
            lag = self.encoder.stored.factors[i].lag
            if lag.uses_subject_mean:
                means = mean_by_subject(columns, self.table.subject[self.rows], counted)
                coded[i] = means if lag.kind == "between" else columns - means
        return replace(self, coded=coded)

    def clock(self, stored: StoredClock, subjects: IntArray) -> Clock:
        """The clock on these rows, whose `subjects` are numbered from 0."""
        subject = np.searchsorted(subjects, self.table.subject[self.rows])
        values = np.empty((len(stored.factors), len(self.rows)))
        for j, factor in enumerate(stored.factors):
            values[j] = reduce(np.multiply, [self._column(*part) for part in factor.parts])
        # The columns of one spline or one factor share their arguments.
        known: dict[tuple[int, str], FloatArray | None] = {}
        return Clock(
            name=stored.table,
            timeline=Timeline(subject, self.table.time[self.rows]),
            values=values,
            labels=tuple(factor.label for factor in stored.factors),
            lag=stored.lag,
            arguments=tuple(self._arguments(factor, known) for factor in stored.factors),
        )

    def _column(self, factor: int, column: int) -> FloatArray:
        if not len(self.rows):
            return np.empty(0)
        if factor not in self.coded or not 0 <= column < len(self.coded[factor]):
            raise damaged()
        return np.asarray(self.coded[factor][column])

    def _arguments(
        self, factor: ClockFactor, known: dict[tuple[int, str], FloatArray | None]
    ) -> tuple[Argument, ...]:
        """What a clock's factor is a function of. The codes of categories are left as NaN.

        The parts of a product share its arguments, so the first part gives them all. An argument
        that is not inside that part is the part itself. `known` keeps those that were evaluated.
        """
        i, k = factor.parts[0]
        arguments = []
        for label, is_number in factor.arguments:
            values: FloatArray | None = np.full(len(self.rows), np.nan)
            if is_number and len(self.rows):
                if (i, label) not in known:
                    stored = self.encoder.stored.factors[i]
                    known[i, label] = self.encoder.argument(
                        stored, label, self.inputs[i], self.rows
                    )
                values = known[i, label]
            if values is None:
                values = self._column(i, k)
            arguments.append(Argument(label, values, is_number))
        return tuple(arguments)


def _members(clock: StoredClock) -> list[int]:
    """The positions in the encoding of the factors that are on a clock."""
    return sorted({i for factor in clock.factors for i, _ in factor.parts})


def _response_rows(
    encoder: Encoder, tables: Tables, home: StoredClock, asked: IntArray, offset: FloatArray | None
) -> _TableRows:
    """Those of the `asked` rows that have the `offset`, and every factor of the clock `home`."""
    sync = tables.sync
    is_known = np.ones(len(sync.time), bool) if offset is None else np.isfinite(offset)
    # A subject who lacks a baseline value has no prediction, whichever factor reads that value.
    for factor in encoder.stored.factors:
        at_baseline = {name: where for name, where in factor.columns.items() if where == "baseline"}
        columns = table_columns(tables, sync, [replace(factor, columns=at_baseline)])
        is_known = complete_rows(columns.values(), is_known)
    visits = _TableRows.complete(encoder, tables, sync, _members(home), asked[is_known[asked]])
    visits = visits.coded_for(home)
    # A spline with extrapolation="na" has no value beyond its bounds.
    is_defined = np.ones(len(visits.rows), bool)
    for columns_of_factor in visits.coded.values():
        is_defined &= ~np.isnan(columns_of_factor).any(axis=0)
    return visits.take(is_defined)


def _counted(layout: ClockLayout, sync: Table, rows: IntArray) -> BoolArray:
    """`NewDesign.counted`, for these `rows` of the response's table `sync`."""
    present = [name for name in layout.needed if name in sync.frame]
    columns = [column_of(sync.frame, name, _RESPONSE_TABLE) for name in present]
    is_used = np.ones(len(rows), bool)
    for column in columns:
        is_used &= pd.notna(column)[rows]
    subject = sync.subject[rows]
    return np.asarray(is_used | ~np.isin(subject, subject[is_used]))
