"""Refuse a model whose answer would come from the penalty, where it should come from the data."""

import numpy as np

from vcasync.core.collinearity import (
    AT_EACH_TIME,
    BUT_FOR_ONE_SUBJECT,
    IN_ALL_ROWS,
    refuse_collinear,
)
from vcasync.errors import EstimationError
from vcasync.estimators.spline.basis import LINE
from vcasync.estimators.spline.equations import Equations, Linearization
from vcasync.estimators.spline.expansion import Expansion
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import quoted

_SINGULAR = 1e-10  # the smallest eigenvalue of D'WD, as a share of the largest
_ABSORBED = 1e-6  # what the intercept's curve leaves of a column, as a share of its variance


def _column_shares(expansion: Expansion, direction: FloatArray) -> FloatArray:
    """The size of each design column's part in a combination of the parameters: (column,)."""
    table = expansion.transform @ expansion.table(direction)
    return np.asarray(np.linalg.norm(table, axis=1) / np.linalg.norm(expansion.transform, axis=1))


def refuse_unidentified_lines(equations: Equations, model: Linearization, gram: FloatArray) -> None:
    """Refuse a model whose unpenalized part the data do not identify.

    Straight lines cost no penalty, so their regressors must have full rank. They must keep it when
    any one subject is left out, or the jackknife would not exist.

    Parameters
    ----------
    equations, model
        The model in which every curve is a straight line.
    gram : (parameter, parameter)
        Its D'WD.
    """
    expansion = equations.expansion
    design = expansion.design
    eigenvalues, vectors = np.linalg.eigh(gram)
    if eigenvalues[0] < _SINGULAR * eigenvalues[-1]:
        where = AT_EACH_TIME if design.varying.any() else IN_ALL_ROWS
        refuse_collinear(design.shown_names, _column_shares(expansion, vectors[:, 0]), where)

    # A subject alone decides some direction if their block of the hat matrix has an eigenvalue of
    # one. The block's trace is cheap, and rules that out for nearly everyone.
    whitening = vectors / np.sqrt(eigenvalues)
    visits = equations.visits
    regressors = expansion.expand(model.columns, visits.time)
    whitened = whitening.T @ regressors * np.sqrt(equations.weights)
    hat_trace = np.bincount(visits.subject, np.einsum("pr,pr->r", whitened, whitened))
    for subject in np.flatnonzero(hat_trace > 0.99):
        start, stop = np.searchsorted(visits.subject, [subject, subject + 1])
        own = whitened[:, start:stop]
        leverages, directions = np.linalg.eigh(own @ own.T)
        if leverages[-1] > 1 - 1e-8:
            share = _column_shares(expansion, whitening @ directions[:, -1])
            refuse_collinear(design.shown_names, share, BUT_FOR_ONE_SUBJECT)


def refuse_functions_of_time(expansion: Expansion, gram: FloatArray) -> None:
    """Refuse columns that a varying intercept could stand in for, were it not for its penalty.

    The check is a canonical correlation, between the intercept's basis functions and the other
    columns, from `gram`, which is D'WD.
    """
    design = expansion.design
    is_curved_intercept = design.is_intercept & (expansion.sizes > LINE)
    intercept = expansion.of(np.flatnonzero(is_curved_intercept).tolist())
    levels = np.flatnonzero((expansion.function == 0) & ~expansion.is_penalized)
    others = np.setdiff1d(levels, intercept)
    if not len(intercept) or not len(others):
        return

    total = gram[np.ix_(others, others)]
    cross = gram[np.ix_(intercept, others)]
    intercept_inverse = np.linalg.pinv(gram[np.ix_(intercept, intercept)], 1e-12, hermitian=True)
    explained = cross.T @ intercept_inverse @ cross
    whitening = np.linalg.inv(np.linalg.cholesky(total))
    unexplained, vectors = np.linalg.eigh(whitening @ (total - explained) @ whitening.T)
    if unexplained[0] >= _ABSORBED:
        return

    direction = np.zeros(len(gram))
    direction[others] = whitening.T @ vectors[:, 0]
    share = _column_shares(expansion, direction) * ~design.is_intercept
    names = design.named(share >= 1e-2 * share.max())
    culprit = quoted(names) if len(names) == 1 else f"A combination of {quoted(names)}"
    raise EstimationError(
        f"{culprit} is the same for all subjects at a given time, so it is collinear with the "
        "varying intercept. Remove it, or make the intercept constant with const(1)."
    )
