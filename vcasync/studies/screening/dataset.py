"""The candidates' fits as one Dataset, with p-values adjusted across them."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from vcasync.inference.interpolation import locate
from vcasync.studies.grids import all_equal, common_times
from vcasync.studies.screening.candidates import TESTS, ColumnFit
from vcasync.support.arrays import FloatArray


def _benjamini_hochberg(pvalues: FloatArray, formula_terms: Sequence[str]) -> FloatArray:
    """Adjust p-values for the false discovery rate (Benjamini and Hochberg, 1995).

    A family of tests is one term of the formula in every column, with all its levels if it is a
    factor.

    Parameters
    ----------
    pvalues : (column, coefficient)
        NaN where there is no test. Those cells do not count in the adjustment.
    formula_terms : (coefficient,)
        The term of the formula to which each coefficient belongs.
    """
    from scipy.stats import false_discovery_control

    adjusted = np.full(pvalues.shape, np.nan)
    for term in set(formula_terms):
        family = np.isfinite(pvalues) & (np.array(formula_terms) == term)
        if family.any():
            adjusted[family] = false_discovery_control(pvalues[family])
    return adjusted


def _time_axis(fits: Sequence[ColumnFit]) -> FloatArray:
    """An axis that covers every grid, and has times inside their gaps for the NaNs to stand at."""
    grids = [fit.time for fit in fits if fit.curves]
    if not grids:
        return np.empty(0)
    if all_equal(grids) and not any(np.diff(fit.segment).any() for fit in fits):
        return grids[0]
    return common_times(grids, min(grid[0] for grid in grids), max(grid[-1] for grid in grids))


def collect(by_column: Mapping[str, ColumnFit]) -> xr.Dataset:
    """Stack the fits along the dimension ``column``, and adjust their p-values across it.

    The curves are interpolated to one time axis. What a fit lacks is NaN.
    """
    fits = list(by_column.values())
    terms = list(dict.fromkeys(name for fit in fits for name in fit.tests))
    params = list(dict.fromkeys(name for fit in fits for name in fit.params))
    labels = {name: label for fit in fits for name, label in fit.labels.items()}
    times = _time_axis(fits)

    curves = np.full((2, len(fits), len(terms), len(times)), np.nan)
    tests = np.full((2, len(fits), len(terms), len(TESTS)), np.nan)
    constants = np.full((3, len(fits), len(params)), np.nan)
    for i, fit in enumerate(fits):
        for name, values in fit.curves.items():
            interpolated = locate(fit.time, fit.segment, times).read(values)
            curves[:, i, terms.index(name)] = interpolated.T
        for name, values in fit.tests.items():  # an s() term has tests, but no curve in time
            tests[:, i, terms.index(name)] = values.T
        for name, values in fit.params.items():
            constants[:, i, params.index(name)] = values
    estimate, se = curves
    statistic, pvalue = tests
    coefficient, bse, param_pvalue = constants

    curve_families = [labels.get(name, name) for name in terms]
    adjusted = np.stack(
        [_benjamini_hochberg(pvalue[..., k], curve_families) for k in range(len(TESTS))], axis=-1
    )
    param_adjusted = _benjamini_hochberg(param_pvalue, [labels.get(name, name) for name in params])

    by_time = ("column", "term", "time")
    by_test = ("column", "term", "test")
    by_param = ("column", "param")
    return xr.Dataset(
        {
            "estimate": (by_time, estimate),
            "se": (by_time, se),
            "statistic": (by_test, statistic),
            "pvalue": (by_test, pvalue),
            "adjusted_pvalue": (by_test, adjusted),
            "params": (by_param, coefficient),
            "bse": (by_param, bse),
            "param_pvalue": (by_param, param_pvalue),
            "param_adjusted_pvalue": (by_param, param_adjusted),
            "n_boot": ("column", [fit.n_boot for fit in fits]),
            "n_subjects": ("column", [fit.n_subjects for fit in fits]),
            "nobs": ("column", [fit.nobs for fit in fits]),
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
