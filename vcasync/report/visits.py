"""Visit weights, the check of visits and dropout, and influential subjects, in words and tables."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from vcasync.core.record import FitRecord, WeightSource
from vcasync.document.blocks import Notes, Table, TextBlock
from vcasync.estimates.diagnostics import check_frame, weight_models
from vcasync.support.wording import counted, listed, number, pvalue, with_error


class _Finding(NamedTuple):
    """The words for one question of the check of visits, when its test rejects."""

    predicted: str  # what the last response predicted
    if_positive: str  # what subjects with a higher response do, by the sign of the effect
    if_negative: str
    weight_kind: str  # the kind of visit weights that allows for it
    remedy: str


_LEVEL = 0.05
_LIN = "Lin, Scharfstein and Rosenheck (2004)"
_LIN_REFERENCE = (
    "Lin, H., Scharfstein, D. O. and Rosenheck, R. A. (2004). Analysis of longitudinal data "
    "with irregular, outcome-dependent follow-up. Journal of the Royal Statistical Society, "
    "Series B, 66, 791–813. doi:10.1111/j.1467-9868.2004.b5543.x."
)
_SOURCES = {
    "column": "the column {}",
    "intensity": "inverse intensity, given {}",
    "dropout": "inverse probability of staying, given {}",
}
_MODEL_AND_EVENT = {"intensity": ("visit rate", "visit"), "dropout": ("dropout", "dropout")}
_QUANTILES = ("min", "1%", "25%", "median", "75%", "99%", "max")
_FINDINGS = {
    "next visit": _Finding(
        "the time to the next visit",
        "come back sooner",
        "come back later",
        "intensity",
        "vc.InverseIntensity corrects for those who come often counting for more",
    ),
    "leaving": _Finding(
        "leaving the study",
        "are more often never seen again",
        "are less often never seen again",
        "dropout",
        "vc.InverseDropout estimates the mean had everyone stayed, not that of those still seen",
    ),
}


def _weight_kinds(record: FitRecord) -> set[str]:
    return {source.kind for source in record.weight_sources}


def _is_serial(record: FitRecord) -> bool:
    """Whether the fit modelled the correlation within subjects, as a mixed model does."""
    return record.spline is not None and record.spline.correlation == "serial"


def _capping(source: WeightSource) -> str:
    """A clause on the weights that were truncated; empty if none was."""
    if source.cap is None or not source.n_capped:
        return ""
    return f"the cap of {number(source.cap)} cut {counted(source.n_capped, 'weight')}"


def weight_lines(record: FitRecord) -> list[tuple[str, str]]:
    """The summary's labelled lines on the weights."""
    lines: list[tuple[str, str]] = []
    for source in record.weight_sources:
        text = _SOURCES[source.kind].format(source.formula)
        lines.append(("", f"times {text}") if lines else ("Visit weights", text))
    return lines


def _weight_models_table(models: Sequence[WeightSource]) -> Table:
    rows = []
    notes = ["Cox models: coef is a log rate ratio, with errors clustered by subject."]
    for source in models:
        label, event = _MODEL_AND_EVENT[source.kind]
        for i, ((_, term), estimate, se, p) in enumerate(weight_models([source]).itertuples()):
            rows.append(["" if i else label, term, *with_error([estimate, se], se), pvalue(p)])
        note = (
            f"{label.capitalize()}: {counted(source.n_events, event)} among "
            f"{counted(source.n_subjects, 'subject')}"
        )
        for column in source.waited_for:
            note += f", with a separate rate until the first {column}"
        capping = _capping(source)
        notes.append(f"{note}; {capping}." if capping else f"{note}.")
    header = ["", "", "coef", "std err", "P>|z|"]
    return Table(header, rows, "Weight models", " ".join(notes), n_labels=2)


def _weight_tables(record: FitRecord) -> list[TextBlock]:
    """The weight models, if any, and the spread of the weights."""
    weights = record.visit_weights
    if weights is None:
        return []
    models = [source for source in weights.sources if source.kind != "column"]
    spread = Table(
        ["", *_QUANTILES],
        [["weight", *(number(value, 3) for value in weights.quantiles)]],
        "Spread of the visit weights",
        f"Effective sample size: {weights.effective_rows:,.0f} of {record.nobs:,} rows. "
        "The fit's standard errors treat the weights as known"
        + (", which tends to overstate them." if models else "."),
    )
    return [_weight_models_table(models), spread] if models else [spread]


