"""Save a frame in each format that can be written here."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import tarfile
import zipfile

import pandas as pd
import pyreadstat

PACKAGES = ["dta", "sav", "por", "xpt"]
TYPED = ["parquet", "feather", *PACKAGES]
FORMATS = ["csv", "xlsx", *TYPED]
LABELLED = ["dta", "sav"]


def save(frame, path, **options):
    """Write `frame` in the format of the path's ending, and give the path."""
    suffix = path.suffix[1:]
    if suffix in PACKAGES:
        text = [name for name, column in frame.items() if column.dtype.kind == "O"]
        write = getattr(pyreadstat, f"write_{'xport' if suffix == 'xpt' else suffix}")
        write(frame.astype(dict.fromkeys(text, object)), str(path), **options)
    elif suffix == "feather":
        frame.reset_index(drop=True).to_feather(path)
    else:
        write = getattr(frame, f"to_{'excel' if suffix == 'xlsx' else suffix}")
        write(path, index=False, **options)
    return path


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("export/table")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda content: zipped({"a/": "", "a/table": content, "__MACOSX/a/._table": "x"}),
    "tar": tarred,
}


def days(*texts):
    """Dates as Python's own, which every writer takes in any year."""
    return pd.Series([dt.date.fromisoformat(text) for text in texts], dtype=object)


def shown(data):
    """The display of a cohort, on one line."""
    return " ".join(repr(data).split())


def values(column):
    """A column as a list, with None for what is missing."""
    return [None if pd.isna(value) else value for value in column]
