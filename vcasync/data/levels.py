"""Text and categories whose levels do not depend on invisible characters or on row order."""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_NO_WIDTH = dict.fromkeys(map(ord, "\u200b\u2060\ufeff"))


class Tidied(NamedTuple):
    """A column, and what had to change in it."""

    column: pd.Series
    had_blanks: bool = False
    had_twins: bool = False


def plain_spaces(text: str) -> str:
    """`text` as it looks: one ordinary space between words, and none around them."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_NO_WIDTH))
    return " ".join(text.split())


def _respelt(levels: list[Any]) -> dict[int, str]:
    """The positions of the texts that are blank or have a twin, with their plain spelling.

    Any other text keeps its spaces, since a formula or a saved fit may spell it with them.
    """
    plain = {i: plain_spaces(level) for i, level in enumerate(levels) if isinstance(level, str)}
    odd = {i: text for i, text in plain.items() if not text or text != levels[i]}
    counts = Counter(plain.values() if odd else ())
    return {i: text for i, text in odd.items() if not text or counts[text] > 1}


def tidy_levels(column: pd.Series) -> Tidied:
    """`column` with blank text missing, and texts that differ only in their spaces made one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories.to_numpy(dtype=object)
    elif column.dtype == object:
        try:
            codes, distinct = pd.factorize(column.to_numpy())
        except TypeError:  # cells that cannot be hashed, such as lists
            return Tidied(column)
    else:
        return Tidied(column)
    if not (changes := _respelt(distinct.tolist())):
        return Tidied(column)
    levels = distinct.copy()
    for position, text in changes.items():
        levels[position] = text or np.nan
    if isinstance(column.dtype, pd.CategoricalDtype):
        merged, names = pd.factorize(levels)
        values: Any = pd.Categorical.from_codes(
            np.append(merged, -1)[codes], pd.Index(names.tolist()), column.cat.ordered
        )
    else:
        values, rows = column.to_numpy(copy=True), np.isin(codes, list(changes))
        values[rows] = levels[codes[rows]]
    tidy = pd.Series(values, index=column.index, dtype=values.dtype, name=column.name)
    return Tidied(tidy, "" in changes.values(), any(changes.values()))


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
