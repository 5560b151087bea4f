"""Tables as CSV files that are safe to open in a spreadsheet."""

import os
import re
from pathlib import Path

import pandas as pd

from vcasync.support.atomic import replacing
from vcasync.support.file_formats import TABLE, ending_of

# Spreadsheets skip leading blanks, and some read the full-width signs as the plain ones.
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Write `frame`, with its index unless that only counts the rows.

    The cells are separated by tabs if the name ends in .tsv or .tab, and otherwise by commas.

    A cell or heading that a spreadsheet would run as a formula gets a leading apostrophe. A
    failure leaves an existing file as it was.
    """
    counts_rows = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    safe = frame.copy() if counts_rows else frame.reset_index(allow_duplicates=True)
    for j, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            cells = [_as_text(cell) for cell in safe.iloc[:, j]]
            safe.isetitem(j, pd.Series(cells, dtype=object).to_numpy())
    separator = "\t" if ending_of(path) in ("tsv", "tab") else ","
    text = safe.rename(columns=_as_text).to_csv(sep=separator, index=False, lineterminator="\r\n")
    # Without the mark, Excel reads UTF-8 in the local code page.
    encoding = "utf-8" if text.isascii() else "utf-8-sig"
    with replacing(path, TABLE) as scratch:
        scratch.write_text(text, encoding=encoding, errors="backslashreplace", newline="")
    return Path(path).expanduser()
