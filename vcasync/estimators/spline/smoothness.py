"""How smooth each curve is: by restricted likelihood, or at the degrees of freedom asked for.

All of it is on small matrices: the information J = A M⁻¹ A, and the target g = A M⁻¹ D'Wy.
"""

import numpy as np

from vcasync.estimators.spline.expansion import Expansion
from vcasync.support.arrays import FloatArray

_RANGE = 25.0  # how far log λ may move from its start
_UNDERSMOOTHING = 0.5  # of the best λ, so that intervals need allow for less bias
_MAX_SWEEPS = 30


def invert(matrix: FloatArray) -> tuple[FloatArray, float]:
    """The inverse of a positive definite matrix, and its log determinant."""
    from scipy.linalg import cho_factor, cho_solve

    if not matrix.size:  # which older versions of SciPy refuse
        return matrix, 0.0
    factor = cho_factor(matrix, check_finite=False)
    inverse = cho_solve(factor, np.eye(len(matrix)), check_finite=False)
    return np.asarray(inverse), 2 * float(np.log(np.diag(factor[0])).sum())


def degrees_of_freedom(
    expansion: Expansion, inverse: FloatArray, penalty: FloatArray
) -> FloatArray:
    """Each column's part of the trace of (J + P)⁻¹J, shared evenly within a term: (column,)."""
    by_column = np.bincount(expansion.column, 1 - np.diag(inverse) * penalty).astype(float)
    for term in expansion.penalized:
        by_column[list(term.columns)] = by_column[list(term.columns)].mean()
    return by_column


def _start(information: FloatArray, penalties: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A log λ for each term that leaves it a bend or two, and the weight of its prior.

    The prior, log λ, keeps a curve off the straight line. It outweighs the data, and would send λ
    to zero, if they tell of under two bends, as three scheduled visits do. So it then counts less.
    """
    free = ~penalties.any(axis=0)
    across = information[free]
    net = information - across.T @ np.linalg.solve(across[:, free], across)
    start, prior = [], []
    for penalty in penalties:
        own = np.flatnonzero(penalty)
        ratios = np.linalg.eigvalsh(
            net[np.ix_(own, own)] / np.sqrt(np.outer(penalty[own], penalty[own]))
        ).clip(0)
        largest = max(ratios[-1], 1e-10 * (np.diag(information)[own] / penalty[own]).max())
        start.append(np.log(largest / 20))
        prior.append(min(np.sum(ratios / (ratios + largest / 100)) / 2, 1.0))
    return np.array(start), np.array(prior)


def select_penalty(
    expansion: Expansion, information: FloatArray, target: FloatArray, df: FloatArray
) -> FloatArray:
    """The diagonal of the penalty P. `df` is NaN for each penalized term that the data decide.

    Those terms minimize log|J + P| − log|P|₊ − g′(J + P)⁻¹g + Σ log λ.
    """
    from scipy.optimize import brentq, minimize

    penalties, free = expansion.penalties, np.isnan(df)
    if not len(penalties):
        return np.zeros(len(target))
    start, prior = _start(information, penalties)
    log_lambda, slope = start.copy(), prior - np.count_nonzero(penalties, axis=1)

    def criterion(values: FloatArray) -> tuple[float, FloatArray]:
        log_lambda[free] = values
        parts = np.exp(log_lambda)[:, None] * penalties
        inverse, log_determinant = invert(information + np.diag(parts.sum(axis=0)))
        parameters = inverse @ target
        gradient = parts @ (np.diag(inverse) + parameters**2) + slope
        return log_determinant + slope @ log_lambda - target @ parameters, gradient[free]

    def penalty() -> FloatArray:
        return np.asarray(np.exp(log_lambda) * np.where(free, _UNDERSMOOTHING, 1.0) @ penalties)

    def excess(value: float, j: int) -> float:
        log_lambda[j] = value
        used = penalty()
        found = degrees_of_freedom(expansion, invert(information + np.diag(used))[0], used)
        return float(found[expansion.penalized[j].columns[0]] - df[j])

    bounds = np.column_stack([start - _RANGE, start + _RANGE])
    for _ in range(_MAX_SWEEPS):
        before = log_lambda.copy()
        if free.any():
            best = minimize(
                criterion,
                log_lambda[free],
                jac=True,
                method="L-BFGS-B",
                bounds=bounds[free].tolist(),
                options={"ftol": 1e-15, "gtol": 1e-6},
            )
            log_lambda[free] = best.x
        for j in np.flatnonzero(~free).tolist():
            low, high = bounds[j]
            if excess(low, j) > 0 and excess(high, j) < 0:  # otherwise it stays at that bound
                log_lambda[j] = brentq(excess, low, high, args=(j,), xtol=1e-8)
        if free.all() or np.abs(log_lambda - before).max() < 1e-5:
            break
    return penalty()
