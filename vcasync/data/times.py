"""Put the times of all tables on one numeric scale.

Time may be given as numbers, dates or durations. Numbers keep their unit. Dates and durations are
converted to `time_unit`, and dates are counted from an origin. `new_times` does the same for the
rows of a prediction.
"""

import datetime as dt
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcasync.data.cautions import placeholder_warnings
from vcasync.data.dates import DateProblem, local_clock, match_date, parse_dates
from vcasync.data.frames import is_float32, no_such_column, plain_column
from vcasync.data.rounding import (
    ClockTimes,
    rounding_notes,
    settle_against,
    settle_times,
    single_precision_error,
)
from vcasync.data.tables import Tables, TimeScale
from vcasync.errors import DataError, one_of, warn
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.labels import time_label
from vcasync.support.wording import listing

_SECONDS = {
    "years": 365.25 * 86_400,
    "months": 365.25 * 86_400 / 12,
    "weeks": 7 * 86_400.0,
    "days": 86_400.0,
    "hours": 3_600.0,
    "minutes": 60.0,
    "seconds": 1.0,
}
_INFINITE = 1e307  # past this a difference of times overflows
_DAY_NUMBERS = " (A spreadsheet saves dates as day numbers unless they have a date format.)"
_DURATION = re.compile(r"-?\d{1,5} days?(?:,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?)?", re.ASCII)


class NumericTimes(NamedTuple):
    """The times of a cohort's tables, on one scale."""

    by_table: dict[str, FloatArray]  # (row,); NaN where the time or the origin is missing
    scale: TimeScale
    error: float  # a bound on their rounding error
    notes: list[str]
    warnings: list[str]


def _kind(column: pd.Series) -> str:
    """What a column from `time_values` holds: "dates", "durations" or "numbers"."""
    return {"M": "dates", "O": "dates", "m": "durations"}.get(column.dtype.kind, "numbers")


def _from_text(column: pd.Series, where: str) -> pd.Series:
    """Numbers, dates or durations that are held as text."""
    text = column.astype(str).str.strip()
    codes, distinct = pd.factorize(text.mask(column.isna() | (text == "")))
    numbers = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce")
    texts: list[str] = distinct.tolist()
    values: Any
    if not numbers.hasnans:
        values = distinct.to_numpy(dtype=object).astype(np.float64)
    elif all(map(_DURATION.fullmatch, texts)):
        values = pd.to_timedelta(texts).array
    elif any(map(match_date, texts[:20])):
        try:
            dates = parse_dates(texts).values
            values = dates.to_numpy() if dates.dtype == object else dates.array
        except DateProblem as problem:
            raise DataError(f"The time in {where} {problem}") from None
    else:
        raise DataError(
            f"The time in {where} must be numbers, dates or durations, but it holds "
            f"{listing(distinct[numbers.isna().to_numpy()])}. Correct or blank such values."
        )
    by_row = pd.api.extensions.take(values, codes, allow_fill=True)
    return pd.Series(by_row, index=column.index, dtype=by_row.dtype)


def time_values(column: pd.Series, table: str) -> pd.Series:
    """A time column as floats, dates or durations.

    Single precision is kept, so that it can be recognized. Dates in several time zones, or with
    several offsets from UTC, are datetime objects.
    """
    where = f"column {column.name!r} of table {table!r}"
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    values = plain_column(column)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = plain_column(values.astype(object))
    if values.dtype.kind not in "mMif" and pd.api.types.infer_dtype(values) != "datetime":
        values = _from_text(values, where)
    if values.dtype.kind in "mMO":
        return values
    infinite = np.flatnonzero(np.abs(values.to_numpy()) > _INFINITE)
    if len(infinite):
        raise DataError(
            f"The time in {where} is infinite in row {listing(values.index[infinite], 1)}, or "
            "nearly so. Correct it, or set it to NaN to leave the row out."
        )
    return values.astype(np.float32 if is_float32(column) else np.float64)


def _microseconds(column: pd.Series, universal: bool) -> FloatArray:
    """Dates as microseconds since 1970, or durations in microseconds, with NaN where missing.

    These are exact in float64 for 285 years either way. Dates with a time zone are taken in UTC if
    `universal`, and by their local clock if not.
    """
    if column.dtype == object:
        known = column.notna().to_numpy()
        moments = column[known].tolist()
        if universal:
            moments = [moment.astimezone(dt.UTC) for moment in moments]
        microseconds = np.full(len(column), np.nan)
        microseconds[known] = local_clock(moments).to_numpy().view(np.int64)
        return microseconds
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None) if universal else column.dt.tz_localize(None)
    ticks = column.to_numpy().astype(f"{column.dtype.kind}8[us]")
    return np.where(np.isnat(ticks), np.nan, ticks.view(np.int64))


