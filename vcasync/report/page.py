"""The report of a fit, section by section."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from vcasync.document.blocks import (
    Block,
    Code,
    Equation,
    Facts,
    Notes,
    Paragraph,
    Picture,
    Section,
    Table,
    drawing,
)
from vcasync.document.files import is_word, write_sections
from vcasync.errors import VcasyncError
from vcasync.estimates import figures
from vcasync.estimates.diagnostics import calibration_frame
from vcasync.estimates.fitted import Fitted
from vcasync.estimates.labels import Labels
from vcasync.plotting.style import offscreen
from vcasync.report import answer, counts, imputations, summary, visits
from vcasync.report.methods import methods, model_in_words
from vcasync.support.wording import counted
from vcasync.visits import words as visit_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CALIBRATION = {
    "residual_sd": "residual SD",
    "measurement_error_sd": "measurement error SD",
    "reliability": "reliability",
    "held_out_r2": "held-out R²",
    "held_out_slope": "held-out slope",
    "poor_fit": "poor fit",
}


class RowFigures(NamedTuple):
    """How to draw the figures that need the rows of data, which a saved result lacks."""

    visits: Callable[[], Figure] | None  # None if no table has a time
    residuals: Callable[[], Figure] | None  # None for the time to an event
    influence: Callable[[], Figure] | None = None


def write_report(
    fit: Fitted,
    rows: RowFigures | None,
    request: answer.Request,
    path: str | os.PathLike[str],
    command: str | None,
) -> Path:
    """Write the report of a fit as one file, in HTML or for Word.

    Parameters
    ----------
    fit : Fitted
    rows : RowFigures or None
        The figures of the data, or None for a result that was loaded from a file.
    request : Request
        The labels, times and profiles that the user asked for.
    path : str or path-like
        Where to write.
    command : str or None
        The shell command that made the report, if one did.
    """
    record = fit.record
    last = Section("Reproducing this fit", reproduction(fit, command))
    subjects = counted(counts.final_usage(record).subjects.used, "subject")
    size = f"{subjects}, {counted(counts.n_responses(record), 'visit')}"
    if record.event:
        size = f"{subjects}, {counted(record.event.n_events, 'event')}"
    request = replace(request, for_print=is_word(path))
    with drawing(for_print=request.for_print):
        body = sections(fit, rows, request)
    return write_sections(
        path,
        summary.title(fit, request.labels),
        [*body, last],
        subtitle=f"{' '.join(record.formula.split())}\n{size}; {record.description.method}",
    )


def sections(fit: Fitted, rows: RowFigures | None, request: answer.Request) -> list[Section]:
    """The sections on the fit, the answer first, less those that it has nothing for."""
    labels = request.labels
    warnings = list(fit.record.warnings)
    found = visit_words.finding(fit.record)
    if found:
        warnings.append(f"{found} See 'Visits and dropout' for what that means for this fit.")
    with offscreen():
        parts: dict[str, Sequence[Block | Section]] = {
            "Warnings": [Notes(warnings, warning=True)] if warnings else [],
            **answer.parts(fit, request),
            "Data": data(fit, rows),
            "Imputations": imputations.tables(fit, labels),
            "Visits and dropout": visits.blocks(fit.record),
            "Diagnostics": diagnostics(fit, labels, rows),
            "Model": model(fit, labels),
            fit.record.description.section_title: smoothing(fit, labels),
            "Methods": methods(fit, labels, summary.has_bands(fit, answer.ALPHA)),
        }
    return [Section(title, blocks) for title, blocks in parts.items() if title and blocks]


def data(fit: Fitted, rows: RowFigures | None) -> list[Block]:
    """The notes on the data, the counts of subjects and rows, and the figure of the visits."""
    blocks: list[Block] = [*summary.notes(fit), summary.usage_table(fit)]
    if rows is None:
        text = "This report is of a saved result, which holds no rows: it has no figures of them."
        if fit.record.is_pooled:
            text = "Each imputation has rows of its own, so this report has no figures of them."
        return [*blocks, Paragraph(text)]
    if rows.visits is None:
        return blocks
    caption = "When the subjects were seen in each table, before any were left out of the fit."
    return [*blocks, Picture.from_figure(rows.visits(), caption)]


def model(fit: Fitted, labels: Labels) -> list[Block]:
    """The model as an equation and in words, with the settings of the fit."""
    meaning = "E is the mean at time t, given the covariates' values at t"
    if fit.record.event:
        meaning = "λ is the hazard at time t, given the covariates' values at t"
    if any(factor.lag.is_summary for factor in fit.record.factors):
        meaning += ", or at the other times that a term reads"
    elif fit.record.lags:
        meaning += ", or a lag before it"
    return [
        _equation(fit, labels),
        Paragraph(f"{meaning}. {model_in_words(fit, labels)}"),
        Facts(summary.settings(fit, labels)),
    ]


def _equation(fit: Fitted, labels: Labels) -> Equation:
    """The model in the paper's symbols: β on the response's clock, γ on another."""
    names = fit.names
    letters = {
        column: "γ" if term.asynchronous else "β"
        for term in fit.record.terms
        for column in term.columns
        if column != "Intercept" and not term.is_smooth
    }
    mean = f"E[{labels.response}(t)]"
    if fit.record.trials is not None:
        mean = f"E[{labels.response}(t) / {fit.record.trials.written}]"
    if fit.record.event:
        mean = "λ(t)"
    link = fit.record.family.link
    pieces = [(mean if link == "identity" else f"{link} {mean}", "")]
    sign = " = "
    if fit.record.intercept != "none":
        pieces += [(f"{sign}β", "0"), ("(t)" if "Intercept" in names.curves else "", "")]
        sign = " + "
    n_with_letter = Counter[str]()
    for name, letter in letters.items():
        n_with_letter[letter] += 1
        argument = "(t)" if name in names.curves else ""
        pieces.append((sign + letter, str(n_with_letter[letter])))
        pieces.append((f"{argument}\N{NO-BREAK SPACE}{labels(name)}", ""))
        sign = " + "
    for label in names.smooths:
        pieces.append((sign + labels(label), ""))
        sign = " + "
    if fit.record.offset is not None:
        pieces.append((f" + {fit.record.offset}", ""))
    return Equation(pieces)


def smoothing(fit: Fitted, labels: Labels) -> list[Block]:
    """How smooth the curves are and how that was chosen, in the backend's words."""
    words = fit.record.description
    lines = [(labels(name), value) for name, value in words.section_lines]
    blocks: list[Block] = [Paragraph(words.section_text), Facts(lines)]
    if fit.record.kernel is not None and fit.record.kernel.searches:
        caption = "The cross-validation loss of each candidate bandwidth. Lower is better."
        blocks.append(Picture.from_figure(figures.plot_bandwidth(fit, labels), caption))
    return blocks


