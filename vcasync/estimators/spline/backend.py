"""The spline estimator: predict Z at the response's visits, then fit penalized splines."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vcasync.calibration import findings
from vcasync.calibration.calibrate import Calibration, calibrate
from vcasync.core.design import Design
from vcasync.errors import EstimationError, is_number, one_of
from vcasync.estimators.fit import Fit, Options
from vcasync.estimators.protocol import (
    PAPER,
    Arguments,
    Backend,
    Description,
    Record,
    has_curves,
    is_asynchronous,
    is_linear,
)
from vcasync.estimators.spline.basis import LINE
from vcasync.estimators.spline.equations import PredictionError
from vcasync.estimators.spline.estimator import (
    MOST,
    SIZES,
    SplineFit,
    balance_weights,
    fit_splines,
    generalized,
)
from vcasync.estimators.spline.output import as_fit, leverage_nodes
from vcasync.inference.influence import Products
from vcasync.support.arrays import FloatArray
from vcasync.support.distributions import wald_pvalue
from vcasync.support.memory import remembered
from vcasync.support.wording import duration, listed, number, quoted
from vcasync.visits.check import quick_check

_MIN_REPEATED = 10  # subjects with a response at two times or more, for "serial"
_DISAGREEMENT = 0.01  # the level at which "serial" is found to differ from the default
_MAX_DF = MOST * SIZES[-1]
_CORRELATIONS = {
    ("independence", True): "working independence, with bursts of visits weighted down",
    ("independence", False): "working independence, with every row alike",
    ("serial", False): "serial, by generalized least squares",
}


def _degrees_of_freedom(design: Design, given: Any, n_times: int) -> FloatArray:
    """The user's `df` for each column; NaN where the data are to decide."""
    df = np.full(len(design.names), np.nan)
    if given is None:
        return df
    terms = {term.label: term for term in design.terms if design.varying[term.columns[0]]}
    if not terms:
        raise EstimationError(
            "`df` sets how smooth the curves are, and this model has none. Leave it out."
        )
    named = {design.names[j]: term for term in terms.values() for j in term.columns} | terms
    for name, value in (
        given if isinstance(given, Mapping) else dict.fromkeys(terms, given)
    ).items():
        term, most = named[one_of("curve in `df`", name, named)], min(_MAX_DF, n_times)
        if not is_number(value) or not LINE <= value <= most:
            raise EstimationError(
                f"`df` must be a number from 2, a straight line, to {most:g}"
                f"{', the number of distinct times' * (most == n_times)}; or a mapping from some "
                f"curves to such numbers. Not {value!r}."
            )
        if np.nan_to_num(df[term.columns[0]], nan=value) != value:
            raise EstimationError(
                f"The curves of {term.label!r} share one smoothness. Give `df` one number for them."
            )
        df[list(term.columns)] = value
    return df


def _refuse_unsuited(design: Design, n_times: int, *, serial: bool) -> None:
    visits = design.clocks[0].timeline
    if design.varying.any() and n_times == 1:
        raise EstimationError(
            f"Every response is at one time, {visits.time[0]:g}, so there is no curve to fit. Hold "
            'every term constant, with const(1) and no tv(). "spline" and "one-step" then work.'
        )
    if serial and design.sampling_weights is not None:
        raise EstimationError(
            'correlation="serial" has no use for `visit_weights`: it mixes a subject\'s visits, so '
            "a weight on one of them would not do its job. Each is a remedy of its own for visits "
            "and dropout that follow the response. Fit them one at a time, and compare."
        )
    moved = visits.subject[1:][(np.diff(visits.subject) == 0) & (np.diff(visits.time) > 0)]
    if serial and (repeated := len(np.unique(moved))) < _MIN_REPEATED:
        raise EstimationError(
            'correlation="serial" learns the correlation from subjects with a response at two '
            f"times or more. There are {repeated}, and at least {_MIN_REPEATED} are needed. Use "
            'correlation="independence".'
        )


def _influence(
    fit: SplineFit, calibration: Calibration, options: Options
) -> tuple[FloatArray, Products]:
    """Each subject's influence, directly and through the calibration, and their leverage."""
    equations, model = fit.equations, fit.model
    influence, leverage = equations.influence(
        model, fit.gain, leverage_nodes(fit), jackknife=options.jackknife
    )
    for factor in calibration.factors if options.jackknife else ():
        predictions = factor.predictions
        cofactors = np.zeros((len(factor.places), *equations.columns.shape))
        for of_lag, place in zip(cofactors, factor.places, strict=True):
            has_it, values = calibration.cofactors(place)
            of_lag[has_it] = values
        errors = None if model.curvature is None else predictions.errors[1]
        scores = equations.scores(model, fit.parameters, cofactors, predictions.gradients, errors)
        influence += fit.gain @ scores @ predictions.model.process.influence.T
    return influence, leverage


