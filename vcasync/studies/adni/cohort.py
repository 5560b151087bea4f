"""The subjects, columns and follow-up that all five steps share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from vcasync.data.container import LongitudinalData, from_tables, tables_of, with_notes
from vcasync.data.frames import no_such_column
from vcasync.data.tables import Table
from vcasync.errors import DataError
from vcasync.formula import build_design
from vcasync.formula.expression import quote
from vcasync.results.storage.metadata import read_terms
from vcasync.studies.adni.published import COVARIATES
from vcasync.support.wording import counted, listed

FULL = "{MMSE} ~ tv({Age}) + tv({Edu}) + tv({APOE4}) + tv(async({FA}))"
FINAL = "{MMSE} ~ tv({Age}) + {APOE4} + async({FA})"
WITHOUT_AGE = "{MMSE} ~ {APOE4} + async({FA})"

_OPTIONS = {"MMSE": "response", "Age": "age", "Edu": "education", "APOE4": "apoe4", "FA": "fa"}


@dataclass(frozen=True)
class Cohort:
    """The subjects who have every variable. Mappings are keyed by the paper's names."""

    data: LongitudinalData
    columns: Mapping[str, str]
    terms: Mapping[str, str]  # as results name them
    n_subjects: int
    start: float
    follow_up: float

    def formula(self, template: str) -> str:
        """One of the paper's models, in this cohort's columns."""
        return _formula(template, self.columns)


def complete_cohort(data: LongitudinalData, columns: Mapping[str, str]) -> Cohort:
    """Keep the subjects that the full model can use, so that every step sees the same ones."""
    if not isinstance(data, LongitudinalData):
        raise DataError(
            f"data must be a LongitudinalData, not {type(data).__name__}. For ADNI files, use "
            "vcasync.adni.analyze(vcasync.adni.load(folder))."
        )
    if len(set(map(str, columns.values()))) < len(columns):
        raise DataError(f"Give five different columns for {listed(_OPTIONS.values())}.")
    tables = tables_of(data, map(str, columns.values()))
    known = [name for table in tables.every for name in table.measured]
    for role, column in columns.items():
        if column not in known:
            fix = f"Name the column that plays the part of {role} with {_OPTIONS[role]}=."
            raise no_such_column(column, "the data", known, fix)
    frame = build_design(
        _formula(FULL, columns),
        from_tables(tables),
        weights=None,
        offset=None,
        missing="drop",
        context={},
        every_clock=True,
    )
    terms = {}
    for role, term in zip(COVARIATES, read_terms(frame.terms)[1:], strict=True):
        if len(term.columns) > 1:
            raise DataError(
                f"{columns[role]!r} has {len(term.columns) + 1} levels, and this analysis takes "
                "one number for it. Convert it to numbers, such as a count of copies."
            )
        terms[role] = term.columns[0]

    complete = np.unique(tables.sync.subject[frame.response_rows])

    def restrict(table: Table) -> Table:
        keep = np.isin(table.subject, complete)
        if keep.all():
            return table
        return replace(
            table,
            frame=table.frame[keep].reset_index(drop=True),
            subject=table.subject[keep],
            time=table.time if table.time_column is None else table.time[keep],
            source_row=table.source_row[keep],
            dropped={**table.dropped, "subject lacks a variable": int((~keep).sum())},
        )

    data = from_tables(tables.mapped(restrict))
    lacking = len(tables.ids) - len(complete)
    if lacking:
        data = with_notes(
            data,
            f"Every step leaves out {counted(lacking, 'subject')} without all of "
            f"{listed(columns.values())}.",
        )
    times = np.concatenate(
        [
            table.time[table.frame[column].notna().to_numpy()]
            for table in tables_of(data).timed
            for column in (columns["MMSE"], columns["FA"])
            if column in table.measured
        ]
    )
    if not np.ptp(times):
        raise DataError("Every visit and scan is at one time, so there is no follow-up to analyze.")
    return Cohort(data, columns, terms, len(complete), float(times.min()), float(np.ptp(times)))


def _formula(template: str, columns: Mapping[str, str]) -> str:
    """Fill in one of the paper's models with the user's columns, quoted where they need it."""
    return template.format_map({role: quote(column) for role, column in columns.items()})
