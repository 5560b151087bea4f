"""Standardize the design's columns, so that the penalty does not depend on how they are coded."""

from collections.abc import Sequence

import numpy as np

from vcasync.core.collinearity import COLLINEAR, IN_ALL_ROWS, refuse_collinear
from vcasync.core.design import Design
from vcasync.estimators.spline.terms import SplineTerm
from vcasync.support.arrays import FloatArray


def standardizing_transform(
    design: Design, terms: Sequence[SplineTerm], columns: FloatArray, weights: FloatArray
) -> FloatArray:
    """Find the matrix T for which T' `columns` are standardized.

    This is Gram–Schmidt by blocks. Each term's columns are made orthogonal to the intercept and to
    the term's own margins, as x is a margin of x:g, and then orthonormal among themselves. One
    penalty on the term is then the same whatever the units, the origin or the reference level.
    A margin is taken out only if its coefficient is at least as flexible in time as the term's,
    since the model would otherwise change.

    Parameters
    ----------
    design, terms
        The model, on one clock.
    columns : (column, row)
        The design's columns.
    weights : (row,)
        The weights of the inner product.

    Returns
    -------
    (column, column)
        T. If the standardized columns have the coefficients β, the design's have T β.
    """
    weights = weights / weights.sum()
    identity = np.eye(len(columns))
    transform = np.zeros_like(identity)
    standardized = np.empty_like(columns)
    weighted_response = weights * (design.response - weights @ design.response)
    # The combination of columns that equals one, once some term is found to span it.
    ones = np.zeros(len(columns))
    ones_size = 0

    done: list[SplineTerm] = []
    for term in sorted(terms, key=lambda term: (len(term.term.factors), -len(term.columns))):
        own = term.columns
        size = term.sizes[0]
        # Throughout, `residual` is `combination`' times the design's columns.
        residual = columns[own]
        combination = identity[:, own]
        means = residual @ weights
        sd = np.sqrt((residual - means[:, None]) ** 2 @ weights)
        spread = sd + 1e-6 * np.abs(means) + 1e-300
        if size <= ones_size:
            residual = residual - means[:, None]
            combination = combination - np.outer(ones, means)

        margins = []
        for other in done:
            if other.term.factors < term.term.factors and size <= other.sizes[0]:
                margins += other.columns
        if margins:
            weighted = standardized[margins] * weights
            gram = weighted @ standardized[margins].T
            slopes = np.linalg.lstsq(gram, weighted @ residual.T, rcond=None)[0]
            residual = residual - slopes.T @ standardized[margins]
            combination = combination - transform[:, margins] @ slopes

        # The bends of an s() term may be collinear, since their penalty tells them apart.
        checked = slice(1) if term.term.is_smooth else slice(None)
        gram = (residual * weights) @ residual.T
        scaled_gram = (gram / np.outer(spread, spread))[checked, checked]
        eigenvalues, vectors = np.linalg.eigh(scaled_gram)
        vectors /= spread[checked, None]
        if eigenvalues[0] < COLLINEAR**2:
            null_combination = combination[:, checked] @ vectors[:, 0]
            share = np.abs(null_combination) * np.sqrt(columns**2 @ weights)
            share[own[checked]] += 1e-100
            refuse_collinear(design.shown_names, share, IN_ALL_ROWS)

        if term.term.is_smooth:
            rotation = _bends_net_of_line(gram)
        else:
            whitening = vectors / np.sqrt(eigenvalues)
            axes = _canonical_axes(whitening.T @ residual, weighted_response, term)
            rotation = whitening @ axes
        standardized[own] = rotation.T @ residual
        transform[:, own] = combination @ rotation

        means = standardized[own] @ weights
        if not term.term.is_smooth and np.sum(means**2) > 1 - 1e-12:
            ones = transform[:, own] @ means
            ones_size = size
        done.append(term)
    return transform


def _canonical_axes(
    whitened: FloatArray, weighted_response: FloatArray, term: SplineTerm
) -> FloatArray:
    """Choose one rotation of a term's orthonormal (column, row) values: (column, column).

    Any rotation gives the same fit. One that the response decides also gives the same random draws
    for every coding of the term.
    """
    axes = np.linalg.eigh((whitened * weighted_response) @ whitened.T)[1]
    if term.term.factors:
        axes *= np.where(axes.T @ whitened @ weighted_response < 0, -1, 1)
    return np.asarray(axes)


def _bends_net_of_line(gram: FloatArray) -> FloatArray:
    """Scale an s() term's line to unit size, and take the line out of each bend.

    The bends keep their coefficients, and so their penalty. `gram` holds the cross-products of the
    term's columns, and the result is (column, column).
    """
    rotation = np.eye(len(gram))
    rotation[0] = -gram[0] / gram[0, 0]
    rotation[0, 0] = 1 / np.sqrt(gram[0, 0])
    return rotation
