"""Turn numbers, dates and durations into one numeric time."""

import datetime as dt
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.dates import DateProblem, match_date, parse_dates
from vcasync.data.frames import no_such_column, plain_column
from vcasync.data.tables import TimeScale
from vcasync.errors import DataError, one_of
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.wording import counted, first_few, listing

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
_DAY = 86_400e6  # microseconds
_MOST_PLACEHOLDERS = 5  # different days together, or one day in a hundred if that is more
_DURATION = re.compile(r"-?\d{1,5} days?(?:,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?)?", re.ASCII)


def _kind(column: pd.Series) -> str:
    return {"M": "dates", "m": "durations"}.get(column.dtype.kind, "numbers")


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
            values = parse_dates(texts).values.array
        except DateProblem as problem:
            raise DataError(f"The time in {where} {problem}") from None
    else:
        raise DataError(
            f"The time in {where} must be numbers, dates or durations, but it holds "
            f"{listing(distinct[numbers.isna().to_numpy()])}. Correct or blank such values."
        )
    return pd.Series(pd.api.extensions.take(values, codes, allow_fill=True), index=column.index)


def time_values(column: pd.Series, table: str) -> pd.Series:
    """A time column as float64, datetime or timedelta."""
    where = f"column {column.name!r} of table {table!r}"
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    values = plain_column(column)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = plain_column(values.astype(object))
    if values.dtype.kind not in "mMif":
        values = _from_text(values, where)
    if values.dtype.kind in "mM":
        return values
    if len(infinite := np.flatnonzero(np.abs(values.to_numpy()) > _INFINITE)):
        raise DataError(
            f"The time in {where} is infinite in row {listing(values.index[infinite], 1)}, or "
            "nearly so. Correct it, or set it to NaN to leave the row out."
        )
    return values if values.dtype == np.float64 else values.astype(np.float64)


