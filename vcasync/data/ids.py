"""Number the subjects, matching ids across tables in which they were typed or stored differently.

The id 10 in one table is the same subject as 10.0 or "10" in another. `id_spelling` holds the
rules for ids that another program has rewritten.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from vcasync.data import id_spelling
from vcasync.data.frames import EXACT_INTEGERS, is_float32, plain_dtype
from vcasync.errors import DataError
from vcasync.support.arrays import IntArray
from vcasync.support.wording import listing

# What a missing id becomes when a column is turned into text.
_MISSING = ["", ".", "NA", "<NA>", "nan", "NaN", "NaT", "None"]
# Each removes zeros that a spreadsheet would drop: 1.50 becomes 1.5, and 007 becomes 7.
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
    is_single = is_float32(distinct)
    ids = plain_dtype(pd.Series(distinct))
    if ids.dtype == np.float64:
        limit = id_spelling.EXACT_IN_SINGLE if is_single else EXACT_INTEGERS
        inexact = ids[ids.abs() >= limit]
        if len(inexact):
            raise DataError(
                f"{where} holds floating-point numbers too large to keep every digit "
                f"({listing(inexact, 3)}), so different subjects may have merged. "
                "Read the ids as text or as integers."
            )
        if (ids % 1 == 0).all():
            ids = ids.astype(np.int64)
        elif is_single:  # or 1.1 would be 1.100000023841858
            ids = pd.Series(ids.to_numpy(np.float32).astype(str).astype(np.float64))
    return codes, ids


def _replaced(ids: pd.Series, changes: Mapping[str, str]) -> pd.Series:
    """`ids` with each key of `changes` replaced by its value."""
    return ids.map(lambda text: changes.get(text, text)) if changes else ids


def _present(ids: Mapping[str, pd.Series]) -> dict[str, list[str]]:
    """Each table's ids without the missing ones."""
    return {table: own.dropna().tolist() for table, own in ids.items()}


def _as_text(ids: pd.Series, where: str) -> pd.Series:
    """Distinct ids as stripped text, with whole numbers such as 7.0 or 1e+05 written in digits."""
    text = ids.astype(str)
    if ids.dtype == np.int64:
        return text
    text = text.str.strip()
    text = text.mask(text.isin(_MISSING))
    return _replaced(text, id_spelling.in_digits(text.dropna().tolist(), where))


def _zeros_dropped(side: str, ids: list[str]) -> dict[str, str]:
    """The ids that have "leading" or "trailing" zeros, each with its spelling without them."""
    if side == "leading":
        padded = [text for text in ids if text.startswith("0")]
    else:
        padded = [text for text in ids if text.endswith("0") and "." in text]
    bare = {text: _DROP_ZEROS[side](text) for text in padded}
    return {text: short for text, short in bare.items() if short != text}


def _would_merge(ids: list[str], changes: Mapping[str, str]) -> bool:
    """Whether `changes` would make two ids of one table the same."""
    return bool(changes) and len({changes.get(text, text) for text in ids}) < len(set(ids))


def _matching_keys(
    spelt: Mapping[str, pd.Series], numeric: list[str], zeros_matter: Collection[str]
) -> tuple[dict[str, pd.Series], frozenset[str], list[str]]:
    """Reduce ids to the spelling by which they are matched across tables.

    Marks between thousands go. Leading and trailing zeros go too, unless some table has ids that
    differ only by them.

    Parameters
    ----------
    spelt : mapping of str to Series
        Each table's distinct ids, as text.
    numeric : list of str
        The tables whose ids were stored as numbers, and so cannot have kept such zeros.
    zeros_matter : collection of {"leading", "trailing"}
        The zeros that are already known to tell ids apart.

    Returns
    -------
    keys : dict of str to Series
        The spelling to match by, for each entry of `spelt`.
    zeros_matter : frozenset of str
        The zeros that were kept.
    warnings : list of str
        They show no id.
    """
    marks = id_spelling.without_marks(_present(spelt))
    keys = {table: _replaced(ids, marks[table]) for table, ids in spelt.items()}
    kept = set(zeros_matter)
    warnings = []
    for side, drop in _DROP_ZEROS.items():
        texts = _present(keys)
        changes = {table: _zeros_dropped(side, ids) for table, ids in texts.items()}
        merges = any(_would_merge(texts[table], changes[table]) for table in texts)
        if side not in kept and not merges:
            keys = {table: _replaced(ids, changes[table]) for table, ids in keys.items()}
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
    rows = {}  # by table, each row's position among that table's distinct ids
    distinct = {}
    for name, column in columns.items():
        rows[name], distinct[name] = _distinct(column, _where(column, name))
    spelt = matched = distinct
    warnings: list[str] = []
    kinds = {ids.dtype.kind for ids in distinct.values()}
    if kinds not in ({"i"}, {"f"}):  # only numbers of one type can be matched as they are
        numeric = [name for name, ids in distinct.items() if ids.dtype.kind in "if"]
        spelt = {name: _as_text(ids, _where(columns[name], name)) for name, ids in distinct.items()}
        matched, zeros_matter, warnings = _matching_keys(spelt, numeric, zeros_matter)
    warnings += id_spelling.check_long_ids({n: _long_numbers(ids) for n, ids in matched.items()})

    # A subject is shown with the spelling of the first table that has it.
    shown = pd.concat(spelt.values(), ignore_index=True)
    keys = pd.concat(matched.values(), ignore_index=True)
    number, unique = pd.factorize(keys, sort=True)
    present = np.flatnonzero(number >= 0)
    first = np.full(len(unique), len(number))
    np.minimum.at(first, number[present], present)
    ids = pd.Index(shown.take(first), dtype=shown.dtype if shown.dtype.kind in "if" else object)

    codes = {}
    start = 0
    for name, values in distinct.items():
        # The appended -1 is what a missing id's code of -1 picks.
        codes[name] = np.append(number[start : start + len(values)], -1)[rows.pop(name)]
        start += len(values)
    return Subjects(ids.rename(None), codes, zeros_matter, tuple(warnings))


def require_common_ids(subjects: Subjects, tables: list[str]) -> None:
    """Refuse any of `tables` that shares no subject with the response's, or else the baseline."""
    first = "sync" if "sync" in tables else "baseline"
    seen = {}
    for name in dict.fromkeys([first, *tables]):
        flags = np.zeros(len(subjects.ids) + 1, dtype=bool)
        flags[subjects.codes[name]] = True
        seen[name] = flags[:-1]
        if not seen[name].any():
            raise DataError(f"Every id in table {name!r} is missing. Check the id column.")
        if not (seen[name] & seen[first]).any():
            raise DataError(
                f"Tables {first!r} and {name!r} have no id in common: {first!r} has "
                f"{listing(subjects.ids[seen[first]], 4)} and {name!r} has "
                f"{listing(subjects.ids[seen[name]], 4)}. Check that id= names the right column "
                "in each, and that both write ids the same way."
            )
