"""The arrays of a pooled result, from those of the fits to each imputation.

The covariances are Rubin's totals, and the degrees of freedom Barnard and Rubin's. The products of
leverages stay those of complete data. Each imputation's estimates are kept beside them, so that a
contrast can find its own degrees of freedom.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from vcasync.core.splines import change_of_knots
from vcasync.inference.pooling import pooled_df, pooled_draws, scaled_deviations
from vcasync.results.storage.schema import IMPUTED, IMPUTED_SPLINES
from vcasync.support.arrays import FloatArray

_SAME_KNOT = 1e-9  # of the knots' range


def _stacked(datasets: Sequence[xr.Dataset], name: str) -> Any:
    """One array of every fit: (imputation, ...)."""
    return np.array([dataset.variables[name].values for dataset in datasets])


def _on_times(dataset: xr.Dataset, times: FloatArray) -> xr.Dataset:
    """A fit at some of its grid's `times`, with a gap wherever others are left out."""
    own = dataset.variables["time"].values
    if len(own) == len(times):
        return dataset
    kept = np.flatnonzero(np.isin(own, times))
    n_left_out = kept - np.arange(len(kept))
    segment = dataset.variables["segment"].values[kept] + n_left_out
    return dataset.isel(time=kept).assign_coords(segment=("time", segment))


def _complete_df(leverage_products: FloatArray) -> FloatArray:
    """Each coefficient's degrees of freedom, from (..., coefficient, coefficient) products."""
    with np.errstate(divide="ignore"):
        return np.asarray(1 / np.abs(np.einsum("...jj->...j", leverage_products)))


def _on_grid(datasets: Sequence[xr.Dataset], seed: int | None) -> dict[str, Any]:
    """The pooled curves and constants of fits that share a grid, by their stored names."""
    curves = _stacked(datasets, "estimate")
    constants = _stacked(datasets, "params")
    _, n_curves, n_times = curves.shape
    of_curves = scaled_deviations(curves)  # (curve, time, imputation)
    of_constants = scaled_deviations(constants)  # (constant, imputation)
    repeated = np.broadcast_to(of_constants, (n_times, *of_constants.shape))
    by_time = np.concatenate([of_curves.swapaxes(0, 1), repeated], axis=1)

    covariance = _stacked(datasets, "covariance").mean(axis=0) + by_time @ by_time.swapaxes(1, 2)
    cov_params = _stacked(datasets, "cov_params").mean(axis=0) + of_constants @ of_constants.T
    variance = np.einsum("tjj->jt", covariance)[:n_curves].clip(0)
    leverage = _stacked(datasets, "leverage_products").mean(axis=0)
    constant_leverage = _stacked(datasets, "param_leverage_products").mean(axis=0)

    def draws(name: str, deviations: FloatArray) -> FloatArray:
        return pooled_draws([one.variables[name].values for one in datasets], deviations, seed)

    return {
        "estimate": curves.mean(axis=0),
        "se": np.sqrt(variance),
        "df": pooled_df(_complete_df(leverage).T[:n_curves], variance, of_curves),
        "n_subjects": _stacked(datasets, "n_subjects").min(axis=0),
        "draws": draws("draws", of_curves),
        "params": constants.mean(axis=0),
        "bse": np.sqrt(np.diag(cov_params)),
        "param_df": pooled_df(_complete_df(constant_leverage), np.diag(cov_params), of_constants),
        "param_draws": draws("param_draws", of_constants),
        "cov_params": cov_params,
        "param_leverage_products": constant_leverage,
        "covariance": covariance,
        "leverage_products": leverage,
        "imputed_estimate": curves,
        "imputed_params": constants,
    }


def _union(points: Sequence[FloatArray]) -> FloatArray:
    """All the distinct points of some sorted sets, within the range that the sets share."""
    first = max(own[0] for own in points)
    last = min(own[-1] for own in points)
    every = reduce(np.union1d, points)
    tolerance = _SAME_KNOT * (last - first)
    inner = every[(every > first + tolerance) & (every < last - tolerance)]
    distinct = inner[np.diff(inner, prepend=first) > tolerance]
    return np.array([first, *distinct, last])


def _at_nodes(dataset: xr.Dataset, name: str, axis: int, nodes: FloatArray) -> FloatArray:
    """A fit's array `name`, interpolated along `axis` from its own nodes to these."""
    own = dataset.variables["spline_nodes"].values
    weights = np.array([np.interp(nodes, own, unit) for unit in np.eye(len(own))])
    values = np.tensordot(dataset.variables[name].values, weights, (axis, 0))
    return np.moveaxis(values, -1, axis)


