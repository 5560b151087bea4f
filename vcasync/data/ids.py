"""Match subjects across tables whose ids were typed or stored differently."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from vcasync.data import id_spelling
from vcasync.data.frames import EXACT_INTEGERS, plain_dtype
from vcasync.errors import DataError
from vcasync.support.arrays import IntArray
from vcasync.support.wording import listing

# What a missing id becomes when a column is turned into text.
_MISSING = ["", ".", "NA", "<NA>", "nan", "NaN", "NaT", "None"]
_DROP_ZEROS = {
    "trailing": partial(re.compile(r"^(\d+)(?:\.0+|(\.\d*[1-9])0+)$").sub, r"\1\2"),
    "leading": partial(re.compile(r"^(?=\d++$)0+(?=\d)").sub, ""),
}


@dataclass(frozen=True)
class Subjects:
    """One numbering of the subjects of all tables."""

    ids: pd.Index  # (subject,)
    codes: Mapping[str, IntArray]  # table -> (row,) positions in `ids`; -1 where the id is missing
    zeros_matter: frozenset[str]  # "leading" or "trailing", if a table's ids differ only by those
    warnings: tuple[str, ...]


def _where(column: pd.Series, table: str) -> str:
    return f"The id column {column.name!r} of table {table!r}"


def _distinct(column: pd.Series, where: str) -> tuple[IntArray, pd.Series]:
    """Each row's code and the distinct ids, as int64 where that loses nothing."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "O":
        column = plain_dtype(column)
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        raise DataError(f"{where} must hold numbers or text, one value in each row.") from None
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories.take(distinct.codes)
    single = str(distinct.dtype).lower().startswith(("float32", "float["))
    ids = plain_dtype(pd.Series(distinct))
    if ids.dtype == np.float64:
        inexact = ids[ids.abs() >= (id_spelling.EXACT_IN_SINGLE if single else EXACT_INTEGERS)]
        if len(inexact):
            raise DataError(
                f"{where} holds floating-point numbers too large to keep every digit "
                f"({listing(inexact, 3)}), so different subjects may have merged. "
                "Read the ids as text or as integers."
            )
        if (ids % 1 == 0).all():
            ids = ids.astype(np.int64)
        elif single:  # or 1.1 would be 1.100000023841858
            ids = pd.Series(ids.to_numpy(np.float32).astype(str).astype(np.float64))
    return codes, ids


def _changed(ids: pd.Series, changes: Mapping[str, str]) -> pd.Series:
    return ids.map(lambda text: changes.get(text, text)) if changes else ids


def _present(ids: Mapping[str, pd.Series]) -> dict[str, list[str]]:
    return {table: own.dropna().tolist() for table, own in ids.items()}


def _as_text(ids: pd.Series, where: str) -> pd.Series:
    text = ids.astype(str)
    if ids.dtype == np.int64:
        return text
    text = text.str.strip()
    text = text.mask(text.isin(_MISSING))
    return _changed(text, id_spelling.in_digits(text.dropna().tolist(), where))


def _zeros_dropped(side: str, ids: list[str]) -> dict[str, str]:
    if side == "leading":
        padded = [text for text in ids if text.startswith("0")]
    else:
        padded = [text for text in ids if text.endswith("0") and "." in text]
    return {text: bare for text in padded if (bare := _DROP_ZEROS[side](text)) != text}


def _clashes(ids: list[str], changes: Mapping[str, str]) -> bool:
    return bool(changes) and len({changes.get(text, text) for text in ids}) < len(set(ids))


def _matching_keys(
    spelt: Mapping[str, pd.Series], numeric: list[str], zeros_matter: Collection[str]
) -> tuple[dict[str, pd.Series], frozenset[str], list[str]]:
    """Each id as it is matched, the zeros that tell ids apart, and warnings, which show no id."""
    marks = id_spelling.without_marks(_present(spelt))
    keys = {table: _changed(ids, marks[table]) for table, ids in spelt.items()}
    kept, warnings = set(zeros_matter), []
    for side, drop in _DROP_ZEROS.items():
        texts = _present(keys)
        changes = {table: _zeros_dropped(side, ids) for table, ids in texts.items()}
        if side not in kept and not any(map(_clashes, texts.values(), changes.values())):
            keys = {table: _changed(ids, changes[table]) for table, ids in keys.items()}
            continue
        kept.add(side)
        if side == "leading" and numeric:
            warnings.append(
                "Some ids differ only by leading zeros, and the ids of "
                f"{listing(numeric)} are numbers, which have none. Ids were matched exactly as "
                "written. Read the ids of every table as text."
            )
        elif side == "trailing" and id_spelling.refuse_changed_ids(texts, drop, numeric):
            warnings.append(
                "Some ids differ only by zeros at the end of their decimals, and one table has no "
                "id that ends so. Ids were matched exactly as written. Check that no program has "
                "taken that table's ids for numbers."
            )
    id_spelling.refuse_codes_read_as_powers(_present(keys))
    return keys, frozenset(kept), warnings


def _long_numbers(ids: pd.Series) -> list[int]:
    """The ids that are whole numbers long enough for some program to round them."""
    if ids.dtype.kind in "if":
        return ids[ids > id_spelling.EXACT_IN_SINGLE].astype(np.int64).tolist()
    digits = filter(str.isdecimal, ids.dropna().tolist())
    return [int(text) for text in digits if 7 < len(text) <= id_spelling.MOST_DIGITS]


def number_subjects(
    columns: Mapping[str, pd.Series], zeros_matter: frozenset[str] = frozenset()
) -> Subjects:
    """Number the subjects in the id columns of all tables, in the order of their ids.

    The zeros of 007 and 1.50 are ignored, since spreadsheets drop them, unless a table shows that
    they matter.
    """
    rows, distinct = {}, {}
    for name, column in columns.items():
        rows[name], distinct[name] = _distinct(column, _where(column, name))
    spelt = matched = distinct
    warnings: list[str] = []
    if {ids.dtype.kind for ids in distinct.values()} not in ({"i"}, {"f"}):
        numeric = [name for name, ids in distinct.items() if ids.dtype.kind in "if"]
        spelt = {name: _as_text(ids, _where(columns[name], name)) for name, ids in distinct.items()}
        matched, zeros_matter, warnings = _matching_keys(spelt, numeric, zeros_matter)
    warnings += id_spelling.check_long_ids({n: _long_numbers(ids) for n, ids in matched.items()})
    shown, keys = (pd.concat(ids.values(), ignore_index=True) for ids in (spelt, matched))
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
