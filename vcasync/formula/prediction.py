"""The design's columns on new rows, by the transforms and levels of the fit."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.lag import at_lags
from vcasync.core.timeline import Timeline, interpolate
from vcasync.data.container import LongitudinalData, tables_of
from vcasync.data.frames import as_pandas, no_such_column, plain_column
from vcasync.data.levels import score_advice
from vcasync.data.tables import Table, Tables, TimeScale
from vcasync.data.times import new_times
from vcasync.errors import DataError, FormulaError, warn
from vcasync.formula.arithmetic import as_python, as_zero_and_one
from vcasync.formula.bridge import Evaluated
from vcasync.formula.encoding import Encoding, StoredFactor, damaged, level_to_json, read_encoding
from vcasync.formula.evaluate import evaluate, needs_trust
from vcasync.formula.rows import locate_row
from vcasync.formula.scales import require_same_scaling, require_same_time_scale, warn_if_raw
from vcasync.formula.sources import by_subject, describe
from vcasync.formula.values import (
    Column,
    as_levels,
    is_numeric,
    numbers,
    plain_values,
    refuse_numbers_as_text,
    without_objects,
)
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.limits import require_memory
from vcasync.support.wording import listing, quoted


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
) -> NewRows:
    """Apply a fit's transforms and levels to new rows.

    A frame holds the time and every variable. A `LongitudinalData` gives a row for each row of
    ``new.sync``, in that order, and each asynchronous factor is encoded on its own clock and
    then interpolated within the subject, at its lag. For the data that were fitted, `fitted_rows`
    may be `ModelFrame.response_rows`: only those rows are encoded, so that the rows left out, with
    their unseen levels, stay out.

    Unless `trusted`, nothing in `encoding` is run as Python code.
    """
    stored = read_encoding(encoding)
    encoder = _Encoder(stored, context, trusted, as_fitted=fitted_rows is not None)
    if isinstance(new, LongitudinalData):
        require_same_time_scale(tables_of(new).time_scale, time_scale)
        names = [name for factor in stored.factors for name in factor.columns]
        tables = tables_of(new, filter(None, [*names, stored.offset]))
        _require_same_scalings(stored, tables)
        return _from_tables(encoder, tables, fitted_rows)
    return _from_frame(encoder, as_pandas(new, "data"), time_scale)


@dataclass(frozen=True)
class _Encoder:
    """Evaluates an encoding's factors on new rows."""

    stored: Encoding
    context: Mapping[str, Any]
    trusted: bool
    as_fitted: bool  # the rows are those of the fit

    def products(
        self,
        factors: Mapping[int, StoredFactor],
        columns: Mapping[str, Column],
        usable: BoolArray,
        place: Callable[[int], str],
    ) -> tuple[list[int], FloatArray]:
        """The design columns that use `factors`, and their share of each: (column, usable row)."""
        parts, rows = self.stored.columns, np.flatnonzero(usable)
        using = [j for j, column in enumerate(parts) if any(i in factors for i, _ in column)]
        n_bytes = 8 * len(using) * len(usable)
        require_memory(n_bytes, "The prediction", "Predict fewer rows at once.")
        values = np.ones((len(using), len(rows)))
        for i, factor in factors.items() if len(rows) else ():
            given = {name: without_objects(columns[name][rows]) for name in factor.columns}
            coded = self._code(factor, given, lambda row: place(rows[row]))
            for product, j in zip(values, using, strict=True):
                for k in (k for owner, k in parts[j] if owner == i):
                    if not 0 <= k < len(coded):
                        raise damaged()
                    with np.errstate(over="ignore", invalid="ignore"):
                        product *= coded[k]
        return using, values

    def _code(
        self, factor: StoredFactor, given: Mapping[str, Column], place: Callable[[int], str]
    ) -> FloatArray:
        """The factor's columns: (column, row)."""
        label = factor.expression.label
        callers, state = self._callers(factor), self._state(factor)
        rule = as_zero_and_one if self.stored.booleans_are_numbers else as_python
        run = partial(
            evaluate, factor.expression, callers=callers, state=state, trusted=self.trusted
        )
        try:
            result = run(given, rule=rule)
        except FormulaError as error:
            if not error.__cause__ or not (advice := score_advice(given)):
                raise
            raise FormulaError(f"{str(error).rstrip('.')}.{advice}") from error.__cause__
        if rule is as_python:
            _warn_of_earlier_arithmetic(label, run, given, result)
        values = list(result.columns.values())
        for part in factor.expression.compared():
            with suppress(FormulaError):  # a side may be one number, not a column
                for column in run(given, part=part, rule=rule).columns.values():
                    _require_defined(pd.notna(column), label, place)
        if factor.levels is not None:
            codes, levels = as_levels(values[0])
            _require_defined(codes >= 0, label, place)
            if unseen := [v for v in levels if level_to_json(v) not in factor.levels]:
                raise DataError(
                    f"{label} has no level {listing(unseen)} in the fitted model. Use one of "
                    f"{listing(factor.levels, 20)}, or leave those rows out."
                )
            known = np.array([factor.levels[level_to_json(level)] for level in levels])
            return factor.contrasts[:, known[codes]]
        for column in values:
            if not is_numeric(column):
                refuse_numbers_as_text(column, label)
                raise DataError(
                    f"{label} was a number in the fit, but is {column[0]!r} in {place(0)}. "
                    "Convert the column to numbers." + score_advice(given)
                )
        coded = np.array(values, dtype=float)
        # A spline's extrapolation="na" asks for NaN beyond its bounds.
        asks_for_nan = "extrapolation='na'" in label
        defined = ~np.isinf(coded) if asks_for_nan else np.isfinite(coded)
        _require_defined(np.asarray(defined.all(axis=0)), label, place)
        return coded

    def _callers(self, factor: StoredFactor) -> dict[str, Any]:
        label = factor.expression.label
        for name in factor.callers:
            if not self.trusted:
                raise needs_trust(label, f"uses {name!r} from the code that fitted it")
            if name not in self.context:
                raise FormulaError(
                    f"{label} uses {name!r} from the code that fitted the model. "
                    "Define or import it before you load the result."
                )
        known = factor.constants | {name: self.context[name] for name in factor.callers}
        return {
            alias: known[reference.name]
            for alias, reference in factor.expression.references.items()
            if reference.name in known
            # A column and a function of one name stay apart, as they did in the fit.
            and (reference.role != "function" or callable(known[reference.name]))
            and (reference.name not in factor.columns or reference.role in ("function", "owner"))
        }

    def _state(self, factor: StoredFactor) -> dict[str, Any]:
        label = factor.expression.label
        if not self.as_fitted and factor.state is None:
            raise FormulaError(
                f"{label} cannot be applied to new rows, because what it learnt could not be "
                "kept. Have the transform keep only numbers, text and short lists in its state."
            )
        if not self.as_fitted and not factor.row_by_row:
            warn(
                f"{label} depends on the whole column, and was computed afresh from the new rows, "
                "so it may not mean what it did in the fit. center(), scale(), bs() and fixed "
                "cut-offs keep their meaning."
            )
        return factor.state or {}


