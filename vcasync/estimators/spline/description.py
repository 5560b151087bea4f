"""A spline fit in words, for the summary and the methods paragraph."""

from collections.abc import Iterator

from vcasync.calibration import findings
from vcasync.core.record import Description, FitRecord, SplineRecord
from vcasync.estimators.protocol import PAPER, PAPER_REFERENCE
from vcasync.support.wording import duration, listed, number

_CORRELATIONS = {
    ("independence", True): "working independence, with bursts of visits weighted down",
    ("independence", False): "working independence, with every row alike",
    ("serial", False): "serial, by generalized least squares",
}


def describe(record: FitRecord) -> Description:
    spline = record.spline
    assert spline is not None
    references = {PAPER: PAPER_REFERENCE}
    errors = findings.ERRORS[record.cov_type] if record.is_asynchronous else ""
    correlation = _CORRELATIONS[spline.correlation, spline.balance]
    if record.visit_weights and not spline.balance:
        correlation = "working independence, with the visit weights"
    lines = [("Correlation", correlation)]
    if not record.has_curves:
        return Description(
            "estimating equations, with constants alone",
            " ".join(_sentences(record, spline)),
            lines,
            errors,
            references=references,
        )
    terms = spline.edf.items()
    edf = [(name, f"{value:.1f}{' (fixed)' * (name in spline.fixed_df)}") for name, value in terms]
    freedom = "; ".join(f"{name} {value}" for name, value in edf)
    assert spline.counted_within is not None
    near = duration(number(spline.counted_within, 2), record.time_scale.unit)
    return Description(
        method="penalized splines" + " on calibrated covariates" * record.is_asynchronous,
        estimator=" ".join(_sentences(record, spline)),
        lines=[*lines, ("Effective df", freedom)],
        errors=f"{errors}, with an allowance for smoothing bias",
        tests="Whether a curve is zero, constant or linear was tested on its unpenalized "
        "scores, by the most extreme of several sums of their smoothest components, against "
        "as many draws from the scores' estimated distribution.",
        counted=f"with a visit within {near} of the time",
        references=references,
        remedy="a smaller `df`",
        section_title="Smoothness",
        section_text="Each curve has a smoothness of its own, given here as effective degrees "
        "of freedom. A straight line has 2. The data chose them, except where they are fixed.",
        section_lines=edf,
    )


def _sentences(record: FitRecord, spline: SplineRecord) -> Iterator[str]:
    if record.is_asynchronous:
        yield findings.in_words(record)
        if record.family.link != "identity":
            yield (
                "The mean was averaged over the predictions' normal errors, by Gauss–Hermite "
                "quadrature on the linear predictor."
            )
    if record.has_curves:
        fixed = spline.fixed_df
        chosen = (
            "was chosen by restricted maximum likelihood under a model of the correlation within "
            "subjects, with a prior against straight lines, and then halved to limit bias"
        )
        if fixed:
            given = f"was set to fix the degrees of freedom of {listed(fixed)}"
            chosen = (
                given if len(fixed) == len(spline.edf) else f"{given}, and for the others {chosen}"
            )
        yield (
            f"Each curve was a cubic spline on {spline.n_knots} knots, with a penalty "
            f"on its squared second derivative. The weight of each term's penalty {chosen}."
        )
    equations = (
        "estimating equations" if record.is_linear else "quasi-likelihood estimating equations"
    )
    if spline.correlation == "serial":
        yield (
            f"The {equations} were weighted by a fitted covariance with a level for each subject, "
            "an exponential serial part and a nugget. This assumes that the response at a time "
            "depends on each covariate only through its value at that time."
        )
    else:
        yield f"The {equations} used working independence."
    if spline.balance:
        yield (
            "A visit that followed the subject's previous one by less than half of the usual gap "
            "was weighted down in proportion."
        )
    yield (
        f"This estimator is vcasync's own, is not in {PAPER}, and is supported by simulation "
        "rather than by theory."
    )