def _under_independence(
    calibration: Calibration, weights: FloatArray, df: FloatArray, options: Options
) -> tuple[SplineFit, FloatArray, Products]:
    errors = [
        PredictionError([*map(calibration.cofactors, factor.places)], factor.predictions.errors[0])
        for factor in calibration.factors
        if options.family.link_name != "identity"
    ]
    splines = fit_splines(calibration.one_clock(), options.family, weights, df, errors)
    return splines, *_influence(splines, calibration, options)


def _disagreement(
    fits: tuple[SplineFit, SplineFit], influences: tuple[FloatArray, FloatArray], df: float
) -> Iterator[str]:
    """A warning if two fits differ in some term's average or trend over time, beyond chance."""
    expansion = fits[0].expansion
    functions = expansion.basis(expansion.design.clocks[0].time)
    averaging = np.linalg.solve(
        functions[:LINE] @ functions[:LINE].T, functions[:LINE] @ functions.T
    )
    readout = np.einsum("lf,cfp->clp", averaging, expansion.table(np.eye(len(expansion.column))))
    pvalues = {}
    for term in expansion.design.terms:
        part = readout[list(term.columns), : expansion.sizes[term.columns[0]]].reshape(
            -1, len(expansion.column)
        )
        first, second = (part @ influence for influence in influences)
        # Where the two are all but the same estimator, a difference can be sure and mean nothing.
        root = np.hstack([first - second, *(part @ fit.bias for fit in fits), 0.1 * first])
        difference = part @ (fits[0].parameters - fits[1].parameters)
        pvalues[term.label] = wald_pvalue(difference, root @ root.T, df)
    if differing := [name for name, p in pvalues.items() if p < _DISAGREEMENT / len(pvalues)]:
        yield (
            f'correlation="serial" disagrees with the default on {quoted(differing)} '
            f"(p = {min(pvalues.values()) * len(pvalues):.2g}). It needs the response at a time to "
            "depend on a covariate only through its value then, which fails when effects within "
            "and between subjects differ: then use the default. The two also differ when visits "
            'or dropout follow earlier responses: then "serial" is the less biased.'
        )


def _notes(fit: SplineFit, df: FloatArray, n_times: int) -> Iterator[str]:
    design, size = fit.expansion.design, fit.expansion.basis.size
    if design.varying.any() and n_times == LINE:
        yield "The response is seen at only two times, so each curve is the line between them."
    if n_times > size and len(full := np.flatnonzero(fit.crowded & np.isnan(df))):
        yield (
            f"The curve of {listed(design.names[j] for j in full)} uses most of its {size} basis "
            "functions, so it may have finer detail than is shown."
        )


class Spline(Backend):
    arguments = ("correlation", "balance", "df")
    every_clock = False

    def fit(self, design: Design, options: Options, arguments: Arguments) -> Fit:
        correlation = one_of("correlation", arguments["correlation"], ("independence", "serial"))
        if not isinstance(balance := arguments["balance"], bool | np.bool_):
            raise EstimationError(f"`balance` must be True or False, not {balance!r}.")
        visits, serial = design.clocks[0].timeline, correlation == "serial"
        n_times = 1 + int(np.count_nonzero(np.diff(visits.by_time[1])))
        df = _degrees_of_freedom(design, arguments["df"], n_times)
        _refuse_unsuited(design, n_times, serial=serial)

        calibration = (
            calibrate(design, options.seed, quick=True)
            if len(design.clocks) > 1
            else Calibration(design, ())
        )
        factors = calibration.factors
        # A short gap is what a high rate of visits gives, so both weights would correct twice.
        balance = balance and not design.weighs_visit_rate
        weights = balance_weights(visits) if balance else np.ones(len(visits.time))
        weights = weights if design.weights is None else weights * design.weights
        splines, influence, leverage = remembered(
            "splines",
            (design, weights, df, options.family.to_json(), options.seed, options.jackknife),
            lambda: _under_independence(calibration, weights, df, options),
        )
        warnings = list(findings.warnings(design, factors))
        if serial:
            default = splines, influence
            splines = generalized(splines, df)
            influence, leverage = _influence(splines, calibration, options)
            warnings += _disagreement(
                (default[0], splines), (default[1], influence), design.n_subjects - 1
            )

        assert splines.covariance is not None
        settings = {
            "correlation": correlation,
            "balance": bool(balance) and not serial,
            "fixed_df": [name for name, value in zip(design.names, df, strict=True) if value > 0],
            "residual_covariance": vars(splines.covariance),
            "visit_check": remembered("visit check", design, lambda: quick_check(design)),
        }
        return as_fit(splines, influence, leverage, options).adding(
            settings=settings,
            arrays=findings.arrays(factors) if factors else {},
            notes=[*_notes(splines, df, n_times), *findings.notes(design, factors)],
            warnings=warnings,
        )

    def describe(self, record: Record) -> Description:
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
            (name, f"{value:.1f}{' (fixed)' * (name in record['fixed_df'])}")
            for name, value in terms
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
