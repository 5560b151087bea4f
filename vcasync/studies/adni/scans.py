"""One FA value for each usable scan of the DTI tables."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import pandas as pd

from vcasync.errors import DataError
from vcasync.studies.adni.sheets import Sheet, as_floats, leave_out
from vcasync.support.wording import counted, listed, listing, nearest

_FAILED = r"0(\.0*)?|f|no?|false|.*fail.*"
_PASSED = r"1(\.0*)?|p|y(es)?|true|ok|pass(ed)?"
# A number, a number with its label, or a label that names the version.
_VERSION = r"(?i)(?:^(?=\d(?:\.\d+)?\s*(?:$|[=:]))|\b(?:v|version) ?)(\d)\b"
_SCAN = ["RID", "day"]
_REPEAT = "repeating a scan"
# Each region's name in ADNI_DTIROI_V1, and in later tables.
_RENAMED = {
    "FA_FX_ST_L": "FA_FXST_L",
    "FA_FX_ST_R": "FA_FXST_R",
    **{f"FA_SUM{region}": f"FA_{region}" for region in ("CC", "GCC", "BCC", "SCC", "FX")},
}


def region_columns(region: str, sheets: Sequence[Sheet]) -> list[str]:
    """The columns that hold `region`, given with or without ``FA_``, and by either of its names."""
    column = "FA_" + str(region).strip().upper().removeprefix("FA_")
    other = _RENAMED.get(column) or {new: old for old, new in _RENAMED.items()}.get(column)
    found = [name for name in (column, other) if name and any(s.has(name) for s in sheets)]
    if not found:
        known = sorted({name for sheet in sheets for name in _regions(sheet)})
        near = nearest(column, known, cutoff=0.75)
        raise DataError(
            f"There is no column {column} in {listed(repr(sheet.name) for sheet in sheets)}. "
            + (f"Did you mean {near}? " if near else "")
            + f"Choose the region from {', '.join(known)}."
        )
    return found


def region_note(columns: Sequence[str]) -> str:
    """Which columns FA is."""
    renamed = f", or {columns[1]} where the region has that name" if len(columns) > 1 else ""
    return f"FA is the column {columns[0]}{renamed}."


def usable_scans(
    sheets: Sequence[Sheet],
    columns: Sequence[str],
    versions: Sequence[int] | None,
    drop_flagged: bool,
    cautions: list[str],
) -> pd.DataFrame:
    """One row for each scan that can be used, with its ``RID``, ``day`` and ``FA``.

    `sheets` are the DTI tables, and `columns` the names that the region has in them. `versions` and
    `drop_flagged` are as in `load`. Each row that is left out is counted against its sheet, and
    doubts are added to `cautions`.
    """
    column = columns[0]
    rows = pd.concat([_rows(s, columns) for s in sheets if s.has(*columns)], ignore_index=True)
    for sheet in sheets:
        if not sheet.has(*columns) and len(sheet.frame):
            sheet.left_out[f"with no {column}"] += len(sheet.frame)
    rows = leave_out(rows, rows["RID"].isna(), "with no RID")
    rows = leave_out(rows, ~rows["complete"], "whose STATUS is not complete")
    rows = leave_out(rows, rows["failed"], "that failed QC")
    rows = leave_out(rows, rows["FA"].isna(), f"with no {column}")
    rows = leave_out(rows, (rows["FA"] <= 0) | (rows["FA"] > 1), f"with {column} outside 0 to 1")
    rows = leave_out(rows, rows["day"].isna(), "with no EXAMDATE")
    odd = rows["VERSION"][rows["version"] == 0].dropna()
    if len(odd):
        cautions.append(
            f"VERSION is {listing(odd.unique())} in {counted(len(odd), 'DTI row')}, which names no "
            "version, so a mix of versions may go unseen. Write it as 1, 2 or 3."
        )
    if versions is not None:
        rows = leave_out(rows, rows["version"] == 0, "with no known VERSION")
        rows = leave_out(rows, ~rows["version"].isin(versions), "of another VERSION")
    rows = _best_runs(rows, cautions)
    # After the ranking, since an older run of a flagged scan is still the same image.
    if drop_flagged:
        for flag in _by_frequency(rows["flag"].dropna()):
            rows = leave_out(rows, rows["flag"].isin([flag]), f"with the QC note {flag!r}")
    return _once_each(rows)


def unused_files(
    sheets: Sequence[Sheet], columns: Sequence[str], versions: Sequence[int] | None
) -> list[str]:
    """A caution for each file that gave no scan, unless it repeats another or was not asked for."""
    cautions = []
    for sheet in sheets:
        if sheet.left_out.total() < sheet.n_read or sheet.left_out[_REPEAT]:
            continue
        known = set(_versions(sheet)) - {0}
        if versions is not None and known and known.isdisjoint(versions):
            continue
        if sheet.has(*columns):
            cautions.append(f"A whole file gives no scan. {sheet.account('DTI')}")
            continue
        shared = set.intersection(
            *({_RENAMED.get(name, name) for name in _regions(other)} for other in sheets)
        )
        example = "FA_CGH_L" if "FA_CGH_L" in shared else min(shared, default="")
        cautions.append(
            f"A whole file gives no scan: {sheet.name}, with {counted(sheet.n_read, 'row')}, has "
            f"no column {columns[0]}. "
            + (
                f"To use it, set `region` to one that every DTI file has, such as {example}."
                if shared
                else "The DTI files have no region in common; give only those that you need."
            )
        )
    return cautions


def scan_cautions(scans: pd.DataFrame, notes: list[str]) -> list[str]:
    """Cautions on the versions and QC notes of the `scans` used. Lesser facts go to `notes`."""
    cautions = []
    flags = _by_frequency(flag for flags in scans["flags"] for flag in flags)
    if flags:
        counts = (f"{flag!r} in {counted(count, 'DTI row')}" for flag, count in flags.items())
        cautions.append(
            f"A QC note flags {(scans['flags'].map(len) > 0).sum():,} of "
            f"{counted(len(scans), 'scan')}: QC is {listed(counts)}. They were kept; to leave "
            "them out, use drop_flagged=True."
        )
    first = int((scans["version"] == 1).sum())
    if 0 < first < len(scans):
        cautions.append(
            f"The scans mix processing versions: {first:,} of {len(scans):,} are of VERSION 1, "
            "whose FA runs lower than that of versions 2 and 3, so a change of version looks like "
            "a change in the brain. Keep one kind: set `versions` to 1, or to 2 and 3."
        )
    assumed = ((scans["version"] == 1) & scans["VERSION"].isna()).sum()
    if assumed:
        notes.append(
            f"Version 1 is assumed for {counted(assumed, 'scan')} with no VERSION, as the regions "
            "have its names."
        )
    unknown = int((scans["version"] == 0).sum())
    if 0 < unknown < len(scans):
        notes.append(f"The VERSION of {counted(unknown, 'scan')} is not known.")
    return cautions


def _regions(sheet: Sheet) -> list[str]:
    """The FA columns of a DTI table."""
    return [name for name in sheet.frame.columns if name.startswith("FA_")]


def _by_frequency(flags: Iterable[str]) -> dict[str, int]:
    """How often each QC note occurs, the most frequent first."""
    return dict(Counter(sorted(flags)).most_common())


def _versions(sheet: Sheet) -> pd.Series:
    """Each row's version, or 0. Where none is written, a region's first name shows version 1."""
    written = as_floats(sheet.text("VERSION").str.extract(_VERSION, expand=False))
    old_names = pd.concat([sheet.text(name).notna() for name in _RENAMED], axis=1).any(axis=1)
    return written.fillna(old_names.astype(float))


def _rows(sheet: Sheet, columns: Sequence[str]) -> pd.DataFrame:
    """One DTI table's rows, with what is needed to judge each and to rank a scan's repeats."""
    sheet.require("DTI", "EXAMDATE")
    # The processing date only ranks repeats, so one that cannot be read ranks last.
    run = sheet.text("RUNDATE").astype(object)
    return pd.DataFrame(
        {
            "sheet": sheet,
            "file": sheet.name,
            "RID": sheet.subjects(),
            "day": sheet.dates("EXAMDATE"),
            # Tables that a user has stacked have both names.
            "FA": sheet.numbers(columns[0]).fillna(sheet.numbers(columns[-1])),
            "complete": sheet.text("STATUS").isna() | sheet.matches("STATUS", "completed?"),
            "failed": sheet.matches("QC", _FAILED),
            "flag": sheet.text("QC").str.lower().mask(sheet.matches("QC", _PASSED)),
            "VERSION": sheet.text("VERSION"),
            "version": _versions(sheet),
            "run": pd.to_datetime(run, format="mixed", errors="coerce", utc=True),
        }
    )


def _best_runs(rows: pd.DataFrame, cautions: list[str]) -> pd.DataFrame:
    """Of a scan's rows, those of the highest version, the first file and the latest run."""
    rank = [*_SCAN, "version", "file", "run"]
    rows = rows.sort_values(rank, ascending=[True, True, False, True, False])
    by_file = rows.drop_duplicates([*_SCAN, "version", "file"])
    disputed = by_file[by_file.groupby([*_SCAN, "version"])["FA"].transform("nunique") > 1]
    if len(disputed):
        files = sorted(disputed["file"].unique())
        cautions.append(
            f"{listed(files)} give different FA for "
            f"{counted(len(disputed.drop_duplicates(_SCAN)), 'scan')} that they share. The first "
            "file in that order was used; to choose, give the paths of the files to read."
        )
    place = (~rows.duplicated(rank)).groupby([rows["RID"], rows["day"]]).cumsum()
    return leave_out(rows, place > 1, _REPEAT)


def _once_each(rows: pd.DataFrame) -> pd.DataFrame:
    """Each scan's mean FA, and the ``flags`` of the rows that are in it."""
    scans = list(zip(rows["RID"], rows["day"], strict=True))
    flags = defaultdict(list)
    for scan, flag in zip(scans, rows["flag"], strict=True):
        if pd.notna(flag):
            flags[scan].append(flag)
    rows = rows.assign(
        FA=rows.groupby(_SCAN)["FA"].transform("mean"),
        flags=pd.Series([flags[scan] for scan in scans], index=rows.index, dtype=object),
    )
    return leave_out(rows, rows.duplicated(_SCAN), _REPEAT)
