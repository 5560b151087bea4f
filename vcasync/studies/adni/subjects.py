"""What a download says of each subject: age, education and APOE4 copies."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from vcasync.errors import DataError
from vcasync.studies.adni.sheets import Sheet, as_floats
from vcasync.support.wording import counted

DAYS_A_YEAR = 365.25

Download = Mapping[str, Sequence[Sheet]]  # by table


def visit_days(sheet: Sheet) -> pd.Series:
    """The day of each row's visit. Tables renamed EXAMDATE to VISDATE, and some have both."""
    return sheet.dates("VISDATE").fillna(sheet.dates("EXAMDATE"))


def age_at_origin(
    download: Download, origin: pd.Series, baseline: pd.Series, notes: list[str]
) -> pd.Series:
    """Each subject's age in years at time zero.

    It is from ADNIMERGE's AGE, which is the age on the day `baseline`, or else from the month of
    birth. `origin` is the day of time zero, and both are indexed by RID. Records that disagree get
    a sentence in `notes`.
    """
    given = [(s, s.numbers("AGE")) for s in download["ADNIMERGE"] if s.has("AGE")]
    born = [(s, _birth_days(s)) for s in download["PTDEMOG"] if s.has("PTDOB", "PTDOBYY")]
    _require(given + born, "age", "ADNIMERGE with AGE, or PTDEMOG with PTDOB or PTDOBYY")
    age, _ = _first_recorded(given, origin.index)
    birth, disputed = _first_recorded(born, origin.index)
    age = age + (origin - baseline.reindex(origin.index)) / DAYS_A_YEAR
    _note_disputes(disputed & age.isna(), "date of birth", notes)
    return age.fillna((origin - birth) / DAYS_A_YEAR)


def education(download: Download, subjects: pd.Index, notes: list[str]) -> pd.Series:
    """The years of education of `subjects`. Records that disagree get a sentence in `notes`."""
    sheets = [*download["ADNIMERGE"], *download["PTDEMOG"]]
    sources = [(sheet, sheet.numbers("PTEDUCAT")) for sheet in sheets if sheet.has("PTEDUCAT")]
    _require(sources, "education", "ADNIMERGE or PTDEMOG with PTEDUCAT")
    years, disputed = _first_recorded(sources, subjects)
    _note_disputes(disputed, "PTEDUCAT", notes)
    return years


def apoe4_copies(download: Download, subjects: pd.Index, cautions: list[str]) -> pd.Series:
    """Copies of the ε4 allele; missing where the records disagree, since a genotype is fixed."""
    sources = [(s, s.numbers("APOE4")) for s in download["ADNIMERGE"] if s.has("APOE4")]
    for sheet, copies in sources:
        sheet.refuse("APOE4", ~copies.isin([0, 1, 2]), "0, 1 or 2")
    sources += [(sheet, _count_alleles(sheet)) for sheet in download["APOERES"]]
    _require(sources, "APOE4", "ADNIMERGE with APOE4, or APOERES with GENOTYPE or APGEN1")
    copies, disputed = _first_recorded(sources, subjects)
    if disputed.any():
        cautions.append(
            f"The records disagree on the APOE genotype of {counted(disputed.sum(), 'subject')}, "
            "so APOE4 is missing for them. Correct the files to use these subjects."
        )
    return copies.mask(disputed)


def _count_alleles(sheet: Sheet) -> pd.Series:
    """The copies of the ε4 allele in each row of APOERES, by GENOTYPE or APGEN1 and APGEN2."""
    if not sheet.has("GENOTYPE"):
        sheet.require("APOERES", "APGEN1")
        sheet.require("APOERES", "APGEN2")
    pair = sheet.text("GENOTYPE").str.extract(r"(?i)^[eε]?([1-4]) ?[/|,_]? ?[eε]?([1-4])$")
    sheet.refuse("GENOTYPE", pair[0].isna(), "a genotype such as 3/4")
    copies = pd.Series(0.0, index=pair.index)
    for side, column in enumerate(["APGEN1", "APGEN2"]):
        allele = sheet.numbers(column)
        sheet.refuse(column, ~allele.isin([1, 2, 3, 4]), "an allele from 2 to 4")
        allele = as_floats(pair[side]).fillna(allele)
        copies += (allele == 4).astype(float).where(allele.notna())
    return copies


def _birth_days(sheet: Sheet) -> pd.Series:
    """The middle of the month of birth, or of the year where the month is not known."""

    def part(column: str, pattern: str) -> pd.Series:
        return as_floats(sheet.text(column).str.extract(pattern, expand=False))

    four_digits = r"(?<!\d)((?:18|19|20)\d\d)(?!\d)"
    year = part("PTDOB", four_digits)
    month = part("PTDOB", r"^(\d\d?)/").fillna(part("PTDOB", r"^\d{4}-(\d\d?)"))
    sheet.refuse("PTDOB", year.isna() | (month < 1) | (month > 12), "a month/year such as 03/1941")
    # Where PTDOBYY is written as a date, its month and day are padding.
    year_alone = part("PTDOBYY", four_digits)
    month_alone = sheet.numbers("PTDOBMM")
    sheet.refuse("PTDOBYY", year_alone.isna(), "a year such as 1941")
    sheet.refuse("PTDOBMM", ~month_alone.isin(range(1, 13)), "a month from 1 to 12")
    fraction = (month.fillna(month_alone).fillna(6.5) - 0.5) / 12
    return (year.fillna(year_alone) + fraction - 1970) * DAYS_A_YEAR


def _first_recorded(
    sources: Sequence[tuple[Sheet, pd.Series]], subjects: pd.Index
) -> tuple[pd.Series, pd.Series]:
    """Each subject's earliest value in the first file that has one, and whether another differs."""
    if not sources:
        return pd.Series(np.nan, index=subjects), pd.Series(False, index=subjects)
    frames = []
    for sheet, values in sources:
        frame = pd.DataFrame({"RID": sheet.subjects(), "day": visit_days(sheet), "value": values})
        frames.append(frame.sort_values("day", kind="stable"))
    records = pd.concat(frames).groupby("RID")["value"]
    return records.first().reindex(subjects), records.nunique().reindex(subjects) > 1


def _note_disputes(disputed: pd.Series, what: str, notes: list[str]) -> None:
    """Add a note if the records of any subject disagree on `what`."""
    if disputed.any():
        notes.append(
            f"The records disagree on the {what} of {counted(disputed.sum(), 'subject')}; the "
            "first recorded value is used."
        )


def _require(sources: Sequence[object], what: str, tables: str) -> None:
    """Raise if there is no source for `what`, and name the `tables` that would give it."""
    if not sources:
        raise DataError(
            f"No table gives {what}. Add {tables}. A table with no RID or PTID is passed over."
        )
