"""Apply what a binary file says about its columns: dates, value labels and missing codes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcasync.data.dates import match_date
from vcasync.data.files.binary import Labels, Stored
from vcasync.data.files.calendars import Calendar, as_times, calendar_of
from vcasync.data.files.columns import typed_text
from vcasync.data.files.missing import (
    in_na_values,
    note_kept,
    note_read_as_missing,
    texts_in_na_values,
)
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
    """The value labels of the codes that occur in `column`, in the order of the codes."""
    used = sorted(column.dropna().unique().tolist()) if labels else []
    return {code: labels[code] for code in used if code in labels}


def labels_every_value(column: pd.Series, labels: Labels) -> bool:
    """Whether the `labels` in use tell all the values of `column` apart."""
    return len(set(labels.values())) == column.nunique() > 0


def _pairs(labels: Labels) -> str:
    """The first few value labels as text for a note, such as 1 = 'male', 2 = 'female'."""

    def shown(code: Any) -> str:
        return repr(code) if isinstance(code, str) else f"{code:.10g}"

    return first_few((f"{shown(code)} = {listing([text])}" for code, text in labels.items()), 4)


def _without_na_values(
    name: str, column: pd.Series, labels: Labels, options: ReadOptions, notes: list[str]
) -> pd.Series:
    """`column` without the values that `na_values` names, by their code or by their label."""
    is_missing = in_na_values(column, options)
    if labels:
        by_label = zip(labels, texts_in_na_values(labels.values(), options), strict=True)
        is_missing = (
            is_missing | column.isin([code for code, named in by_label if named]).to_numpy()
        )
        lost = _labels_in_use(column[is_missing], labels)
        if lost:
            notes.append(f"in column {name!r}, na_values removed {_pairs(lost)}")
    if not is_missing.any():
        return column
    column = column.mask(is_missing)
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
    """Convert a numeric column that has a date format to dates or durations.

    Parameters
    ----------
    name : str
        The column's name.
    stored : Series
        The numbers in the file.
    kept : Series
        The same numbers, with NaN for those that `na_values` names.
    calendar : Calendar
        What the numbers count.

    Returns
    -------
    Series
        The dates. If a number is no date and the column is not known to be needed, `kept` itself.
    """
    times = as_times(stored.to_numpy(np.float64), calendar)
    impossible = kept[times.isna()].dropna()
    if len(impossible):
        problem = f"has a date format, but holds {impossible.iloc[0]:.12g}, which is no date"
        if fold(name) in options.expected:
            raise DataError(
                f"Column {name!r} {problem}. Correct the format, or give that code in na_values=."
            )
        notes.append(f"column {name!r} {problem}, so it keeps its numbers")
        return kept
    removed = times[kept.isna()].dropna()
    if calendar.zero and len(removed):
        days = first_few(np.unique(removed.to_numpy().astype("datetime64[D]")).astype(str), 3)
        notes.append(f"in column {name!r}, na_values removed the numbers stored for {days}")
    if calendar.period:
        notes.append(f"each {calendar.period} of column {name!r} was read as its first day")
    return times.mask(kept.isna().to_numpy() | in_na_values(times, options))


def _labels_are_times(labels: Labels) -> bool:
    """Whether the labels are the times, as when Stata's encode has numbered a column of text."""
    texts = [label.strip() for label in labels.values() if label.strip()]
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce")
    return all(map(match_date, texts)) or not numbers.hasnans


def typed_table(stored: Stored, options: ReadOptions, notes: list[str]) -> FileTable:
    """Apply the `stored` file's date formats and value labels, and the user's `na_values`.

    A column with a label for every value becomes a factor, unless it is the id or the time, or is
    named in `verbatim`. A column with only some labels keeps its codes.
    """
    frame = as_pandas(stored.frame, "in the file").reset_index(drop=True)
    id_labels: dict[str, Labels] = {}
    factors = []
    read_as_missing = {}
    kept = {}
    for name in frame.columns:
        given = column = frame[name]
        labels = _labels_in_use(given, stored.labels.get(name, {}))
        if options.is_id(name):
            if labels and not options.is_verbatim(name):
                id_labels[name] = labels
                continue
            labels = {}
        else:
            column = _without_na_values(name, given, labels, options, notes)
        calendar = None
        if name in stored.displays and pd.api.types.infer_dtype(given) in _NUMBERS:
            calendar = calendar_of(stored.format, stored.displays[name], given.to_numpy(np.float64))
        fully_labelled = (
            labels and labels_every_value(given, labels) and not options.is_verbatim(name)
        )
        labels = _labels_in_use(column, labels)
        if calendar and not options.is_id(name):
            column = _dates(name, given, column, calendar, options, notes)
        elif fully_labelled and not options.is_time(name):
            column = pd.Series(pd.Categorical(column.map(labels), list(labels.values())))
            factors.append(name)
            labels = {}
        elif fully_labelled and labels and _labels_are_times(labels):
            column = column.map(labels)
            labels = {}
            notes.append(f"the times in column {name!r} are its value labels, not their codes")
        if labels:
            notes.append(f"column {name!r} keeps its labelled codes ({_pairs(labels)})")
        if pd.api.types.infer_dtype(column) == "string":
            column, read_as_missing[name], kept[name] = typed_text(name, column, options, notes)
        frame[name] = column
    if factors:
        factors.sort(key=lambda name: fold(name) not in options.expected)
        notes.append(
            f"the value labels of {quoted(factors, 8)} became categories, where "
            f"verbatim={factors[0]!r} would keep the codes"
        )
    note_read_as_missing(read_as_missing, options, notes)
    note_kept(kept, options, notes)
    return FileTable(frame, id_labels)
