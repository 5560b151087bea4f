"""Tell a file's format from its first bytes, and find the library that reads it."""

import importlib
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from vcasync.errors import DataError
from vcasync.support.warning_filters import silenced

_SIGNATURES = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)": "bz2",
    rb"\xfd7zXZ\x00": "xz",
    rb"PK(?:\x03\x04|\x05\x06)": "zip",
    rb".{257}ustar(?:\x0000|  \x00)": "tar",
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PAR1": "parquet",
    rb"ARROW1|FEA1.{0,60}\x00": "feather",
    rb"\xff{4}.{3}\x00": "arrow stream",
    rb"<stata_dta>": "dta",
    rb"\$FL[23]": "sav",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"RD[ABX][23]\r?\n": "RData",
    rb"X\n\x00{3}[\x02\x03]|B\n[\x02\x03]\x00{3}|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n": "rds",
    rb"\*\*COMPRESSED\*\*": "cport",
    rb"7z\xbc\xaf|Rar!\x1a\x07|\x28\xb5\x2f\xfd": "other archive",
}
_SUFFIXES = {".dta": "dta", ".por": "por"}  # these have no signature, or not in every version
_ZIP_MEMBERS = {
    "xl/workbook.bin": "other document",
    "word/document.xml": "other document",
    "META-INF/manifest.xml": "other document",
    "[Content_Types].xml": "xlsx",
}
_READERS = {
    "xlsx": ("an Excel", "openpyxl"),
    "xls": ("an Excel", "xlrd"),
    "parquet": ("a Parquet", "pyarrow.parquet"),
    "feather": ("a Feather", "pyarrow.feather"),
    "arrow stream": ("an Arrow", "pyarrow.ipc"),
    "dta": ("a Stata", "pyreadstat"),
    "sav": ("an SPSS", "pyreadstat"),
    "por": ("an SPSS", "pyreadstat"),
    "xport": ("a SAS", "pyreadstat"),
    "sas7bdat": ("a SAS", "pyreadstat"),
}
_KEEP_FACTORS = "To keep the order of a factor's levels, use haven::write_sav instead of write.csv."
_NOT_READ = {
    "rds": (
        "It is an .rds file of R. Convert it in R: "
        f'write.csv(readRDS("table.rds"), "table.csv"). {_KEEP_FACTORS}'
    ),
    "RData": (
        "It is an .RData file of R. Convert each table in R: "
        f'load("study.RData"); write.csv(visits, "visits.csv"). {_KEEP_FACTORS}'
    ),
    "cport": "It is from SAS's PROC CPORT. Open it with PROC CIMPORT, and give the .sas7bdat file.",
    "other archive": "It is a 7z, RAR or Zstandard archive. Unpack it, and give the file inside.",
    "other document": "It is an OpenDocument, .xlsb or Word file. Save the table as .xlsx or CSV.",
}


@dataclass(frozen=True)
class Content:
    """A file on disk, or one that was unpacked into memory."""

    path: Path  # if unpacked, only its name
    unpacked: bytes | None = None

    def open(self) -> IO[bytes]:
        return self.path.open("rb") if self.unpacked is None else io.BytesIO(self.unpacked)


def _zip_format(content: Content) -> str:
    """Tell a workbook or another document, which are zip files too, from a plain archive."""
    try:
        with content.open() as file, zipfile.ZipFile(file) as archive:
            names = set(archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):  # damaged: its reader will say so
        return "zip" if content.path.suffix.lower() == ".zip" else "xlsx"
    return next((format for member, format in _ZIP_MEMBERS.items() if member in names), "zip")


def format_of(content: Content) -> str:
    """The format that the first bytes show, or "text"; an error for one that is not read."""
    with content.open() as file:
        start = file.read(512)
    shown = (name for sign, name in _SIGNATURES.items() if re.match(sign, start, re.DOTALL))
    format = next(shown, _SUFFIXES.get(content.path.suffix.lower(), "text"))
    if format == "zip":
        format = _zip_format(content)
    if format in _NOT_READ:
        raise DataError(_NOT_READ[format])
    return format


@contextmanager
def library_for(format: str) -> Iterator[Any]:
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
        with silenced():  # about styles and extensions, not values
            yield reader
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each reader has exceptions of its own for a damaged file
        raise DataError(
            f"It could not be read as {title} file ({error}). It may be damaged, protected by a "
            "password or in another format. Save it again, or as CSV."
        ) from error