def _warn_of_earlier_arithmetic(
    label: str, run: Callable[..., Evaluated], given: Mapping[str, Column], result: Evaluated
) -> None:
    """Warn if `result`, which is by NumPy's arithmetic as the fit was, is not as on 0 and 1.

    Such a fit did not record which columns were booleans, so any that holds 0 and 1 may have been.
    """
    tolerance = 1e-3  # np.exp() of booleans is only as close as this
    try:
        agrees = result.equals(run(given), tolerance)
    except FormulaError:
        agrees = False
    binary = [k for k, v in given.items() if v.dtype.kind == "f" and np.isin(v, (0, 1)).all()]
    if agrees and binary:
        with suppress(FormulaError):  # then they cannot have been
            booleans = {**given, **{name: given[name] == 1 for name in binary}}
            agrees = result.equals(run(booleans, rule=as_python), tolerance)
    if not agrees:
        warn(
            f"{label} was fitted by an earlier version of vcasync, in which + on booleans meant "
            "'or', - meant 'not', ^ and ~ worked on the bits of integers, and a NumPy function "
            "ignored an extra argument. The prediction keeps "
            "those meanings, so give each column the type that it had in the fit. If the term "
            "has such arithmetic, fit the model again: its coefficient is not the one you meant."
        )


def _require_defined(defined: BoolArray, label: str, place: Callable[[int], str]) -> None:
    if not defined.all():
        raise DataError(
            f"{label} is infinite or undefined in {place(int(defined.argmin()))}. "
            "Correct the value, or set it to missing."
        )


