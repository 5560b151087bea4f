"""Where each subject's follow-up starts, and where it is cut."""

from collections.abc import Sequence

import pandas as pd

from vcasync.studies.adni.sheets import Sheet, leave_out
from vcasync.studies.adni.subjects import DAYS_A_YEAR, Download, visit_days
from vcasync.support.wording import counted

_BASELINE = "bl|v03|4_bl"
_NO = r"0(\.0*)?|no"
# VISTYPE's code for this is 3 until ADNI2. Later it is 4, and 3 is no baseline visit either.
_NOT_DONE = r"[34](\.0*)?|not done"
_ROUND = 0.25  # how far, in years, a scheduled visit may be from its date


def scored_baselines(download: Download) -> pd.Series:
    """The day of each subject's baseline visit, where ADNIMERGE or the MMSE table gives it."""
    for sheet in download["ADNIMERGE"]:
        sheet.require("ADNIMERGE", "VISCODE", "Years_bl")
    found = []
    for sheet in [*download["ADNIMERGE"], *download["MMSE"]]:
        days = visit_days(sheet)
        rid = sheet.subjects()
        implied = (days - DAYS_A_YEAR * sheet.numbers("Years_bl")).groupby(rid).median().round()
        found += [days.where(_is_baseline(sheet)).groupby(rid).min(), implied]
    return first_known(*found)


def registered_baselines(sheets: Sequence[Sheet], cautions: list[str]) -> pd.Series:
    """The day of each subject's earliest baseline visit in REGISTRY."""
    if not sheets:
        return pd.Series([], index=pd.Index([], dtype=float, name="RID"), dtype=float)
    rows = pd.concat([_registry_rows(sheet) for sheet in sheets], ignore_index=True)
    rows = leave_out(rows, rows["RID"].isna(), "with no RID")
    rows = leave_out(rows, ~rows["baseline"], "of visits other than baseline")
    rows = leave_out(rows, rows["missed"], "of visits that were not done")
    rows = leave_out(rows, rows["day"].isna(), "with no EXAMDATE")
    cautions += [
        f"{sheet.name} dates no baseline visit, whose VISCODE is bl, v03 or 4_bl, so it does not "
        "set time zero. Download the table with all its rows and columns."
        for sheet in sheets
        if sheet.left_out.total() == sheet.n_read
    ]
    rows = rows.sort_values("day", kind="stable")
    rows = leave_out(rows, rows.duplicated("RID"), "repeating a subject's baseline")
    return rows.set_index("RID")["day"]


def first_known(*days: pd.Series) -> pd.Series:
    """Each subject's day in the first of `days` that has one."""
    first: pd.Series = pd.concat(days).groupby(level=0).first().dropna()
    return first


def time_zero(
    first_visit: pd.Series, registered: pd.Series, scored: pd.Series, cautions: list[str]
) -> tuple[pd.Series, str]:
    """Choose the day from which each subject's time counts, and say in a note which it is.

    The arguments are days by RID: of the first MMSE, and of the baseline
    visit by REGISTRY and by the tables of scores. REGISTRY's is preferred. Doubts are added to
    `cautions`.
    """
    registered = registered.reindex(first_visit.index)
    scored = scored.reindex(first_visit.index)
    far = ((registered - first_visit).abs() > DAYS_A_YEAR).sum()
    if far:
        cautions.append(
            f"For {counted(far, 'subject')}, REGISTRY's baseline is more than a year from the "
            "first MMSE, which is given weeks before it. Time counts from REGISTRY's date; check "
            "it, and that the tables of scores are whole."
        )
    baseline = registered.fillna(scored)
    if baseline.isna().all():
        return first_visit, (
            "Time is years since the first MMSE, as no table dates the baseline visit, which is "
            "weeks later. REGISTRY has its date."
        )
    note = "Time is years since the baseline visit"
    dated = registered.count()
    undated = baseline.isna().sum()
    disputed = ((registered - scored).abs() > 0).sum()
    if dated:
        note += f", as REGISTRY dates it for {counted(dated, 'subject')}"
    if undated:
        note += f", or since the first MMSE for {counted(undated, 'subject')} with no baseline date"
    if disputed:
        note += f". The scores have another baseline date for {counted(disputed, 'subject')}"
        note += ", and REGISTRY's is used"
    return baseline.fillna(first_visit), f"{note}."


def in_years(rows: pd.DataFrame, origin: pd.Series) -> pd.DataFrame:
    """`rows` with the ``years`` from each subject's `origin` to their ``day``."""
    return rows.assign(years=(rows["day"] - rows["RID"].map(origin)) / DAYS_A_YEAR)


def cut(rows: pd.DataFrame, max_years: float, noun: str, notes: list[str]) -> pd.DataFrame:
    """Keep the `rows` up to `max_years`.

    If the cut falls in the middle of a round of scheduled visits, a sentence that calls each row a
    `noun` is added to `notes`.
    """
    past = rows["years"] - max_years
    missed = ((past > 0) & (past <= _ROUND)).sum()
    if missed:
        notes.append(
            f"The cut at year {max_years:g} keeps {counted(past.between(-_ROUND, 0).sum(), noun)} "
            f"of the three months before it, and leaves out {missed:,} of the three months after. "
            f"A cut at {max_years + _ROUND:g} keeps both."
        )
    return leave_out(rows, past > 0, f"after year {max_years:g}").copy()


def _is_baseline(sheet: Sheet) -> pd.Series:
    """Whether each row has the code of a baseline visit, in any phase of ADNI."""
    return sheet.matches("VISCODE", _BASELINE) | sheet.matches("VISCODE2", _BASELINE)


def _registry_rows(sheet: Sheet) -> pd.DataFrame:
    """Each visit in REGISTRY: its day, whether it is a baseline, and whether it was missed."""
    return pd.DataFrame(
        {
            "sheet": sheet,
            "RID": sheet.subjects(),
            "day": sheet.dates("EXAMDATE"),
            "baseline": _is_baseline(sheet),
            "missed": sheet.matches("RGCONDCT", _NO) | sheet.matches("VISTYPE", _NOT_DONE),
        }
    )