def _calibration(fit: Fitted, labels: Labels) -> list[Block]:
    table = Table.from_frame(
        calibration_frame(fit.record)[list(_CALIBRATION)].rename(
            index=labels, columns=_CALIBRATION
        ),
        "Calibration of the asynchronous covariates",
        "All figures are for a covariate's residuals, after allowing for time and the other "
        "covariates. Reliability is the share of their variance that is not measurement error. "
        "The held-out R² and slope come from predicting a reading from the subject's other "
        "readings, and the slope should be near 1. Poor fit: the slope or the variogram shows "
        "that the covariate's model is wrong, which can bias its coefficient.",
    )
    caption = (
        "The empirical variogram beside the fitted one: half the mean squared difference between "
        "two of a subject's readings, against the time between them. The two should agree."
    )
    return [table, Picture.from_figure(figures.plot_calibration(fit, labels), caption)]


def diagnostics(fit: Fitted, labels: Labels, rows: RowFigures | None) -> list[Block]:
    """The checks of the calibration, the residuals and the subjects' influence."""
    blocks = _calibration(fit, labels) if fit.record.calibration else []
    if rows is not None and rows.residuals is not None:
        try:
            figure = rows.residuals()
        except VcasyncError as error:
            blocks.append(Paragraph(str(error)))
        else:
            caption = "Residuals against time. Their local mean should stay near zero."
            if fit.record.visit_weights is not None:
                caption = "Residuals against time. Their local mean is unweighted, so it shows "
                caption += "how those who were seen differ from the weighted fit."
            blocks.append(Picture.from_figure(figure, caption))
    if rows is not None and rows.influence is not None:
        caption = (
            "How far each subject moves each term; for a curve, at the time where that is most. "
            "Beyond the dashed lines, one subject moves it by more than its standard error."
        )
        blocks.append(Picture.from_figure(rows.influence(), caption))
    return [*blocks, *visits.unusual(fit.record)]


def reproduction(fit: Fitted, command: str | None) -> list[Block]:
    """The code that repeats the fit, and the versions of the packages."""
    versions = ", ".join(f"{name} {version}" for name, version in fit.record.versions.items())
    given = "the same tables in a LongitudinalData called data"
    if fit.record.is_pooled:
        given = "a LongitudinalData for each imputation in a list called data"
    blocks: list[Block] = [
        Paragraph(f"With {given}, this repeats the fit:"),
        Code(fit.record.call),
        Paragraph(f"Versions: {versions}."),
    ]
    if command is None:
        return blocks
    return [Paragraph("This command made the report:"), Code(command), *blocks]
