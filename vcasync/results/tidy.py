"""A fit as one tidy table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from vcasync.results.results import VaryingCoefficientResults


def tidy_frame(
    results: VaryingCoefficientResults, alpha: float, kind: str, exponentiate: bool
) -> pd.DataFrame:
    """A row for each curve and time, then a row for each constant."""
    dataset, names = results._dataset, results._names
    pointwise = results.bands(alpha, "pointwise", exponentiate=exponentiate)
    band = results.bands(alpha, kind, exponentiate=exponentiate)
    interval = results.conf_int(alpha, exponentiate=exponentiate)
    time, n_constants = dataset["time"].values, len(names.constants)
    n_cells = len(names.curves) * len(time)
    blank = np.full(n_constants, np.nan)
    parts = {
        "time": (np.tile(time, len(names.curves)), blank),
        "estimate": (band["estimate"], results._scaled(dataset["params"].values, exponentiate)),
        "se_log" if exponentiate else "se": (dataset["se"], dataset["bse"]),
        "df": (dataset["df"], dataset["param_df"]),
        "n_subjects": (dataset["n_subjects"], np.full(n_constants, results.n_subjects)),
        "ci_lower": (pointwise["lower"], interval[0]),
        "ci_upper": (pointwise["upper"], interval[1]),
        "band_lower": (band["lower"], blank),
        "band_upper": (band["upper"], blank),
        "pvalue": (np.full(n_cells, np.nan), results.pvalues),
    }
    return pd.DataFrame(
        {
            "term": [name for name in names.curves for _ in time] + names.constants,
            "varying": np.arange(n_cells + n_constants) < n_cells,
            **{
                column: np.concatenate([np.asarray(curves).ravel(), np.asarray(constants)])
                for column, (curves, constants) in parts.items()
            },
        }
    )
