"""Tables that are already one row per visit, scan and subject, as in the authors' analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from vcasync.data.container import LongitudinalData, from_tables, tables_of
from vcasync.errors import DataError, one_of, warn
from vcasync.studies.adni.sheets import Sheet, as_floats, open_sheet
from vcasync.studies.adni.withdrawn import Roster
from vcasync.support.wording import counted, listed

_USUAL_NAMES = {
    "id": ["RID", "id"],
    "time": ["time", "years"],
    **{name: [name] for name in ("MMSE", "Age", "FA", "Edu", "APOE4")},
}


def read_prepared(
    paths: Sequence[Path], columns: Mapping[str, str | Sequence[str]]
) -> LongitudinalData:
    """The cohort in `paths`, whose headers `columns` gives. Time stays in its own unit."""
    names = dict(_USUAL_NAMES)
    for key, given in columns.items():
        role = one_of("key of columns", key, _USUAL_NAMES, DataError)
        names[role] = [given] if isinstance(given, str) else list(given)
    sheets = [open_sheet(path, as_text=False) for path in paths]
    visits, scans = (_sheet_with(sheets, role, names) for role in ("MMSE", "FA"))
    if visits is scans:
        raise DataError(
            f"'{visits.name}' holds both MMSE and FA. Give the visits and the scans as two files, "
            "each with its own times."
        )
    notes = [f"Visits are from {visits.name} and scans from {scans.name}."]
    cautions = _leave_out_withdrawn(sheets, visits, names["id"])
    notes += [sheet.account("prepared") for sheet in sheets if sheet.left_out]

    def take(sheet: Sheet, role: str) -> pd.Series:
        column = next((name for name in names[role] if sheet.has(name)), None)
        if column is None:
            raise _no_column(role, names, [sheet])
        cells = sheet.frame[column.upper()]
        return cells if role in ("id", "time") else _measurements(sheet, column, notes)

    tables = {
        "visits": pd.DataFrame({role: take(visits, role) for role in ("id", "time", "MMSE")}),
        "scans": pd.DataFrame({role: take(scans, role) for role in ("id", "time", "FA")}),
    }
    others = [sheet for sheet in sheets if sheet is not visits and sheet is not scans]
    baseline = None
    for role in ("Age", "Edu", "APOE4"):
        if visits.has(*names[role]):
            tables["visits"][role] = take(visits, role)
            continue
        sheet = _sheet_with(others or [visits], role, names)
        if baseline is None:
            baseline = pd.DataFrame({"id": take(sheet, "id")})
            others = [sheet]  # the remaining baseline columns must be in the same file
        baseline[role] = take(sheet, role)
        if role == "Age":
            notes.append(f"Age is from {sheet.name}, and is the same at all of a subject's visits.")
    for caution in cautions:
        warn(caution)
    read = tables_of(LongitudinalData(tables["visits"], tables["scans"], baseline))
    warnings = (*cautions, *read.warnings)
    return from_tables(replace(read, notes=(*read.notes, *notes), warnings=warnings))


def _leave_out_withdrawn(sheets: Sequence[Sheet], visits: Sheet, ids: Sequence[str]) -> list[str]:
    """Take the subjects whom ADNI withdrew out of `sheets`, and return the cautions about them.

    `visits` is the sheet of MMSE scores, and `ids` lists the headers that the id may have.
    """
    roster = Roster(ids)
    for sheet in sheets:
        roster.learn(sheet)
    cautions = roster.leave_out(sheets)
    # Under another header, ids need not be ADNI's.
    if next(filter(visits.has, ids), "").upper() == "RID":
        cautions += roster.unchecked(as_floats(visits.text("RID")))
    return cautions


def _sheet_with(sheets: Sequence[Sheet], role: str, names: Mapping[str, list[str]]) -> Sheet:
    """The one sheet that has the column for `role`, under any of its headers in `names`."""
    found = [sheet for sheet in sheets if sheet.has(*names[role])]
    if not found:
        raise _no_column(role, names, sheets)
    if len(found) > 1:
        raise DataError(
            f"The column for {role} is in {listed(repr(sheet.name) for sheet in found)}. Give the "
            "paths of just three files, with that column in one of them."
        )
    return found[0]


def _no_column(role: str, names: Mapping[str, list[str]], sheets: Sequence[Sheet]) -> DataError:
    """The error for a `role` that none of `sheets` has a column for."""
    headers = "; ".join(f"'{s.name}' has {', '.join(s.frame.columns[:12])}" for s in sheets)
    return DataError(
        f"There is no column {' or '.join(map(repr, names[role]))} for {role}: {headers}. Add the "
        f"table that has it, or give its name for {role!r} in `columns`."
    )


def _measurements(sheet: Sheet, column: str, notes: list[str]) -> pd.Series:
    """Read a column as numbers.

    -1 and -4 are ADNI's codes for a missing value, unless other values are negative too. Where they
    are read as missing, a sentence is added to `notes`.
    """
    values = sheet.numbers(column)
    written = as_floats(sheet.frame[column.upper()].astype("string"))
    if (values < 0).any():
        return written
    coded = (written < 0).sum()
    if coded:
        notes.append(
            f"{column} is -1 or -4 in {counted(coded, 'row')} of {sheet.name}, read as missing."
        )
    return values
