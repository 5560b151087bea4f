"""Decide which values are missing: the user's `na_values`, and text that often stands for none."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from vcasync.data.dates import DateProblem, parse_dates
from vcasync.data.files.options import ReadOptions, fold
from vcasync.data.frames import plain_dtype
from vcasync.support.arrays import BoolArray
from vcasync.support.wording import first_few, listing

MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NaT", "NULL", "null", "<NA>", "\\N"}
    | {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"}
)
# Among words these may be levels; among numbers they are missing values.
# Stata and SAS write ".a" to ".z".
PERHAPS_MISSING = re.compile(r"none|na|n\.a\.|n/a|nan|null|[-–—?]|\.[a-z_]", re.IGNORECASE)
_COLUMNS_NAMED = 8


def texts_in_na_values(texts: Collection[str], options: ReadOptions) -> list[bool]:
    """Which texts are among `na_values`, as written or as the same number."""
    named = [text.strip() in options.na_values for text in texts]
    codes = options.missing_numbers
    if not codes:
        return named
    numbers = pd.to_numeric(pd.Series(list(texts), dtype=object), errors="coerce")
    return [
        as_text or as_number for as_text, as_number in zip(named, numbers.isin(codes), strict=True)
    ]


def _dates_in_na_values(dates: pd.Series, options: ReadOptions) -> BoolArray:
    """Which dates are among `na_values`, on the column's own clock.

    A code without a time of day stands for the whole day.
    """
    moments = dates.dt.tz_localize(None).to_numpy()
    days = moments.astype("datetime64[D]")
    found = np.zeros(len(dates), dtype=bool)
    for text in options.na_values:
        with suppress(DateProblem):
            code = parse_dates([text], options.dayfirst).local.to_numpy()[0]
            day = code.astype("datetime64[D]")
            rows = np.flatnonzero(days == day)
            if code != day:
                rows = rows[moments[rows] == code]
            found[rows] = True
    return found


def in_na_values(column: pd.Series, options: ReadOptions) -> BoolArray:
    """Which values of a typed column are among `na_values`. True and False never are."""
    found = np.zeros(len(column), dtype=bool)
    if not options.na_values:
        return found
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = in_na_values(pd.Series(column.cat.categories), options)
        return np.asarray(np.append(levels, False)[column.cat.codes])
    kind = pd.api.types.infer_dtype(column)
    values = plain_dtype(column)
    if kind == "string":
        return np.array(texts_in_na_values(values.fillna("").tolist(), options), dtype=bool)
    if values.dtype.kind == "M":
        return _dates_in_na_values(values, options)
    if kind == "boolean" or (values.dtype.kind not in "if" and kind != "integer"):
        return found
    codes = options.missing_numbers
    if column.dtype == np.float32:  # in which -99.9 is another number
        with np.errstate(over="ignore"):
            codes = np.array(codes, dtype=np.float32).tolist()
    return values.isin(codes).to_numpy()


def _by_column(texts: Mapping[str, Collection[str]], options: ReadOptions) -> tuple[str, str]:
    """The texts as a phrase that begins with the columns in use, and the first of those."""
    names = sorted(texts, key=lambda name: fold(name) not in options.expected)
    places = (f"{listing(sorted(texts[name]))} in {name!r}" for name in names)
    return first_few(places, _COLUMNS_NAMED), names[0]


def note_read_as_missing(
    texts: Mapping[str, Collection[str]], options: ReadOptions, notes: list[str]
) -> None:
    """Name the texts, by column, that were read as missing and might have been values."""
    texts = {name: own for name, own in texts.items() if own}
    if texts:
        places, first = _by_column(texts, options)
        notes.append(f"text was read as missing ({places}), which verbatim={first!r} would keep")


def note_kept(texts: Mapping[str, Collection[str]], options: ReadOptions, notes: list[str]) -> None:
    """Name the texts, by column, that were kept as values and might mean missing."""
    texts = {name: own for name, own in texts.items() if own}
    if texts:
        places, first = _by_column(texts, options)
        fix = f"na_values={min(texts[first])!r}"
        notes.append(f"text was kept as a value ({places}), which {fix} would make missing")
