"""What a fit keeps of its ``s()`` terms, besides their coefficients."""

from typing import Any

import numpy as np

from vcasync.estimators.fit import Options
from vcasync.estimators.spline.score_tests import df_of_clusters, shape_tests
from vcasync.estimators.spline.solver import SplineFit
from vcasync.inference.influence import Products
from vcasync.support.arrays import FloatArray

_QUANTILES = np.array([0.025, 0.1, 0.25, 0.75, 0.9, 0.975])


def smooth_entries(
    fit: SplineFit, influence: FloatArray, leverage: Products, df: FloatArray, options: Options
) -> list[dict[str, Any]]:
    """Each s() term's effective degrees of freedom and score tests, as JSON.

    Parameters
    ----------
    fit
        The solution.
    influence : (parameter, subject)
        Each subject's influence on its parameters.
    leverage
        The products of leverages that give degrees of freedom.
    df : (column,)
        The degrees of freedom that were asked for, or NaN where REML decided.
    options
        The units of independence, and the settings of the draws.
    """
    covariance = options.units.covariance(influence)
    entries = []
    for term in fit.expansion.design.smooth_terms:
        cluster_df = df_of_clusters(fit, leverage, term.columns, options)
        zero, _, linear = shape_tests(
            fit, covariance, term.columns, options.n_boot, options.seed, cluster_df
        )
        entry = {
            "label": term.label,
            "edf": float(fit.df[term.columns[0]]),
            "fixed": not np.isnan(df[term.columns[0]]),
            "zero": zero.tolist(),
            "linear": linear.tolist() if np.isfinite(linear).all() else [],
        }
        entries.append(entry)
    return entries


def smooth_contrasts(fit: SplineFit) -> dict[str, FloatArray]:
    """For each s() term, the weights on the constants that give its effect at a few values.

    The values are quantiles of the covariate, and the effect is against its median. Checks of
    leverage and influence look at these, since a single coefficient of the basis means nothing.
    Returns (value, constant) by the term's label.
    """
    design = fit.expansion.design
    contrasts = {}
    for term in design.smooth_terms:
        columns = fit.equations.columns[list(term.columns)]
        # The first column is a straight line in the covariate.
        order = np.argsort(columns[0], kind="stable")
        rows = order[(_QUANTILES * len(order)).astype(int)]
        differences = columns[:, rows].T - columns[:, order[len(order) // 2]]
        weights = np.zeros((len(rows), len(design.names)))
        weights[:, term.columns] = differences
        contrasts[term.label] = weights[:, ~design.varying]
    return contrasts
