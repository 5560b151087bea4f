"""How a report opens: the curves with what their tests found, the constants, and their tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from vcasync.document.blocks import Block, Notes, Paragraph, Picture, Section, Table
from vcasync.estimates import effects, figures
from vcasync.estimates.fitted import RATIO_LINKS, Fitted, ratio_base
from vcasync.estimates.labels import Labels
from vcasync.estimates.lag_figure import plot_lags
from vcasync.inference import sandwich
from vcasync.report import events, findings, summary
from vcasync.report.journal import journal_table
from vcasync.report.smooths import smooths_table
from vcasync.support.wording import number

ALPHA = 0.05
_SIZE = (9.0, 3.7)  # inches: the width of the page


@dataclass(frozen=True)
class Request:
    """What the user asked a report to show. `differences` are those of the `profiles`."""

    labels: Labels
    times: ArrayLike | None = None
    profiles: Fitted | None = None
    differences: Sequence[Fitted] = ()
    table_one: Table | None = None
    for_print: bool = False  # whether the report is to be copied into a paper
    typical: Fitted | None = None  # the means that are drawn in place of the intercept


def parts(fit: Fitted, request: Request) -> dict[str, Sequence[Block | Section]]:
    """The blocks of each section, by its title."""
    labels = request.labels
    if request.times is not None:
        (request.profiles or fit).names.require_curves("to give at those times")
    tables = _tables(fit, request)  # first, so that a bad time is refused before any drawing
    return {
        "The subjects": [] if request.table_one is None else [request.table_one],
        "Profiles": _profiles(request),
        "Curves": _curves(fit, labels, request.typical),
        "Smooth effects": _smooths(fit, labels),
        "Constants": _constants(fit, labels, request.for_print),
        "Lags": _lags(fit, labels),
        "The curves in numbers": tables,
    }


def _scales(fit: Fitted) -> list[bool]:
    """The values of `exponentiate` that have a meaning, the one to lead with first."""
    has_ratios = fit.record.family.link in RATIO_LINKS and fit.quantity == "coefficient"
    return [True, False] if has_ratios else [False]


def _picture(
    fit: Fitted, names: Sequence[str], labels: Labels, caption: str, means: Fitted | None = None
) -> Picture:
    """The curves `names` in one panel, with simultaneous bands if the draws allow them."""
    simultaneous = summary.has_bands(fit, ALPHA)
    figure = figures.plot_bands(
        fit,
        names,
        alpha=ALPHA,
        kind="studentized" if simultaneous else "pointwise",
        pointwise=simultaneous and len(names) == 1,
        exponentiate=_scales(fit)[0],
        together=True,
        labels=labels,
        means=means,
    )
    figure.axes[0].set_title("")  # the heading says it
    figure.set_size_inches(_SIZE[0], max(_SIZE[1], 0.3 * len(names)))
    return Picture.from_figure(figure, caption)


def _named(labels: Labels, name: str) -> str:
    """A label, in quotes if it has several words, which would run into the sentence."""
    return f"“{labels(name)}”" if " " in labels(name) else labels(name)


def _finding(fit: Fitted, name: str, subject: str) -> list[str]:
    """The sentence on the curve or term `name`, called `subject`; none without enough draws."""
    if not summary.has_bands(fit, ALPHA):
        return []
    columns = fit.names.columns(name)
    level = figures.is_level(fit, columns[0])
    ratio = _scales(fit)[0]
    # Nobody asks whether a mean is zero.
    shapes: Sequence[str] = summary.SHAPES[1:] if level else summary.SHAPES
    if fit.survival:  # Every difference in survival starts from zero, and bends.
        shapes = summary.SHAPES[:1]
    pvalues = {
        shape: fit.shape_test(columns, shape)[1]
        for shape in shapes
        if all(fit.is_testable(column, shape) for column in columns)
    }
    band = ""
    if len(columns) == 1 and not level:
        band = findings.where_band_excludes_zero(fit, columns[0], ALPHA, ratio)
    sentence = findings.on_curve(subject, pvalues, ALPHA, fit.n_draws, ratio=ratio, band=band)
    if pvalues and fit.record.sandwich_too_small:
        sentence += f" Warning: {sandwich.caveat(fit.record.unit)}"
    return [f"{sentence} {fit.few_events_caution([name])}".strip()]


def _lags(fit: Fitted, labels: Labels) -> list[Block]:
    """A figure, if some column stands at several lags."""
    if all(len(entry.lags) == 1 for entry in fit.record.lags):
        return []
    caption = "Each coefficient against its lag, with the column's other lags held fixed."
    return [Picture.from_figure(plot_lags(fit, labels, exponentiate=_scales(fit)[0]), caption)]


def _profiles(request: Request) -> list[Block | Section]:
    """The profiles together, and then each one's difference from the first."""
    means = request.profiles
    if means is None:
        return []
    labels = request.labels
    caption = f"The {figures.ylabel(means, '', False, labels)} over time, for each profile."
    blocks: list[Block | Section] = [_picture(means, means.names.curves, labels, caption)]
    for difference in request.differences:
        (name,) = difference.names.curves
        own: list[Block] = [*map(Paragraph, _finding(difference, name, "the difference"))]
        own.append(_picture(difference, [name], labels, f"The difference {name} over time."))
        blocks.append(Section(name, own))
    if len(request.differences) > 1:
        text = "Each profile is compared with the first. The comparisons are not adjusted for "
        blocks.append(Paragraph(text + "one another."))
    return blocks


