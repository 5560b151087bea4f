"""Is a curve zero, a constant or a line? Tests on its scores, which no penalty has shrunk."""

from collections.abc import Sequence

import numpy as np

from vcasync.estimators.spline.basis import LINE
from vcasync.estimators.spline.estimator import SplineFit
from vcasync.estimators.spline.smoothness import invert
from vcasync.support.arrays import FloatArray

_COUNTS = (1, 2, 4, 8)  # of the smoothest components, for each sum of squares
_INFORMED = 1e-8  # of the information; a component with less is rounding


def _net_scores(
    fit: SplineFit, columns: Sequence[int]
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Some of one term's columns, with their own penalty off and net of everything else.

    Returns the map from g to their scores, their information, and a root of the bias that the
    other curves' penalties leave in them. The scores run by column, then by basis function.
    """
    expansion, information = fit.expansion, fit.information
    (term,) = (term for term in expansion.design.terms if columns[0] in term.columns)
    inside, size = expansion.of(term.columns), expansion.sizes[columns[0]]
    # The term's penalty is the same in any direction, so turn the tested ones to the front.
    axes = np.eye(len(information))
    if len(columns) < len(term.columns):
        turn = np.linalg.svd(expansion.transform[np.ix_(columns, term.columns)])[2].T
        axes[np.ix_(inside, inside)] = np.kron(turn, np.eye(size))
    own = inside[: len(columns) * size]
    rest = np.setdiff1d(np.arange(len(axes)), own)
    # The other parameters are made to leave the tested coefficients as they are.
    tested = expansion.to_design[expansion.of(columns)] @ axes
    others = axes[:, rest] - axes[:, own] @ np.linalg.solve(tested[:, own], tested[:, rest])
    inverse = invert(others.T @ information @ others + np.diag(fit.penalty[rest]))[0]
    explained = axes[:, own].T @ information @ others @ inverse
    scores = axes[:, own].T - explained @ others.T
    return scores, scores @ information @ axes[:, own], explained * np.sqrt(fit.penalty[rest])


def _components(information: FloatArray, roughness: FloatArray, n_columns: int) -> FloatArray:
    """Combinations of the scores with unit information, each net of those before it.

    They run from the constants through the lines to ever rougher bends, so that under a shape all
    but the first few have mean zero.
    """
    function = np.tile(np.arange(len(roughness)), n_columns)
    components = np.zeros((0, len(function)))
    for block in (function == 0, function == 1, function >= LINE):
        scale = np.where(function >= LINE, roughness[function], 1.0)[block] ** -0.5
        net = np.eye(len(function))[block] * scale[:, None]
        total = np.trace(net @ information @ net.T)
        net -= net @ information @ components.T @ components
        squares, vectors = np.linalg.eigh(net @ information @ net.T)
        informed = np.flatnonzero(squares > _INFORMED * total)[::-1]
        components = np.vstack(
            [components, (vectors[:, informed] / np.sqrt(squares[informed])).T @ net]
        )
    return components


def _largest_deviate(values: FloatArray, covariance: FloatArray, n_columns: int) -> FloatArray:
    """The most surprising of the sums of squares of (draw, component) values, as a z-score.

    Each sum is about a scaled χ², whose cube root is about normal.
    """
    deviates = []
    for count in {min(n_columns * count, len(covariance)) for count in _COUNTS}:
        block = covariance[:count, :count]
        variance = 2 / 9 * np.sum(block**2) / np.trace(block) ** 2
        ratio = np.sum(values[:, :count] ** 2, axis=1) / np.trace(block)
        deviates.append((np.cbrt(ratio) - 1 + variance) / np.sqrt(variance))
    return np.asarray(np.max(deviates, axis=0))


def shape_tests(
    fit: SplineFit, covariance: FloatArray, columns: Sequence[int], n_draws: int, seed: int
) -> FloatArray:
    """The tests that the columns' curves are all zero, constant and linear.

    `covariance` is that of the fit's parameters over subjects.
    Returns (shape; statistic, p-value), NaN where the data can tell of no other shape.
    """
    m, size = len(columns), fit.expansion.sizes[columns[0]]
    scores, information, bias = _net_scores(fit, columns)
    components = _components(information, fit.expansion.basis.roughness[:size], m)
    readout = components @ scores @ (fit.information + np.diag(fit.penalty))
    signs = np.where(readout @ fit.parameters < 0, -1, 1)[:, None]  # so that no coding matters
    readout, bias = signs * readout, signs * components @ bias
    observed, variance = readout @ fit.parameters, readout @ covariance @ readout.T + bias @ bias.T

    rng, tests = np.random.default_rng(seed), np.full((LINE + 1, 2), np.nan)
    for allowed, test in enumerate(tests):
        kept = slice(allowed * m, (allowed + _COUNTS[-1]) * m)
        if len(block := variance[kept, kept]):
            squares, vectors = np.linalg.eigh(block)
            root = vectors * np.sqrt(squares.clip(0)) @ vectors.T
            draws = rng.standard_normal((n_draws, len(block))) @ root
            deviates = _largest_deviate(np.vstack([observed[kept], draws]), block, m)
            test[:] = deviates[0], np.mean(deviates >= deviates[0])
    return tests
