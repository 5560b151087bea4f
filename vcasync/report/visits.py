"""Visit weights, the check of visits and dropout, and influential subjects, in words and tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from vcasync.estimates.visits import check_frame, weight_models
from vcasync.report.document.blocks import Notes, Table, TextBlock
from vcasync.support.wording import counted, listed, number, pvalue, with_error

Entries = Mapping[str, Any]  # a result's metadata

_LEVEL = 0.05
LIN = "Lin, Scharfstein and Rosenheck (2004)"
REFERENCES = {
    LIN: "Lin, H., Scharfstein, D. O. and Rosenheck, R. A. (2004). Analysis of longitudinal data "
    "with irregular, outcome-dependent follow-up. Journal of the Royal Statistical Society, "
    "Series B, 66, 791–813. doi:10.1111/j.1467-9868.2004.b5543.x."
}
_SOURCES = {
    "column": "the column {}",
    "intensity": "inverse intensity, given {}",
    "dropout": "inverse probability of staying, given {}",
}
_MODELS = {"intensity": ("visit rate", "visit"), "dropout": ("dropout", "dropout")}
_QUANTILES = ("min", "1%", "25%", "median", "75%", "99%", "max")
# For each question: what a higher response does if the effect is positive, or negative; the kind
# of weights that answer it; and how to ask for them.
_FINDINGS = {
    "next visit": (
        "come back sooner",
        "come back later",
        "intensity",
        "vc.InverseIntensity corrects for those who come often counting for more",
    ),
    "leaving": (
        "are more often never seen again",
        "are less often never seen again",
        "dropout",
        "vc.InverseDropout estimates the mean had everyone stayed, not that of those still seen",
    ),
}


def _sources(entries: Entries) -> list[Mapping[str, Any]]:
    return list(entries["visit_weights"]["sources"]) if entries.get("visit_weights") else []


def _capping(source: Entries) -> Iterator[str]:
    if source["n_capped"]:
        yield f"the cap of {number(source['cap'])} cut {counted(source['n_capped'], 'weight')}"


def weight_lines(entries: Entries) -> list[tuple[str, str]]:
    """The summary's labelled lines on the weights."""
    return [
        (
            "" if i else "Visit weights",
            "times " * bool(i) + _SOURCES[s["kind"]].format(s["formula"]),
        )
        for i, s in enumerate(_sources(entries))
    ]


def _weight_tables(entries: Entries) -> list[TextBlock]:
    """The weight models, if any, and the spread of the weights."""
    if not (sources := _sources(entries)):
        return []
    weights, models = entries["visit_weights"], [s for s in sources if s["kind"] != "column"]
    spread = Table(
        ["", *_QUANTILES],
        [["weight", *(number(value, 3) for value in weights["quantiles"])]],
        "Spread of the visit weights",
        f"Effective sample size: {weights['effective_rows']:,.0f} of {entries['nobs']:,} rows. "
        "The fit's standard errors treat the weights as known"
        + (", which tends to overstate them." if models else "."),
    )
    if not models:
        return [spread]
    rows, notes = [], ["Cox models: coef is a log rate ratio, with errors clustered by subject."]
    for source in models:
        (label, event), frame = _MODELS[source["kind"]], weight_models([source])
        for i, ((_, term), estimate, se, p) in enumerate(frame.itertuples()):
            rows.append(["" if i else label, term, *with_error([estimate, se], se), pvalue(p)])
        notes.append(
            f"{label.capitalize()}: {counted(source['n_events'], event)} among "
            f"{counted(source['n_subjects'], 'subject')}"
            + "".join(f", with a separate rate until the first {c}" for c in source["waited_for"])
            + "".join(f"; {text}" for text in _capping(source))
            + "."
        )
    header = ["", "", "coef", "std err", "P>|z|"]
    return [Table(header, rows, "Weight models", " ".join(notes), n_labels=2), spread]


