"""A fit's estimates in their stored form: the named arrays of the results Dataset.

`schema` lists the arrays. Everything outside this folder reads the `Estimate` that is made here.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from vcasync.core.design import Design
from vcasync.core.follow_up import FollowUp, follow_up
from vcasync.core.grid import visit_schedule
from vcasync.core.retention import still_followed
from vcasync.estimates.estimate import Constants, Estimate, ScoreTests, SplineEstimate
from vcasync.estimates.fitted import Fitted
from vcasync.estimates.terms import Names
from vcasync.estimators.fit import Fit
from vcasync.inference.pooling import scaled_deviations
from vcasync.inference.variance import ROUNDING, Uncertainty
from vcasync.results.storage.metadata import metadata, read_record


def _labels(names: Sequence[str]) -> Any:
    return np.array(names, dtype=object)


def fit_arrays(design: Design, fit: Fit, uncertainty: Uncertainty) -> xr.Dataset:
    """The arrays of a fit and its `uncertainty` under their stored names, labelled by `design`."""
    n_curves = len(fit.curves)
    covariance = uncertainty.covariance
    leverage = uncertainty.leverage
    with np.errstate(divide="ignore"):
        df = 1 / np.abs(np.einsum("tjj->jt", leverage.by_time)[:n_curves])
        constant_df = 1 / np.abs(np.diag(leverage.constants))
    se = np.sqrt(np.einsum("tjj->jt", covariance.by_time)[:n_curves].clip(0))
    # Where a curve is known exactly, a value that is only rounding error is stored as zero.
    noise = ROUNDING * np.nan_to_num(se).max(axis=1, initial=0)[:, None]
    curve = ("term", "time")
    square = ("time", "coefficient", "coefficient_2")
    names = design.curve_names + design.constant_names
    variables: dict[str, Any] = {
        "estimate": (
            curve,
            np.where((se == 0) & (np.abs(fit.curves) < noise), 0, fit.curves),
        ),
        "se": (curve, se),
        "df": (curve, df),
        "n_subjects": (curve, fit.n_subjects),
        "draws": (("draw", *curve), uncertainty.curve_draws),
        "params": ("param", fit.constants),
        "bse": ("param", np.sqrt(np.diag(covariance.constants))),
        "param_df": ("param", constant_df),
        "param_draws": (("draw", "param"), uncertainty.constant_draws),
        "cov_params": (("param", "param_2"), covariance.constants),
        "param_leverage_products": (("param", "param_2"), leverage.constants),
        "covariance": (square, covariance.by_time),
        "leverage_products": (square, leverage.by_time),
        **fit.arrays,
    }
    periods = follow_up(design, fit.columns)
    if periods is not None:
        variables["follow_up_directions"] = (("direction", "term"), periods.directions)
        variables["follow_up_periods"] = (("direction", "period_end"), periods.periods)
    schedule = visit_schedule(design) if n_curves else None
    if schedule is not None:
        variables["scheduled_time"] = ("scheduled_visit", schedule)
    if n_curves and len(fit.times):
        times, counts = still_followed(design, fit.times)
        variables["followed_time"] = ("followed", times)
        variables["followed_count"] = ("followed", counts.astype(np.intp))
    coordinates = {
        "term": _labels(design.curve_names),
        "time": fit.times,
        "segment": ("time", fit.segment),
        "param": _labels(design.constant_names),
        "param_2": _labels(design.constant_names),
        "coefficient": _labels(names),
        "coefficient_2": _labels(names),
        "draw": np.arange(len(uncertainty.curve_draws)),
    }
    return xr.Dataset(variables, coordinates)


def read_fit(dataset: xr.Dataset) -> Fitted:
    """The typed fit that a results Dataset holds."""
    record = read_record(dataset, metadata(dataset))
    names = Names(
        curves=dataset.variables["term"].values.tolist(),
        constants=dataset.variables["param"].values.tolist(),
        groups={term.label: list(term.columns) for term in record.terms},
        smooths=tuple(smooth.label for smooth in record.smooths),
    )
    return Fitted(read_estimate(dataset), record, names, stored=dataset)


def read_estimate(dataset: xr.Dataset) -> Estimate:
    """The estimate that a Dataset holds, of the kind that its arrays allow. It shares them."""
    arrays = {name: variable.values for name, variable in dataset.variables.items()}

    def deviations(name: str) -> Any:
        return scaled_deviations(arrays[name]) if "imputation" in dataset.dims else None

    on_grid: dict[str, Any] = {
        "time": arrays["time"],
        "segment": arrays["segment"],
        "curves": arrays["estimate"],
        "se": arrays["se"],
        "df": arrays["df"],
        "n_subjects": arrays["n_subjects"],
        "draws": arrays["draws"],
        "deviations": deviations("imputed_estimate"),
    }
    if "covariance" in arrays:  # which the curves of a pickled contrast or profile lack
        on_grid["covariance"] = arrays["covariance"]
        on_grid["leverage_products"] = arrays["leverage_products"]
        on_grid["constants"] = Constants(
            estimate=arrays["params"],
            se=arrays["bse"],
            df=arrays["param_df"],
            covariance=arrays["cov_params"],
            leverage_products=arrays["param_leverage_products"],
            draws=arrays["param_draws"],
            deviations=deviations("imputed_params"),
        )
    if "tested" in arrays:
        labels = tuple(arrays["tested"].tolist())
        on_grid["score_tests"] = ScoreTests(labels, arrays["test_statistic"], arrays["test_pvalue"])
    if "visit_time" in arrays:
        on_grid["visits"] = np.array([arrays["visit_time"], arrays["visit_count"]], float)
    if "follow_up_periods" in arrays:
        on_grid["follow_up"] = FollowUp(arrays["follow_up_directions"], arrays["follow_up_periods"])
    if "followed_time" in arrays:
        on_grid["followed"] = np.array([arrays["followed_time"], arrays["followed_count"]], float)
    on_grid["schedule"] = arrays.get("scheduled_time")
    if "spline_knots" not in arrays:
        return Estimate(**on_grid)
    return SplineEstimate(
        **on_grid,
        knots=arrays["spline_knots"],
        basis_coefficients=arrays["spline_coefficients"],
        basis_covariance=arrays["spline_covariance"],
        basis_constant_covariance=arrays["spline_param_covariance"],
        slope_covariance=arrays.get("spline_slope_covariance"),
        nodes=arrays["spline_nodes"],
        node_leverage_products=arrays["spline_leverage_products"],
        node_n_subjects=arrays["spline_n_subjects"],
        basis_deviations=deviations("imputed_spline_coefficients"),
    )
