"""The design's columns on new rows, which come as one frame or as a cohort's tables.

This module gathers each factor's inputs from the new data, and `encoder` evaluates the factor.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.lag import Lag, at_lags
from vcasync.core.timeline import Timeline, interpolate
from vcasync.data.container import LongitudinalData, tables_of
from vcasync.data.frames import as_pandas, plain_column
from vcasync.data.tables import Table, Tables, TimeScale
from vcasync.data.times import new_times
from vcasync.errors import DataError, warn
from vcasync.formula.encoder import Encoder, column_of, complete_rows, with_gaps
from vcasync.formula.encoding import Encoding, StoredFactor, read_encoding
from vcasync.formula.frame_summaries import (
    Courses,
    FrameSummaries,
    mean_by_subject,
    rows_a_fit_would_use,
)
from vcasync.formula.rows import locate_row
from vcasync.formula.scales import require_same_scaling, require_same_time_scale, warn_if_raw
from vcasync.formula.sources import by_subject, describe
from vcasync.formula.values import (
    Column,
    numbers,
    plain_values,
)
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.wording import quoted


@dataclass(frozen=True)
class NewRows:
    """Rows to predict at. NaN stands wherever a value is missing."""

    time: FloatArray  # (row,)
    columns: FloatArray  # (column, row), in the design's order
    offset: FloatArray | None
    index: pd.Index


def encode_rows(
    encoding: Mapping[str, Any],
    new: pd.DataFrame | LongitudinalData,
    time_scale: TimeScale,
    *,
    context: Mapping[str, Any],
    trusted: bool,
    fitted_rows: IntArray | None = None,
    courses: Courses | None = None,
) -> NewRows:
    """Apply a fit's transforms and levels to new rows.

    Parameters
    ----------
    encoding
        The fit's `ModelFrame.encoding`.
    new
        A frame that holds the time and every variable, or a `LongitudinalData`. The latter gives a
        row for each row of ``new.sync``, in that order. Each asynchronous factor is then encoded on
        its own clock, and interpolated within the subject at its lag.
    time_scale
        The origin and unit of the fit's time.
    context
        The caller's own functions and values that the formula names.
    trusted
        Whether anything in `encoding` may be run as Python code.
    fitted_rows
        For the data that were fitted, `ModelFrame.response_rows`. Only those rows are encoded, so
        that the rows that were left out, with their unseen levels, stay out.
    courses
        For a frame that is a profile, how its covariates move. Summaries are taken from that.
    """
    stored = read_encoding(encoding)
    encoder = Encoder(stored, context, trusted, as_fitted=fitted_rows is not None)
    if isinstance(new, LongitudinalData):
        needed = stored.subject_rows.needed if stored.subject_rows else []
        return _from_tables(encoder, new_tables(stored, new, time_scale, needed), fitted_rows)
    return _from_frame(encoder, as_pandas(new, "data"), time_scale, courses)


def new_tables(
    stored: Encoding, new: LongitudinalData, time_scale: TimeScale, further: Iterable[str]
) -> Tables:
    """The tables of `new`, if they are on the fit's scales of time and of its columns.

    `further` names the columns that are wanted besides those of the factors and the offset.
    """
    require_same_time_scale(tables_of(new), time_scale)
    names = [name for factor in stored.factors for name in factor.columns]
    tables = tables_of(new, filter(None, [*names, *further, stored.offset]))
    _require_same_scalings(stored, tables)
    return tables


def offset_of(name: str | None, frame: pd.DataFrame, where: str) -> FloatArray | None:
    """The offset's values, or None if the model has no offset."""
    return None if name is None else numbers(column_of(frame, name, where), name, "An offset")


def _name_at_lag(column: str, factor: StoredFactor) -> str:
    """A column's name with the factor's lag. The time and baseline columns have no lags."""
    return factor.lag.name(column) if factor.columns[column] == "own" else column


def _name_in(frame: pd.DataFrame, column: str, factor: StoredFactor) -> str:
    """A frame gives a lagged value under the lag's own name, or else under the column's."""
    name = _name_at_lag(column, factor)
    return column if name not in frame and column in frame else name


def _warn_if_held_steady(stored: Encoding, frame: pd.DataFrame) -> None:
    """Warn if one column of a frame stands for several lags, as a subject's own values do not."""
    served: dict[str, dict[str, None]] = {}
    for factor in stored.factors:
        for column in () if factor.lag.is_summary else factor.columns:
            names = served.setdefault(_name_in(frame, column, factor), {})
            names[_name_at_lag(column, factor)] = None
    for column, names in served.items():
        if len(names) > 1:
            warn(
                f"The new rows give one value of {column!r} for all of its lags, so it is taken "
                f"to have stayed at that value. Give each lag a column: {quoted(names)}. For "
                "subjects' own measurements, predict for a LongitudinalData."
            )