def _splines(datasets: Sequence[xr.Dataset]) -> dict[str, Any]:
    """The pooled B-spline coefficients and their covariance, by their stored names.

    The fits may have chosen different knots. A spline on some knots is exactly a spline on more,
    so each is first written on the union of them all.
    """
    knots = _union([dataset.variables["spline_knots"].values for dataset in datasets])
    nodes = _union([dataset.variables["spline_nodes"].values for dataset in datasets])
    coefficients = []
    within: Any = 0.0
    with_constants: Any = 0.0
    of_slopes: Any = 0.0
    for dataset in datasets:
        own = {name: variable.values for name, variable in dataset.variables.items()}
        change = change_of_knots(own["spline_knots"], knots)
        coefficients.append(own["spline_coefficients"] @ change.T)
        covariance = own["spline_covariance"]
        within += np.einsum("ab,jbkc,dc->jakd", change, covariance, change, optimize=True)
        with_constants += change @ own["spline_param_covariance"]
        whole_allowance = np.einsum("jajb->jab", covariance)  # all that an earlier release stored
        of_slopes += change @ own.get("spline_slope_covariance", whole_allowance) @ change.T

    m = len(datasets)
    of_curves = scaled_deviations(np.array(coefficients))
    of_constants = scaled_deviations(_stacked(datasets, "params"))
    leverage = [_at_nodes(dataset, "spline_leverage_products", 0, nodes) for dataset in datasets]
    counts = [_at_nodes(dataset, "spline_n_subjects", 1, nodes) for dataset in datasets]
    return {
        "spline_knots": knots,
        "spline_coefficients": np.mean(coefficients, axis=0),
        "spline_covariance": within / m + np.tensordot(of_curves, of_curves, (2, 2)),
        "spline_param_covariance": with_constants / m + of_curves @ of_constants.T,
        "spline_slope_covariance": of_slopes / m + of_curves @ of_curves.swapaxes(1, 2),
        "spline_nodes": nodes,
        "spline_leverage_products": np.mean(leverage, axis=0),
        "spline_n_subjects": np.min(counts, axis=0).round().astype(np.intp),
        "edf": _stacked(datasets, "edf").mean(axis=0),
        "imputed_spline_coefficients": np.array(coefficients),
        # These only say which shapes can be tested, until the pooled tests are made.
        "test_statistic": _stacked(datasets, "test_statistic").mean(axis=0),
        "test_pvalue": _stacked(datasets, "test_pvalue").mean(axis=0),
    }


def _calibration_checks(datasets: Sequence[xr.Dataset]) -> dict[str, Any]:
    """The mean of each figure of the calibration, and whether any imputation's fit was poor."""
    first = datasets[0]
    names = [str(name) for name in first.data_vars if "calibration_column" in first[name].dims]
    checks = {}
    for name in names:
        values = _stacked(datasets, name)
        checks[name] = values.mean(axis=0) if values.dtype.kind == "f" else values.max(axis=0)
    return checks


def _follow_up(datasets: Sequence[xr.Dataset]) -> dict[str, Any]:
    """The periods of follow-up by which a curve is extrapolated wherever it is in any fit."""
    limited = [dataset.variables for dataset in datasets if "direction" in dataset.dims]
    variables = {}
    for name in ("follow_up_directions", "follow_up_periods") if limited else ():
        variables[name] = (limited[0][name].dims, np.vstack([own[name].values for own in limited]))
    return variables


def _are_equal(datasets: Sequence[xr.Dataset], name: str) -> bool:
    return all(name in other and datasets[0][name].equals(other[name]) for other in datasets)


# The dimensions of the arrays that describe a fit, and on which no estimate rests.
_OF_ONE_FIT = {
    "cv_step",
    "calibration_column",
    "calibration_parameter",
    "visit_bin",
    "scheduled_visit",
    "followed",
}


def pooled_arrays(
    datasets: Sequence[xr.Dataset], times: FloatArray, seed: int | None
) -> tuple[xr.Dataset, list[str]]:
    """Pool the arrays of fits of one model.

    Parameters
    ----------
    datasets : sequence of xarray.Dataset
        The fits, as they are stored.
    times : (time,) array
        The times that all of their grids have.
    seed : int or None
        For the draws of the error between imputations.

    Returns
    -------
    pooled : xarray.Dataset
        Its searches for a bandwidth and its model of the covariates are still the first fit's.
    unpooled : list of str
        The arrays that differ between the fits, and that no rule here combines.
    """
    datasets = [_on_times(dataset, times) for dataset in datasets]
    first = datasets[0]
    arrays = _on_grid(datasets, seed)
    if "spline_knot" in first.dims:
        arrays |= _splines(datasets)
    if "calibration_column" in first.dims:
        if _are_equal(datasets, "calibration_column"):
            arrays |= _calibration_checks(datasets)
        else:
            first = first.drop_dims("calibration_column")

    first = first.drop_dims("direction", errors="ignore")
    variables: dict[Any, Any] = _follow_up(datasets)
    unpooled = []
    for name, variable in first.data_vars.variables.items():
        if name in arrays:
            variables[name] = (variable.dims, arrays[str(name)])
        elif _OF_ONE_FIT & set(variable.dims) or _are_equal(datasets, str(name)):
            variables[name] = variable
        else:
            unpooled.append(str(name))
    for name, dims in (IMPUTED | IMPUTED_SPLINES).items():
        if name in arrays:
            variables[name] = (dims, arrays[name])

    starts_segment = np.diff(_stacked(datasets, "segment"), axis=1).any(axis=0)
    segment = np.cumsum(np.append(False, starts_segment))[: len(times)]
    coordinates: dict[Any, Any] = dict(first.coords.variables)
    coordinates |= {"segment": ("time", segment), "draw": np.arange(len(arrays["draws"]))}
    return xr.Dataset(variables, coordinates), unpooled
