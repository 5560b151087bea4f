"""Read one table from a file of any accepted format."""

import gzip
import os
import zlib
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from vcasync.data.files.binary import binary_format, read_sheet, read_typed
from vcasync.data.files.columns import typed_columns, typed_text
from vcasync.data.files.delimited import read_delimited
from vcasync.data.files.layout import find_table
from vcasync.data.files.options import ReadOptions, clean_name, renames
from vcasync.data.frames import as_names, as_pandas
from vcasync.errors import DataError

FilePath = str | os.PathLike[str]


def _tidy_typed(frame: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    frame = as_pandas(frame.rename(columns=clean_name), "in the file").reset_index(drop=True)
    codes = options.missing_numbers
    for name in frame.columns:
        column = frame[name]
        if pd.api.types.infer_dtype(column) == "string":
            frame[name] = typed_text(name, column, options, notes)
        elif codes and not options.is_id(name) and column.isin(codes).any():
            frame[name] = column.mask(column.isin(codes))
    return frame


def _read(path: Path, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    format = binary_format(path)
    if format is None:
        data = path.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        grid = read_delimited(data, options, notes)
    elif format in {"xlsx", "xls"}:
        grid = read_sheet(path, format, options, notes)
    else:
        return _tidy_typed(read_typed(path, format, options, notes), options, notes)
    table = find_table(grid, options, notes)
    return typed_columns(table, options, grid, notes)


def read_with_notes(path: FilePath, options: ReadOptions) -> tuple[pd.DataFrame, list[str]]:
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
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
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
    """The table in a CSV, TSV, Excel, Parquet, Stata, SAS or SPSS file.

    `columns` are the names that the caller will use. They help to find the header, a header in
    another letter case takes their spelling, and only they can raise an error for being ambiguous.
    `ids` keep every digit and leading zero. With `as_text`, the cells of a text file or workbook
    stay text, stripped, with NaN for gaps. `LongitudinalData.from_files` describes the rest.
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
    frame, _ = read_with_notes(path, options)
    return frame.rename(columns=renames(frame.columns, (*(options.columns or ()), *options.ids)))
