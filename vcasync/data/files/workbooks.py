"""Choose the sheet of an Excel workbook that holds the table, and read its cells as text."""

import io
import unicodedata
from typing import Any

import pandas as pd

from vcasync.data.files.formats import Content, library_for
from vcasync.data.files.layout import Cells, header_matches
from vcasync.data.files.options import ReadOptions, fold
from vcasync.errors import DataError
from vcasync.support.wording import listing


def _cell_text(cell: Any) -> str:
    return "" if pd.isna(cell) else unicodedata.normalize("NFC", str(cell).strip())


def _grid(cells: pd.DataFrame) -> Cells:
    stored = frozenset(str(cell) for cell in cells.to_numpy().flat if isinstance(cell, float))
    return Cells(cells.map(_cell_text).astype(object), stored=stored)


def _choose_sheet(sheets: dict[str, Cells], options: ReadOptions) -> str:
    """The sheet that the user named, or else the only one whose header fits best."""
    names = list(sheets)
    sheet = options.sheet
    if sheet is not None:
        found = [name for name in names if name == str(sheet)]
        found = found or [name for name in names if fold(name) == fold(sheet)]
        if isinstance(sheet, int) and 0 <= sheet < len(names):
            return names[sheet]
        if not found:
            raise DataError(f"It has no sheet {sheet!r}. The sheets are {listing(names, 15)}.")
        return found[0]
    filled = [name for name in names if not sheets[name].cells.empty] or names[:1]
    # Only the id and time count here: a second sheet that has them may be the one that is meant.
    keys = set(map(fold, (*options.ids, *options.times))) or options.expected
    matches = {name: header_matches(sheets[name], keys) for name in filled}
    best = [name for name in filled if matches[name] == max(matches.values())]
    if len(best) > 1:
        raise DataError(
            f"Several sheets could hold the table: {listing(best, 15)}. "
            f"Choose one, such as sheet={best[0]!r}."
        )
    return best[0]


def read_sheet(content: Content, format: str, options: ReadOptions, notes: list[str]) -> Cells:
    """The cells of one sheet of a workbook, as text."""
    with library_for(format) as reader, content.open() as file:
        book = pd.read_excel(
            file,
            sheet_name=None,
            header=None,
            dtype=object,
            na_filter=False,
            engine=reader.__name__,
            engine_kwargs={"logfile": io.StringIO()} if format == "xls" else {},  # or xlrd prints
        )
    sheets = {str(name): _grid(cells) for name, cells in book.items()}
    name = _choose_sheet(sheets, options)
    if options.sheet is None and sum(not grid.cells.empty for grid in sheets.values()) > 1:
        notes.append(f"the sheet {name!r} was read")
    return sheets[name]
