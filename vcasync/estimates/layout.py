"""The Dataset that holds a fit. Everything that a result shows is read from it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from vcasync.core.design import Design
from vcasync.estimators.fit import Fit
from vcasync.estimators.registry import BACKENDS
from vcasync.inference.variance import ROUNDING, Uncertainty
from vcasync.support.arrays import FloatArray

METADATA = "vcasync"  # the attribute that holds the metadata, as JSON


def metadata(dataset: xr.Dataset) -> dict[str, Any]:
    """What was fitted, to what and how."""
    entries: dict[str, Any] = json.loads(dataset.attrs[METADATA])
    return entries


def _labels(names: Sequence[str]) -> Any:
    return np.array(names, dtype=object)


def fit_arrays(design: Design, fit: Fit, uncertainty: Uncertainty) -> xr.Dataset:
    """Label a fit's arrays."""
    p, covariance, leverage = len(fit.curves), uncertainty.covariance, uncertainty.leverage
    with np.errstate(divide="ignore"):
        df = 1 / np.abs(np.einsum("tjj->jt", leverage.by_time)[:p])
        constant_df = 1 / np.abs(np.diag(leverage.constants))
    curve, square = ("term", "time"), ("time", "coefficient", "coefficient_2")
    names = design.curve_names + design.constant_names
    se = np.sqrt(np.einsum("tjj->jt", covariance.by_time)[:p].clip(0))
    noise = ROUNDING * np.nan_to_num(se).max(axis=1, initial=0)[:, None]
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


def described(dataset: xr.Dataset, entries: Mapping[str, Any]) -> dict[str, Any]:
    """`entries`, with their backend's words for the fit."""
    arrays = {str(name): variable.values for name, variable in dataset.variables.items()}
    words = asdict(BACKENDS[entries["method"]].describe({**arrays, **entries}))
    return {**entries, "method_description": words.pop("method"), "description": words}


def with_metadata(dataset: xr.Dataset, entries: Mapping[str, Any]) -> xr.Dataset:
    return dataset.assign_attrs({METADATA: json.dumps(entries)})


def joint_arrays(dataset: xr.Dataset) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Estimates (time, coefficient), with their covariances and products of leverage.

    A model without curves has one nominal time.
    """
    params = dataset["params"].values
    if not dataset.sizes["term"]:
        products = dataset["param_leverage_products"].values
        return params[None], dataset["cov_params"].values[None], products[None]
    repeated = np.broadcast_to(params, (dataset.sizes["time"], len(params)))
    estimate = np.hstack([dataset["estimate"].values.T, repeated])
    return estimate, dataset["covariance"].values, dataset["leverage_products"].values
