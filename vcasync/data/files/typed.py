"""Apply what a binary file says about its columns: dates, value labels and missing codes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcasync.data.dates import match_date
from vcasync.data.files.binary import Labels, Stored
from vcasync.data.files.calendars import Calendar, as_times, calendar_of
from vcasync.data.files.columns import typed_text
from vcasync.data.files.missing import coded, coded_texts, note_kept, note_taken_for_gaps
from vcasync.data.files.options import ReadOptions, fold
from vcasync.data.frames import as_pandas
from vcasync.errors import DataError
from vcasync.support.wording import first_few, listing, quoted

_NUMBERS = {"integer", "floating", "mixed-integer-float"}


class FileTable(NamedTuple):
    """A file's table. Its ids keep their codes, since what those mean depends on other files."""

    frame: pd.DataFrame
    id_labels: dict[str, Labels]  # by id column, for the codes that occur


def _labels_in_use(column: pd.Series, labels: Labels) -> dict[Any, str]:
    used = sorted(column.dropna().unique().tolist()) if labels else []
    return {code: labels[code] for code in used if code in labels}


def labels_every_value(column: pd.Series, labels: Labels) -> bool:
    """Whether the `labels` in use tell all the values of `column` apart."""
    return len(set(labels.values())) == column.nunique() > 0


def _pairs(labels: Labels) -> str:
    def shown(code: Any) -> str:
        return repr(code) if isinstance(code, str) else f"{code:.10g}"

    return first_few((f"{shown(code)} = {listing([text])}" for code, text in labels.items()), 4)


def _without_codes(
    name: str, column: pd.Series, labels: Labels, options: ReadOptions, notes: list[str]
) -> pd.Series:
    """`column` without the values that `na_values` names, by their code or by their label."""
    gone = coded(column, options)
    if labels:
        by_label = zip(labels, coded_texts(labels.values(), options), strict=True)
        gone = gone | column.isin([code for code, named in by_label if named]).to_numpy()
        if lost := _labels_in_use(column[gone], labels):
            notes.append(f"in column {name!r}, na_values removed {_pairs(lost)}")
    if not gone.any():
        return column
    column = column.mask(gone)
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    return column.cat.remove_unused_categories() if is_factor else column


def _dates(
    name: str,
    stored: pd.Series,
    kept: pd.Series,
    calendar: Calendar,
    options: ReadOptions,
    notes: list[str],
) -> pd.Series:
    """The dates for the numbers that `na_values` has `kept` of those `stored`."""
    times = as_times(stored.to_numpy(np.float64), calendar)
    if len(impossible := kept[times.isna()].dropna()):
        problem = f"has a date format, but holds {impossible.iloc[0]:.12g}, which is no date"
        if fold(name) in options.expected:
            raise DataError(
                f"Column {name!r} {problem}. Correct the format, or give that code in na_values=."
            )
        notes.append(f"column {name!r} {problem}, so it keeps its numbers")
        return kept
    if calendar.zero and len(real := times[kept.isna()].dropna()):
        days = first_few(np.unique(real.to_numpy().astype("datetime64[D]")).astype(str), 3)
        notes.append(f"in column {name!r}, na_values removed the numbers stored for {days}")
    if calendar.period:
        notes.append(f"each {calendar.period} of column {name!r} was read as its first day")
    return times.mask(kept.isna().to_numpy() | coded(times, options))


def _spell_times(labels: Labels) -> bool:
    """Whether the labels are the times, as when Stata's encode has numbered a column of text."""
    texts = [label.strip() for label in labels.values() if label.strip()]
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce")
    return all(map(match_date, texts)) or not numbers.hasnans


def typed_table(stored: Stored, options: ReadOptions, notes: list[str]) -> FileTable:
    """The table in a file that declares its own column types."""
    frame = as_pandas(stored.frame, "in the file").reset_index(drop=True)
    id_labels: dict[str, Labels] = {}
    factors, taken, kept = [], {}, {}
    for name in frame.columns:
        given = column = frame[name]
        labels = _labels_in_use(given, stored.labels.get(name, {}))
        if options.is_id(name):
            if labels and not options.is_verbatim(name):
                id_labels[name] = labels
                continue
            labels = {}
        else:
            column = _without_codes(name, given, labels, options, notes)
        calendar = None
        if name in stored.displays and pd.api.types.infer_dtype(given) in _NUMBERS:
            calendar = calendar_of(stored.format, stored.displays[name], given.to_numpy(np.float64))
        whole = labels and labels_every_value(given, labels) and not options.is_verbatim(name)
        labels = _labels_in_use(column, labels)
        if calendar and not options.is_id(name):
            column = _dates(name, given, column, calendar, options, notes)
        elif whole and not options.is_time(name):
            column = pd.Series(pd.Categorical(column.map(labels), list(labels.values())))
            factors.append(name)
            labels = {}
        elif whole and labels and _spell_times(labels):
            column, labels = column.map(labels), {}
            notes.append(f"the times in column {name!r} are its value labels, not their codes")
        if labels:
            notes.append(f"column {name!r} keeps its labelled codes ({_pairs(labels)})")
        if pd.api.types.infer_dtype(column) == "string":
            column, taken[name], kept[name] = typed_text(name, column, options, notes)
        frame[name] = column
    if factors:
        factors.sort(key=lambda name: fold(name) not in options.expected)
        notes.append(
            f"the value labels of {quoted(factors, 8)} became categories, where "
            f"verbatim={factors[0]!r} would keep the codes"
        )
    note_taken_for_gaps(taken, options, notes)
    note_kept(kept, options, notes)
    return FileTable(frame, id_labels)
