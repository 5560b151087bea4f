"""`fit`: from a formula and data to a result in one call, by the recommended method."""

from collections import ChainMap
from collections.abc import Iterator, Mapping
from typing import Any

from numpy.typing import ArrayLike

from vcasync.estimators.kernel.bandwidth import Bandwidth, CrossValidation
from vcasync.model.imputations import fit_imputations, refuse_stacked
from vcasync.model.long_frame import FrameLayout, as_cohort
from vcasync.model.model import VaryingCoefficientModel
from vcasync.results.results import VaryingCoefficientResults
from vcasync.support.habits import advising_on_keywords
from vcasync.support.warning_filters import callers_frame, thread_safe
from vcasync.visits.sources import VisitWeightsLike


@thread_safe
@advising_on_keywords
def fit(
    formula: str,
    data: Any,
    *,
    method: str = "spline",
    id: str | None = None,
    time: str | None = None,
    variable: str | None = None,
    value: str | None = None,
    baseline: Any = None,
    origin: Any = None,
    time_unit: str | None = None,
    family: Any = "gaussian",
    trials: float | str | None = None,
    weights: str | None = None,
    visit_weights: VisitWeightsLike = None,
    offset: str | None = None,
    cluster: str | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    correlation: str = "independence",
    balance: bool = True,
    df: float | Mapping[str, float] | None = None,
    bandwidth: str | float | Bandwidth | CrossValidation = "cv",
    kernel: str = "epanechnikov",
    degree: int | None = None,
    check_dependence: bool = True,
    grid: ArrayLike | int | None = None,
    cov_type: str = "jackknife",
    multiplier: str = "normal",
    n_boot: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
) -> VaryingCoefficientResults:
    """Fit a model to longitudinal data, by default with penalized splines, which need no tuning.

    It makes a `VaryingCoefficientModel` and calls its `fit`, and takes the options of both.

    Parameters
    ----------
    formula : str
        Such as ``"MMSE ~ tv(Age) + APOE4 + async(FA)"``. ``tv()`` makes a coefficient a curve in
        time, and ``async()`` marks a covariate that is measured at other times than the response.
    data : LongitudinalData, DataFrame, or a list of them
        A cohort's tables, or one long frame with a row for each subject and time. In a frame, a
        column inside ``async()`` is read from the rows on which it is filled, whether or not they
        have a response. A column that never changes within a subject need only be filled once.
        A list holds multiply imputed data sets: each is fitted, with one grid and one set of means
        and knots, and the fits are combined as by `pool`.
    method : str
        The estimator, as in `VaryingCoefficientModel.fit`.
    id, time : str, optional
        A frame's columns for the subject and the time; by default "id" and "time".
    variable, value : str, optional
        For a frame with a row per measurement: its columns for the name of what was measured,
        and for the result. See `LongitudinalData.from_long`.
    baseline : DataFrame, optional
        A row per subject, to go with a frame. With `variable`, it may instead list the variables
        that have one value per subject.
    origin, time_unit : optional
        How a frame's time is counted, as in `LongitudinalData`.
    family, trials, weights, visit_weights, offset, cluster, missing, context
        As in `VaryingCoefficientModel`.
    correlation, balance, df
        The spline's options, as in `VaryingCoefficientModel.fit`.
    bandwidth, kernel, degree, check_dependence
        The kernel methods' options, likewise.
    grid, cov_type, multiplier, n_boot, seed, progress
        The options of every method, likewise.

    Returns
    -------
    VaryingCoefficientResults
        Its ``model.data`` holds the tables that a frame was split into.

    Examples
    --------
    >>> import pandas as pd
    >>> import vcasync as vc
    >>> data = vc.simulate(400, seed=1)  # synthetic
    >>> vc.fit("y ~ tv(x) + async(z)", data).method
    'spline'
    >>> frame = pd.concat([data.sync, data.asynchronous["asynchronous"]])
    >>> vc.fit("y ~ tv(x) + async(z)", frame, id="id", time="time").n_subjects
    400
    """
    if context is None:
        caller = callers_frame()
        context = ChainMap(dict(caller.f_locals), caller.f_globals)
    layout = FrameLayout(
        id=id,
        time=time,
        variable=variable,
        value=value,
        baseline=baseline,
        origin=origin,
        time_unit=time_unit,
    )

    def model_of(data_set: Any) -> VaryingCoefficientModel:
        refuse_stacked(data_set)
        return VaryingCoefficientModel(
            formula,
            as_cohort(data_set, formula, context, layout, by_subject=[weights]),
            family=family,
            trials=trials,
            weights=weights,
            visit_weights=visit_weights,
            offset=offset,
            cluster=cluster,
            missing=missing,
            context=context,
        )

    options: dict[str, Any] = {
        "method": method,
        "correlation": correlation,
        "balance": balance,
        "df": df,
        "bandwidth": bandwidth,
        "kernel": kernel,
        "degree": degree,
        "check_dependence": check_dependence,
        "grid": grid,
        "cov_type": cov_type,
        "multiplier": multiplier,
        "n_boot": n_boot,
        "seed": seed,
        "progress": progress,
    }
    if isinstance(data, list | tuple | Iterator):
        return fit_imputations(list(data), model_of, options)
    return model_of(data).fit(**options)