def _term(fit: Fitted, term: str, labels: Labels, means: Fitted | None) -> Iterator[Section]:
    """A figure for each effect of a varying term, or one for the groups' own curves."""
    columns = fit.names.groups[term]
    ratio = _scales(fit)[0]
    if figures.is_level(fit, columns[0]):
        blocks: list[Block] = []
        for name in columns:
            subject = (
                "the intercept" if name == "Intercept" else f"the curve of {_named(labels, name)}"
            )
            blocks += map(Paragraph, _finding(fit, name, subject))
        caption = f"The {figures.ylabel(fit, columns[0], ratio, labels)}, over time."
        if means is not None:
            mean = figures.ylabel(means, "", False, labels)
            caption = f"The {mean}, over time."
            if means.held:
                caption = (
                    f"The {mean} at typical covariates, over time. The tests and tables are of the "
                    "model's own coefficient, which has the other terms at zero."
                )
        if len(columns) > 1:
            caption += " These tests do not compare the groups: differences of profiles do."
        picture = _picture(fit, columns, labels, caption, means)
        yield Section(labels(term), [picture, *blocks] if len(blocks) > 1 else [*blocks, picture])
        return
    kind = f"{ratio_base(fit.record.family)} ratio for" if ratio else "coefficient of"
    for name in columns:
        subject = f"{kind} {_named(labels, name)}"
        picture = _picture(fit, [name], labels, f"The {subject} over time.")
        sentence = _finding(fit, name, f"the {subject}")
        yield Section(labels(name), [*map(Paragraph, sentence), picture])
    if len(columns) > 1:
        joint = _finding(fit, term, f"some {kind} {_named(labels, term)}")
        if joint:
            yield Section(f"{labels(term)}, jointly", [*map(Paragraph, joint)])


def _curves(fit: Fitted, labels: Labels, means: Fitted | None) -> list[Block | Section]:
    if not fit.names.curves:
        return []
    terms = [term for term, columns in fit.names.groups.items() if columns[0] in fit.names.curves]
    terms.sort(key=lambda term: term == "Intercept")  # which is seldom the question
    sections = [section for term in terms for section in _term(fit, term, labels, means)]
    if not summary.has_bands(fit, ALPHA):
        return [summary.too_few_draws(fit, ALPHA), *sections]
    text = (
        "A 95% simultaneous band is meant to hold the whole true curve at once, and a pointwise "
        "interval only its value at one time. Each test is at the 5% level, and is not adjusted "
        "for the others. A lack of evidence does not show that a curve is zero, constant or "
        "straight."
    )
    return [*sections, Section("How to read these", [Paragraph(text)])]


def _smooths(fit: Fitted, labels: Labels) -> list[Block | Section]:
    """For each s() term, what its tests found and its figure; then the table of the tests."""
    if not fit.names.smooths:
        return []
    has_tests = summary.has_bands(fit, ALPHA)
    sections = []
    for label in fit.names.smooths:
        covariate = _named(labels, effects.term_record(fit, label).argument)
        median = number(effects.basis_of(fit, label).median, 3)
        caption = (
            f"The effect of {covariate} against its median, {median}, over the middle 95% of its "
            "values. The effect is measured from there, so it is zero at that value."
        )
        blocks: list[Block] = [_picture(fit, [label], labels, caption)]
        if has_tests:
            _, zero = effects.smooth_test(fit, label, "zero")
            _, linear = effects.smooth_test(fit, label, "linear")
            finding = findings.on_smooth(covariate, zero, linear, ALPHA, fit.n_draws)
            blocks.insert(0, Paragraph(f"{finding} {fit.few_events_caution([label])}".strip()))
        sections.append(Section(labels(label), blocks))
    table = smooths_table(fit, labels) if has_tests else summary.too_few_draws(fit, ALPHA)
    return [table, *sections]


def _constants(fit: Fitted, labels: Labels, for_print: bool) -> list[Block]:
    if not fit.names.plain_constants:
        return []
    sentences = [
        findings.on_constant(labels(name), estimate, p, ALPHA)
        for name, estimate, p in fit.constants()[["estimate", "pvalue"]].itertuples()
    ]
    table = journal_table if for_print else summary.constants_table
    shown = [table(fit, labels, ALPHA, scale) for scale in _scales(fit)]
    return [*shown, Notes(sentences)]


def _tables(fit: Fitted, request: Request) -> list[Block]:
    """The tables of the profiles, their differences and the curves, and then of the tests."""
    profiles = [] if request.profiles is None else [request.profiles]
    every = [*profiles, *request.differences, fit]
    blocks: list[Block] = [
        summary.curves_table(each, request.labels, ALPHA, scale, request.times)
        for each in every
        for scale in _scales(each)
        if each.names.curves
    ]
    if fit.names.curves and summary.has_bands(fit, ALPHA):
        tests = summary.curve_tests(fit, ALPHA)
        blocks.append(summary.shape_tests_table(fit, request.labels, tests, ALPHA))
        blocks += events.proportional_hazards_tests(fit, request.labels)
    return blocks