def _zoned(columns: list[pd.Series]) -> set[bool]:
    """A set with True if some of the dates have a time zone, and False if some have none."""
    found = set()
    for column in columns:
        if column.dtype == object:
            found |= {moment.tzinfo is not None for moment in column.dropna()}
        else:
            found.add(isinstance(column.dtype, pd.DatetimeTZDtype))
    return found


def _on_one_axis(columns: list[pd.Series], local_time: bool = False) -> list[FloatArray]:
    """Columns of one kind as numbers.

    Time zones count only if every date has one, and `local_time` does not set them aside.
    """
    if _kind(columns[0]) == "numbers":
        return [column.to_numpy(np.float64) for column in columns]
    universal = not local_time and _zoned(columns) == {True}
    return [_microseconds(column, universal) for column in columns]


def _common_kind(columns: Mapping[str, pd.Series]) -> str:
    """The one kind of time that all tables have. Tables that differ in it are refused."""
    kinds = {name: _kind(column) for name, column in columns.items()}
    first, common = next(iter(kinds.items()))
    for name, kind in kinds.items():
        if kind != common:
            raise DataError(
                f"Time is in {common} in table {first!r} and in {kind} in table {name!r}. "
                "Use dates in every table, or numbers in one unit in every table."
                + (_DAY_NUMBERS if {kind, common} == {"dates", "numbers"} else "")
            )
    return common


def _origin_values(origin: Any, baseline: pd.DataFrame | None, kind: str) -> tuple[str, pd.Series]:
    """Whether the option `origin` names a "column" of `baseline` or a "date", and its values.

    `kind` is that of the cohort's times, which the origin must share.
    """
    if isinstance(origin, str) and baseline is not None and origin in baseline:
        values = time_values(baseline[origin], "baseline")
        if _kind(values) != kind:
            raise DataError(
                f"The origin column {origin!r} holds {_kind(values)}, but time is in {kind}. "
                "They must be of one kind."
            )
        return "column", values
    if kind != "dates":
        raise DataError(
            f"origin={origin!r} is not a baseline column, and time is already in {kind}, not "
            "dates. Leave origin out, or name the baseline column to subtract from time."
            + (_DAY_NUMBERS if kind == "numbers" else "")
        )
    if isinstance(origin, str):
        try:
            origin = dt.datetime.fromisoformat(origin.strip())
        except ValueError:
            columns = [] if baseline is None else list(baseline.columns)
            fix = "origin= takes a baseline column, or a date written as YYYY-MM-DD."
            raise no_such_column(origin, "the baseline table", columns, fix) from None
    if not isinstance(origin, dt.date | np.datetime64) or pd.isna(origin):
        raise DataError(f"origin must be a baseline column or a date, not {origin!r}.")
    return "date", pd.Series([pd.Timestamp(origin)])


def _scale(column: str, unit: str | None, origin: str | None, value: str | None) -> TimeScale:
    """Put into words how time is counted.

    Parameters
    ----------
    column : str
        The name of the response's time column.
    unit : str or None
        The unit of time, if it is known.
    origin : {"first visit", "column", "date"} or None
        What time is counted from, if anything was subtracted.
    value : str or None
        The name of the origin's column, or its date.
    """
    if origin is None:
        if unit is None:
            return TimeScale(column, None, None, None, f"Time is {column!r}, in its own unit.")
        if column.casefold() == unit:
            return TimeScale(column, unit, None, None, f"Time is in {unit}.")
        return TimeScale(
            time_label(column, unit), unit, None, None, f"Time is {column!r}, in {unit}."
        )
    since = {
        "first visit": "each subject's first response visit",
        "column": f"each subject's {value!r}",
        "date": value,
    }[origin]
    measure = f"in {unit}" if unit else repr(column)
    return TimeScale(
        label=f"{unit or column} since {value or origin}",
        unit=unit,
        origin=origin,
        origin_value=value,
        description=f"Time is {measure} since {since}.",
    )


def _total_error(*errors: FloatArray | None) -> FloatArray | None:
    """The sum of the bounds that are not None, or None if all are."""
    present = [error for error in errors if error is not None]
    return np.asarray(np.sum(present, axis=0)) if present else None