def _microseconds(column: pd.Series, universal: bool) -> FloatArray:
    """Dates since 1970, or durations; exact in float64 for 285 years either way."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None) if universal else column.dt.tz_localize(None)
    ticks = column.to_numpy().astype(f"{column.dtype.kind}8[us]")
    return np.where(np.isnat(ticks), np.nan, ticks.view(np.int64))


def _on_one_axis(columns: list[pd.Series]) -> list[FloatArray]:
    """Columns of one kind as numbers. Time zones count only if every column has one."""
    universal = all(isinstance(column.dtype, pd.DatetimeTZDtype) for column in columns)
    return [
        column.to_numpy() if _kind(column) == "numbers" else _microseconds(column, universal)
        for column in columns
    ]


def _common_kind(columns: Mapping[str, pd.Series]) -> str:
    kinds = {name: _kind(column) for name, column in columns.items()}
    for name, kind in kinds.items():
        if kind != kinds["sync"]:
            serial = " (A spreadsheet saves dates as day numbers unless they have a date format.)"
            raise DataError(
                f"Time is in {kinds['sync']} in table 'sync' and in {kind} in table {name!r}. "
                "Use dates in every table, or numbers in one unit in every table."
                + (serial if {kind, kinds["sync"]} == {"dates", "numbers"} else "")
            )
    return kinds["sync"]


def _origin_values(origin: Any, baseline: pd.DataFrame | None, kind: str) -> tuple[str, pd.Series]:
    """Whether `origin` is a "column" or a "date", and its values."""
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
    if origin is None:
        if unit is None:
            return TimeScale(column, None, None, None, f"Time is {column!r}, in its own unit.")
        if column.casefold() == unit:
            return TimeScale(column, unit, None, None, f"Time is in {unit}.")
        return TimeScale(f"{column} ({unit})", unit, None, None, f"Time is {column!r}, in {unit}.")
    since = {
        "first visit": "each subject's first response visit",
        "column": f"each subject's {value!r}",
        "date": value,
    }[origin]
    return TimeScale(
        label=f"{unit or column} since {value or origin}",
        unit=unit,
        origin=origin,
        origin_value=value,
        description=f"Time is {f'in {unit}' if unit else repr(column)} since {since}.",
    )


def _far_days(days: FloatArray) -> FloatArray:
    """The few days that a gap of many years parts from all the others."""
    distinct = np.sort(pd.unique(days))
    n, year = len(distinct), 365.25
    if n < 2:
        return distinct[:0]
    # A handful of days says little about how far apart real visits are.
    quartiles = np.quantile(distinct, [0.25, 0.75])
    limit = 30 * year if n < 20 else np.clip(np.ptp(quartiles), 5 * year, 30 * year)
    if not len(after_gap := np.flatnonzero(np.diff(distinct) > limit) + 1):
        return distinct[:0]
    runs = np.split(distinct, after_gap)
    main = max(runs, key=lambda run: (len(run), np.count_nonzero(days == run[0])))
    few = max(_MOST_PLACEHOLDERS, n // 100)
    return np.concatenate([distinct[:0], *(r for r in runs if r is not main and len(r) <= few)])


def _placeholder_warnings(dates: Mapping[str, FloatArray]) -> list[str]:
    """A warning for stand-ins such as 1900-01-01 among `dates`, by where they are."""
    days = {where: np.floor(own[~np.isnan(own)] / _DAY) for where, own in dates.items()}
    if not len(far := _far_days(np.concatenate(list(days.values())))):
        return []
    names = [str(np.datetime64(int(day), "D")) for day in far]
    counts = {where: np.count_nonzero(np.isin(own, far)) for where, own in days.items()}
    places = ", ".join(f"{counted(int(n), 'row')} of {where}" for where, n in counts.items() if n)
    return [
        f"Some dates are years away from all the others: {first_few(names, 5)} ({places}). They "
        "are used as they are. If they stand for an unknown date or are mistyped, blank or correct "
        f"them, or read the files with na_values={names[0]!r}."
    ]


def numeric_times(
    columns: Mapping[str, pd.Series],
    subject: Mapping[str, IntArray],
    n_subjects: int,
    baseline: pd.DataFrame | None,
    origin: Any,
    unit: str | None,
) -> tuple[dict[str, FloatArray], TimeScale, list[str]]:
    """Every table's time, how it is counted, and warnings about its dates.

    Time is NaN where it or the subject's origin is missing.
    `columns` come from `time_values`, and are named as in the caller's frames.
    """
    kind = _common_kind(columns)
    if unit is not None:
        plural = f"{unit}s" if f"{unit}s" in _SECONDS else unit
        unit = one_of("time_unit", plural, _SECONDS, DataError)
    elif kind != "numbers":
        unit = "years"

    source, value, warnings = None, None, []
    zero = np.full(n_subjects + 1, np.nan)  # a missing id's code of -1 picks the last
    if origin is None:
        times = _on_one_axis(list(columns.values()))
        if kind == "dates":
            source = "first visit"
            np.fmin.at(zero, subject["sync"], times[0])
    else:
        source, values = _origin_values(origin, baseline, kind)
        *times, start = _on_one_axis([*columns.values(), values])
        if source == "column":
            value, zero[subject["baseline"]] = origin, start
            if kind == "dates":  # judged alone, since dates of birth are far from every visit
                warnings = _placeholder_warnings({f"the baseline column {origin!r}": start})
        else:
            value, zero[:] = values.iloc[0].isoformat().removesuffix("T00:00:00"), start[0]

    if kind == "dates":
        warnings += _placeholder_warnings(dict(zip(map(repr, columns), times, strict=True)))

    result = {}
    for name, time in zip(columns, times, strict=True):
        elapsed = time if source is None else time - zero[subject[name]]
        result[name] = elapsed if kind == "numbers" else elapsed / (1e6 * _SECONDS[str(unit)])
    return result, _scale(str(columns["sync"].name), unit, source, value), warnings


def new_times(frame: pd.DataFrame, time_scale: TimeScale, time_column: str) -> FloatArray:
    """The time of new rows on the scale of a fit. Numbers are taken to be on that scale."""
    if time_column not in frame:
        fix = "A prediction needs the time of each row."
        raise no_such_column(time_column, "the new rows", map(str, frame.columns), fix)
    values = time_values(frame[time_column], "new rows")
    kind, origin = _kind(values), time_scale.origin_value
    if kind == "numbers":
        return values.to_numpy(copy=True)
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
    end, zero = _on_one_axis([values, start])
    return (end - zero) / per_unit