def _from_frame(
    encoder: Encoder, frame: pd.DataFrame, time_scale: TimeScale, courses: Courses | None
) -> NewRows:
    """Encode a frame, each of whose rows gives the time and every covariate."""
    stored = encoder.stored
    time = new_times(frame, time_scale, stored.time)
    design = np.ones((len(stored.columns), len(frame)))
    clocks: dict[str, str] = {}

    def place(row: int) -> str:
        return f"row {frame.index[row]} of the new rows"

    summaries = FrameSummaries(encoder, frame, time, courses)
    for i, factor in enumerate(stored.factors):
        if factor.lag.is_summary:
            using, values = summaries.columns(i)
            design[using] *= values
            continue
        columns: dict[str, Column] = {}
        for name, home in factor.columns.items():
            table = factor.table if home == "own" else home
            if home != "time" and clocks.setdefault(_name_at_lag(name, factor), table) != table:
                raise DataError(
                    f"The model reads {name!r} from two tables, and one frame cannot hold both. "
                    "Predict for a LongitudinalData instead."
                )
            if home == "time":
                columns[name] = time - (factor.lag.near + factor.lag.far) / 2
            else:
                columns[name] = column_of(frame, _name_in(frame, name, factor), "the new rows")
        usable = complete_rows(columns.values(), np.ones(len(frame), dtype=bool))
        using, values = encoder.products({i: factor}, columns, usable, place)
        design[using] *= with_gaps(values, usable)
    offset = offset_of(stored.offset, frame, "the new rows")
    _warn_if_held_steady(stored, frame)
    summaries.warn_if_held_steady()
    for scaling in stored.standardized.values():
        lagged = (factor.lag.name(scaling.column) for factor in stored.factors)
        for name in dict.fromkeys([scaling.column, *lagged]):
            if name in frame:
                warn_if_raw(plain_column(frame[name]), scaling)
    return NewRows(time, design, offset, frame.index)


def _require_same_scalings(stored: Encoding, tables: Tables) -> None:
    """Refuse new tables whose columns were not standardized as those of the fit were."""
    read = [] if stored.offset is None else [("sync", stored.offset)]
    for factor in stored.factors:
        homes = {"own": factor.table, "baseline": "baseline"}
        read += [(homes[home], name) for name, home in factor.columns.items() if home in homes]
    for name, column in dict.fromkeys(read):
        table = table_named(tables, name, stored.on(name).values())
        if column in table.frame:
            fitted = stored.standardized.get((name, column))
            require_same_scaling(column, table.scaling(column), fitted)


def table_named(tables: Tables, name: str, factors: Iterable[StoredFactor]) -> Table:
    """The table of that name, or else the one other clock that has the columns."""
    for table in tables.every:
        if table.name == name:
            return table
    wanted = {column for f in factors for column, home in f.columns.items() if home == "own"}
    holders = [table for table in tables.clocks.values() if wanted <= set(table.frame.columns)]
    if name == "baseline" or len(holders) != 1:
        raise DataError(f"The new data have no table {name!r}, which the model reads. Add it.")
    return holders[0]


def table_columns(
    tables: Tables, table: Table, factors: Iterable[StoredFactor]
) -> dict[str, Column]:
    """The columns that `factors` read, each with a value for every row of `table`."""
    columns: dict[str, Column] = {}
    for name, home in (pair for factor in factors for pair in factor.columns.items()):
        holder = table_named(tables, "baseline", ()) if home == "baseline" else table
        if home == "time":
            columns[name] = table.time
        elif holder is table or name not in holder.frame.columns:
            columns[name] = column_of(holder.frame, name, f"{describe(holder)} of the new data")
        else:
            columns[name] = plain_values(by_subject(holder, name, tables))[table.subject]
    return columns


def _by_clock(stored: Encoding) -> list[tuple[str, Lag, dict[int, StoredFactor]]]:
    """Each table and lag, with the factors that are multiplied there. A summary stands alone."""
    clocks: dict[tuple[str, Lag, int | None], dict[int, StoredFactor]] = {}
    for i, factor in enumerate(stored.factors):
        apart = i if factor.lag.is_summary else None
        clocks.setdefault((factor.table, factor.lag, apart), {})[i] = factor
    return [(table, lag, factors) for (table, lag, _), factors in clocks.items()]


def _from_tables(encoder: Encoder, tables: Tables, fitted_rows: IntArray | None) -> NewRows:
    """Encode a cohort's tables at its response rows, or only at `fitted_rows` of them."""
    stored = encoder.stored
    sync = tables.sync
    rows = np.arange(len(sync.time)) if fitted_rows is None else np.sort(fitted_rows)
    visits = Timeline(sync.subject[rows], sync.time[rows])
    wanted = np.bincount(visits.subject, minlength=len(tables.ids)) > 0
    design = np.ones((len(stored.columns), len(rows)))

    for name, lag, factors in _by_clock(stored):
        table = table_named(tables, name, factors.values())
        columns = table_columns(tables, table, factors.values())
        needed = wanted[table.subject]
        if table is sync:
            needed = np.bincount(rows, minlength=len(sync.time)) > 0
        usable = complete_rows(columns.values(), needed)
        place = partial(locate_row, table)
        using, values = encoder.products(factors, columns, usable, place)
        if table is sync:
            values = with_gaps(values, usable[rows])
        else:
            # A baseline value is a subject's only one, so it holds at every time.
            time = np.zeros(values.shape[1]) if table is tables.baseline else table.time[usable]
            source = Timeline(table.subject[usable], time)
            read = partial(interpolate, values, source)
            before_means = Lag(lag.near, lag.far) if lag.uses_subject_mean else lag
            values = at_lags(read, visits, [before_means], [source])[0]
        if lag.uses_subject_mean:
            assert stored.subject_rows is not None
            counted = rows_a_fit_would_use(sync.frame, stored.subject_rows)[rows]
            means = mean_by_subject(values, visits.subject, counted)
            values = means if lag.kind == "between" else values - means
        design[using] *= values

    order = np.argsort(sync.source_row[rows], kind="stable")
    offset = offset_of(stored.offset, sync.frame, "the response's table of the new data")
    return NewRows(
        time=visits.time[order],
        columns=design[:, order],
        offset=None if offset is None else offset[rows[order]],
        index=sync.labels(rows[order]),
    )
