"""A spline fit in words, for the summary and the methods paragraph."""

from collections.abc import Iterator

from vcasync.calibration import findings
from vcasync.estimators.protocol import (
    PAPER,
    Description,
    Record,
    has_curves,
    is_asynchronous,
    is_linear,
)
from vcasync.support.wording import duration, listed, number

_CORRELATIONS = {
    ("independence", True): "working independence, with bursts of visits weighted down",
    ("independence", False): "working independence, with every row alike",
    ("serial", False): "serial, by generalized least squares",
}


def describe(record: Record) -> Description:
    errors = findings.ERRORS[record["cov_type"]] if is_asynchronous(record) else ""
    correlation = _CORRELATIONS[record["correlation"], record["balance"]]
    if record["visit_weights"] and not record["balance"]:
        correlation = "working independence, with the visit weights"
    lines = [("Correlation", correlation)]
    if not has_curves(record):
        return Description(
            "estimating equations, with constants alone",
            " ".join(_sentences(record)),
            lines,
            errors,
        )
    terms = zip(record["term"], record["edf"], strict=True)
    edf = [
        (name, f"{value:.1f}{' (fixed)' * (name in record['fixed_df'])}") for name, value in terms
    ]
    freedom = "; ".join(f"{name} {value}" for name, value in edf)
    near = duration(number(record["counted_within"], 2), record["time_scale"]["unit"])
    return Description(
        method="penalized splines" + " on calibrated covariates" * is_asynchronous(record),
        estimator=" ".join(_sentences(record)),
        lines=[*lines, ("Effective df", freedom)],
        errors=f"{errors}, with an allowance for smoothing bias",
        tests="Whether a curve is zero, constant or linear was tested on its unpenalized "
        "scores, by the most extreme of several sums of their smoothest components, against "
        "as many draws from the scores' estimated distribution.",
        counted=f"with a visit within {near} of the time",
        remedy="a smaller `df`",
        section_title="Smoothness",
        section_text="Each curve has a smoothness of its own, given here as effective degrees "
        "of freedom. A straight line has 2. The data chose them, except where they are fixed.",
        section_lines=edf,
    )


def _sentences(record: Record) -> Iterator[str]:
    if is_asynchronous(record):
        yield findings.in_words(record)
        if record["family"]["link"] != "identity":
            yield (
                "The mean was averaged over the predictions' normal errors, by Gauss–Hermite "
                "quadrature on the linear predictor."
            )
    if has_curves(record):
        fixed = record["fixed_df"]
        chosen = (
            "was chosen by restricted maximum likelihood under a model of the correlation within "
            "subjects, with a prior against straight lines, and then halved to limit bias"
        )
        if fixed:
            given = f"was set to fix the degrees of freedom of {listed(fixed)}"
            chosen = (
                given
                if len(fixed) == len(record["edf"])
                else f"{given}, and for the others {chosen}"
            )
        yield (
            f"Each curve was a cubic spline on {len(record['spline_knots'])} knots, with a penalty "
            f"on its squared second derivative. The weight of each term's penalty {chosen}."
        )
    equations = (
        "estimating equations" if is_linear(record) else "quasi-likelihood estimating equations"
    )
    if record["correlation"] == "serial":
        yield (
            f"The {equations} were weighted by a fitted covariance with a level for each subject, "
            "an exponential serial part and a nugget. This assumes that the response at a time "
            "depends on each covariate only through its value at that time."
        )
    else:
        yield f"The {equations} used working independence."
    if record["balance"]:
        yield (
            "A visit that followed the subject's previous one by less than half of the usual gap "
            "was weighted down in proportion."
        )
    yield (
        f"This estimator is vcasync's own, is not in {PAPER}, and is supported by simulation "
        "rather than by theory."
    )
