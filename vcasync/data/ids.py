"""Match subjects across tables whose ids were typed or stored differently."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vcasync.data.frames import plain_column
from vcasync.errors import DataError
from vcasync.support.arrays import IntArray
from vcasync.support.wording import listing

# What a missing id becomes when a column is turned into text.
_MISSING = ["", ".", "NA", "<NA>", "nan", "NaN", "NaT", "None"]


@dataclass(frozen=True)
class Subjects:
    """One numbering of the subjects of all tables."""

    ids: pd.Index  # (subject,)
    codes: Mapping[str, IntArray]  # table -> (row,) positions in `ids`; -1 where the id is missing
    zeros_matter: bool  # whether a table has ids that differ only by leading zeros
    warnings: tuple[str, ...]


def _distinct(column: pd.Series, table: str) -> tuple[IntArray, pd.Series]:
    """Each row's code and the distinct ids, as int64 where that loses nothing."""
    where = f"The id column {column.name!r} of table {table!r}"
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        raise DataError(f"{where} must hold numbers or text, one value in each row.") from None
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories.take(distinct.codes)
    single = str(distinct.dtype).lower().startswith(("float32", "float["))
    ids = plain_column(pd.Series(distinct))
    if ids.dtype == np.float64:
        inexact = ids[ids.abs() >= 2.0 ** (24 if single else 53)]
        if len(inexact):
            raise DataError(
                f"{where} holds floating-point numbers too large to keep every digit "
                f"({listing(inexact, 3)}), so different subjects may have merged. "
                "Read the ids as text or as integers."
            )
        if (ids % 1 == 0).all():
            ids = ids.astype(np.int64)
    return codes, ids


def _as_text(ids: pd.Series) -> pd.Series:
    text = ids.astype(str)
    if ids.dtype == np.int64:
        return text
    text = text.str.strip()
    if text.str.contains(".0", regex=False).any():
        text = text.str.replace(r"^(-?\d+)\.0+$", r"\1", regex=True)
    return text.mask(text.isin(_MISSING))


def _without_zeros(text: pd.Series) -> pd.Series:
    if not text.str.startswith("0", na=False).any():
        return text
    return text.str.replace(r"^0+(\d+)$", r"\1", regex=True)


def _clashes(spelt: pd.Series, bare: pd.Series) -> bool:
    return bare is not spelt and bare.nunique() < spelt.nunique()


def number_subjects(columns: Mapping[str, pd.Series], zeros_matter: bool = False) -> Subjects:
    """Number the subjects in the id columns of all tables, in the order of their ids.

    Leading zeros are ignored, since spreadsheets drop them, unless a table shows that they matter.
    """
    rows, distinct = {}, {}
    for name, column in columns.items():
        rows[name], distinct[name] = _distinct(column, name)
    numeric = [name for name, ids in distinct.items() if ids.dtype == np.int64]
    warnings = []
    if len(numeric) == len(distinct) or all(ids.dtype == np.float64 for ids in distinct.values()):
        shown = keys = pd.concat(distinct.values(), ignore_index=True)
    else:
        spelt = [_as_text(ids) for ids in distinct.values()]
        bare = [_without_zeros(text) for text in spelt]
        zeros_matter = zeros_matter or any(map(_clashes, spelt, bare))
        shown = pd.concat(spelt, ignore_index=True)
        keys = shown if zeros_matter else pd.concat(bare, ignore_index=True)
        if zeros_matter and numeric:
            warnings.append(
                "Some ids differ only by leading zeros, and the ids of "
                f"{listing(numeric)} are numbers, which have none. Ids were matched exactly as "
                "written. Read the ids of every table as text."
            )
    number, unique = pd.factorize(keys, sort=True)
    present = np.flatnonzero(number >= 0)
    first = np.full(len(unique), len(number))
    np.minimum.at(first, number[present], present)
    ids = pd.Index(shown.take(first), dtype=shown.dtype if shown.dtype.kind in "if" else object)

    codes, start = {}, 0
    for name, values in distinct.items():
        # The appended -1 is what a missing id's code of -1 picks.
        codes[name] = np.append(number[start : start + len(values)], -1)[rows.pop(name)]
        start += len(values)
    return Subjects(ids.rename(None), codes, zeros_matter, tuple(warnings))


def require_common_ids(subjects: Subjects, tables: list[str]) -> None:
    """Refuse any of `tables` that shares no subject with the response's."""
    seen = {}
    for name in tables:
        flags = np.zeros(len(subjects.ids) + 1, dtype=bool)
        flags[subjects.codes[name]] = True
        seen[name] = flags[:-1]
        if not seen[name].any():
            raise DataError(f"Every id in table {name!r} is missing. Check the id column.")
        if not (seen[name] & seen["sync"]).any():
            raise DataError(
                f"Tables 'sync' and {name!r} have no id in common: 'sync' has "
                f"{listing(subjects.ids[seen['sync']], 4)} and {name!r} has "
                f"{listing(subjects.ids[seen[name]], 4)}. Check that id= names the right column "
                "in each, and that both write ids the same way."
            )
