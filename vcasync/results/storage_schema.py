"""What a saved result must hold."""

from collections import ChainMap
from collections.abc import Mapping
from types import NoneType
from typing import Any

import numpy as np
import xarray as xr

_CURVE = ("term", "time")
_JOINT = ("time", "coefficient", "coefficient_2")
_VARIABLES = {
    "time": ("time",),
    "segment": ("time",),
    **dict.fromkeys(["estimate", "se", "df", "n_subjects"], _CURVE),
    "draws": ("draw", *_CURVE),
    "param_draws": ("draw", "param"),
    **dict.fromkeys(["params", "bse", "param_df"], ("param",)),
    **dict.fromkeys(["cov_params", "param_leverage_products"], ("param", "param_2")),
    **dict.fromkeys(["covariance", "leverage_products"], _JOINT),
}
_SEARCH = {
    **dict.fromkeys(["cv_bandwidth", "cv_loss"], ("cv_step", "cv_candidate")),
    **dict.fromkeys(["cv_best", "cv_used"], ("cv_step",)),
}

_SPLINES = {
    "spline_knots": ("spline_knot",),
    "spline_coefficients": ("term", "spline"),
    "spline_covariance": ("term", "spline", "term_2", "spline_2"),
    "spline_param_covariance": ("term", "spline", "param"),
    "spline_nodes": ("spline_node",),
    "spline_leverage_products": ("spline_node", "coefficient", "coefficient_2"),
    "spline_n_subjects": ("term", "spline_node"),
    "edf": ("term",),
}
_OPTIONAL: dict[str, dict[str, Any]] = {  # by the dimension that shows that a file has them
    "cv_step": _SEARCH,
    "spline_knot": _SPLINES,
    "tested": dict.fromkeys(["test_statistic", "test_pvalue"], ("tested", "shape")),
    "visit_bin": dict.fromkeys(["visit_time", "visit_count"], ("visit_bin",)),
}

_LINES = [[str]]
# A type, a list of one shape, or a mapping of the keys that must be there.
_METADATA: dict[str, Any] = {
    **dict.fromkeys(["formula", "response", "method", "method_description", "missing"], str),
    **dict.fromkeys(["intercept", "cov_type", "multiplier", "call"], str),
    **dict.fromkeys(["n_boot", "nobs", "n_subjects"], int),
    "seed": (int, NoneType),
    **dict.fromkeys(["weights", "offset"], (str, NoneType)),
    **dict.fromkeys(["encoding", "versions", "labels"], dict),
    "notes": [str],
    "warnings": [str],
    "terms": [{"label": str, "columns": [str], "varying": bool, "asynchronous": bool}],
    "usage": {"subjects": {"given": int, "used": int, "dropped": dict}, "tables": dict},
    "time_scale": {"label": str, "unit": (str, NoneType), "description": str},
    "family": {"name": str, "link": str},
}
_BY_VERSION: dict[int, dict[str, Any]] = {
    1: {"kernel": str, "degree": int, "bandwidth": dict, "bandwidth_source": dict},
    2: {
        "description": {
            **dict.fromkeys(
                [
                    "estimator",
                    "errors",
                    "tests",
                    "counted",
                    "remedy",
                    "section_title",
                    "section_text",
                ],
                str,
            ),
            **dict.fromkeys(["lines", "section_lines"], _LINES),
            "references": dict,
        }
    },
}
_IF_PRESENT: dict[str, Any] = {
    "unusual": [str],
    "lags": [{"label": str, "reads": [str], "columns": [str], "lags": [[float]]}],
    "visit_check": dict,
    "visit_weights": {
        "sources": [{"kind": str, "formula": str}],
        "quantiles": [float],
        "effective_rows": float,
    },
}


def first_problem(dataset: xr.Dataset, fields: Mapping[str, Any]) -> str | None:
    """In what way a file's variables and metadata break the format, if they do."""
    optional = {key: shape for key, shape in _IF_PRESENT.items() if fields.get(key) is not None}
    for key, shape in (_METADATA | _BY_VERSION[fields["format_version"]] | optional).items():
        if key not in fields or not _has_shape(fields[key], shape):
            return f"its metadata has no valid '{key}'"
    present = [group for dim, group in _OPTIONAL.items() if dim in dataset.dims]
    for name, dims in ChainMap(*present, _VARIABLES).items():
        found = dataset.variables.get(name)
        if found is None or found.dims != dims or found.dtype.kind not in "fiu":
            return f"it has no numeric variable '{name}' over ({', '.join(dims)})"

    labels = fields["labels"]
    for name, names in labels.items():
        if not _has_shape(names, [str]) or len(names) != dataset.sizes.get(name):
            return f"the names along '{name}' do not match its length"
    curves, constants = labels.get("term"), labels.get("param")
    if (
        curves is None
        or constants is None
        or labels.get("param_2") != constants
        or not labels.get("coefficient") == labels.get("coefficient_2") == curves + constants
    ):
        return "its coefficients are not named alike throughout"
    if not (np.diff(dataset["time"].to_numpy()) > 0).all():
        return "its times do not increase"
    if "spline_knot" in dataset.dims:
        knots, sizes = dataset["spline_knots"].to_numpy(), dataset.sizes
        fits = sizes["spline"] == sizes["spline_2"] == len(knots) + 2 > 3 and sizes[
            "term_2"
        ] == len(curves)
        if not (fits and (np.diff(knots) > 0).all()):
            return "its splines do not match their knots"
    return None


def _has_shape(value: object, shape: Any) -> bool:
    if isinstance(shape, list):
        return isinstance(value, list) and all(_has_shape(item, shape[0]) for item in value)
    if isinstance(shape, dict):
        return isinstance(value, dict) and all(
            key in value and _has_shape(value[key], inner) for key, inner in shape.items()
        )
    return isinstance(value, shape)
