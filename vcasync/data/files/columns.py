"""Decide whether each column of text holds numbers, dates, booleans or words, and convert it."""

import re
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.dates import DateProblem, match_date, parse_dates
from vcasync.data.files.layout import Cells
from vcasync.data.files.missing import (
    MISSING,
    PERHAPS_MISSING,
    in_na_values,
    note_read_as_missing,
    texts_in_na_values,
)
from vcasync.data.files.options import ReadOptions, fold
from vcasync.data.frames import EXACT_INTEGERS
from vcasync.data.id_spelling import has_point_groups
from vcasync.data.numbers import disagree, readings
from vcasync.errors import DataError
from vcasync.support.arrays import FloatArray, IntArray

_INTEGER = re.compile(r"[-+]?\d+", re.ASCII)
_PADDED = re.compile(r"0\d+")
_WHOLE_ID = re.compile(r"(0|-?[1-9]\d{0,17}|[1-9]\d{0,2}(?:[, \xa0]\d{3}){1,5})(?:\.0+)?")
_WITH_UNIT = re.compile(r"([$€£¥]?) ?([-+−]?[\d.,]*\d)( ?[%$€£°]\D*|\s\D\S*|[^\W\d]{2}\S*|)")
_MANY_LEVELS = 10


@dataclass(frozen=True)
class _Column:
    """A column as its distinct texts, which is all that has to be parsed."""

    name: str
    texts: list[str]
    codes: IntArray  # (row,) positions in `texts`; -1 where the cell is missing
    assumed: frozenset[str] = frozenset()  # texts read as missing that `na_values` does not name

    def without(self, missing: list[bool]) -> "_Column":
        """The column with the texts that `missing` flags made missing."""
        if not any(missing):
            return self
        keep = ~np.array(missing)
        position = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
        texts = [
            text for text, is_missing in zip(self.texts, missing, strict=True) if not is_missing
        ]
        return replace(self, texts=texts, codes=position[self.codes])

    def assuming_missing(self, gaps: list[bool]) -> "_Column":
        """As `without`, for texts that only look missing."""
        texts = self.assumed.union(compress(self.texts, gaps))
        return replace(self.without(gaps), assumed=texts)

    def by_row(self, values: Any) -> pd.Series:
        """Expand `values`, which has an entry for each distinct text, to an entry for each row."""
        rows = pd.api.extensions.take(values, self.codes, allow_fill=True)
        return pd.Series(rows, dtype=rows.dtype)

    def as_text(self) -> pd.Series:
        return self.by_row(np.array(self.texts, dtype=object))


def _distinct(name: str, cells: pd.Series, options: ReadOptions) -> _Column:
    """The column without its blanks and the texts that `na_values` names."""
    missing = MISSING if options.is_id(name) else {"", *options.na_values}
    codes, distinct = pd.factorize(cells.to_numpy(dtype=object))
    texts = distinct.tolist()
    return _Column(name, texts, codes).without([text in missing for text in texts])


def _without_markers(column: _Column, options: ReadOptions) -> _Column:
    """The column without the usual markers for missing, such as NA, unless it is verbatim."""
    if options.is_verbatim(column.name):
        return column
    return column.assuming_missing([text in MISSING for text in column.texts])


def _ids(column: _Column) -> pd.Series:
    """Ids as integers if every one is plainly a whole number, and otherwise as text."""
    whole = [_WHOLE_ID.fullmatch(text) for text in column.texts]
    if not all(whole) or (
        any("." in text for text in column.texts) and has_point_groups(column.texts)
    ):
        return column.as_text()
    numbers = [int(re.sub(r"[,\s]", "", match[1])) for match in whole if match]
    return column.by_row(np.array(numbers, dtype=object if -1 in column.codes else np.int64))


def _readings(texts: list[str], stored: frozenset[str]) -> dict[str, FloatArray]:
    """As `readings`, but a workbook's own numbers do not depend on the decimal mark or show it."""
    if not stored:
        return readings(texts)
    exact = np.array([float(text) if text in stored else np.nan for text in texts])
    values = {}
    for mark, read in readings([text for text in texts if text not in stored]).items():
        values[mark] = exact.copy()
        values[mark][np.isnan(exact)] = read
    return values


