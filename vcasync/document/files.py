"""Documents and tables as files, in the format that the name's ending asks for."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from vcasync.document.blocks import Section, TextBlock
from vcasync.document.html import as_html, write_page
from vcasync.document.latex import as_latex
from vcasync.document.text import as_text
from vcasync.document.word import require_python_docx, write_word
from vcasync.support.atomic import check_writable, replacing
from vcasync.support.file_formats import REPORT, TABLE, FileFormat, ending_of

# Spreadsheets skip leading blanks, and some read the full-width signs as the plain ones.
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def is_word(path: str | os.PathLike[str]) -> bool:
    """Whether the name is that of a Word file."""
    return ending_of(path) == "docx"


def check_document(path: str | os.PathLike[str], file_format: FileFormat) -> None:
    """Refuse, before any work, a document that could not be written."""
    check_writable(path, file_format)
    if is_word(path):
        require_python_docx()


def write_sections(
    path: str | os.PathLike[str], title: str, sections: Sequence[Section], subtitle: str = ""
) -> Path:
    """Write a report, for Word or else as HTML. A failure leaves an existing file as it was."""
    if not is_word(path):
        return write_page(path, title, sections, subtitle)
    with replacing(path, REPORT) as scratch:
        write_word(scratch, title, sections, subtitle)
    return Path(path).expanduser()


def write_document(
    path: str | os.PathLike[str], title: str, blocks: Sequence[TextBlock], file_format: FileFormat
) -> Path:
    """Write a summary or a table for Word, as HTML or LaTeX, or else as plain text.

    An ending that is not one of `file_format` is refused if it names a format. A failure leaves
    an existing file as it was.
    """
    ending = ending_of(path)
    with replacing(path, file_format) as scratch:
        if is_word(path):
            write_word(scratch, title, blocks)
            return Path(path).expanduser()
        if ending in ("html", "htm"):
            text = f'<!DOCTYPE html>\n<meta charset="utf-8">\n{as_html(title, blocks)}'
        elif ending in ("tex", "latex"):
            text = as_latex(title, blocks)
        else:
            text = as_text(title, blocks, may_widen=not title) + "\n"
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")
    return Path(path).expanduser()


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
