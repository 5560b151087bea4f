"""Read one table from a file of any accepted format."""

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from vcasync.data.files.archives import unpack
from vcasync.data.files.binary import read_stored
from vcasync.data.files.columns import typed_columns
from vcasync.data.files.delimited import read_delimited
from vcasync.data.files.layout import find_table
from vcasync.data.files.options import ReadOptions, renames
from vcasync.data.files.typed import FileTable, labels_every_value, typed_table
from vcasync.data.files.workbooks import read_sheet
from vcasync.data.frames import as_names
from vcasync.errors import DataError

FilePath = str | os.PathLike[str]


def _read(path: Path, options: ReadOptions, notes: list[str]) -> FileTable:
    """Unpack the file, and pass it to the reader of its format."""
    content, format = unpack(path)
    if format == "text":
        with content.open() as file:
            grid = read_delimited(file.read(), options, notes)
    elif format in {"xlsx", "xls"}:
        grid = read_sheet(content, format, options, notes)
    else:
        return typed_table(read_stored(content, format, options, notes), options, notes)
    return FileTable(typed_columns(find_table(grid, options, notes), options, grid, notes), {})


def read_with_notes(path: FilePath, options: ReadOptions) -> tuple[FileTable, list[str]]:
    """The table in a file, and a phrase for each thing that was left out or taken as read."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(
            f"Expected the path of a file, not {type(path).__name__}. "
            "Frames go to LongitudinalData itself."
        )
    notes: list[str] = []
    try:
        return _read(Path(path).expanduser(), options, notes), notes
    except DataError as error:
        raise DataError(f"Cannot read {os.fspath(path)!r}. {error}") from error.__cause__
    except OSError as error:
        cause = error.strerror or error
        raise DataError(f"Cannot read {os.fspath(path)!r}: {cause}.") from None


def read_table(
    path: FilePath,
    *,
    columns: Iterable[str] | None = None,
    ids: Iterable[str] = (),
    as_text: bool = False,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    na_values: Iterable[object] = (),
) -> pd.DataFrame:
    """The table in a CSV, TSV, Excel, Parquet, Feather, Stata, SAS or SPSS file.

    Parameters
    ----------
    path : path
        The file, which may be compressed.
    columns : list of str, optional
        The names that the caller will use. They help to find the header, a header in another
        letter case takes their spelling, and only they can raise an error for being ambiguous.
    ids : list of str
        Columns that keep every digit and leading zero.
    as_text : bool
        Whether the cells of a text file or workbook stay text, stripped, with NaN where missing.
    sheet, encoding, separator, decimal, dayfirst, na_values
        As in `LongitudinalData.from_files`.
    """
    options = ReadOptions(
        columns=None if columns is None else as_names(columns),
        ids=as_names(ids),
        as_text=as_text,
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        dayfirst=dayfirst,
        na_values=as_names(na_values),
    )
    (frame, id_labels), _ = read_with_notes(path, options)
    for name, labels in id_labels.items():
        if labels_every_value(frame[name], labels):
            frame[name] = frame[name].map(labels)
    return frame.rename(columns=renames(frame.columns, (*(options.columns or ()), *options.ids)))
