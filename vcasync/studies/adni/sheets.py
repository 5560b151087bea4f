"""The files of an ADNI download: which table each is, what its cells mean, what was left out."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from vcasync.data.files import read_table
from vcasync.data.numbers import detection_limit_advice
from vcasync.errors import DataError
from vcasync.support.wording import counted, listed

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_MISSING = ("", "-1", "-4", "-1.0", "-4.0")
_DATE_FORMATS = ("%Y-%m-%d", "%Y/%m/%d", "%m/%d/%Y", "%m/%d/%y")


@dataclass
class Sheet:
    """One file. Its columns are looked up in any letter case, and an absent one reads as empty."""

    name: str
    frame: pd.DataFrame
    left_out: Counter[str] = field(default_factory=Counter)
    n_read: int = field(init=False)

    def __post_init__(self) -> None:
        self.n_read = len(self.frame)

    def has(self, *columns: str) -> bool:
        """Whether any of `columns` is there."""
        return any(column.upper() in self.frame.columns for column in columns)

    def require(self, table: str, *columns: str) -> None:
        """Refuse a file that has none of `columns`."""
        if not self.has(*columns):
            raise DataError(
                f"'{self.name}' looks like the {table} table, but has no column "
                f"{' or '.join(columns)}. Download the table with all its columns, or, if this is "
                "another table, give the paths of the files to read in place of their folder."
            )

    def text(self, column: str) -> pd.Series:
        """The cells as strings, missing where blank, -1 or -4."""
        if not self.has(column):
            return pd.Series(pd.NA, index=self.frame.index, dtype="string[python]")
        cells = self.frame[column.upper()].astype("string[python]")
        return cells.mask(cells.isin(_MISSING))

    def matches(self, column: str, pattern: str) -> pd.Series:
        """Whether each cell is `pattern`, in any letter case or width, and with any final stop."""
        cells = self.text(column).str.normalize("NFKC").str.removesuffix(".")
        return cells.str.fullmatch(pattern, case=False, na=False).astype(bool)

    def numbers(self, column: str) -> pd.Series:
        """The cells as floats."""
        if not self.has(column):
            return pd.Series(np.nan, index=self.frame.index)
        values = as_floats(self.text(column))
        self.refuse(column, ~np.isfinite(values), "a number")
        return values.mask(values.isin([-1, -4]))

    def dates(self, column: str) -> pd.Series:
        """The cells as days since 1970."""
        cells = self.text(column)
        days = pd.Series([_day(cell) for cell in cells.fillna("")], index=cells.index, dtype=float)
        # One date written day first would mean that the others were misread, so none is skipped.
        self.refuse(column, days.isna(), "a date written year-month-day or month/day/year")
        return days

    def subjects(self) -> pd.Series:
        """Each row's RID, from PTID where there is none."""
        rid = self.numbers("RID")
        self.refuse("RID", rid % 1 != 0, "a whole number")
        if rid.notna().all():
            return rid
        from_ptid = as_floats(self.text("PTID").str.extract(r"(?i)^\d+_S_(\d+)$", expand=False))
        self.refuse("PTID", rid.isna() & from_ptid.isna(), "an id such as 123_S_5678")
        return rid.fillna(from_ptid)

    def refuse(self, column: str, unread: pd.Series, expected: str) -> None:
        """Raise if a cell of `column` that is marked `unread` is not blank.

        `expected` says what belongs there, such as "a number".
        """
        if not unread.any():
            return
        cells = self.text(column)[unread].dropna()
        if len(cells):
            shown = ", ".join(map(repr, cells.unique()[:3]))
            raise DataError(
                f"The column {column} of '{self.name}' holds {shown}, where {expected} belongs "
                f"({counted(len(cells), 'row')}). Correct or blank those cells, or use the file as "
                "it was downloaded." + detection_limit_advice(cells.unique())
            )

    def remove(self, unusable: pd.Series, reason: str) -> None:
        """Take rows out before any of their cells is read, and count them."""
        if unusable.any():
            self.left_out[reason] += int(unusable.sum())
            self.frame = self.frame[~unusable].reset_index(drop=True)

    def account(self, table: str) -> str:
        """A sentence on the rows read and left out."""
        read = f"{self.name} ({table}): {counted(self.n_read, 'row')} read"
        reasons = [f"{count:,} {reason}" for reason, count in self.left_out.items()]
        if not reasons:
            return f"{read}."
        return f"{read}, {self.left_out.total():,} left out: {listed(reasons)}."


