"""The candidates' fits as one Dataset, with p-values adjusted across them."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from vcasync.inference.interpolation import locate
from vcasync.studies.grids import all_equal, common_times
from vcasync.studies.screening.candidates import TESTS, ColumnFit
from vcasync.support.arrays import FloatArray


def _adjusted(pvalues: FloatArray, labels: Sequence[str]) -> FloatArray:
    """Benjamini and Hochberg's adjustment of (column, coefficient), without the NaNs.

    A family is one term of the formula in every column, with all levels if it is a factor.
    """
    from scipy.stats import false_discovery_control

    adjusted = np.full(pvalues.shape, np.nan)
    for label in set(labels):
        family = np.isfinite(pvalues) & (np.array(labels) == label)
        if family.any():
            adjusted[family] = false_discovery_control(pvalues[family])
    return adjusted


def _times(fits: Sequence[ColumnFit]) -> FloatArray:
    """An axis that covers every grid, and has times inside their gaps for the NaNs to stand at."""
    grids = [fit.time for fit in fits if fit.curves]
    if not grids:
        return np.empty(0)
    if all_equal(grids) and not any(np.diff(fit.segment).any() for fit in fits):
        return grids[0]
    return common_times(grids, min(grid[0] for grid in grids), max(grid[-1] for grid in grids))


def collect(by_column: Mapping[str, ColumnFit]) -> xr.Dataset:
    """Everything over the dimension `column`, with NaN where a fit lacks it."""
    fits = list(by_column.values())
    terms = list(dict.fromkeys(name for fit in fits for name in fit.curves))
    params = list(dict.fromkeys(name for fit in fits for name in fit.params))
    labels = {name: label for fit in fits for name, label in fit.labels.items()}
    times = _times(fits)

    curves = np.full((2, len(fits), len(terms), len(times)), np.nan)
    tests = np.full((3, len(fits), len(terms), len(TESTS)), np.nan)
    constants = np.full((4, len(fits), len(params)), np.nan)
    for i, fit in enumerate(fits):
        for name, values in fit.curves.items():
            curves[:, i, terms.index(name)] = locate(fit.time, fit.segment, times).read(values).T
            tests[:2, i, terms.index(name)] = fit.tests[name].T
        for name, values in fit.params.items():
            constants[:3, i, params.index(name)] = values
    for k in range(len(TESTS)):
        tests[2, ..., k] = _adjusted(tests[1, ..., k], [labels.get(name, name) for name in terms])
    constants[3] = _adjusted(constants[2], [labels.get(name, name) for name in params])

    groups = [
        (("term", "time"), ["estimate", "se"], curves),
        (("term", "test"), ["statistic", "pvalue", "adjusted_pvalue"], tests),
        (("param",), ["params", "bse", "param_pvalue", "param_adjusted_pvalue"], constants),
    ]
    return xr.Dataset(
        {
            **{
                name: (("column", *dimensions), array)
                for dimensions, names, arrays in groups
                for name, array in zip(names, arrays, strict=True)
            },
            **{
                name: ("column", [getattr(fit, name) for fit in fits])
                for name in ("n_boot", "n_subjects", "nobs")
            },
            "failure": ("column", np.array([fit.failure for fit in fits], dtype=object)),
            "warning": ("column", np.array(["\n".join(f.warnings) for f in fits], dtype=object)),
        },
        {
            "column": np.array(list(by_column), dtype=str),
            "term": np.array(terms, dtype=str),
            "time": times,
            "test": list(TESTS),
            "param": np.array(params, dtype=str),
        },
    )