def _look_missing(texts: list[str], name: str, options: ReadOptions) -> list[bool]:
    """Which `texts` of column `name` would mean missing among numbers or dates, such as "none"."""
    if options.is_verbatim(name):
        return [False] * len(texts)
    return [bool(PERHAPS_MISSING.fullmatch(text)) for text in texts]


def _number_readings(
    column: _Column, stored: frozenset[str], options: ReadOptions, notes: list[str]
) -> tuple[_Column, dict[str, FloatArray]]:
    """Try to read a column as numbers.

    A unit that every value shares, as in "12 mg", is dropped with a note. `stored` holds the texts
    of the cells that a workbook keeps as numbers.

    Returns
    -------
    column : _Column
        The column without the texts that mean missing among numbers.
    readings : dict of str to (text,) array
        Its values under each decimal mark that fits. This is empty if the column is mostly words.
    """
    values = _readings(column.texts, stored)
    unread = np.isnan(next(iter(values.values())))
    if unread.all() and len(unread) > _MANY_LEVELS:
        parts = [_WITH_UNIT.fullmatch(text) for text in column.texts]
        units = {(part[1] + part[3]).strip() if part else "" for part in parts}
        unit = units.pop() if len(units) == 1 else ""
        if unit:
            notes.append(f"column {column.name!r} was read as numbers, without the unit {unit!r}")
            return column, readings([part[2] for part in parts if part])
    if unread.all():
        return column, {}
    gaps = np.zeros_like(unread)
    gaps[unread] = _look_missing(list(compress(column.texts, unread)), column.name, options)
    if (unread & ~gaps).mean() > 0.5:
        return column, {}
    return column.assuming_missing(gaps.tolist()), {
        mark: read[~gaps] for mark, read in values.items()
    }


def _numbers(column: _Column, values: FloatArray, missing: list[float]) -> pd.Series:
    """A numeric column as integers or floats, or as text where numbers would lose something.

    `values` has the number of each distinct text, and `missing` the numbers that `na_values` names.
    Text is kept for a column with values such as "<5", with leading zeros, or with too many digits.
    """
    is_missing = np.isin(values, missing)
    column = column.without(is_missing.tolist())
    values = values[~is_missing]
    texts = column.texts
    if np.isnan(values).any():
        # Left as text, but spelt so that the odd values stand out from the numbers.
        plain = [
            text if np.isnan(value) or _INTEGER.fullmatch(text) else repr(value)
            for text, value in zip(texts, values.tolist(), strict=True)
        ]
        return column.by_row(np.array(plain, dtype=object))
    if not texts or not all(map(_INTEGER.fullmatch, texts)):
        return column.by_row(values)
    if any(map(_PADDED.fullmatch, texts)):
        return column.as_text()
    largest = np.abs(values).max()
    if largest < EXACT_INTEGERS:
        return column.by_row(values.astype(np.int64))
    fits = largest < 2.0**63 and -1 not in column.codes
    return column.by_row(np.array([int(text) for text in texts])) if fits else column.as_text()


def _dates(
    column: _Column, options: ReadOptions, notes: list[str]
) -> tuple[_Column, pd.Series] | None:
    """The column without its missing values, and its dates; or None if it is not all dates.

    In a column that is known to be needed, a value that is no date is an error instead.
    """
    present = column.assuming_missing(_look_missing(column.texts, column.name, options))
    try:
        dates = parse_dates(present.texts, options.dayfirst)
    except DateProblem as problem:
        if fold(column.name) in options.expected:
            raise DataError(f"Column {column.name!r} {problem}") from None
        return None
    is_missing = in_na_values(pd.Series(dates.local), options)
    present = present.without(is_missing.tolist())
    values = dates.values[~is_missing]
    if dates.short_years and len(values):
        year = dates.local.year[~is_missing]
        years = f"{year.min()} to {year.max()}"
        notes.append(f"the two-digit years of column {column.name!r} were read as {years}")
    return present, present.by_row(values.to_numpy() if values.dtype == object else values.array)