def _with_gaps(values: FloatArray, usable: BoolArray) -> FloatArray:
    padded = np.full((len(values), len(usable)), np.nan)
    padded[:, usable] = values
    return padded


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


def _name_at_lag(column: str, factor: StoredFactor) -> str:
    return factor.lag.name(column) if factor.columns[column] == "own" else column


def _name_in(frame: pd.DataFrame, column: str, factor: StoredFactor) -> str:
    """A frame gives a lagged value under the lag's own name, or else under the column's."""
    name = _name_at_lag(column, factor)
    return column if name not in frame and column in frame else name


def _warn_if_held_steady(stored: Encoding, frame: pd.DataFrame) -> None:
    """Warn if one column of a frame stands for several lags, as a subject's own values do not."""
    served: dict[str, dict[str, None]] = {}
    for factor in stored.factors:
        for column in factor.columns:
            names = served.setdefault(_name_in(frame, column, factor), {})
            names[_name_at_lag(column, factor)] = None
    for column, names in served.items():
        if len(names) > 1:
            warn(
                f"The new rows give one value of {column!r} for all of its lags, so it is taken "
                f"to have stayed at that value. Give each lag a column: {quoted(names)}. For "
                "subjects' own measurements, predict for a LongitudinalData."
            )


def _from_frame(encoder: _Encoder, frame: pd.DataFrame, time_scale: TimeScale) -> NewRows:
    stored = encoder.stored
    time = new_times(frame, time_scale, stored.time)
    design = np.ones((len(stored.columns), len(frame)))
    clocks: dict[str, str] = {}

    def place(row: int) -> str:
        return f"row {frame.index[row]} of the new rows"

    for i, factor in enumerate(stored.factors):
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
                columns[name] = _column(frame, _name_in(frame, name, factor), "the new rows")
        usable = _complete(columns.values(), np.ones(len(frame), dtype=bool))
        using, values = encoder.products({i: factor}, columns, usable, place)
        design[using] *= _with_gaps(values, usable)
    offset = _offset(stored.offset, frame, "the new rows")
    _warn_if_held_steady(stored, frame)
    for scaling in stored.standardized.values():
        lagged = (factor.lag.name(scaling.column) for factor in stored.factors)
        for name in dict.fromkeys([scaling.column, *lagged]):
            if name in frame:
                warn_if_raw(plain_column(frame[name]), scaling)
    return NewRows(time, design, offset, frame.index)


def _require_same_scalings(stored: Encoding, tables: Tables) -> None:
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


def _from_tables(encoder: _Encoder, tables: Tables, fitted_rows: IntArray | None) -> NewRows:
    stored, sync = encoder.stored, tables.sync
    rows = np.arange(len(sync.time)) if fitted_rows is None else np.sort(fitted_rows)
    visits = Timeline(sync.subject[rows], sync.time[rows])
    wanted = np.bincount(visits.subject, minlength=len(tables.ids)) > 0
    design = np.ones((len(stored.columns), len(rows)))

    for name, lag in dict.fromkeys((factor.table, factor.lag) for factor in stored.factors):
        factors = {i: factor for i, factor in stored.on(name).items() if factor.lag == lag}
        table = _table(tables, name, factors.values())
        columns = _table_columns(tables, table, factors.values())
        needed = wanted[table.subject]
        if table is sync:
            needed = np.bincount(rows, minlength=len(sync.time)) > 0
        usable = _complete(columns.values(), needed)
        place = partial(locate_row, table)
        using, values = encoder.products(factors, columns, usable, place)
        if table is sync:
            design[using] *= _with_gaps(values, usable[rows])
        else:
            # A baseline value is a subject's only one, so it holds at every time.
            time = np.zeros(values.shape[1]) if table is tables.baseline else table.time[usable]
            source = Timeline(table.subject[usable], time)
            read = partial(interpolate, values, source)
            design[using] *= at_lags(read, visits, [lag], [source])[0]

    order = np.argsort(sync.source_row[rows], kind="stable")
    offset = _offset(stored.offset, sync.frame, "the response's table of the new data")
    return NewRows(
        time=visits.time[order],
        columns=design[:, order],
        offset=None if offset is None else offset[rows[order]],
        index=sync.labels(rows[order]),
    )