def _day(text: str) -> float:
    """A date as days since 1970, without its time of day, or NaN if it cannot be read."""
    written = re.sub(r"[ Tt]\d\d?:.*", "", text)
    if not written:
        return np.nan
    for form in _DATE_FORMATS:
        with suppress(ValueError):
            date = datetime.strptime(written, form)
            if date.year >= 1900:
                return (date - datetime(1970, 1, 1)).days
    return np.nan


def as_floats(cells: pd.Series) -> pd.Series:
    """Strings as plain floats, with NaN for what is not a number."""
    return pd.to_numeric(cells.astype(object).fillna("nan"), errors="coerce").astype(float)


def leave_out(rows: pd.DataFrame, unusable: pd.Series, reason: str) -> pd.DataFrame:
    """Drop the `unusable` rows, and count them under `reason`.

    The column ``sheet`` of `rows` holds the `Sheet` that each row came from, which keeps the count.
    """
    if not unusable.any():
        return rows
    for sheet in rows.loc[unusable, "sheet"]:
        sheet.left_out[reason] += 1
    return rows[~unusable]


def find_files(source: Paths) -> dict[Path, bool]:
    """The files that `source` means, and for each whether it was named or found in a folder."""
    given = (
        [source] if isinstance(source, str) or not isinstance(source, Iterable) else list(source)
    )
    if not all(isinstance(item, str | os.PathLike) for item in given):
        raise DataError(
            "Give a folder or a list of paths. For frames, use vcasync.LongitudinalData."
        )
    files: dict[Path, bool] = {}
    for item in given:
        path = Path(item).expanduser().resolve()
        if path.is_dir():
            for found in path.iterdir():
                if found.suffix.lower() == ".csv" and not found.name.startswith((".", "~")):
                    files.setdefault(found, False)
        elif path.exists():
            files[path] = True
        else:
            raise DataError(f"There is no file or folder '{item}'.")
    if not files:
        raise DataError(
            f"There is no CSV file in {[os.fspath(item) for item in given]}. Give the folder that "
            "holds the tables themselves, unzipped."
        )
    return dict(sorted(files.items()))


def open_sheet(path: Path, *, as_text: bool = True) -> Sheet:
    """Read a file, as text unless its dates and decimal marks are left to the reader."""
    frame = read_table(path, as_text=as_text)
    return Sheet(path.name, frame.rename(columns=lambda name: str(name).strip().upper()))


def table_of(sheet: Sheet) -> str | None:
    """Which ADNI table this is, by the columns that only that table has."""
    if sheet.has("MMSCORE", "MMDATE"):
        return "MMSE"
    if sheet.has("Years_bl") or (sheet.has("AGE") and sheet.has("MMSE")):
        return "ADNIMERGE"
    if any(column.startswith("FA_") for column in sheet.frame.columns):
        return "DTI"
    if sheet.has("GENOTYPE", "APGEN1", "APGEN2"):
        return "APOERES"
    if sheet.has("PTDOB", "PTDOBYY", "PTDOBMM", "PTEDUCAT"):
        return "PTDEMOG"
    # Most tables have a visit code and a date, so only its name tells a REGISTRY cut down to those.
    if sheet.has("RGCONDCT", "RGSTATUS", "RGREASON") or (
        "REGISTRY" in sheet.name.upper() and sheet.has("EXAMDATE")
    ):
        return "REGISTRY"
    return None
