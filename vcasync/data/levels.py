"""Tidy the levels of factors, so that they depend neither on invisible spaces nor on row order."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_MOST_LEVELS = 200
_ZERO_WIDTH = dict.fromkeys(map(ord, "\u200b\u2060\ufeff"))


class Tidied(NamedTuple):
    """A column, and what had to change in it."""

    column: pd.Series
    had_blanks: bool = False  # blank text became missing
    had_respelt_levels: bool = False  # levels that differed only in their spaces became one
    alike: tuple[str, ...] = ()  # levels that were kept apart, but look like one typed in two ways


def plain_spaces(text: str) -> str:
    """`text` as it looks: one ordinary space between words, and none around them."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_ZERO_WIDTH))
    return " ".join(text.split())


def _respellings(levels: list[Any]) -> dict[int, str]:
    """The plain spelling, by position, of each level that is blank or that looks like another.

    Any other text keeps its spaces, since a formula or a saved fit may spell it with them.
    """
    plain = {i: plain_spaces(level) for i, level in enumerate(levels) if isinstance(level, str)}
    untidy = {i: text for i, text in plain.items() if not text or text != levels[i]}
    if not untidy:
        return {}
    counts = Counter(plain.values())
    return {i: text for i, text in untidy.items() if not text or counts[text] > 1}


def _alike_levels(levels: Collection[Any]) -> tuple[str, ...]:
    """The first group of levels that look alike, in a column with few enough to be a factor."""
    if len(levels) > _MOST_LEVELS:
        return ()
    groups = look_alikes(sorted({level for level in levels if isinstance(level, str)}))
    return tuple(groups[0]) if groups else ()


def tidy_levels(column: pd.Series) -> Tidied:
    """`column` with blank text missing, and texts that differ only in their spaces made one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        distinct = column.cat.categories.to_numpy(dtype=object)
    elif column.dtype == object:
        try:
            codes, distinct = pd.factorize(column.to_numpy())
        except TypeError:  # cells that cannot be hashed, such as lists
            return Tidied(column)
    else:
        return Tidied(column)
    changes = _respellings(distinct.tolist())
    if not changes:
        return Tidied(column, alike=_alike_levels(distinct))
    levels = distinct.copy()
    for position, text in changes.items():
        levels[position] = text or np.nan
    if isinstance(column.dtype, pd.CategoricalDtype):
        merged, names = pd.factorize(levels)
        values: Any = pd.Categorical.from_codes(
            np.append(merged, -1)[codes], pd.Index(names.tolist()), column.cat.ordered
        )
    else:
        values = column.to_numpy(copy=True)
        rows = np.isin(codes, list(changes))
        values[rows] = levels[codes[rows]]
    tidy = pd.Series(values, index=column.index, dtype=values.dtype, name=column.name)
    return Tidied(
        tidy,
        had_blanks="" in changes.values(),
        had_respelt_levels=any(changes.values()),
        alike=_alike_levels(levels),
    )


def look_alikes(texts: Iterable[str]) -> list[list[str]]:
    """The groups of distinct `texts` that differ only in letter case, width or a final stop."""
    groups = defaultdict(list)
    for text in texts:
        groups[unicodedata.normalize("NFKC", text).casefold().removesuffix(".")].append(text)
    return [group for group in groups.values() if len(group) > 1]


def sorted_levels(column: pd.Series) -> pd.Series:
    """A categorical with its levels in the order that the same values would have as text."""
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def score_advice(columns: Mapping[str, Any]) -> str:
    """A sentence to end an error with, where numbers were needed and a column may hold labels."""
    for name, values in columns.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            return (
                f" If {name!r} is a score with a label on each value, read its file with "
                f"verbatim={name!r} to keep the numbers, or map the labels to numbers."
            )
    return ""
