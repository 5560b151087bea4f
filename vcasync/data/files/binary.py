"""Excel, Parquet, Stata, SAS and SPSS files, through their own readers."""

import importlib
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.files.layout import Cells, header_matches
from vcasync.data.files.options import ReadOptions, fold
from vcasync.errors import DataError
from vcasync.support.wording import listing

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
_SUFFIXES = {".dta": "dta", ".por": "por"}  # these have no signature, or not in every version
_READERS = {
    "xlsx": ("an Excel", "openpyxl"),
    "xls": ("an Excel", "xlrd"),
    "parquet": ("a Parquet", "pyarrow.parquet"),
    "dta": ("a Stata", "pyreadstat"),
    "sav": ("an SPSS", "pyreadstat"),
    "por": ("an SPSS", "pyreadstat"),
    "xport": ("a SAS", "pyreadstat"),
    "sas7bdat": ("a SAS", "pyreadstat"),
}


def binary_format(path: Path) -> str | None:
    """The format that the file's first bytes show; None for text."""
    with path.open("rb") as file:
        start = file.read(32)
    shown = (name for signature, name in _SIGNATURES.items() if start.startswith(signature))
    return next(shown, _SUFFIXES.get(path.suffix.lower()))


@contextmanager
def _reader(format: str) -> Iterator[Any]:
    """The module that reads `format`, with its failures turned into a DataError."""
    title, module = _READERS[format]
    try:
        reader = importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise DataError(
            f"Reading {title} file needs {package}, from vcasync's extra 'files'. "
            f"Install it with: pip install {package}"
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, not values
            yield reader
    except MemoryError:
        raise
    except Exception as error:  # each reader has exceptions of its own for a damaged file
        raise DataError(
            f"It could not be read as {title} file ({error}). It may be damaged, protected by a "
            "password or in another format. Save it again, or as CSV."
        ) from error


def _cell_text(cell: Any) -> str:
    return "" if pd.isna(cell) else str(cell).strip()


def _grid(cells: pd.DataFrame) -> Cells:
    stored = frozenset(str(cell) for cell in cells.to_numpy().flat if isinstance(cell, float))
    return Cells(cells.map(_cell_text).astype(object), stored=stored)


def _choose_sheet(sheets: dict[str, Cells], options: ReadOptions) -> str:
    names, sheet = list(sheets), options.sheet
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
    keys = set(map(fold, (*options.ids, *options.hints))) or options.expected
    matches = {name: header_matches(sheets[name], keys) for name in filled}
    best = [name for name in filled if matches[name] == max(matches.values())]
    if len(best) > 1:
        raise DataError(
            f"Several sheets could hold the table: {listing(best, 15)}. "
            f"Choose one, such as sheet={best[0]!r}."
        )
    return best[0]


def read_sheet(path: Path, format: str, options: ReadOptions, notes: list[str]) -> Cells:
    """The cells of one sheet of a workbook, as text."""
    with _reader(format) as reader, path.open("rb") as file:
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


def _apply_labels(frame: pd.DataFrame, meta: Any, options: ReadOptions, notes: list[str]) -> None:
    """Make a factor of each column whose every value has a label."""
    keys = set(map(fold, (*options.ids, *options.hints)))
    for name, labels in meta.variable_value_labels.items():
        if name not in frame or fold(name) in keys:
            continue
        used = frame[name].dropna().unique()
        if all(value in labels for value in used):
            levels = [labels[value] for value in sorted(used)]
            if len(set(levels)) == len(levels):
                frame[name] = pd.Categorical(frame[name].map(labels), categories=levels)
        elif labelled := [f"{value} = {labels[value]}" for value in used if value in labels]:
            notes.append(f"column {name!r} keeps its labelled codes ({listing(labelled, 3)})")


def read_typed(path: Path, format: str, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """A file that declares its own column types."""
    with _reader(format) as reader:
        if format == "parquet":
            with path.open("rb") as file:
                table = reader.read_table(file)
            return pd.DataFrame(table.to_pandas(integer_object_nulls=True, date_as_object=False))
        encoding = {} if options.encoding is None else {"encoding": options.encoding}
        frame, meta = getattr(reader, f"read_{format}")(str(path), **encoding)
    for name, stored in meta.readstat_variable_types.items():
        if stored == "float" and options.is_id(name):
            frame[name] = frame[name].astype(np.float32)  # so that rounded ids are noticed
    _apply_labels(frame, meta, options, notes)
    return pd.DataFrame(frame)
