"""Checks of the spline estimator's arguments, against the data that they are meant for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vcasync.core.design import Design, Term
from vcasync.errors import EstimationError, is_number, one_of
from vcasync.estimators.spline.basis import LINE
from vcasync.estimators.spline.estimator import BASIS_SIZES, MOST_OF_BASIS
from vcasync.support.arrays import FloatArray

_MIN_REPEATED = 10  # subjects with a response at two times or more, for "serial"
_MAX_DF = MOST_OF_BASIS * BASIS_SIZES[-1]


def _check_df_in_time(value: Any, n_times: int) -> None:
    """Refuse degrees of freedom that a curve through `n_times` distinct times cannot have."""
    most = min(_MAX_DF, n_times)
    if is_number(value) and LINE <= value <= most:
        return
    limit = f"{most:g}, the number of distinct times" if most == n_times else f"{most:g}"
    raise EstimationError(
        f"`df` must be a number from 2, a straight line, to {limit}; or a mapping from some "
        f"curves to such numbers. Not {value!r}."
    )


def _check_df_in_covariate(value: Any, term: Term) -> None:
    """Refuse degrees of freedom that an s() term's basis cannot have."""
    most = len(term.columns)
    if not is_number(value) or not 1 <= value <= most:
        raise EstimationError(
            f"`df` for {term.label!r} must be a number from 1, a straight line, to {most}, the "
            f"size of its basis. Not {value!r}. A mapping gives each curve a `df` of its own."
        )


def requested_df(design: Design, given: Any, n_times: int) -> FloatArray:
    """Read the user's `df`: for each column, its curve's degrees of freedom, or NaN for REML.

    `given` is None, one number for every curve, or a mapping from some terms or columns to numbers.
    `n_times` is the number of distinct times at which the response is seen.
    """
    df = np.full(len(design.names), np.nan)
    if given is None:
        return df
    varying = [term for term in design.terms if design.varying[term.columns[0]]]
    by_label = {term.label: term for term in (*varying, *design.smooth_terms)}
    if not by_label:
        raise EstimationError(
            "`df` sets how smooth the curves are, and this model has none. Leave it out."
        )
    by_name = {design.names[j]: term for term in varying for j in term.columns} | by_label
    wanted = given if isinstance(given, Mapping) else dict.fromkeys(by_label, given)

    for name, value in wanted.items():
        term = by_name[one_of("curve in `df`", name, by_name)]
        if term.is_smooth:
            _check_df_in_covariate(value, term)
        else:
            _check_df_in_time(value, n_times)
        earlier = df[term.columns[0]]
        if not np.isnan(earlier) and earlier != value:
            raise EstimationError(
                f"The curves of {term.label!r} share one smoothness. Give `df` one number for them."
            )
        df[list(term.columns)] = value
    return df


def refuse_unsuited(design: Design, n_times: int, *, serial: bool) -> None:
    """Refuse curves where there is only one time, and "serial" where it cannot do its job."""
    visits = design.clocks[0].timeline
    if design.pieces is not None and serial:
        raise EstimationError(
            'correlation="serial" is for repeated responses, and a subject has only one time to '
            "an event. Leave it out."
        )
    if design.pieces is not None and design.varying.any() and n_times == 1:
        raise EstimationError(
            "Every event is at the very end of follow-up, so the hazard has no course in time. "
            'Check the end in Surv(), or fit the event itself with family="binomial".'
        )
    if design.varying.any() and n_times == 1:
        raise EstimationError(
            f"Every response is at one time, {visits.time[0]:g}, so there is no curve to fit. Hold "
            'every term constant, with const(1) and no tv(). "spline" and "one-step" then work.'
        )
    if not serial:
        return
    if design.weighs_trials:
        raise EstimationError(
            'correlation="serial" needs the same number of `trials` in every row: it mixes a '
            "subject's visits, so it cannot weight each by its own. Use "
            'correlation="independence".'
        )
    if design.sampling_weights is not None:
        raise EstimationError(
            'correlation="serial" has no use for `visit_weights`: it mixes a subject\'s visits, so '
            "a weight on one of them would not do its job. Each is a remedy of its own for visits "
            "and dropout that follow the response. Fit them one at a time, and compare."
        )
    is_return = (np.diff(visits.subject) == 0) & (np.diff(visits.time) > 0)
    n_repeated = len(np.unique(visits.subject[1:][is_return]))
    if n_repeated < _MIN_REPEATED:
        raise EstimationError(
            'correlation="serial" learns the correlation from subjects with a response at two '
            f"times or more. There are {n_repeated}, and at least {_MIN_REPEATED} are needed. Use "
            'correlation="independence".'
        )