def check_table(found: pd.DataFrame, advice: str, every: int = 1) -> list[Table]:
    """The table of the check of visits, or nothing if the data could answer neither question.

    Parameters
    ----------
    found : pandas.DataFrame
        What `VaryingCoefficientModel.check_visits` returns.
    advice : str
        What to tell the reader if a test rejects.
    every : int
        The check used one subject in so many.
    """
    rows = [
        [question, *with_error([estimate, se], se), pvalue(p), pvalue(adjusted)]
        for question, estimate, se, p, adjusted in found.dropna().itertuples()
    ]
    if not rows:
        return []
    effects = []
    for question in _rejected(found):
        words = _FINDINGS[question]
        effects.append(words.if_positive if found["estimate"][question] > 0 else words.if_negative)
    if effects:
        note = f"Subjects with a higher response {listed(effects)}. {advice}"
    else:
        note = "There is no evidence that it does, though what was not recorded cannot be checked."
    note += " coef is the log rate ratio for a residual of one SD."
    if every > 1:
        note += f" This check used one subject in {every:,}; model.check_visits() uses all."
    header = ["", "coef", "std err", "p", "adjusted p"]
    caption = "Does the last response predict the next visit, or leaving?"
    return [Table(header, rows, caption, note)]


def _rejected(found: pd.DataFrame) -> list[str]:
    """The questions whose tests reject, after the adjustment for there being two."""
    return list(found.index[found["adjusted_pvalue"] <= _LEVEL])


def _findings(record: FitRecord) -> list[_Finding]:
    return [_FINDINGS[question] for question in _rejected(check_frame(record.visit_check))]


def _advice(record: FitRecord) -> str:
    """What to do about informative visits or dropout, given what the fit already does."""
    if _is_serial(record):
        return 'correlation="serial" allows for this, if its model of the correlation is right.'
    kinds = _weight_kinds(record)
    if "column" in kinds:
        return "Make sure that the visit weights allow for this; the check does not use them."
    findings = _findings(record)
    remedies = "; ".join(found.remedy for found in findings if found.weight_kind not in kinds)
    if not remedies:
        return (
            "The weights allow for this if their model has the response; the check is unweighted."
        )
    both = (
        "Either cause alone can show as both; a weight model, which knows `end`, tells them apart."
    )
    if len(findings) > 1 and kinds:
        return f"The weights are for one of these. {both} For the other, {remedies}."
    advice = f"This fit does not allow for that, and may be biased. As visit_weights, {remedies}."
    if len(findings) > 1:
        advice += f" {both}"
    return f'{advice} Or compare with correlation="serial".'


def blocks(record: FitRecord) -> list[TextBlock]:
    """The weights, and what the fit's own check of the visits found."""
    tables = _weight_tables(record)
    check = record.visit_check
    if check is not None:
        tables += check_table(check_frame(check), _advice(record), check.every)
    return tables


def unusual(record: FitRecord, named: Sequence[str] = ()) -> list[TextBlock]:
    """The subjects and readings that stand out: `named` with their ids, or else without."""
    if not record.unusual:
        return []
    advice = "Check those data, and compare with a fit without them. See get_influence()."
    return [Notes([*(named or record.unusual), advice], "Influential subjects and readings")]


def weighting(record: FitRecord) -> Iterator[str]:
    """Sentences on the weights, for the methods paragraph."""
    if record.visit_weights is None:
        return
    for source in record.visit_weights.sources:
        model = f"a Cox model on {source.formula}, with Efron's method for ties"
        if source.kind == "column":
            yield f"Each observation was weighted by {source.formula}."
        elif source.kind == "intensity":
            yield (
                f"Following {_LIN}, each visit was weighted by the inverse of the subject's rate "
                f"of visits, from {model}, and stabilized by the mean rate of those at risk."
            )
        else:
            yield (
                "Each visit was weighted by the overall probability of remaining in follow-up "
                f"until then, over that probability from {model}. The estimates therefore describe "
                "the cohort had nobody left."
            )
        capping = _capping(source)
        if capping:
            yield f"{capping.capitalize()}."
    quantiles = record.visit_weights.quantiles
    yield (
        f"The weights ran from {number(quantiles[0], 3)} to {number(quantiles[-1], 3)}, and "
        "standard errors treated them as known."
    )


def references(record: FitRecord) -> dict[str, str]:
    """The works that `weighting` cites, by their citation."""
    return {_LIN: _LIN_REFERENCE} if "intensity" in _weight_kinds(record) else {}


def assumptions(record: FitRecord) -> str:
    """What the methods paragraph says was assumed, and what the check made of it."""
    kinds = _weight_kinds(record)
    history = "only through the recorded history in the weight model"
    if "column" in kinds:
        text = "the weights remove any dependence of the visits and of dropout on the response"
    elif kinds == {"intensity", "dropout"}:
        text = f"visits and dropout depend on the response {history}s"
    elif kinds == {"intensity"}:
        text = f"visits depend on the response {history}; it describes those still followed"
    elif kinds:
        text = (
            f"dropout depends on the response {history}, while the times of visits during "
            "follow-up are unrelated to it"
        )
    elif _is_serial(record):
        text = "visits and dropout depend on the response only through its earlier recorded values"
    else:
        text = "visits and dropout are unrelated to the response, given the covariates"
    text = f"The analysis assumes that subjects are independent, and that {text}."
    return f"{text} {finding(record)}".strip()


def finding(record: FitRecord) -> str:
    """A sentence on what the check of the visits found, if anything."""
    predicted = [found.predicted for found in _findings(record)]
    return f"In these data, the last response predicted {listed(predicted)}." if predicted else ""
