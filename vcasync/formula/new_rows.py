"""The design's columns on new rows, for prediction."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.container import LongitudinalData, tables_of
from vcasync.data.frames import as_pandas, no_such_column, plain_column
from vcasync.data.tables import Scaling, Table, Tables, TimeScale
from vcasync.data.times import new_times
from vcasync.errors import DataError, VcasyncError
from vcasync.formula.columns import locate_row, numbers, plain_values
from vcasync.formula.ordering import Column
from vcasync.formula.scaling import require_same_scaling, warn_if_raw
from vcasync.formula.sources import by_subject, describe
from vcasync.formula.stored import Encoder, StoredFactor
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.limits import MAX_DESIGN_COLUMNS, require_memory
from vcasync.support.timeline import Timeline, interpolate


@dataclass(frozen=True)
class NewRows:
    """Rows to predict at. NaN stands wherever a value is missing."""

    time: FloatArray  # (row,)
    columns: FloatArray  # (column, row), in the design's order
    offset: FloatArray | None
    index: pd.Index


@dataclass(frozen=True)
class _Encoding:
    time: str
    offset: str | None
    factors: list[StoredFactor]
    columns: list[list[tuple[int, int]]]  # each column's (factor, piece) pairs
    standardized: dict[tuple[str, str], Scaling]  # by table and column

    def on(self, table: str) -> dict[int, StoredFactor]:
        return {i: factor for i, factor in enumerate(self.factors) if factor.table == table}


def _damaged() -> VcasyncError:
    return VcasyncError(
        "The result's description of its formula is damaged, so it cannot predict. "
        "Fit the model and save it again."
    )


def _read(encoding: Mapping[str, Any]) -> _Encoding:
    try:
        factors = [StoredFactor.from_json(entry) for entry in encoding["factors"]]
        columns = [[(int(i), int(p)) for i, p in column] for column in encoding["columns"]]
        time, offset = str(encoding["time"]), encoding["offset"]
        standardized = {
            (str(entry["table"]), str(entry["column"])): Scaling(
                str(entry["column"]), entry["bandwidth"], float(entry["mean"]), float(entry["sd"])
            )
            for entry in encoding.get("standardized", ())
        }
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError):
        raise _damaged() from None
    used = {i for column in columns for i, _ in column}
    if len(columns) > MAX_DESIGN_COLUMNS or used != set(range(len(factors))):
        raise _damaged()
    return _Encoding(time, None if offset is None else str(offset), factors, columns, standardized)


def encode_rows(
    encoding: Mapping[str, Any],
    new: pd.DataFrame | LongitudinalData,
    time_scale: TimeScale,
    *,
    context: Mapping[str, Any],
    trusted: bool,
    fitted_rows: IntArray | None = None,
) -> NewRows:
    """Apply a fit's transforms and levels to new rows.

    A frame holds the time and every variable. A `LongitudinalData` gives a row for each row of
    ``new.sync``, in that order, and each asynchronous factor is encoded on its own clock and
    then interpolated within the subject. For the data that were fitted, `fitted_rows` may be
    `ModelFrame.response_rows`: only those rows are encoded, so that the rows left out, with
    their unseen levels, stay out.

    Unless `trusted`, nothing in `encoding` is run as Python code.
    """
    stored = _read(encoding)
    encoder = Encoder(context, trusted, as_fitted=fitted_rows is not None)
    if isinstance(new, LongitudinalData):
        _require_same_scale(tables_of(new).time_scale, time_scale)
        names = [name for factor in stored.factors for name in factor.columns]
        tables = tables_of(new, filter(None, [*names, stored.offset]))
        _require_same_scalings(stored, tables)
        return _from_tables(stored, encoder, tables, fitted_rows)
    return _from_frame(stored, encoder, as_pandas(new, "data"), time_scale)


def _products(
    stored: _Encoding,
    encoder: Encoder,
    factors: Mapping[int, StoredFactor],
    columns: Mapping[str, Column],
    usable: BoolArray,
    place: Callable[[int], str],
) -> tuple[list[int], FloatArray]:
    """The design columns that use `factors`, and their share of each: (column, usable row)."""
    using = [j for j, parts in enumerate(stored.columns) if any(i in factors for i, _ in parts)]
    require_memory(8 * len(using) * len(usable), "The prediction", "Predict fewer rows at once.")
    values = np.ones((len(using), np.count_nonzero(usable)))
    for i, factor in factors.items() if usable.any() else ():
        pieces = encoder.pieces(factor, columns, usable, place)
        for row, j in zip(values, using, strict=True):
            for piece in (piece for owner, piece in stored.columns[j] if owner == i):
                if not 0 <= piece < len(pieces):
                    raise _damaged()
                with np.errstate(over="ignore", invalid="ignore"):
                    row *= pieces[piece]
    return using, values


def _spread(values: FloatArray, usable: BoolArray) -> FloatArray:
    spread = np.full((len(values), len(usable)), np.nan)
    spread[:, usable] = values
    return spread


def _complete(columns: Iterable[Column], usable: BoolArray) -> BoolArray:
    for values in columns:
        usable = usable & pd.notna(values)
    return usable


def _column(frame: pd.DataFrame, name: str, where: str) -> Column:
    if name not in frame.columns:
        raise no_such_column(name, where, frame.columns, "The model needs it to predict.")
    return plain_values(plain_column(frame[name].reset_index(drop=True)))


def _offset(name: str | None, frame: pd.DataFrame, where: str) -> FloatArray | None:
    return None if name is None else numbers(_column(frame, name, where), name, "An offset")


def _from_frame(
    stored: _Encoding, encoder: Encoder, frame: pd.DataFrame, time_scale: TimeScale
) -> NewRows:
    time = new_times(frame, time_scale, stored.time)
    design = np.ones((len(stored.columns), len(frame)))
    clocks: dict[str, str] = {}

    def place(row: int) -> str:
        return f"row {frame.index[row]} of the new rows"

    for i, factor in enumerate(stored.factors):
        columns: dict[str, Column] = {}
        for name, home in factor.columns.items():
            table = factor.table if home == "own" else home
            if home != "time" and clocks.setdefault(name, table) != table:
                raise DataError(
                    f"The model reads {name!r} from two tables, and one frame cannot hold both. "
                    "Predict for a LongitudinalData instead."
                )
            columns[name] = time if home == "time" else _column(frame, name, "the new rows")
        usable = _complete(columns.values(), np.ones(len(frame), dtype=bool))
        using, values = _products(stored, encoder, {i: factor}, columns, usable, place)
        design[using] *= _spread(values, usable)
    offset = _offset(stored.offset, frame, "the new rows")
    for scaling in stored.standardized.values():
        if scaling.column in frame:
            warn_if_raw(plain_column(frame[scaling.column]), scaling)
    return NewRows(time, design, offset, frame.index)


def _require_same_scale(new: TimeScale, fitted: TimeScale) -> None:
    units_differ = new.unit and fitted.unit and new.unit != fitted.unit
    origins = [(scale.origin, scale.origin_value) for scale in (new, fitted) if scale.origin]
    if units_differ or len(set(origins)) > 1:
        raise DataError(
            f"The new data count time as {new.label!r}, and the model as {fitted.label!r}. "
            "Make the LongitudinalData with the model's origin and time_unit."
        )


def _require_same_scalings(stored: _Encoding, tables: Tables) -> None:
    read = [] if stored.offset is None else [("sync", stored.offset)]
    for factor in stored.factors:
        homes = {"own": factor.table, "baseline": "baseline"}
        read += [(homes[home], name) for name, home in factor.columns.items() if home in homes]
    for name, column in dict.fromkeys(read):
        table = _table(tables, name, stored.on(name).values())
        if column in table.frame:
            fitted = stored.standardized.get((name, column))
            require_same_scaling(column, table.scaling(column), fitted)


def _table(tables: Tables, name: str, factors: Iterable[StoredFactor]) -> Table:
    """The table of that name, or else the one other clock that has the columns."""
    for table in tables.every:
        if table.name == name:
            return table
    wanted = {column for f in factors for column, home in f.columns.items() if home == "own"}
    holders = [table for table in tables.clocks.values() if wanted <= set(table.frame.columns)]
    if name == "baseline" or len(holders) != 1:
        raise DataError(f"The new data have no table {name!r}, which the model reads. Add it.")
    return holders[0]


def _table_columns(
    tables: Tables, table: Table, factors: Iterable[StoredFactor]
) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for name, home in (pair for factor in factors for pair in factor.columns.items()):
        holder = _table(tables, "baseline", ()) if home == "baseline" else table
        if home == "time":
            columns[name] = table.time
        elif holder is table or name not in holder.frame.columns:
            columns[name] = _column(holder.frame, name, f"{describe(holder)} of the new data")
        else:
            columns[name] = plain_values(by_subject(holder, name, tables))[table.subject]
    return columns


def _from_tables(
    stored: _Encoding, encoder: Encoder, tables: Tables, fitted_rows: IntArray | None
) -> NewRows:
    sync = tables.sync
    rows = np.arange(len(sync.time)) if fitted_rows is None else np.sort(fitted_rows)
    visits = Timeline(sync.subject[rows], sync.time[rows])
    wanted = np.bincount(visits.subject, minlength=len(tables.ids)) > 0
    design = np.ones((len(stored.columns), len(rows)))

    for name in dict.fromkeys(factor.table for factor in stored.factors):
        factors = stored.on(name)
        table = _table(tables, name, factors.values())
        columns = _table_columns(tables, table, factors.values())
        needed = wanted[table.subject]
        if table is sync:
            needed = np.bincount(rows, minlength=len(sync.time)) > 0
        usable = _complete(columns.values(), needed)
        place = partial(locate_row, table)
        using, values = _products(stored, encoder, factors, columns, usable, place)
        if table is sync:
            design[using] *= _spread(values, usable[rows])
        else:
            # A baseline value is a subject's only one, so it holds at every time.
            time = np.zeros(values.shape[1]) if table is tables.baseline else table.time[usable]
            design[using] *= interpolate(values, Timeline(table.subject[usable], time), visits)

    order = np.argsort(sync.source_row[rows], kind="stable")
    offset = _offset(stored.offset, sync.frame, "the response's table of the new data")
    return NewRows(
        time=visits.time[order],
        columns=design[:, order],
        offset=None if offset is None else offset[rows[order]],
        index=sync.labels(rows[order]),
    )
