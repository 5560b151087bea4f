"""The engine: moments by subject in; the estimate, each subject's influence and leverage out."""

from dataclasses import dataclass

import numpy as np

from vcasync.estimators.kernel.moments import Moments, triangle, unpack
from vcasync.support.arrays import BoolArray, FloatArray

SINGULAR = 1e-10  # the smallest eigenvalue over the largest, after equilibration


@dataclass(frozen=True)
class Solution:
    """Weighted least squares at each time. A regressor that was left out has zeros."""

    gram: FloatArray  # (time, k, k)
    inverse: FloatArray  # (time, k, k)
    coefficients: FloatArray  # (time, k, response)
    active: BoolArray  # (time, k)

    @property
    def identified(self) -> BoolArray:
        return self.active[:, 0]


def _equilibration(gram: FloatArray) -> FloatArray:
    """What to multiply (item, k, k) by for a unit diagonal. An empty column stays empty."""
    diagonal = np.einsum("tkk->tk", gram)
    filled = diagonal > 1e-20 * diagonal.max(axis=1, keepdims=True)
    scale = filled / np.sqrt(np.where(filled, diagonal, 1.0))
    return np.asarray(scale[:, :, None] * scale[:, None, :])


def _invert(gram: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The inverses, zero where singular, and the equilibrated eigenvalues."""
    scale = _equilibration(gram)
    scaled = gram * scale
    eigenvalues: FloatArray = np.asarray(np.linalg.eigvalsh(scaled), np.float64)
    regular = eigenvalues[:, 0] > SINGULAR * eigenvalues[:, -1]
    inverse = np.zeros_like(scaled)
    inverse[regular] = np.linalg.inv(scaled[regular]) * scale[regular]
    return inverse, eigenvalues


def _survives_any_omission(
    moments: Moments, gram: FloatArray, inverse: FloatArray, eigenvalues: FloatArray
) -> BoolArray:
    """Whether A − Aᵢ is regular for every subject, at each time."""
    k = gram.shape[1]
    rows, columns, _ = triangle(moments.size)
    inside = columns < k
    trace = np.zeros((len(gram), 1, len(rows)))
    trace[:, 0, inside] = (inverse * (2 - np.eye(k)))[:, rows[inside], columns[inside]]
    # λ(A − Aᵢ) ≥ (1 − tr A⁻¹Aᵢ) λ(A), which clears all but a few cells without eigenvalues.
    regular = inverse[:, 0, 0] > 0
    floor = SINGULAR * eigenvalues[:, -1]
    limit = np.full(len(gram), np.inf)
    limit[regular] = 1 - 10 * floor[regular] / eigenvalues[regular, 0]
    cells = np.flatnonzero(moments.apply(trace)[0] >= np.repeat(limit, np.diff(moments.bounds)))
    time = np.searchsorted(moments.bounds, cells, side="right") - 1
    rest = gram[time] - unpack(moments.packed[:, cells], moments.size)[:, :k, :k]
    smallest = np.linalg.eigvalsh(rest * _equilibration(gram[time]))[:, 0]
    regular[time[smallest <= floor[time]]] = False
    return regular


def solve_pooled(
    pooled: FloatArray, k: int, n_curves: int, moments: Moments | None = None
) -> Solution:
    """Regress the responses on the first `k` terms; where that fails, on `n_curves` fewer.

    With `moments`, a fit also fails if it would be singular without one of its subjects.
    """
    gram = pooled[:, :k, :k]
    inverse, active = np.zeros_like(gram), np.zeros((len(gram), k), bool)
    for size in range(k, 0, -n_curves):
        open_times = ~active[:, 0]
        if not open_times.any():
            break
        part, eigenvalues = np.zeros((len(gram), size, size)), np.zeros((len(gram), size))
        part[open_times], eigenvalues[open_times] = _invert(gram[open_times, :size, :size])
        solved = part[:, 0, 0] > 0
        if moments is not None:
            solved = _survives_any_omission(moments, gram[:, :size, :size], part, eigenvalues)
        inverse[solved, :size, :size] = part[solved]
        active[solved, :size] = True
    return Solution(gram, inverse, inverse @ pooled[:, :k, k:], active)


def solve(moments: Moments, k: int, n_curves: int) -> Solution:
    """`solve_pooled` on the sum of `moments`."""
    return solve_pooled(moments.pooled(), k, n_curves, moments)


def null_direction(gram: FloatArray) -> FloatArray | None:
    """A combination of the columns that is zero in (k, k) `gram`, if there is one."""
    scale = _equilibration(gram[None])[0]
    eigenvalues, vectors = np.linalg.eigh(gram * scale)
    if eigenvalues[0] > SINGULAR * eigenvalues[-1]:
        return None
    return np.asarray(vectors[:, 0] * np.sqrt(np.where(np.diag(scale) > 0, np.diag(scale), 1.0)))


def _bilinear(left: FloatArray, right: FloatArray, size: int) -> FloatArray:
    """The weights on a packed triangle G that give left' G right. Short vectors end in zeros."""
    rows, columns, _ = triangle(size)
    a, b = np.zeros((*left.shape[:-1], size)), np.zeros((*right.shape[:-1], size))
    a[..., : left.shape[-1]], b[..., : right.shape[-1]] = left, right
    weights = a[..., rows] * b[..., columns] + a[..., columns] * b[..., rows]
    return np.asarray(weights * np.where(rows == columns, 0.5, 1.0))


def influence(
    moments: Moments, solution: Solution, readout: FloatArray, mix: FloatArray, *, jackknife: bool
) -> FloatArray:
    """Each cell's influence on `readout` times the first coefficients: (output, cell).

    The response is the combination `mix` of the responses. The influence is
    (A − Aᵢ)⁻¹(bᵢ − Aᵢθ) for the jackknife, which is exactly the change on leaving the subject
    out, and A⁻¹(bᵢ − Aᵢθ) for the sandwich.
    """
    (n_times, k), p = solution.active.shape, len(readout)
    residual = np.hstack([-solution.coefficients @ mix, np.tile(mix, (n_times, 1))])[:, None]
    scored = np.eye(k)[None] if jackknife else readout @ solution.inverse[:, :p]
    score = moments.apply(_bilinear(scored, residual, moments.size))
    return readout @ _leave_one_out(moments, solution, score)[:p] if jackknife else score


def leverage(moments: Moments, solution: Solution, readout: FloatArray) -> FloatArray:
    """Each cell's leverage a'A⁻¹AᵢA⁻¹a, for each row a of `readout`: (output, cell)."""
    outputs = readout @ solution.inverse[:, : len(readout)]
    return moments.apply(_bilinear(outputs, outputs, moments.size))


def _leave_one_out(moments: Moments, solution: Solution, score: FloatArray) -> FloatArray:
    """Solve (A − Aᵢ) x = score in place, for all cells at once: (k, cell).

    The systems are tiny and many, so elimination across cells is several times faster than one
    LAPACK call for each. They are positive definite, and need no pivoting.
    """
    k = len(score)
    place, counts = triangle(moments.size)[2], np.diff(moments.bounds)
    gram = solution.gram.copy()
    # An infinite pivot sets its unknown to zero and leaves the other equations alone.
    np.einsum("tkk->tk", gram)[~solution.active] = np.inf
    upper = []
    for i in range(k):
        row = np.repeat(gram[:, i, i:].T, counts, axis=1)
        row -= moments.packed[place[i, i] : place[i, i] + k - i]
        upper.append(row)
    for j in range(k):
        ratios = upper[j][1:] / upper[j][0]
        for i in range(j + 1, k):
            upper[i] -= ratios[i - j - 1] * upper[j][i - j :]
        score[j + 1 :] -= ratios * score[j]
    for j in reversed(range(k)):
        score[j] -= np.einsum("kc,kc->c", upper[j][1:], score[j + 1 :])
        score[j] /= upper[j][0]
    return score
