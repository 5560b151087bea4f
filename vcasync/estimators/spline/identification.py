"""Models that the penalty would decide, where the data should."""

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

_SINGULAR = 1e-10
_ABSORBED = 1e-6  # what the intercept's curve leaves of a column, as a share of its variance


def _shares(expansion: Expansion, direction: FloatArray) -> FloatArray:
    """Each of the design's columns' part in a combination of the parameters."""
    table = expansion.transform @ expansion.table(direction)
    return np.asarray(np.linalg.norm(table, axis=1) / np.linalg.norm(expansion.transform, axis=1))


def refuse_unidentified_lines(equations: Equations, model: Linearization, gram: FloatArray) -> None:
    """Straight lines cost no penalty, so the data must tell them apart, without any one subject."""
    expansion = equations.expansion
    squares, vectors = np.linalg.eigh(gram)
    if squares[0] < _SINGULAR * squares[-1]:
        where = AT_EACH_TIME if expansion.design.varying.any() else IN_ALL_ROWS
        refuse_collinear(expansion.design.names, _shares(expansion, vectors[:, 0]), where)
    root = vectors / np.sqrt(squares)
    time, weights = equations.visits.time, equations.weights
    whitened = root.T @ expansion.expand(model.columns, time) * np.sqrt(weights)
    subject = equations.visits.subject
    for one in np.flatnonzero(
        np.bincount(subject, np.einsum("pr,pr->r", whitened, whitened)) > 0.99
    ):
        rows = whitened[:, slice(*np.searchsorted(subject, [one, one + 1]))]
        leverage, vectors = np.linalg.eigh(rows @ rows.T)
        if leverage[-1] > 1 - 1e-8:
            shares = _shares(expansion, root @ vectors[:, -1])
            refuse_collinear(expansion.design.names, shares, BUT_FOR_ONE_SUBJECT)


def refuse_functions_of_time(expansion: Expansion, gram: FloatArray) -> None:
    """Refuse columns that a varying intercept could stand in for, but for its penalty."""
    design = expansion.design
    intercept = expansion.of(
        np.flatnonzero(design.is_intercept & (expansion.sizes > LINE)).tolist()
    )
    others = np.setdiff1d(np.flatnonzero(expansion.function == 0), intercept)
    if not len(intercept) or not len(others):
        return
    own, across = gram[np.ix_(others, others)], gram[np.ix_(intercept, others)]
    absorbed = (
        across.T
        @ np.linalg.pinv(gram[np.ix_(intercept, intercept)], 1e-12, hermitian=True)
        @ across
    )
    root = np.linalg.inv(np.linalg.cholesky(own))
    left, vectors = np.linalg.eigh(root @ (own - absorbed) @ root.T)
    if left[0] < _ABSORBED:
        direction = np.zeros(len(gram))
        direction[others] = root.T @ vectors[:, 0]
        share = _shares(expansion, direction) * ~design.is_intercept
        names = [design.names[j] for j in np.flatnonzero(share >= 1e-2 * share.max())]
        raise EstimationError(
            f"{'A combination of ' * (len(names) > 1)}{quoted(names)} is the same for all subjects "
            "at a given time, so it is collinear with the varying intercept. Remove it, or make "
            "the intercept constant with const(1)."
        )
