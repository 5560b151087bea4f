"""The ADNI analysis in words and tables, for a terminal and for a page."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from vcasync.plotting.style import offscreen
from vcasync.results import report_methods, summary_facts
from vcasync.results.document.blocks import Block, TextBlock
from vcasync.results.report import (
    Code,
    Facts,
    Notes,
    Paragraph,
    Picture,
    Section,
    Table,
    write_page,
)
from vcasync.results.summary_tables import SHAPES, tests_table
from vcasync.support.atomic import check_writable
from vcasync.support.wording import counted, listed, number, pvalue, with_error
from vcasync.workflows.adni import published

if TYPE_CHECKING:
    from vcasync.workflows.adni.analysis import Analysis

ALPHA = 0.05
OURS = "these data"

_CAPTIONS = {
    "visits": "When the subjects were seen on each clock.",
    "trajectories": "A few subjects in front of the whole cohort, before standardizing.",
    "bands": "Each coefficient with its 95% simultaneous band, and the best constant and line.",
    "age": "The curve that the final model keeps, with its 95% simultaneous band.",
}
_PUBLISHED = (
    f"Figures under '{published.SOURCE}' are quoted from Liu, Sun and Cao (arXiv:2305.17662), for "
    "256 ADNI subjects; they were not computed here, nor checked against ADNI data. Their FA is "
    "the log hazard of FA at quantile point 0.35, which is not a column of ADNI's DTI tables."
)


def title(analysis: Analysis) -> str:
    return "The paper's ADNI analysis, on " + (
        "synthetic data (not ADNI)" if analysis._synthetic else "your data"
    )


def summary_blocks(analysis: Analysis) -> list[TextBlock]:
    return [
        _settings(analysis),
        _table3(analysis),
        _tests(analysis),
        _table4(analysis),
        Notes([_dependence(analysis), *_suggestion(analysis)], "What these data suggest"),
        Notes([*_notes(analysis), _PUBLISHED], "Notes"),
        *_warnings(analysis),
    ]


def pictures(analysis: Analysis) -> dict[str, Picture]:
    """The figures, drawn."""
    with offscreen():
        figures = analysis.figures()
    return {name: Picture.from_figure(figure, _CAPTIONS[name]) for name, figure in figures.items()}


def write_report(
    analysis: Analysis, path: str | os.PathLike[str], drawn: Mapping[str, Picture] | None = None
) -> Path:
    """Write the page, with the `drawn` pictures if the caller has them already."""
    check_writable(path)
    drawn = drawn or pictures(analysis)
    columns = analysis._cohort.columns
    steps: dict[str, list[Block]] = {
        "Warnings": [replace(block, title="") for block in _warnings(analysis)],
        "Overview": [_settings(analysis), Paragraph(_PUBLISHED)],
        "1. The data": [
            Notes(_notes(analysis)),
            summary_facts.usage_table(analysis.full._metadata),
            drawn["visits"],
            drawn["trajectories"],
        ],
        "2. Standardizing": [
            Paragraph(
                f"{listed(columns[role] for role in ('MMSE', 'Age', 'Edu', 'FA'))} have mean 0 and "
                "standard deviation 1: near each time if they are measured repeatedly, and across "
                f"subjects if not. A coefficient is therefore in standard deviations of "
                f"{columns['MMSE']} per standard deviation of the covariate, or per unit of "
                f"{columns['APOE4']}, which is left as it is."
            )
        ],
        f"3. Is {columns['FA']} related to the other covariates?": [
            _table3(analysis),
            Paragraph(_dependence(analysis)),
        ],
        "4. Which coefficients vary in time?": [
            drawn["bands"],
            _tests(analysis),
            Notes(_suggestion(analysis)),
        ],
        "5. The paper's final model": [_table4(analysis), drawn["age"]],
    }
    sections = [Section(heading, blocks) for heading, blocks in steps.items() if blocks]
    sections += [_methods(analysis), _fits(analysis)]
    return write_page(path, title(analysis), sections, subtitle=analysis.final.formula)


def _settings(analysis: Analysis) -> Facts:
    cohort, full = analysis._cohort, analysis.full

    def length(value: float) -> str:
        text = number(value, 3)
        return f"{text} {summary_facts.time_unit(full._metadata, text)}"

    choices = (
        "the paper's: sandwich errors, flat Rademacher bands, constant intercept in Table 3"
        if analysis._paper
        else "vcasync's: jackknife errors, studentized bands, varying intercept in Table 3"
    )
    share = number(analysis._bandwidth / cohort.follow_up, 3)
    return Facts(
        [
            ("Data", f"{counted(full.n_subjects, 'subject')}, {counted(full.nobs, 'visit')}"),
            ("Follow-up", length(cohort.follow_up)),
            ("Bandwidth", f"{length(analysis._bandwidth)}, {share} of the follow-up"),
            ("Choices", choices),
            ("Full model", full.formula),
            ("Final model", analysis.final.formula),
            ("In two steps", analysis.two_step.formula),
        ]
    )


def _side_by_side(analysis: Analysis, frame: pd.DataFrame, caption: str, note: str) -> Table:
    rows = [
        [fit, term, *with_error([coef, se], se), pvalue(p), f"{b:.3f}", f"{b_se:.3f}", b_p]
        for fit, term, coef, se, p, b, b_se, b_p in frame.reset_index().itertuples(index=False)
    ]
    ours = "synthetic data" if analysis._synthetic else OURS
    cohort = analysis._cohort
    renamed = [f"{name} beside its {role}" for role, name in cohort.columns.items() if name != role]
    if renamed:
        note += f" The comparison with the paper puts {listed(renamed)}."
    return Table(
        ["", "", *["coef", "std err", "p"] * 2],
        rows,
        caption,
        note,
        n_labels=2,
        groups=["", "", *[ours] * 3, *[published.SOURCE] * 3],
    )


def _table3(analysis: Analysis) -> Table:
    caption = f"Table 3: {analysis._cohort.columns['FA']} regressed on the other covariates"
    note = (
        "The published errors seem to be of columns that were not standardized, so compare the "
        "p-values, not the sizes."
    )
    return _side_by_side(analysis, analysis.table3, caption, note)


def _table4(analysis: Analysis) -> Table:
    caption = "Table 4: constant coefficients of the paper's final model"
    note = f"In standard deviations of {analysis._cohort.columns['MMSE']}."
    return _side_by_side(analysis, analysis.table4, caption, note)


def _tests(analysis: Analysis) -> Table:
    outcomes = {shape: pd.DataFrame(analysis.tests[shape]) for shape in SHAPES}
    table = tests_table(analysis.full, outcomes, ALPHA)
    by_term = {row[0]: row for row in table.rows}
    return Table(
        [*table.header, "shape"],
        [[*by_term[term], published.SHAPES[role]] for role, term in analysis._cohort.terms.items()],
        "Tests of each curve's shape in the full model",
        table.note.partition(" n/a:")[0],
        groups=[*table.groups, published.SOURCE],
    )


def _dependence(analysis: Analysis) -> str:
    columns = analysis._cohort.columns
    least = analysis.table3[(OURS, "pvalue")].groupby("term", sort=False).min()
    related = [str(term) for term, p in least.items() if p <= ALPHA]
    if not related:
        return (
            f"{columns['FA']} shows no relation to the other covariates at the 5% level, which is "
            "what a two-step fit assumes."
        )
    return (
        f"{columns['FA']} is related to {listed(related)} at the 5% level, so a two-step fit that "
        f"includes {'it' if len(related) == 1 else 'any of them'} may be biased. The paper's "
        f"two-step fit keeps only {columns['APOE4']}."
    )


def _suggestion(analysis: Analysis) -> list[str]:
    judge = "bands" if analysis._paper else "tests"
    if analysis.suggested_formula == analysis.final.formula:
        verdict = "which is the paper's final model."
    else:
        verdict = "which is not the paper's final model. Table 4 is of the paper's all the same."
    return [
        f"The {judge} suggest {analysis.suggested_formula}, {verdict}",
        "A shape that is not rejected is not thereby true, and p-values of a model chosen on the "
        "same data are optimistic.",
    ]


def _gathered(analysis: Analysis, key: str) -> list[str]:
    """The fits' sentences, each once, and with the fit's name unless all fits have it."""
    fits = {"full": analysis.full, "final": analysis.final, "two-step": analysis.two_step}
    owners: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for sentence in fit._metadata[key]:
            owners.setdefault(sentence, []).append(name)
    return [
        sentence
        if len(names) >= len(fits)
        else f"In the {listed(names)} fit{'s' * (len(names) > 1)}: {sentence}"
        for sentence, names in owners.items()
    ]


def _notes(analysis: Analysis) -> list[str]:
    return _gathered(analysis, "notes")


def _warnings(analysis: Analysis) -> list[Notes]:
    sentences = [*_gathered(analysis, "warnings"), *analysis._cautions]
    return [Notes(sentences, "Warnings", warning=True)] if sentences else []


def _methods(analysis: Analysis) -> Section:
    final = analysis.final
    text = report_methods.methods_paragraph(final._dataset, final._metadata, not analysis._paper)
    if analysis._paper:
        text += " Simultaneous 95% bands had a fixed width, from Rademacher multipliers."
    references = Section("References", [Notes(report_methods.references(text))])
    return Section("Methods of the final model", [Paragraph(text), references])


def _fits(analysis: Analysis) -> Section:
    fits = (analysis.full, analysis.final, analysis.two_step)
    versions = analysis.final._metadata["versions"]
    return Section(
        "Reproducing the fits",
        [
            Paragraph("With data = analysis.data, the standardized cohort, these repeat them:"),
            *(Code(fit._metadata["call"]) for fit in fits),
            Paragraph(f"Versions: {', '.join(f'{name} {v}' for name, v in versions.items())}."),
        ],
    )