def _words(column: _Column, options: ReadOptions, notes: list[str]) -> tuple[_Column, pd.Series]:
    """A column that is not numbers, without its missing values, and its dates, booleans or text."""
    column = column.without(texts_in_na_values(column.texts, options))
    texts = column.texts
    if not texts:
        return column, pd.Series(np.full(len(column.codes), np.nan))
    if len(texts) < 7 and {text.lower() for text in texts} <= {"true", "false"}:
        flags = np.array([text.lower() == "true" for text in texts])
        return column, column.by_row(flags.astype(float) if -1 in column.codes else flags)
    if any(map(match_date, texts[:20])):
        dated = _dates(column, options, notes)
        if dated is not None:
            return dated
    return column, column.as_text()


def _doubtful(column: _Column, values: pd.Series) -> frozenset[str]:
    """The texts read as missing that may be values. NA among numbers or dates cannot be one."""
    return column.assumed if values.dtype == object else column.assumed - MISSING


def _decimal_mark(
    unclear: list[str], shown: set[str], separator: str | None, given: str | None
) -> str | None:
    """The decimal mark for values such as 1.234, or None if nothing settles it.

    Parameters
    ----------
    unclear : list of str
        The column's texts that could be read either way.
    shown : set of str
        The marks that the file's other columns are seen to use.
    separator : str or None
        The separator of a text file. One with commas between fields has decimal points.
    given : str or None
        The user's option `decimal`, which comes first.
    """
    if separator == "," and not any("," in text for text in unclear):
        shown = shown | {"."}
    return given or (min(shown) if len(shown) == 1 else None)


def typed_columns(
    table: pd.DataFrame, options: ReadOptions, grid: Cells, notes: list[str]
) -> pd.DataFrame:
    """Convert the numbers, dates and booleans in a `table` of text, with NaN for missing values.

    Numbers are converted last, since one column's decimal mark may settle another's. `grid` is the
    sheet that the table was found in.
    """
    typed = {}  # the finished columns
    numeric = {}  # the readings of each numeric column, by decimal mark
    read = {}  # each column's distinct texts, without those read as missing
    for name in table.columns:
        column = _without_markers(_distinct(name, table[name], options), options)
        if options.as_text:
            typed[name] = column.as_text()
        elif options.is_id(name):
            typed[name] = _ids(column)
        else:
            column, values = _number_readings(column, grid.stored, options, notes)
            if values:
                read[name] = column
                numeric[name] = values
            else:
                read[name], typed[name] = _words(column, options, notes)

    shown = {mark for values in numeric.values() if len(values) == 1 for mark in values}
    missing = options.missing_numbers
    for name, values in numeric.items():
        column = read[name]
        unclear = [column.texts[i] for i in np.flatnonzero(disagree(values))]
        settled = _decimal_mark(unclear, shown, grid.separator, options.decimal)
        if not unclear:
            typed[name] = _numbers(column, next(iter(values.values())), missing)
        elif settled:
            typed[name] = _numbers(column, values[settled], missing)
        elif options.columns is None or fold(name) in options.expected:
            raise DataError(
                f"Column {name!r} holds {unclear[0]!r}, and nothing shows whether that mark "
                "starts the decimals or groups thousands. Name the decimal mark with "
                "decimal='.' or decimal=','."
            )
        else:
            typed[name] = column.as_text()
    doubtful = {name: _doubtful(column, typed[name]) for name, column in read.items()}
    note_read_as_missing(doubtful, options, notes)
    return pd.DataFrame({name: typed[name] for name in table.columns}, copy=False)


def typed_text(
    name: str, cells: pd.Series, options: ReadOptions, notes: list[str]
) -> tuple[pd.Series, frozenset[str], frozenset[str]]:
    """Read a column that a binary file declares as text: blanks are missing and dates are dates.

    Returns
    -------
    values : Series
    read_as_missing : frozenset of str
        The texts that were read as missing, and may have been values.
    kept : frozenset of str
        The texts that were kept as values, and may have meant missing.
    """
    column = _distinct(name, cells.str.strip(), options)
    nothing = frozenset[str]()
    if options.is_id(name):
        return column.as_text(), nothing, nothing
    read, values = _words(_without_markers(column, options), options, notes)
    if values.dtype != object and (read.texts or not read.assumed):
        return values, _doubtful(read, values), nothing
    if options.is_time(name):  # which cannot have levels
        return values, nothing, nothing
    # Such a format has a missing value of its own, so NA is a word like any other.
    return column.as_text(), nothing, read.assumed
