"""Find the table among a sheet's titles, blank rows and totals."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from vcasync.data.dates import match_date
from vcasync.data.files.missing import MISSING
from vcasync.data.files.options import ReadOptions, clean_name, fold
from vcasync.errors import DataError
from vcasync.support.arrays import IntArray
from vcasync.support.wording import first_few

_HEADER_ROWS = 100
_NUMBER = re.compile(r"[-+−(]?[.,]*\d[\d.,\s]*(?:[eE][-+]?\d+)?[-)]?")
_TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|sum|mean|average|gesamt|summe):?", re.IGNORECASE)


class Cells(NamedTuple):
    """A sheet's cells as stripped text, with a row for every line."""

    cells: pd.DataFrame
    widths: IntArray | None = None  # (row,) how many fields each line of a text file has
    separator: str | None = None
    stored: frozenset[str] = frozenset()  # the texts of cells that a workbook holds as numbers


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or match_date(cell))


def _is_word(cell: str) -> bool:
    return cell not in MISSING and not _is_value(cell)


def header_matches(grid: Cells, expected: set[str]) -> int:
    """The most `expected` names that any one of the first rows holds."""
    rows = grid.cells.head(_HEADER_ROWS).to_numpy()
    return max((len(expected & set(map(fold, row))) for row in rows), default=0)


def _header_position(rows: list[list[str]], expected: set[str]) -> int:
    """The first row with the most expected names and, after that, the most different words."""
    scores = []
    for row in rows:
        n_expected = len(expected & set(map(fold, row)))
        n_words = len(set(filter(_is_word, row)))
        scores.append((n_expected, n_words))
    return scores.index(max(scores))


def _is_units_row(body: pd.DataFrame) -> bool:
    """Whether the first row has only words, some of them above columns of numbers."""
    first = body.iloc[0].tolist()
    columns_below = body.iloc[1:21].to_numpy().T
    over_numbers = []
    for cell, column in zip(first, columns_below, strict=True):
        is_numeric = any(map(_is_value, column)) and not any(map(_is_word, column))
        if is_numeric and _is_word(cell) and cell.lower() != "none":  # which is a count, not a unit
            over_numbers.append(cell)
    if not over_numbers or any(map(_is_value, first)):
        return False
    # One word among numbers may be a subject's "unknown", unless the row names no subject.
    return len(over_numbers) > 1 or sum(map(bool, first)) == 1 or over_numbers[0][0] in "(["


def _is_footer(row: list[str]) -> bool:
    """Whether a row is a total, or a lone cell with a comment or at least three words."""
    filled = [cell for cell in row if cell]
    if any(_TOTAL.fullmatch(cell) for cell in filled[:1]):
        return not any(map(_is_word, filled[1:]))
    is_lone_cell = len(filled) == 1 and len(row) > 1
    return is_lone_cell and bool(re.match(r"```|#|\S+ +\S+ +\S", filled[0]))


def _rows(numbers: list[int]) -> str:
    """Positions from 0 as a phrase that counts from 1, as a spreadsheet does: "rows 3, 7"."""
    shown = first_few((str(number + 1) for number in numbers), 5)
    return f"rows {shown}" if len(numbers) > 1 else f"row {shown}"


def _data_rows(body: pd.DataFrame, header: list[str], notes: list[str]) -> pd.DataFrame:
    """`body` without repeats of the header, a row of units, totals and footnotes."""
    is_header = (body.to_numpy() == np.array(header, dtype=object)).all(axis=1)
    if is_header.any():
        notes.append(f"the header's repeat in {_rows(body.index[is_header].tolist())} was left out")
        body = body[~is_header]
    if len(body) > 1 and _is_units_row(body):
        notes.append(f"{_rows([body.index[0]])} was taken for units or labels, and left out")
        body = body.iloc[1:]
    end = len(body)
    while end > 1 and _is_footer(body.iloc[end - 1].tolist()):
        end -= 1
    if end < len(body):
        notes.append(f"totals or footnotes in {_rows(body.index[end:].tolist())} were left out")
    return body.iloc[:end]


def _check_widths(body: pd.DataFrame, widths: IntArray, header: list[str], top: int) -> list[int]:
    """Refuse rows that run past the header, and list those that stop short of it.

    `widths` has the number of fields in every line of the file, and `top` is the header's line.
    """
    too_long = (body.iloc[:, widths[top] :] != "").any(axis=1)
    if too_long.any():
        row = int(body.index[too_long][0])
        raise DataError(
            f"Row {row + 1} has {widths[row]} fields, and the header in row {top + 1} has "
            f"{widths[top]}. Put quotes around values that hold the separator, or name the "
            "separator, such as separator=';'."
        )
    named = max((i + 1 for i, name in enumerate(header) if name), default=0)
    return body.index[widths[body.index] < named].tolist()


def _named_columns(body: pd.DataFrame, header: list[str]) -> pd.DataFrame:
    """`body` under its names, without empty unnamed columns or a first column of row numbers."""
    counts = Counter(header)
    columns = {}
    for position, name in enumerate(header):
        column = body.iloc[:, position]
        if not name:
            numbers = position == 0 and all(map(str.isdecimal, column)) and column.is_unique
            if numbers or (column == "").all():
                continue
            name = f"column {position + 1}"
        elif counts[name] > 1:
            name = f"{name} (column {position + 1})"
        columns[name] = column
    return pd.DataFrame(columns, index=body.index, dtype=object, copy=False)


def find_table(grid: Cells, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """The data rows under the header's names, as text."""
    cells = grid.cells[(grid.cells.to_numpy() != "").any(axis=1)]
    if cells.empty:
        raise DataError("The file is empty.")
    position = _header_position(cells.head(_HEADER_ROWS).to_numpy().tolist(), options.expected)
    header = [clean_name(cell) for cell in cells.iloc[position]]
    top = cells.index[position]
    if position:
        notes.append(f"the header is in {_rows([top])}, and what is above it was left out")
    for name, count in Counter(header).items():
        if count > 1 and fold(name) in options.expected:
            raise DataError(f"It has {count} columns named {name!r}. Rename all but one.")
    body = _data_rows(cells.iloc[position + 1 :], header, notes)
    short = [] if grid.widths is None else _check_widths(body, grid.widths, header, top)
    if short:
        notes.append(f"the fields that {_rows(short)} lacked at the end were read as missing")
    return _named_columns(body, header)
