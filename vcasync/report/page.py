"""The HTML report of a fit, section by section."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vcasync.dataset import figures
from vcasync.dataset.fitted import Fitted, ratio_base
from vcasync.dataset.labels import Labels
from vcasync.errors import VcasyncError
from vcasync.plotting.style import offscreen
from vcasync.report import summary, visits
from vcasync.report.document.blocks import (
    Block,
    Code,
    Equation,
    Facts,
    Notes,
    Paragraph,
    Picture,
    Section,
    Table,
)
from vcasync.report.document.html import write_page
from vcasync.report.methods import methods, model_in_words
from vcasync.support.atomic import check_writable
from vcasync.support.wording import pvalue

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ALPHA = 0.05

_CALIBRATION = {
    "residual_sd": "residual SD",
    "measurement_error_sd": "measurement error SD",
    "held_out_r2": "held-out R²",
    "held_out_slope": "held-out slope",
    "poor_fit": "poor fit",
}
_FINDINGS = {  # shape: what rejecting it means, and what not rejecting it does
    "zero": ("differs from zero at some time", "zero at every time"),
    "constant": ("changes over time", "constant over time"),
    "linear": ("departs from a straight line", "a straight line"),
}


class RowFigures(NamedTuple):
    """How to draw the figures that need the rows of data, which a saved result lacks."""

    visits: Callable[[], Figure]
    residuals: Callable[[], Figure]
    influence: Callable[[], Figure] | None = None


def write_report(
    fit: Fitted, rows: RowFigures | None, path: str | os.PathLike[str], command: str | None
) -> Path:
    """Write one HTML file, with the shell `command` that made it, if there is one."""
    check_writable(path)
    parts = [*sections(fit, rows), Section("Reproducing this fit", reproduction(fit, command))]
    return write_page(path, summary.title(fit), parts, subtitle=fit.metadata["formula"])


def sections(fit: Fitted, rows: RowFigures | None) -> list[Section]:
    """The sections on the fit, less those that it has nothing for."""
    warnings = fit.metadata["warnings"]
    with offscreen():
        parts: dict[str, Sequence[Block | Section]] = {
            "Warnings": [Notes(warnings, warning=True)] if warnings else [],
            "Data": data(fit, rows),
            "Model": model(fit),
            fit.metadata["description"]["section_title"]: smoothing(fit),
            "Visits and dropout": visits.blocks(fit.metadata),
            "Curves": curves(fit),
            "Constants": constants(fit),
            "Tests": tests(fit),
            "Diagnostics": diagnostics(fit, rows),
            "Methods": methods(fit, summary.has_bands(fit, ALPHA)),
        }
    return [Section(title, blocks) for title, blocks in parts.items() if title and blocks]


def data(fit: Fitted, rows: RowFigures | None) -> list[Block]:
    blocks: list[Block] = [*summary.notes(fit), summary.usage_table(fit)]
    if rows is None:
        text = "This report is of a saved result, which holds no rows: it has no figures of them."
        return [*blocks, Paragraph(text)]
    caption = "When the subjects were seen on each clock, before any were left out of the fit."
    return [*blocks, Picture.from_figure(rows.visits(), caption)]


def model(fit: Fitted) -> list[Block]:
    meaning = "E is the mean at time t, given the covariates' values at t."
    return [
        _equation(fit),
        Paragraph(f"{meaning} {model_in_words(fit)}"),
        Facts(summary.settings(fit)),
    ]


def _equation(fit: Fitted) -> Equation:
    """The model in the paper's symbols: β on the response's clock, γ on another."""
    names = fit.names
    letters = {
        column: "γ" if term["asynchronous"] else "β"
        for term in fit.metadata["terms"]
        for column in term["columns"]
        if column != "Intercept"
    }
    mean, link = f"E[{fit.metadata['response']}(t)]", fit.metadata["family"]["link"]
    pieces = [(mean if link == "identity" else f"{link} {mean}", "")]
    seen = Counter[str]()
    for name in [*(["Intercept"] if fit.metadata["intercept"] != "none" else []), *letters]:
        letter = letters.get(name, "β")
        seen[letter] += name in letters
        sign = " + " if len(pieces) > 1 else " = "
        argument = "(t)" if name in names.curves else ""
        pieces.append((sign + letter, str(seen[letter])))
        pieces.append((argument + (f"\N{NO-BREAK SPACE}{name}" if name in letters else ""), ""))
    if fit.metadata["offset"] is not None:
        pieces.append((f" + {fit.metadata['offset']}", ""))
    return Equation(pieces)


def smoothing(fit: Fitted) -> list[Block]:
    words = fit.metadata["description"]
    blocks: list[Block] = [Paragraph(words["section_text"]), Facts(words["section_lines"])]
    if "cv_loss" in fit.dataset:
        caption = "The loss on held-out subjects at each candidate."
        blocks.append(Picture.from_figure(figures.plot_bandwidth(fit, Labels.of(fit)), caption))
    return blocks


def _scales(fit: Fitted) -> list[bool]:
    """The values of `exponentiate` that have a meaning for this link."""
    try:
        ratio_base(fit.metadata["family"])
    except VcasyncError:
        return [False]
    return [False, True]


def curves(fit: Fitted) -> list[Block]:
    if not fit.names.curves:
        return []
    scales, simultaneous = _scales(fit), summary.has_bands(fit, ALPHA)
    blocks: list[Block] = []
    if simultaneous:
        text = (
            "Each curve has a 95% simultaneous band, which is meant to hold the whole true curve "
            "at once, and narrower pointwise intervals, each for one time."
        )
        blocks.append(Paragraph(text))
    else:
        blocks.append(summary.too_few_draws(fit, ALPHA))
    for name in fit.names.curves:
        figure = figures.plot_bands(
            fit,
            [name],
            alpha=ALPHA,
            kind="studentized" if simultaneous else "pointwise",
            pointwise=simultaneous,
            exponentiate=scales[-1],
            labels=Labels.of(fit),
        )
        subject = "intercept" if name == "Intercept" else f"coefficient of {name}"
        caption = f"The {'exponentiated ' * scales[-1]}{subject} over time."
        blocks.append(Picture.from_figure(figure, caption))
    return [*blocks, *(summary.curves_table(fit, ALPHA, scale) for scale in scales)]


def constants(fit: Fitted) -> list[Block]:
    if not fit.names.constants:
        return []
    sentences = []
    for name, estimate, p in fit.constants()[["estimate", "pvalue"]].itertuples():
        if np.isnan(p):
            sentences.append(f"{name} could not be tested.")
        elif p <= ALPHA:
            sign = "positive" if estimate > 0 else "negative"
            sentences.append(f"{name}: there is evidence of a {sign} coefficient ({_p(p)}).")
        else:
            sentences.append(f"{name}: the data are compatible with a zero coefficient ({_p(p)}).")
    shown = [summary.constants_table(fit, ALPHA, scale) for scale in _scales(fit)]
    return [*shown, Notes(sentences)]


def tests(fit: Fitted) -> list[Block]:
    if not summary.has_bands(fit, ALPHA):
        return []
    outcomes, n_draws = summary.curve_tests(fit, ALPHA), fit.n_draws
    joint = summary.joint_terms(fit)
    findings = []
    for name in [*fit.names.curves, *joint]:
        some, every = ("one of its curves", "each being") if name in joint else ("it", "its being")
        sentences = []
        for shape, frame in outcomes.items():
            if name not in frame.index:
                continue
            p, (rejected, kept) = frame["pvalue"][name], _FINDINGS[shape]
            if p <= ALPHA:
                sentences.append(f"There is evidence that {some} {rejected} ({_p(p, n_draws)}).")
            else:
                sentences.append(f"The data are compatible with {every} {kept} ({_p(p)}).")
        findings.append((name, " ".join(sentences) or "It cannot be tested."))
    return [
        summary.tests_table(fit, outcomes, ALPHA),
        Facts(findings),
        Paragraph(
            "Each test is of the coefficient, at the 5% level, and is not adjusted for the others. "
            "A shape that is compatible with the data is not thereby shown to be true."
        ),
    ]


def _p(value: float, n_draws: int | None = None) -> str:
    shown = pvalue(value, n_draws)
    relation = f"< {shown[1:]}" if shown.startswith("<") else f"= {shown}"
    return f"p {relation}".replace(" ", "\N{NO-BREAK SPACE}")


def _calibration(fit: Fitted) -> list[Block]:
    table = Table.from_frame(
        fit.calibration()[list(_CALIBRATION)].rename(columns=_CALIBRATION),
        "Calibration of the asynchronous covariates",
        "Residuals are what time and the synchronous covariates leave of a column. R² is the "
        "share of a held-out residual's variance that the subject's other measurements predict, "
        "and the slope of the residual on that prediction should be near 1.",
    )
    caption = "The empirical variogram beside the fitted one. The two should agree."
    return [table, Picture.from_figure(figures.plot_calibration(fit, Labels.of(fit)), caption)]


def diagnostics(fit: Fitted, rows: RowFigures | None) -> list[Block]:
    blocks = _calibration(fit) if "calibration_column" in fit.dataset.dims else []
    if rows is not None:
        try:
            figure = rows.residuals()
        except VcasyncError as error:
            blocks.append(Paragraph(str(error)))
        else:
            caption = "Residuals against time. Their local mean should stay near zero."
            if fit.metadata.get("visit_weights"):
                caption = "Residuals against time. Their local mean is unweighted, so it shows "
                caption += "how those who were seen differ from the weighted fit."
            blocks.append(Picture.from_figure(figure, caption))
    if rows is not None and rows.influence is not None:
        caption = (
            "How far each subject moves each term; for a curve, at the time where that is most. "
            "Beyond the dashed lines, one subject moves it by more than its standard error."
        )
        blocks.append(Picture.from_figure(rows.influence(), caption))
    return [*blocks, *visits.unusual(fit.metadata)]


def reproduction(fit: Fitted, command: str | None) -> list[Block]:
    versions = ", ".join(f"{name} {version}" for name, version in fit.metadata["versions"].items())
    blocks: list[Block] = [
        Paragraph("With the same tables in a LongitudinalData called data, this repeats the fit:"),
        Code(fit.metadata["call"]),
        Paragraph(f"Versions: {versions}."),
    ]
    if command is None:
        return blocks
    return [Paragraph("This command made the report:"), Code(command), *blocks]
