"""Solving the normal equations of many windows at once, with a lower degree where they fail."""

import numpy as np

from vcasync.inference.moments import Moments, Solution, triangle, unpack
from vcasync.support.arrays import BoolArray, FloatArray

SINGULAR = 1e-10  # the smallest eigenvalue over the largest, after equilibration


def _equilibration(gram: FloatArray) -> FloatArray:
    """What to multiply (item, k, k) by for a unit diagonal. An empty column stays empty."""
    diagonal = np.einsum("tkk->tk", gram)
    filled = diagonal > 1e-20 * diagonal.max(axis=1, keepdims=True)
    scale = filled / np.sqrt(np.where(filled, diagonal, 1.0))
    return np.asarray(scale[:, :, None] * scale[:, None, :])


def _invert(gram: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The inverses of (item, k, k), zero where singular, and the equilibrated eigenvalues."""
    scale = _equilibration(gram)
    scaled = gram * scale
    eigenvalues: FloatArray = np.asarray(np.linalg.eigvalsh(scaled), np.float64)
    regular = eigenvalues[:, 0] > SINGULAR * eigenvalues[:, -1]
    inverse = np.zeros_like(scaled)
    inverse[regular] = np.linalg.inv(scaled[regular]) * scale[regular]
    return inverse, eigenvalues


def _survives_any_omission(
    left_out: Moments, gram: FloatArray, inverse: FloatArray, eigenvalues: FloatArray
) -> BoolArray:
    """Whether each time's Gram matrix A stays regular without any one unit's part Aᵢ: (time,).

    `left_out` holds the Aᵢ. `inverse` and `eigenvalues` are what `_invert` gives for `gram`.
    """
    k = gram.shape[1]
    regular = inverse[:, 0, 0] > 0
    floor = SINGULAR * eigenvalues[:, -1]

    # λ(A − Aᵢ) ≥ (1 − tr A⁻¹Aᵢ) λ(A), which clears all but a few cells without eigenvalues.
    rows, columns, _ = triangle(left_out.size)
    inside = columns < k
    to_trace = np.zeros((len(gram), 1, len(rows)))
    to_trace[:, 0, inside] = (inverse * (2 - np.eye(k)))[:, rows[inside], columns[inside]]
    trace = left_out.apply(to_trace)[0]
    limit = np.full(len(gram), np.inf)
    limit[regular] = 1 - 10 * floor[regular] / eigenvalues[regular, 0]
    doubtful = np.flatnonzero(trace >= np.repeat(limit, np.diff(left_out.bounds)))

    time = np.searchsorted(left_out.bounds, doubtful, side="right") - 1
    remaining = gram[time] - unpack(left_out.packed[:, doubtful], left_out.size)[:, :k, :k]
    smallest = np.linalg.eigvalsh(remaining * _equilibration(gram[time]))[:, 0]
    regular[time[smallest <= floor[time]]] = False
    return regular


def solve_pooled(
    pooled: FloatArray, k: int, n_curves: int, left_out: Moments | None = None
) -> Solution:
    """Weighted least squares at each time, from the moments summed over subjects.

    Parameters
    ----------
    pooled : (time, size, size) array
        The cross-products of the regressors and then the responses.
    k : int
        The number of regressors.
    n_curves : int
        How many regressors one degree of the local polynomial has. Where a fit is singular, that
        many are dropped from the end, and it is tried again.
    left_out : Moments, optional
        What the jackknife leaves out. A fit that would be singular without one of these counts
        as singular, since it has no standard error.
    """
    n_times = len(pooled)
    gram = pooled[:, :k, :k]
    inverse = np.zeros_like(gram)
    active = np.zeros((n_times, k), bool)
    for size in range(k, 0, -n_curves):
        unsolved = ~active[:, 0]
        if not unsolved.any():
            break
        trial = np.zeros((n_times, size, size))
        eigenvalues = np.zeros((n_times, size))
        trial[unsolved], eigenvalues[unsolved] = _invert(gram[unsolved, :size, :size])
        if left_out is None:
            solved = trial[:, 0, 0] > 0
        else:
            solved = _survives_any_omission(left_out, gram[:, :size, :size], trial, eigenvalues)
        inverse[solved, :size, :size] = trial[solved]
        active[solved, :size] = True
    return Solution(gram, inverse, inverse @ pooled[:, :k, k:], active)


def solve(moments: Moments, k: int, n_curves: int) -> Solution:
    """`solve_pooled` on the sum of `moments`, for fits that do not rest on a single unit."""
    return solve_pooled(moments.pooled(), k, n_curves, moments.left_out())


def null_direction(gram: FloatArray) -> FloatArray | None:
    """A combination of the columns that is zero in (k, k) `gram`, if there is one."""
    scale = _equilibration(gram[None])[0]
    eigenvalues, vectors = np.linalg.eigh(gram * scale)
    if eigenvalues[0] > SINGULAR * eigenvalues[-1]:
        return None
    return np.asarray(vectors[:, 0] * np.sqrt(np.where(np.diag(scale) > 0, np.diag(scale), 1.0)))
