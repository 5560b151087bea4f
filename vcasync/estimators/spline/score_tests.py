"""Adaptive score tests of whether a curve is zero, a constant or a straight line.

The penalty shrinks an estimate towards a line, so a test on the estimate would be cautious. These
tests use the curve's efficient scores, which its own penalty does not touch. The scores are split
into components, from smooth to rough, and the statistic is the most extreme of a few sums of
squares of the first components that the shape forbids. That is the idea of the adaptive Neyman test
(Fan, 1996). The components' covariance is the jackknife's, and the p-value comes from normal draws.

Clusters may differ far more in their levels than in their bends, and may be few. With them each
component is therefore studentized, and carried from Student's t to the normal before it is summed.
"""

from collections.abc import Sequence

import numpy as np

from vcasync.estimators.spline.smoothness import penalized_inverse
from vcasync.estimators.spline.solver import SplineFit
from vcasync.estimators.spline.terms import BEND, LEVEL, SLOPE, SplineTerm
from vcasync.inference.influence import Products
from vcasync.inference.variance import VarianceOptions
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.distributions import t_to_z

_COMPONENT_COUNTS = (1, 2, 4, 8)  # for each curve, in each sum of squares
_LEAST_INFORMATION = 1e-8  # as a share of the total; a component with less is rounding


