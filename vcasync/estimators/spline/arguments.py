"""Checks of the spline estimator's arguments, against the data that they are meant for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vcasync.core.design import Design
from vcasync.errors import EstimationError, is_number, one_of
from vcasync.estimators.spline.basis import LINE
from vcasync.estimators.spline.estimator import (
    MOST,
    SIZES,
)
from vcasync.support.arrays import FloatArray

_MIN_REPEATED = 10  # subjects with a response at two times or more, for "serial"
_MAX_DF = MOST * SIZES[-1]


def requested_df(design: Design, given: Any, n_times: int) -> FloatArray:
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


def refuse_unsuited(design: Design, n_times: int, *, serial: bool) -> None:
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
