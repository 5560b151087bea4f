"""What each section of a fit's report holds."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from vcasync.errors import VcasyncError
from vcasync.results import report_methods as prose
from vcasync.results import summary_facts as facts
from vcasync.results import summary_tables as tables
from vcasync.results.document.blocks import (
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
from vcasync.results.ratios import ratio_base
from vcasync.support.wording import pvalue

if TYPE_CHECKING:
    from vcasync.results.results import VaryingCoefficientResults

ALPHA = 0.05

_WIDTH_ROLES = {
    "h": "It smooths on the response's clock alone.",
    "h1": "It weights a pair of visits by the time of the response.",
    "h2": "It weights a pair of visits by the time of the asynchronous measurement.",
}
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


def data(results: VaryingCoefficientResults, rows: bool) -> list[Block]:
    fit = results._metadata
    blocks: list[Block] = [*facts.notes(fit), facts.usage_table(fit)]
    if results._model is None:
        text = "This report is of a saved result, which holds no rows: it has no figures of them."
        blocks.append(Paragraph(text))
    elif rows:
        caption = "When the subjects were seen on each clock, before any were left out of the fit."
        blocks.append(Picture.from_figure(results._model.data.plot_visits(), caption))
    return blocks


def model(results: VaryingCoefficientResults) -> list[Block]:
    fit = results._metadata
    return [
        _equation(results),
        Paragraph(
            "E is the mean at time t, given the covariates' values at t. "
            + prose.model_in_words(fit)
        ),
        Facts(facts.settings(results._dataset, fit)),
    ]


def _equation(results: VaryingCoefficientResults) -> Equation:
    """The model in the paper's symbols: β on the response's clock, γ on another."""
    fit, names = results._metadata, results._names
    letters = {
        column: "γ" if term["asynchronous"] else "β"
        for term in fit["terms"]
        for column in term["columns"]
        if column != "Intercept"
    }
    mean, link = f"E[{fit['response']}(t)]", fit["family"]["link"]
    pieces = [(mean if link == "identity" else f"{link} {mean}", "")]
    seen = Counter[str]()
    for name in [*(["Intercept"] if fit["intercept"] != "none" else []), *letters]:
        letter = letters.get(name, "β")
        seen[letter] += name in letters
        sign = " + " if len(pieces) > 1 else " = "
        argument = "(t)" if name in names.curves else ""
        pieces.append((sign + letter, str(seen[letter])))
        pieces.append((argument + (f"\N{NO-BREAK SPACE}{name}" if name in letters else ""), ""))
    if fit["offset"] is not None:
        pieces.append((f" + {fit['offset']}", ""))
    return Equation(pieces)


def bandwidth(results: VaryingCoefficientResults) -> list[Block]:
    fit = results._metadata
    if not (widths := facts.widths(fit)):
        return []
    sentences = [
        "A bandwidth sets how far away in time a visit still counts. A wider one gives less "
        "noise, and more bias.",
        *prose.undersmoothing(results._dataset, fit),
    ]
    lines = [
        (name, f"{value} {facts.time_unit(fit, value)}, {how}. {_WIDTH_ROLES[name.split()[0]]}")
        for name, value, how in widths
    ]
    blocks: list[Block] = [Paragraph(" ".join(sentences)), Facts(lines)]
    if "cv_loss" in results._dataset:
        caption = "The loss on held-out subjects at each candidate bandwidth."
        blocks.append(Picture.from_figure(results.plot_bandwidth(), caption))
    return blocks


def _scales(results: VaryingCoefficientResults) -> list[bool]:
    """The values of `exponentiate` that have a meaning for this link."""
    try:
        ratio_base(results._metadata["family"])
    except VcasyncError:
        return [False]
    return [False, True]


def curves(results: VaryingCoefficientResults) -> list[Block]:
    if not results._names.curves:
        return []
    scales, simultaneous = _scales(results), tables.has_bands(results, ALPHA)
    blocks: list[Block] = []
    if simultaneous:
        text = (
            "Each curve has a 95% simultaneous band, which is meant to hold the whole true curve "
            "at once, and narrower pointwise intervals, each for one time."
        )
        blocks.append(Paragraph(text))
    else:
        blocks.append(tables.too_few_draws(results, ALPHA))
    for name in results._names.curves:
        figure = results.plot_bands(
            [name],
            kind="studentized" if simultaneous else "pointwise",
            pointwise=simultaneous,
            exponentiate=scales[-1],
        )
        subject = "intercept" if name == "Intercept" else f"coefficient of {name}"
        caption = f"The {'exponentiated ' * scales[-1]}{subject} over time."
        blocks.append(Picture.from_figure(figure, caption))
    return [*blocks, *(tables.curves_table(results, ALPHA, scale) for scale in scales)]


def constants(results: VaryingCoefficientResults) -> list[Block]:
    if not results._names.constants:
        return []
    sentences = []
    for name, estimate, p in zip(
        results._names.constants, results.params, results.pvalues, strict=True
    ):
        if np.isnan(p):
            sentences.append(f"{name} could not be tested.")
        elif p <= ALPHA:
            sign = "positive" if estimate > 0 else "negative"
            sentences.append(f"{name}: there is evidence of a {sign} coefficient ({_p(p)}).")
        else:
            sentences.append(f"{name}: the data are compatible with a zero coefficient ({_p(p)}).")
    shown = [tables.constants_table(results, ALPHA, scale) for scale in _scales(results)]
    return [*shown, Notes(sentences)]


def tests(results: VaryingCoefficientResults) -> list[Block]:
    if not tables.has_bands(results, ALPHA):
        return []
    outcomes, n_draws = tables.curve_tests(results, ALPHA), results._dataset.sizes["draw"]
    joint = tables.joint_terms(results)
    findings = []
    for name in [*results._names.curves, *joint]:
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
        findings.append((name, " ".join(sentences) or "It has too few times to be tested."))
    return [
        tables.tests_table(results, outcomes, ALPHA),
        Facts(findings),
        Paragraph(
            "Each test is of the coefficient, at the 5% level, over the times of the grid, and is "
            "not adjusted for the others. A shape that is compatible with the data is not thereby "
            "shown to be true."
        ),
    ]


def _p(value: float, n_draws: int | None = None) -> str:
    shown = pvalue(value, n_draws)
    relation = f"< {shown[1:]}" if shown.startswith("<") else f"= {shown}"
    return f"p {relation}".replace(" ", "\N{NO-BREAK SPACE}")


def _calibration(results: VaryingCoefficientResults) -> list[Block]:
    table = Table.from_frame(
        results.calibration()[list(_CALIBRATION)].rename(columns=_CALIBRATION),
        "Calibration of the asynchronous covariates",
        "Residuals are what time and the synchronous covariates leave of a column. R² is the "
        "share of a held-out residual's variance that the subject's other measurements predict, "
        "and the slope of the residual on that prediction should be near 1.",
    )
    caption = "The empirical variogram beside the fitted one. The two should agree."
    return [table, Picture.from_figure(results.plot_calibration(), caption)]


def diagnostics(results: VaryingCoefficientResults, rows: bool) -> list[Block]:
    blocks = _calibration(results) if "calibration_column" in results._dataset.dims else []
    if rows and results._model is not None:
        try:
            figure = results.plot_residuals()
        except VcasyncError as error:
            blocks.append(Paragraph(str(error)))
        else:
            caption = "Residuals against time. Their local mean should stay near zero."
            blocks.append(Picture.from_figure(figure, caption))
    return blocks


def methods(results: VaryingCoefficientResults) -> list[Block | Section]:
    has_bands = tables.has_bands(results, ALPHA)
    paragraph = prose.methods_paragraph(results._dataset, results._metadata, has_bands)
    return [Paragraph(paragraph), Section("References", [Notes(prose.references(paragraph))])]


def reproduction(results: VaryingCoefficientResults) -> list[Block]:
    fit = results._metadata
    versions = ", ".join(f"{name} {version}" for name, version in fit["versions"].items())
    return [
        Paragraph("With the same tables in a LongitudinalData called data, this repeats the fit:"),
        Code(fit["call"]),
        Paragraph(f"Versions: {versions}."),
    ]
