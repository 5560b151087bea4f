"""Split a CSV or TSV file into cells, finding its separator if the user has not named one."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import islice, zip_longest

import numpy as np
import pandas as pd

from vcasync.data.files.encodings import decode, marked_encoding
from vcasync.data.files.layout import Cells
from vcasync.data.files.options import ReadOptions
from vcasync.errors import DataError

_NOT_A_TABLE = re.compile(
    r'[\x01-\x08]|\A\s*(?:<\?xml|<!doctype|<html|\[?\s*\{\s*")', re.IGNORECASE
)
_SEPARATORS = "\t;|,"  # a tie goes to the earlier, since commas also sit inside numbers
_SAMPLE_ROWS = 200
_MOST_PADDING = 20  # cells for each character of the file, once every row is as wide as the widest
_CHUNK_ROWS = 500  # few enough that the garbage collector does not rescan them


def _records(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)


def _field_counts(text: str, separator: str) -> list[int]:
    """The number of fields in each of the first rows that are not blank."""
    sample = islice(_records(text[:100_000], separator), _SAMPLE_ROWS)
    return [len(record) for record in sample if "".join(record).strip()]


def _find_separator(text: str) -> str:
    """The separator that splits the most rows into the same number of fields."""
    agreeing = {}
    for separator in _SEPARATORS:
        counts = _field_counts(text, separator)
        split = Counter(count for count in counts if count > 1)
        agreeing[separator] = max(split.values(), default=0) / max(len(counts), 1)
    best = max(agreeing, key=agreeing.__getitem__)
    return best if agreeing[best] > 0.1 else " "


def _has_row_names(text: str, separator: str) -> bool:
    """Whether the header is one field short because R's write.table gave row names no heading."""
    header, *rows = islice(_records(text[:100_000], separator), 5)
    lines = text[:100_000].splitlines()
    return (
        len(rows) > 0
        and all(len(row) == len(header) + 1 and row[0].isdecimal() and row[-1] for row in rows)
        and (separator in " \t" or lines[1].startswith('"'))
    )


def _split(text: str, separator: str) -> Cells:
    """Split all rows, and pad the short ones with empty cells to the width of the widest."""
    records = _records(text, separator)
    chunks = []  # each is (field, row)
    counts = []
    width = n_rows = 0
    while chunk := list(islice(records, _CHUNK_ROWS)):
        counts.append(np.fromiter(map(len, chunk), np.intp, len(chunk)))
        width = max(width, int(counts[-1].max()))
        n_rows += len(chunk)
        if width * n_rows > 1e6 + _MOST_PADDING * len(text):
            raise DataError(
                f"Row {np.concatenate(counts).argmax() + 1} has {width:,} fields, and most rows "
                "have far fewer. Correct or remove it."
            )
        columns = [list(map(str.strip, column)) for column in zip_longest(*chunk, fillvalue="")]
        chunks.append(np.array(columns, dtype=object).reshape(-1, len(chunk)))
    widths = np.concatenate(counts)
    cells = np.full((width, n_rows), "", dtype=object)
    for i, block in enumerate(chunks):
        cells[: len(block), i * _CHUNK_ROWS : (i + 1) * _CHUNK_ROWS] = block
    if '"' in text:
        _refuse_swallowed_rows(cells.tolist(), separator, int(np.median(widths)))
    return Cells(pd.DataFrame(cells.T, dtype=object, copy=False), widths, separator)


def _refuse_swallowed_rows(columns: list[list[str]], separator: str, width: int) -> None:
    """Refuse a cell that holds whole rows of `width` fields, as after an unclosed quote."""
    for column in columns:
        for row, cell in enumerate(column):
            if "\n" not in cell or width < 2:
                continue
            later_lines = cell.split("\n")[1:]
            if any(line.count(separator) == width - 1 for line in later_lines):
                raise DataError(
                    f"A quotation mark in row {row + 1} is not closed, so the rows after it run "
                    "into one cell. Close or remove it."
                )


def _refuse_other_content(start: str) -> None:
    """Refuse a file whose `start` shows binary data, XML, HTML or JSON."""
    if _NOT_A_TABLE.search(start):
        raise DataError("It is not a table in a known format. Save it as CSV, Excel or Parquet.")


def read_delimited(data: bytes, options: ReadOptions, notes: list[str]) -> Cells:
    """The cells of a CSV or TSV file, as text."""
    encoding = marked_encoding(data) or options.encoding
    if encoding is None:
        _refuse_other_content(data[:2_000].decode("latin-1"))  # which no encoding would mend
    text = decode(data, encoding, notes)
    for invisible in "\ufeff\u200b\x00\x1a":
        text = text.replace(invisible, "")
    _refuse_other_content(text[:2_000])
    text = unicodedata.normalize("NFC", text)
    separator = options.separator
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE)  # a first line for Excel
    if declared:
        text = text[declared.end() :]
        separator = separator or declared[1]
    if not re.search(r"[^\s,;|]", text):
        raise DataError("The file is empty.")
    try:
        separator = separator or _find_separator(text)
        if _has_row_names(text, separator):
            text = f'""{separator}{text}'
        return _split(text, separator)
    except csv.Error as error:
        raise DataError(f"Its rows cannot be split ({error}). Is a quote left open?") from None
