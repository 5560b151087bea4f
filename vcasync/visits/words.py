"""What a summary and a methods paragraph say of the visit weights and the check of visits."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from vcasync.core.record import FitRecord, WeightSource
from vcasync.support.wording import counted, listed, number
from vcasync.visits.frames import check_frame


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


def cap_clause(source: WeightSource) -> str:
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


def _rejected(found: pd.DataFrame) -> list[str]:
    """The questions whose tests reject, after the adjustment for there being two."""
    return list(found.index[found["adjusted_pvalue"] <= _LEVEL])


def _findings(record: FitRecord) -> list[_Finding]:
    return [_FINDINGS[question] for question in _rejected(check_frame(record.visit_check))]


def verdict(found: pd.DataFrame, advice: str) -> str:
    """What the frame of `check_visits` shows, followed by `advice` if a test rejects."""
    effects = []
    for question in _rejected(found):
        words = _FINDINGS[question]
        effects.append(words.if_positive if found["estimate"][question] > 0 else words.if_negative)
    if effects:
        return f"Subjects with a higher response {listed(effects)}. {advice}"
    return "There is no evidence that it does, though what was not recorded cannot be checked."


def check_advice(record: FitRecord) -> str:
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
        capping = cap_clause(source)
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