def _efficient_scores(
    fit: SplineFit, term: SplineTerm, columns: Sequence[int]
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The scores of some `columns` of a `term`, with every other parameter profiled out.

    Returns
    -------
    projection : (score, parameter)
        The map from the target g = (J + P)θ to the scores. They run by column, then by function.
    information : (score, score)
        The derivative of the scores in the tested parameters.
    bias : (score, other parameter)
        A root of the covariance of the bias that the other curves' penalties leave in them.
    """
    expansion = fit.expansion
    information = fit.information
    in_term = expansion.of(term.columns)
    size = term.sizes[0]

    # The term's penalty is the same in any rotation, so turn the tested columns to the front.
    axes = np.eye(len(information))
    if len(columns) < len(term.columns):
        rotation = np.linalg.svd(expansion.transform[np.ix_(columns, term.columns)])[2].T
        axes[np.ix_(in_term, in_term)] = np.kron(rotation, np.eye(size))
    own = in_term[: len(columns) * size]
    rest = np.setdiff1d(np.arange(len(axes)), own)
    tested_axes = axes[:, own]

    # The nuisance directions are those that leave the design's tested coefficients as they are.
    coefficients = expansion.to_design[expansion.of(columns)] @ axes
    compensation = np.linalg.solve(coefficients[:, own], coefficients[:, rest])
    nuisance_axes = axes[:, rest] - tested_axes @ compensation

    nuisance_information = nuisance_axes.T @ information @ nuisance_axes
    nuisance_inverse = penalized_inverse(nuisance_information, fit.penalty[rest])
    regression = tested_axes.T @ information @ nuisance_axes @ nuisance_inverse
    projection = tested_axes.T - regression @ nuisance_axes.T
    bias = regression * np.sqrt(fit.penalty[rest])
    return projection, projection @ information @ tested_axes, bias


def _ordered_components(
    information: FloatArray, shapes: IntArray, roughness: FloatArray
) -> FloatArray:
    """Combine the scores into components of unit information, each net of those before it.

    They run from the levels through the slopes to ever rougher bends, so that under any of the
    shapes all but the first few have mean zero.

    Parameters
    ----------
    information : (score, score)
        The scores' information.
    shapes, roughness : (score,)
        Whether each score is that of a level, a slope or a bend, and its penalty.

    Returns
    -------
    (component, score)
    """
    scale = np.where(shapes == BEND, roughness, 1.0) ** -0.5
    components = np.zeros((0, len(shapes)))
    for shape in (LEVEL, SLOPE, BEND):
        block = np.diag(scale)[shapes == shape]
        total = np.trace(block @ information @ block.T)
        block -= block @ information @ components.T @ components
        eigenvalues, vectors = np.linalg.eigh(block @ information @ block.T)
        informed = np.flatnonzero(eigenvalues > _LEAST_INFORMATION * total)[::-1]
        whitening = vectors[:, informed] / np.sqrt(eigenvalues[informed])
        components = np.vstack([components, whitening.T @ block])
    return components


def _adaptive_statistic(values: FloatArray, covariance: FloatArray, n_curves: int) -> FloatArray:
    """The most extreme of the sums of squares of the first components, as a z-score: (draw,).

    Each sum is about a scaled χ² (Satterthwaite, 1946), whose cube root is about normal (Wilson and
    Hilferty, 1931).

    Parameters
    ----------
    values : (draw, component)
        The components.
    covariance : (component, component)
        Their covariance.
    n_curves
        How many curves are tested together.
    """
    z_scores = []
    for count in {min(n_curves * count, len(covariance)) for count in _COMPONENT_COUNTS}:
        block = covariance[:count, :count]
        variance = 2 / 9 * np.sum(block**2) / np.trace(block) ** 2
        ratio = np.sum(values[:, :count] ** 2, axis=1) / np.trace(block)
        z_scores.append((np.cbrt(ratio) - 1 + variance) / np.sqrt(variance))
    return np.asarray(np.max(z_scores, axis=0))


def df_of_clusters(
    fit: SplineFit, leverage: Products, columns: Sequence[int], options: VarianceOptions
) -> float | None:
    """The degrees of freedom for the tests of some columns, or None without clusters.

    They are the fewest that any of the columns has at a typical time. An s() term has those of its
    straight line.
    """
    if options.units.are_subjects:
        return None
    if not options.jackknife:
        return np.inf
    varying = fit.expansion.design.varying
    shares = np.empty(len(varying))
    shares[varying] = np.median(np.einsum("tjj->tj", leverage.by_time), axis=0)[: varying.sum()]
    shares[~varying] = np.diag(leverage.constants)
    return float(1 / shares[list(columns) if varying[columns[0]] else columns[0]].max())


def shape_tests(
    fit: SplineFit,
    covariance: FloatArray,
    columns: Sequence[int],
    n_draws: int,
    seed: int,
    cluster_df: float | None = None,
) -> FloatArray:
    """Test that the curves of some columns are all zero, all constant, and all straight lines.

    Parameters
    ----------
    fit
        The penalized fit.
    covariance : (parameter, parameter)
        The sampling covariance of its parameters, without the allowance for smoothing bias.
    columns
        Some or all of the columns of one varying term, or all of those of an ``s()`` term.
    n_draws, seed
        For the null distribution.
    cluster_df
        The degrees of freedom of `covariance`, if it is summed over clusters.

    Returns
    -------
    (shape, 2)
        The statistic and the p-value, which are NaN where the data can show no other shape.
    """
    (term,) = (term for term in fit.expansion.terms if columns[0] in term.columns)
    projection, information, bias = _efficient_scores(fit, term, columns)
    shapes = term.shapes[: len(projection)]
    components = _ordered_components(information, shapes, term.roughness[: len(projection)])
    n_curves = int(np.count_nonzero(shapes == SLOPE))

    from_parameters = components @ projection @ (fit.information + np.diag(fit.penalty))
    # Each component is made positive, so that the draws do not depend on the term's coding.
    signs = np.where(from_parameters @ fit.parameters < 0, -1, 1)[:, None]
    from_parameters = signs * from_parameters
    bias = signs * components @ bias
    observed = from_parameters @ fit.parameters
    variance = from_parameters @ covariance @ from_parameters.T + bias @ bias.T
    if cluster_df is not None:
        se = np.sqrt(np.diag(variance)).clip(1e-150)
        observed = t_to_z(observed / se, np.full(len(se), cluster_df))
        variance = variance / np.outer(se, se)

    rng = np.random.default_rng(seed)
    tests = np.full((3, 2), np.nan)
    # Zero forbids everything, a constant forbids slopes and bends, and a line forbids bends.
    for test, first_forbidden in zip(tests, (LEVEL, SLOPE, BEND), strict=True):
        n_allowed = np.count_nonzero(shapes < first_forbidden)
        forbidden = slice(n_allowed, n_allowed + _COMPONENT_COUNTS[-1] * n_curves)
        block = variance[forbidden, forbidden]
        if not len(block):
            continue
        eigenvalues, vectors = np.linalg.eigh(block)
        root = vectors * np.sqrt(eigenvalues.clip(0)) @ vectors.T
        draws = rng.standard_normal((n_draws, len(block))) @ root
        statistics = _adaptive_statistic(np.vstack([observed[forbidden], draws]), block, n_curves)
        test[:] = statistics[0], np.mean(statistics >= statistics[0])
    return tests