def check_table(found: pd.DataFrame, advice: str, every: int = 1) -> list[Table]:
    """What `check_visits` found, if it could answer anything, with `advice` if it rejects."""
    rows = [
        [question, *with_error([estimate, se], se), pvalue(p), pvalue(adjusted)]
        for question, estimate, se, p, adjusted in found.dropna().itertuples()
    ]
    effects = [
        _FINDINGS[question][0 if found["estimate"][question] > 0 else 1]
        for question in _rejected(found)
    ]
    verdict = (
        f"Subjects with a higher response {listed(effects)}. {advice}"
        if effects
        else "There is no evidence that it does, though what was not recorded cannot be checked."
    )
    table = Table(
        ["", "coef", "std err", "p", "adjusted p"],
        rows,
        "Does the last response predict the next visit, or leaving?",
        f"{verdict} coef is the log rate ratio for a residual of one SD."
        + f" This check used one subject in {every:,}; model.check_visits() uses all."
        * (every > 1),
    )
    return [table] if rows else []


def _rejected(found: pd.DataFrame) -> list[str]:
    return list(found.index[found["adjusted_pvalue"] <= _LEVEL])


def _checked(entries: Entries) -> pd.DataFrame:
    return check_frame(entries.get("visit_check", {}))


def _advice(entries: Entries) -> str:
    if entries.get("correlation") == "serial":
        return 'correlation="serial" allows for this, if its model of the correlation is right.'
    kinds = {source["kind"] for source in _sources(entries)}
    if "column" in kinds:
        return "Make sure that the visit weights allow for this; the check does not use them."
    findings = [_FINDINGS[question] for question in _rejected(_checked(entries))]
    remedies = "; ".join(remedy for *_, kind, remedy in findings if kind not in kinds)
    if not remedies:
        return (
            "The weights allow for this if their model has the response; the check is unweighted."
        )
    both = (
        "Either cause alone can show as both; a weight model, which knows `end`, tells them apart."
    )
    if len(findings) > 1 and kinds:
        return f"The weights are for one of these. {both} For the other, {remedies}."
    return (
        f"This fit does not allow for that, and may be biased. As visit_weights, {remedies}. "
        f'{both + " " if len(findings) > 1 else ""}Or compare with correlation="serial".'
    )


def blocks(entries: Entries) -> list[TextBlock]:
    """The weights, and what the fit's own check of the visits found."""
    every = entries.get("visit_check", {}).get("every", 1)
    return [*_weight_tables(entries), *check_table(_checked(entries), _advice(entries), every)]


def unusual(entries: Entries, named: Sequence[str] = ()) -> list[TextBlock]:
    """The subjects and readings that stand out: `named`, or as the saved file has them."""
    if not (findings := entries.get("unusual")):
        return []
    advice = "Check those data, and compare with a fit without them. See get_influence()."
    return [Notes([*(named or findings), advice], "Influential subjects and readings")]


def weighting(entries: Entries) -> Iterator[str]:
    """Sentences on the weights, for the methods paragraph."""
    sources = _sources(entries)
    for source in sources:
        if source["kind"] == "column":
            yield f"Each observation was weighted by {source['formula']}."
            continue
        model = f"a Cox model on {source['formula']}, with Efron's method for ties"
        if source["kind"] == "intensity":
            yield (
                f"Following {LIN}, each visit was weighted by the inverse of the subject's rate of "
                f"visits, from {model}, and stabilized by the mean rate of those at risk."
            )
        else:
            yield (
                "Each visit was weighted by the overall probability of remaining in follow-up "
                f"until then, over that probability from {model}. The estimates therefore describe "
                "the cohort had nobody left."
            )
        yield from (f"{text.capitalize()}." for text in _capping(source))
    if sources:
        quantiles = entries["visit_weights"]["quantiles"]
        yield (
            f"The weights ran from {number(quantiles[0], 3)} to {number(quantiles[-1], 3)}, and "
            "standard errors treated them as known."
        )


def assumptions(entries: Entries) -> str:
    """What the methods paragraph says was assumed, and what the check made of it."""
    kinds = {source["kind"] for source in _sources(entries)}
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
    elif entries.get("correlation") == "serial":
        text = "visits and dropout depend on the response only through its earlier recorded values"
    else:
        text = "visits and dropout are unrelated to the response, given the covariates"
    text = f"The analysis assumes that subjects are independent, and that {text}."
    return f"{text} {finding(entries)}".strip()


def finding(entries: Entries) -> str:
    """A sentence on what the check of the visits found, if anything."""
    predicted = {"next visit": "the time to the next visit", "leaving": "leaving the study"}
    found = [predicted[question] for question in _rejected(_checked(entries))]
    return f"In these data, the last response predicted {listed(found)}." if found else ""