def _checked_unit(unit: str | None, kind: str) -> str | None:
    """The option `time_unit`, or its default for times of this `kind`."""
    if unit is None:
        return None if kind == "numbers" else "years"
    plural = f"{unit}s" if f"{unit}s" in _SECONDS else unit
    return one_of("time_unit", plural, _SECONDS, DataError)


def without_times(baseline: pd.DataFrame, origin: Any, unit: str | None) -> NumericTimes:
    """The scale of a cohort that has only a `baseline` table, on which to read Surv()."""
    kind = "numbers"
    source = None
    value = None
    if origin is not None:
        is_column = isinstance(origin, str) and origin in baseline
        kind = _kind(time_values(baseline[origin], "baseline")) if is_column else "dates"
        source, values = _origin_values(origin, baseline, kind)
        value = origin if is_column else values.iloc[0].isoformat().removesuffix("T00:00:00")
    return NumericTimes({}, _scale("time", _checked_unit(unit, kind), source, value), 0.0, [], [])


def numeric_times(
    columns: Mapping[str, pd.Series],
    subject: Mapping[str, IntArray],
    n_subjects: int,
    baseline: pd.DataFrame | None,
    origin: Any,
    unit: str | None,
) -> NumericTimes:
    """Convert every table's time to a number on the cohort's one scale.

    Times that then differ only by rounding become one time, as `rounding` describes.

    Parameters
    ----------
    columns : mapping of str to Series
        Each clock's time column from `time_values`, named as in the user's frame.
    subject : mapping of str to (row,) array of int
        The subject of each row of every table, the baseline's included; -1 where the id is missing.
    n_subjects : int
        The number of subjects in all tables together.
    baseline : DataFrame or None
        The user's baseline table, which may hold the origin.
    origin, unit
        The options `origin` and `time_unit` of `LongitudinalData`.
    """
    kind = _common_kind(columns)
    unit = _checked_unit(unit, kind)

    source = None
    value = None
    warnings = []
    # Each subject's origin. The extra last entry is what a missing id's code of -1 picks.
    zero = np.full(n_subjects + 1, np.nan)
    zero_error = None  # if the origins were in single precision
    with_origin = list(columns.values())
    if origin is None:
        times = _on_one_axis(with_origin)
        if kind == "dates" and "sync" not in columns:
            raise DataError(
                "Time is in dates, and there is no response's visit to count it from. Give "
                "origin=, such as the baseline column with the date of entry or of birth."
            )
        if kind == "dates":
            source = "first visit"
            np.fmin.at(zero, subject["sync"], times[0])
    else:
        source, values = _origin_values(origin, baseline, kind)
        with_origin.append(values)
        *times, start = _on_one_axis(with_origin)
        if source == "column":
            value = origin
            zero[subject["baseline"]] = start
            start_error = single_precision_error(values)
            if start_error is not None:
                zero_error = np.zeros(n_subjects + 1)
                zero_error[subject["baseline"]] = start_error
            if kind == "dates":  # judged alone, since dates of birth are far from every visit
                warnings = placeholder_warnings({f"the baseline column {origin!r}": start})
        else:
            value = values.iloc[0].isoformat().removesuffix("T00:00:00")
            zero[:] = start[0]

    if kind == "dates":
        warnings += placeholder_warnings(dict(zip(map(repr, columns), times, strict=True)))

    ticks_per_unit = 1.0 if kind == "numbers" else 1e6 * _SECONDS[str(unit)]
    clocks = []
    for name, time in zip(columns, times, strict=True):
        elapsed = time if source is None else time - zero[subject[name]]
        extra_error = _total_error(
            single_precision_error(columns[name]),
            None if zero_error is None else zero_error[subject[name]],
        )
        clocks.append(ClockTimes(subject[name], elapsed / ticks_per_unit, extra_error))
    if kind == "numbers":
        origins = np.abs(zero[~np.isnan(zero)])
        settled = settle_times(clocks, float(np.median(origins)) if len(origins) else 0.0)
    else:  # dates and durations are exact, but for being cut to whole microseconds
        settled = settle_times(clocks, error=0.75 / ticks_per_unit)
    notes = rounding_notes(settled.n_moved)
    scale = _scale(str(with_origin[0].name), unit, source, value)
    if _zoned(with_origin) == {True, False}:
        scale = replace(scale, local_time=True)
        notes.append("Some dates have a time zone and others none, so all are read as local times.")
    return NumericTimes(
        by_table=dict(zip(columns, settled.times, strict=True)),
        scale=scale,
        error=settled.error,
        notes=notes,
        warnings=warnings,
    )


