"""From the tables of an ADNI download to visits, scans and subjects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from vcasync.data.container import LongitudinalData, from_tables, tables_of
from vcasync.errors import DataError, warn
from vcasync.studies.adni import follow_up
from vcasync.studies.adni import subjects as facts
from vcasync.studies.adni.scans import (
    region_columns,
    region_note,
    scan_cautions,
    unused_files,
    usable_scans,
)
from vcasync.studies.adni.sheets import Sheet, leave_out, open_sheet, table_of
from vcasync.studies.adni.subjects import DAYS_A_YEAR, Download
from vcasync.studies.adni.withdrawn import Roster
from vcasync.support.wording import counted, listed

_TABLES = ("ADNIMERGE", "MMSE", "DTI", "APOERES", "PTDEMOG", "REGISTRY")
_OTHER_IDS = ("ADNIOnlineID", "USUBJID", "SUBJID")  # of the remote cohort, and of derived tables
_NO_ERROR = r"0(\.0*)?|no?|false|does not have.*"


def read_download(
    files: Mapping[Path, bool],
    region: str,
    versions: Sequence[int] | None,
    max_years: float | None,
    drop_flagged: bool,
) -> LongitudinalData:
    """Build the cohort from the files of a download, and account for every row left out.

    `files` says for each path whether the user named it, in which case it must be a known table.
    The other arguments are as in `load`.
    """
    notes: list[str] = []
    cautions: list[str] = []
    roster = Roster()
    download = _sort_files(files, roster, notes, cautions)
    cautions += roster.leave_out(sheet for table in _TABLES for sheet in download[table])
    columns = region_columns(region, download["DTI"])
    scored = follow_up.scored_baselines(download)
    registered = follow_up.registered_baselines(download["REGISTRY"], cautions)
    # ADNIMERGE's AGE and Years_bl count from its own baseline, whatever REGISTRY says.
    baseline = follow_up.first_known(scored, registered)
    visits = _visits(download, baseline, cautions)
    first_visit = visits.groupby("RID")["day"].min()
    origin, origin_note = follow_up.time_zero(first_visit, registered, scored, cautions)
    if drop_flagged:  # only now, so that it moves no one's time zero
        visits = leave_out(visits, visits["flagged"], "with HAS_QC_ERROR set")
        origin = origin[origin.index.isin(visits["RID"])]

    scans = usable_scans(download["DTI"], columns, versions, drop_flagged, cautions)
    scans = leave_out(scans, ~scans["RID"].isin(origin.index), "of subjects with no MMSE score")
    visits = follow_up.in_years(visits, origin)
    scans = follow_up.in_years(scans, origin)
    if max_years is not None:
        visits = follow_up.cut(visits, max_years, "visit", notes)
        scans = follow_up.cut(scans, max_years, "scan", notes)
    accounts = [sheet.account(table) for table in _TABLES for sheet in download[table]]
    for rows, what in ((visits, "MMSE score"), (scans, "scan")):
        if rows.empty:
            raise DataError(f"No usable {what} is left. {' '.join(accounts)}")
    cautions += roster.unchecked(origin.index)
    cautions += unused_files(download["DTI"], columns, versions)
    cautions += scan_cautions(scans, notes)
    flagged = visits["flagged"].sum()
    if flagged:
        cautions.append(
            f"HAS_QC_ERROR flags {flagged:,} of {counted(len(visits), 'MMSE score')}. They were "
            "kept; to leave them out, use drop_flagged=True."
        )

    subjects = pd.DataFrame(
        {
            "Age": facts.age_at_origin(download, origin, baseline, notes),
            "Edu": facts.education(download, origin.index, notes),
            "APOE4": facts.apoe4_copies(download, origin.index, cautions),
        }
    )
    visits["Age"] = visits["RID"].map(subjects["Age"]) + visits["years"]
    lacking = {"scan": (~origin.index.isin(scans["RID"])).sum(), **subjects.isna().sum()}
    gaps = [f"{count:,} with no {name}" for name, count in lacking.items() if count]
    found = f"The download has {counted(len(origin), 'subject')} with an MMSE score"
    notes[:0] = [
        f"{region_note(columns)} {origin_note}",
        *accounts,
        f"{found}, among them {listed(gaps)}." if gaps else f"{found}.",
    ]
    for caution in cautions:
        warn(caution)
    data = LongitudinalData(
        _tidy(visits, ["years", "MMSE", "Age"]),
        _tidy(scans, ["years", "FA"]),
        _tidy(subjects.reset_index(), ["Edu", "APOE4"]),
        id="RID",
        time="years",
        time_unit="years",
    )
    warnings = (*cautions, *tables_of(data).warnings)
    return from_tables(replace(tables_of(data), notes=tuple(notes), warnings=warnings))


def _sort_files(
    files: Mapping[Path, bool], roster: Roster, notes: list[str], cautions: list[str]
) -> Download:
    """Open each file and tell which ADNI table it is, or raise if a needed table is absent.

    `roster` learns the PTIDs in every file. A file that is passed over gets a sentence in `notes`,
    or in `cautions` if it may have been meant.
    """
    download: dict[str, list[Sheet]] = {table: [] for table in _TABLES}
    others = []
    for path, named in files.items():
        try:
            sheet = open_sheet(path)
        except DataError as error:
            if named:
                raise
            others.append(path.name)
            cautions.append(f"'{path.name}' was passed over: {error}")
            continue
        roster.learn(sheet)
        table = table_of(sheet)
        if table and not named and not sheet.has("RID", "PTID"):
            # Without an id of another kind, it may be a table that was meant and has lost its RID.
            sentences = notes if sheet.has(*_OTHER_IDS) else cautions
            sentences.append(
                f"'{path.name}' was passed over: it looks like the {table} table, but has no "
                "column RID or PTID."
            )
        elif table:
            sheet.require(table, "RID", "PTID")
            download[table].append(sheet)
        elif named:
            raise DataError(
                f"'{path.name}' is none of the tables {listed(_TABLES)}: it has no column "
                "Years_bl, MMSCORE, FA_..., GENOTYPE, APGEN1, PTDOB, PTEDUCAT or RGCONDCT. For "
                "prepared tables, give their column names with `columns`."
            )
        else:
            others.append(path.name)
    if others:
        shown = others if len(others) <= 6 else [*others[:5], f"{len(others) - 5:,} more"]
        notes.append(f"Not used, being none of the known tables: {listed(shown)}.")

    absent = []
    if not download["ADNIMERGE"] and not download["MMSE"]:
        absent.append("MMSE scores (ADNIMERGE with MMSE, or the MMSE table with MMSCORE)")
    if not download["DTI"]:
        absent.append("FA (a DTI table, DTIROI_* or ADNI_DTIROI_V1, with columns FA_...)")
    if absent:
        read = [f"{sheet.name} is {table}." for table in _TABLES for sheet in download[table]]
        raise DataError(
            " ".join([f"No table gives {', or '.join(absent)}.", *read, *notes, *cautions])
            + " Add what is missing. For prepared tables, give their column names with `columns`."
        )
    return download


def _visits(download: Download, baseline: pd.Series, cautions: list[str]) -> pd.DataFrame:
    """One row for each MMSE examination: ``RID``, ``day``, ``MMSE`` and ``flagged``.

    `baseline` is the day of each subject's baseline visit, which dates a row that has only
    ``Years_bl``. Doubts are added to `cautions`.
    """
    parts = []
    for table, score in (("MMSE", "MMSCORE"), ("ADNIMERGE", "MMSE")):
        for sheet in download[table]:
            if table == "MMSE" or not download["MMSE"]:
                sheet.require(table, score)
            date_columns = ["VISDATE", "EXAMDATE"] if table == "MMSE" else ["EXAMDATE"]
            sheet.require(table, *date_columns)
            rid = sheet.subjects()
            implied = rid.map(baseline) + (DAYS_A_YEAR * sheet.numbers("Years_bl")).round()
            day = facts.visit_days(sheet).fillna(implied)
            flagged = sheet.text("HAS_QC_ERROR").notna() & ~sheet.matches("HAS_QC_ERROR", _NO_ERROR)
            columns = {"RID": rid, "day": day, "MMSE": sheet.numbers(score), "flagged": flagged}
            parts.append(pd.DataFrame({"sheet": sheet, "table": table, **columns}))
    rows = pd.concat(parts, ignore_index=True)
    rows = leave_out(rows, rows["RID"].isna(), "with no RID")
    rows = leave_out(rows, rows["MMSE"].isna(), "with no MMSE score")
    rows = leave_out(rows, ~rows["MMSE"].between(0, 30), "with a score outside 0 to 30")
    rows = leave_out(rows, rows["day"].isna(), "with no date")
    # ADNIMERGE files the screening score under the baseline date, so dates cannot match the two.
    twice = (rows["table"] == "ADNIMERGE") & rows["RID"].isin(rows["RID"][rows["table"] == "MMSE"])
    rows = leave_out(rows, twice, "of subjects whose scores come from the MMSE table")
    visit = ["RID", "day", "MMSE"]
    rows = rows.assign(flagged=rows.groupby(visit)["flagged"].transform("max"))
    rows = leave_out(rows, rows.duplicated(visit), "repeating a visit")
    disputed = rows.duplicated(["RID", "day"]).sum()
    if disputed:
        cautions.append(
            f"In {counted(disputed, 'case')}, a subject has two different MMSE scores on one day. "
            "Both were kept; if the files are of two downloads, give only the later one."
        )
    return rows


def _tidy(rows: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """``RID`` and those `columns`, sorted so that the order of the files changes nothing."""
    table = rows[["RID", *columns]].astype({"RID": "int64"})
    return table.sort_values(["RID", *columns], ignore_index=True)
