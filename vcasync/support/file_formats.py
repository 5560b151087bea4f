"""The formats that the package writes, and the refusal of a file name that promises another."""

import os
from dataclasses import dataclass
from pathlib import Path

from vcasync.errors import VcasyncError

# Endings that tell other programs what is in a file. Any other, such as .out or .tmp, is neutral.
_KNOWN_ENDINGS = frozenset(
    " ".join(
        [
            "html htm xhtml mht mhtml xml pdf ps eps doc docx docm odt rtf pages epub",  # documents
            "txt text md markdown rmd qmd rst tex latex typ ipynb ppt pptx odp",
            "png jpg jpeg gif svg svgz tif tiff bmp webp avif heic emf wmf pgf",  # pictures
            "csv tsv tab xls xlsx xlsm xlsb ods numbers dbf",  # tables
            "parquet pq feather arrow ipc orc avro fst",
            "json jsonl ndjson yaml yml toml",
            "dta sav zsav por sas7bdat xpt rds rda rdata mat",  # of statistical programs
            "nc nc4 cdf netcdf h5 hdf5 hdf zarr npy npz",  # arrays
            "pkl pickle joblib dill",
            "sqlite sqlite3 duckdb mdb accdb sql",  # databases
            "zip gz tgz bz2 xz zst lz4 7z rar tar",  # archives
            "py r do sas sps",  # programs
        ]
    ).split()
)


@dataclass(frozen=True)
class FileFormat:
    """What a writer makes, and the endings that are true of it, with the usual one first."""

    statement: str  # such as "a report is an HTML page"
    endings: tuple[str, ...]
    advice: str = ""  # how to get the formats that users ask for in its place


REPORT = FileFormat(
    "a report is an HTML page or a Word document",
    ("html", "htm", "docx"),
    "For Word, end it with .docx. For a PDF, print the page from a browser. summary() gives text "
    "and LaTeX.",
)
SAVED_SUMMARY = FileFormat(
    "a summary is written for Word, or as HTML, LaTeX or plain text",
    ("docx", "html", "htm", "tex", "latex", "txt", "text"),
    "The others are .html, .tex and .txt.",
)
SAVED_TABLE = FileFormat(
    "a table is written for Word, or as HTML, LaTeX, CSV or plain text",
    (*SAVED_SUMMARY.endings, "csv", "tsv", "tab"),
    "The others are .html, .tex, .csv and .txt.",
)
SAVED_RESULT = FileFormat(
    "a saved result is a netCDF-4 file",
    ("nc", "nc4", "cdf", "netcdf", "h5", "hdf5", "hdf"),  # netCDF-4 is a kind of HDF5
    "For a table of the estimates, use to_frame(), or --csv on the command line.",
)
TABLE = FileFormat("a table is written as delimited text", ("csv", "tsv", "tab", "txt", "text"))
CHECKPOINT = FileFormat("a checkpoint is an SQLite database", ("sqlite", "sqlite3"))


def ending_of(path: str | os.PathLike[str]) -> str:
    """What follows the last dot of the file's name, in lower case, or "" if there is no dot."""
    name = Path(path).name.rstrip(". ")  # which Windows drops
    _, dot, ending = name.rpartition(".")
    return ending.lower() if dot else ""


def names_a_format(path: str | os.PathLike[str]) -> bool:
    """Whether the name's ending is that of a well-known file format."""
    return ending_of(path) in _KNOWN_ENDINGS


def check_ending(path: str | os.PathLike[str], file_format: FileFormat) -> None:
    """Refuse a name whose ending is that of another format. A neutral ending, or none, will do."""
    ending = ending_of(path)
    if names_a_format(path) and ending not in file_format.endings:
        message = (
            f"Cannot write '{path}': {file_format.statement}, not a .{ending} file. End the name "
            f"with .{file_format.endings[0]}. {file_format.advice}"
        )
        raise VcasyncError(message.rstrip())