def new_times(frame: pd.DataFrame, time_scale: TimeScale, time_column: str) -> FloatArray:
    """The time of new rows on the scale of a fit. Numbers are taken to be on that scale."""
    if time_column not in frame:
        fix = "A prediction needs the time of each row."
        raise no_such_column(time_column, "the new rows", map(str, frame.columns), fix)
    values = time_values(frame[time_column], "new rows")
    kind = _kind(values)
    origin = time_scale.origin_value
    if kind == "numbers":
        return values.to_numpy(np.float64, copy=True)
    as_numbers = f"Give {time_column!r} as numbers ({time_scale.label})"
    if time_scale.unit is None or (kind == "dates" and time_scale.origin is None):
        raise DataError(f"The new rows hold {kind}, but the model's time did not. {as_numbers}.")
    per_unit = 1e6 * _SECONDS[time_scale.unit]
    if time_scale.origin == "column" and origin in frame:
        start = time_values(frame[origin], "new rows")
        if _kind(start) != kind:
            raise DataError(f"{time_column!r} holds {kind} and {origin!r} does not. {as_numbers}.")
    elif kind == "durations":
        return _on_one_axis([values])[0] / per_unit
    elif time_scale.origin == "date":
        start = pd.Series([pd.Timestamp(str(origin))])
    else:
        other = f", or add the column {origin!r}" if origin else ""
        raise DataError(
            f"{time_scale.description} The new rows hold dates, but not that starting date. "
            f"{as_numbers}{other}."
        )
    end, zero = _on_one_axis([values, start], time_scale.local_time)
    return (end - zero) / per_unit


def with_origin_subtracted(
    frame: pd.DataFrame,
    time_scale: TimeScale,
    time_column: str,
    is_beyond: Callable[[FloatArray], BoolArray],
) -> pd.DataFrame:
    """A user's new rows, with a numeric origin subtracted from their times if they hold one.

    Unlike dates, numbers do not show whether that has been done, and rows may hold the origin
    only because it is a covariate too. So their times are left alone if more of them are within
    the fit's range that way. Unless the range settles it, there is a warning.

    Parameters
    ----------
    frame : DataFrame
        The new rows. It is not changed.
    time_scale, time_column
        The fit's scale of time, and the name of its time column.
    is_beyond : callable
        Which of some times on that scale are outside the fit's range.
    """
    origin = time_scale.origin_value
    if time_scale.origin != "column" or origin not in frame or time_column not in frame:
        return frame
    given = time_values(frame[time_column], "new rows")
    if _kind(given) != "numbers":
        return frame
    try:
        start = time_values(frame[origin], "new rows")
    except DataError:  # dates that are only carried along, and that cannot be read
        return frame
    if _kind(start) != "numbers" or start.isna().all():
        return frame
    as_given, zero = _on_one_axis([given, start])
    elapsed = as_given - zero
    n_as_given = np.count_nonzero(~np.isnan(as_given) & ~is_beyond(as_given))
    n_elapsed = np.count_nonzero(~np.isnan(elapsed) & ~is_beyond(elapsed))
    found = f"The new rows hold {origin!r}, from which the model counts time."
    if n_as_given > n_elapsed:
        if n_elapsed:
            warn(
                f"{found} It was not subtracted from {time_column!r}, since more rows are within "
                "the fit's range as they are. If it should be, subtract it yourself."
            )
        return frame
    if n_as_given == n_elapsed and n_elapsed and zero.any():
        warn(
            f"{found} It was subtracted from {time_column!r}, as it was for the fit. If those "
            f"times count from it already, leave {origin!r} out of the rows, or add it to them."
        )
    subtracted = frame.copy(deep=False)
    subtracted[time_column] = elapsed
    return subtracted


def on_cohort_times(tables: Tables, times: FloatArray, sources: list[pd.Series]) -> FloatArray:
    """Move each subject's time, such as the end of follow-up, onto any that it misses by rounding.

    Parameters
    ----------
    tables : Tables
        The cohort, whose own times stay as they are.
    times : (subject,) array
        On the cohort's scale, with NaN where missing.
    sources : list of (subject,) Series
        The columns that `times` were computed from, which show their precision.
    """
    extra_error = _total_error(*map(single_precision_error, sources))
    new = ClockTimes(np.arange(len(times)), times, extra_error)
    visits = [ClockTimes(table.subject, table.time) for table in tables.timed]
    return settle_against(new, visits, tables.sync.time_error)
