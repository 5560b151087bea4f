"""The Dataset that holds a fit. Everything that a result shows is read from it."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from vcasync.estimators.protocol import Fit, Search
from vcasync.inference.variance import ROUNDING, Uncertainty
from vcasync.support.arrays import FloatArray

METADATA = "vcasync"  # the attribute that holds the metadata, as JSON


def metadata(dataset: xr.Dataset) -> dict[str, Any]:
    """What was fitted, to what and how."""
    entries: dict[str, Any] = json.loads(dataset.attrs[METADATA])
    return entries


def _labels(names: Sequence[str]) -> Any:
    return np.array(names, dtype=object)


def _search_variables(searches: Sequence[Search]) -> dict[str, Any]:
    if not searches:
        return {}
    longest = max(len(search.candidates) for search in searches)

    def padded(rows: Sequence[FloatArray]) -> tuple[tuple[str, str], FloatArray]:
        table = [np.pad(row, (0, longest - len(row)), constant_values=np.nan) for row in rows]
        return ("cv_step", "cv_candidate"), np.array(table)

    return {
        "cv_step": ("cv_step", _labels([search.label for search in searches])),
        "cv_bandwidth": padded([search.candidates for search in searches]),
        "cv_loss": padded([search.loss for search in searches]),
        "cv_best": ("cv_step", np.array([search.best for search in searches])),
        "cv_used": ("cv_step", np.array([search.used for search in searches])),
    }


def build_dataset(fit: Fit, spread: Uncertainty, entries: Mapping[str, Any]) -> xr.Dataset:
    """Label a fit's arrays. The sandwich uses normal quantiles: infinite degrees of freedom."""
    estimates, p = fit.estimates, len(fit.estimates.curve_names)
    leverage, constant_leverage = spread.leverage_products, spread.constant_leverage_products
    if entries["cov_type"] == "sandwich":
        leverage, constant_leverage = 0 * leverage, 0 * constant_leverage
    with np.errstate(divide="ignore"):
        df = 1 / np.abs(np.einsum("tjj->jt", leverage)[:p])
        constant_df = 1 / np.abs(np.diag(constant_leverage))
    curve, square = ("term", "time"), ("time", "coefficient", "coefficient_2")
    names = estimates.curve_names + estimates.constant_names
    se = np.sqrt(np.einsum("tjj->jt", spread.covariance)[:p].clip(0))
    noise = ROUNDING * np.nan_to_num(se).max(axis=1, initial=0)[:, None]
    variables: dict[str, Any] = {
        "estimate": (
            curve,
            np.where((se == 0) & (np.abs(estimates.curves) < noise), 0, estimates.curves),
        ),
        "se": (curve, se),
        "df": (curve, df),
        "n_subjects": (curve, estimates.n_subjects),
        "draws": (("draw", *curve), spread.curve_draws),
        "params": ("param", estimates.constants),
        "bse": ("param", np.sqrt(np.diag(spread.constant_covariance))),
        "param_df": ("param", constant_df),
        "param_draws": (("draw", "param"), spread.constant_draws),
        "cov_params": (("param", "param_2"), spread.constant_covariance),
        "param_leverage_products": (("param", "param_2"), constant_leverage),
        "covariance": (square, spread.covariance),
        "leverage_products": (square, leverage),
        **_search_variables([choice.search for choice in fit.choices if choice.search]),
        **fit.diagnostics,
    }
    coordinates = {
        "term": _labels(estimates.curve_names),
        "time": fit.times,
        "segment": ("time", fit.segment),
        "param": _labels(estimates.constant_names),
        "param_2": _labels(estimates.constant_names),
        "coefficient": _labels(names),
        "coefficient_2": _labels(names),
        "draw": np.arange(len(spread.curve_draws)),
    }
    return xr.Dataset(variables, coordinates, {METADATA: json.dumps(entries)})
