"""between(), within() and slope(): the terms that summarize a subject's path of a covariate.

between(v) is the mean of v over the subject's own response rows, and within(v) is v less that mean
(Mundlak, 1978, Econometrica 46, 69-85). slope(async(z), over=a) is (Z(T) - Z(T - a)) / a. Each is a
factor whose `Lag` has that kind. This module makes such factors, and refuses those that cannot
work.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from vcasync.core.lag import NO_LAG, Kind, Lag, at_lags
from vcasync.core.timeline import Timeline, interpolate
from vcasync.errors import DataError, FormulaError
from vcasync.formula.lag_argument import parse_lag
from vcasync.formula.terms import Factor, Term, lagged
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import listed

_SLOPE_FORM = "Write slope(async(z), over=2) for z's change per unit of time over the last two."


def summarized(kind: str, terms: list[Term], options: Mapping[str, str]) -> list[Term]:
    """Put terms inside between(), within() or slope().

    Parameters
    ----------
    kind
        The summary's name.
    terms
        Its first argument.
    options
        The text of its other arguments, by keyword.
    """
    allowed = {"over", "lag"} if kind == "slope" else {"lag"}
    if not options.keys() <= allowed:
        raise misused(kind)
    if "lag" in options:
        terms = lagged(terms, parse_lag(options["lag"]))
    span = _span(options.get("over")) if kind == "slope" else 0.0

    made = []
    for term in terms:
        factor = _only_factor(kind, term)
        near = factor.lag.near
        if kind == "slope" and not near < near + span < math.inf:
            raise FormulaError(f"over={options['over']} is out of all proportion to its lag.")
        lag = Lag(near, near + span, cast(Kind, kind))
        made.append(Term((replace(factor, lag=lag),)))
    return made


def misused(kind: str) -> FormulaError:
    """The error for a summary with the wrong arguments."""
    if kind == "slope":
        return FormulaError(
            f"slope() takes one covariate on another clock, and a span of time. {_SLOPE_FORM}"
        )
    return FormulaError(
        f"{kind}() takes one covariate. Write {kind}(a) + {kind}(b) for two. A transform or "
        f"arithmetic goes inside it, as in {kind}(np.log(a)) or {kind}(I(a - b))."
    )


def _span(text: str | None) -> float:
    """The value of ``over=``."""
    if text is None:
        raise FormulaError(f"slope() needs over=, the span of time that it covers. {_SLOPE_FORM}")
    try:
        given = parse_lag(text)
    except FormulaError:
        given = NO_LAG
    if given.is_window or given.near <= 0:
        raise FormulaError(
            f"over={text.strip()} must be one positive number, in the unit of time. {_SLOPE_FORM}"
        )
    return given.near


def _only_factor(kind: str, term: Term) -> Factor:
    """The factor of a term that a summary can take."""
    if len(term.factors) != 1:
        raise misused(kind)
    (factor,) = term.factors
    if term.varying:
        raise FormulaError(f"tv() goes around {kind}(), not inside it: tv({kind}(...)).")
    if not factor.lag.is_point:
        raise FormulaError(
            f"{factor.marked} already covers several times, and cannot stand inside {kind}(). "
            f"Give {kind}() the covariate itself, at one lag or at none."
        )
    return factor


def checked(terms: Sequence[Term]) -> tuple[Term, ...]:
    """The terms of a whole formula, once its summaries are known to be sound and named apart."""
    factors = {factor: None for term in terms for factor in term.factors}
    for factor in factors:
        if factor.asynchronous or not factor.lag.is_summary:
            continue
        on_its_own_clock = replace(factor, asynchronous=True).marked
        if factor.lag.kind == "slope":
            raise FormulaError(
                f"{factor.marked} needs {factor.written} between the visits, which only a "
                f"covariate on its own clock has. Write {on_its_own_clock}."
            )
        if factor.lag.near:
            raise FormulaError(
                f"Only a covariate on another clock takes a lag. Write {on_its_own_clock}."
            )
    _refuse_linear_dependence(terms)

    slopes = [factor for factor in factors if factor.lag.kind == "slope"]

    def named(factor: Factor) -> Factor:
        if factor in slopes and sum(other.label == factor.label for other in slopes) > 1:
            return replace(factor, lag=factor.lag._replace(names_span=True))
        return factor

    return tuple(replace(term, factors=tuple(map(named, term.factors))) for term in terms)


def _as_combination(lag: Lag) -> dict[tuple[str, float], float]:
    """A reading, up to a constant, as weights on the path's values and their subject means."""
    near = float(f"{lag.near:.12g}")  # so that 0.1 + 0.2 is 0.3
    far = float(f"{lag.far:.12g}")
    return {
        "mean": {("value", near): 1.0},
        "between": {("mean", near): 1.0},
        "within": {("value", near): 1.0, ("mean", near): -1.0},
        "slope": {("value", near): 1.0, ("value", far): -1.0},
    }[lag.kind]


def _refuse_linear_dependence(terms: Sequence[Term]) -> None:
    """Refuse z + between(z) + within(z), and a slope beside the values at both of its ends."""
    alike: dict[tuple[str, bool, frozenset[Factor]], list[tuple[Term, Lag]]] = {}
    for term in terms:
        for factor in term.factors:
            if not factor.lag.is_window:
                key = (factor.code, factor.asynchronous, term.members - {factor})
                alike.setdefault(key, []).append((term, factor.lag))

    for group in alike.values():
        if len(group) < 3 or not any(lag.is_summary for _, lag in group):
            continue
        combinations = [_as_combination(lag) for _, lag in group]
        readings = list({reading: None for weights in combinations for reading in weights})
        matrix = np.array([[weights.get(r, 0.0) for r in readings] for weights in combinations])
        if np.linalg.matrix_rank(matrix) == len(group):
            continue
        null_vector = np.linalg.svd(matrix)[0][:, -1]
        tied = [
            term.written for (term, _), w in zip(group, null_vector, strict=True) if abs(w) > 1e-9
        ]
        raise FormulaError(
            f"Each of {listed(tied)} follows from the others, so their effects cannot be told "
            "apart. Leave one out."
        )


def interpolated(values: FloatArray, readings: Timeline, visits: Timeline, lag: Lag) -> FloatArray:
    """A summary of the straight lines between a subject's readings: (column, visit).

    `values` is (column, reading). A subject with no reading gets NaN.
    """
    return at_lags(lambda times: interpolate(values, readings, times), visits, [lag], [])[0]


def require_change(
    label: str, values: FloatArray, readings: Timeline, visits: Timeline, lag: Lag
) -> None:
    """Refuse within() or slope() of a covariate on another clock, if no subject can have any.

    Calibration would otherwise make a column from the cohort's trend and rounding errors. `values`
    is the covariate at its `readings`, as (column, reading), and `visits` are the response's.
    """
    if lag.kind == "between":
        return
    same_subject = np.diff(readings.subject) == 0
    if not np.diff(values)[:, same_subject].any():
        raise DataError(
            f"No subject has two different readings for {label}, so nothing can be learnt of its "
            "change. Leave the term out."
        )
    if lag.kind == "within" and not np.diff(visits.time)[np.diff(visits.subject) == 0].any():
        raise DataError(
            f"{label} is 0 in every row, since no subject has responses at two times. Leave it out."
        )
