"""One FA value for each usable scan of the DTI tables."""

from collections.abc import Sequence

import pandas as pd

from vcasync.errors import DataError
from vcasync.support.wording import counted, listed, nearest
from vcasync.workflows.adni.sheets import Sheet, as_floats, leave_out

_FAILED = r"0(\.0*)?|f|no?|false|.*fail.*"
_PASSED = r"1(\.0*)?|p|y(es)?|true|ok|pass(ed)?"


def region_column(region: str, sheets: Sequence[Sheet]) -> str:
    """The column that `region` names, with or without its ``FA_``."""
    column = "FA_" + str(region).strip().upper().removeprefix("FA_")
    if not any(sheet.has(column) for sheet in sheets):
        known = sorted({c for sheet in sheets for c in sheet.frame.columns if c.startswith("FA_")})
        near = nearest(column, known, cutoff=0.75)
        raise DataError(
            f"There is no column {column} in {listed(repr(sheet.name) for sheet in sheets)}. "
            + (f"Did you mean {near}? " if near else "")
            + f"Choose the region from {', '.join(known)}."
        )
    return column


def usable_scans(
    sheets: Sequence[Sheet], column: str, versions: Sequence[int] | None, cautions: list[str]
) -> pd.DataFrame:
    """``RID``, ``day`` and ``FA`` of each scan, once. Doubts are added to `cautions`."""
    rows = pd.concat([_rows(sheet, column) for sheet in sheets], ignore_index=True)
    rows = leave_out(rows, rows["RID"].isna(), "with no RID")
    rows = leave_out(rows, ~rows["complete"], "whose STATUS is not complete")
    rows = leave_out(rows, rows["QC"].str.fullmatch(_FAILED, na=False), "that failed QC")
    rows = leave_out(rows, rows["FA"].isna(), f"with no {column}")
    rows = leave_out(rows, (rows["FA"] <= 0) | (rows["FA"] > 1), f"with {column} outside 0 to 1")
    rows = leave_out(rows, rows["day"].isna(), "with no EXAMDATE")
    if versions is not None:
        rows = leave_out(rows, ~rows["version"].isin(versions), "of another VERSION")
    unknown = rows["QC"][~rows["QC"].str.fullmatch(_PASSED, na=True)]
    if len(unknown):
        cautions.append(
            f"QC is {listed(map(repr, sorted(unknown.unique())[:5]))} in "
            f"{counted(len(unknown), 'DTI row')}, which is neither a pass nor a fail. They were "
            "kept; remove them from the file if they are unusable."
        )
    return _once_each(rows, cautions)


def mixed_versions(scans: pd.DataFrame) -> list[str]:
    """A caution, if scans of version 1 stand beside others."""
    first = int((scans["version"] == 1).sum())
    if not 0 < first < len(scans):
        return []
    return [
        f"The scans mix processing versions: {first:,} of {len(scans):,} are of VERSION 1, whose "
        "FA runs lower than that of versions 2 and 3, so a change of version looks like a change "
        "in the brain. Keep one kind: set `versions` to 1, or to 2 and 3."
    ]


def _rows(sheet: Sheet, column: str) -> pd.DataFrame:
    sheet.require("DTI", "EXAMDATE")
    version = sheet.text("VERSION").str.extract(r"(?i)^(?:v|version)? ?(\d)(?:\.\d+)?$")[0]
    # The processing date only ranks repeats, so one that cannot be read ranks last.
    run = sheet.text("RUNDATE").astype(object)
    return pd.DataFrame(
        {
            "sheet": sheet,
            "file": sheet.name,
            "RID": sheet.subjects(),
            "day": sheet.dates("EXAMDATE"),
            "FA": sheet.numbers(column),
            "complete": sheet.text("STATUS").str.fullmatch("completed?", case=False, na=True),
            "QC": sheet.text("QC").str.lower(),
            "version": as_floats(version).fillna(0),
            "run": pd.to_datetime(run, format="mixed", errors="coerce", utc=True),
        }
    )


def _once_each(rows: pd.DataFrame, cautions: list[str]) -> pd.DataFrame:
    """Of a scan's rows: the highest version, the first file, the latest run, and then the mean."""
    scan = ["RID", "day"]
    rank = [*scan, "version", "file", "run"]
    rows = rows.sort_values(rank, ascending=[True, True, False, True, False])
    by_file = rows.drop_duplicates([*scan, "version", "file"])
    disputed = by_file[by_file.groupby([*scan, "version"])["FA"].transform("nunique") > 1]
    if len(disputed):
        files = sorted(disputed["file"].unique())
        cautions.append(
            f"{listed(files)} give different FA for "
            f"{counted(len(disputed.drop_duplicates(scan)), 'scan')} that they share. The first "
            "file in that order was used; to choose, give the paths of the files to read."
        )
    rows = rows.assign(FA=rows.groupby(rank, dropna=False)["FA"].transform("mean"))
    return leave_out(rows, rows.duplicated(scan), "repeating a scan")
