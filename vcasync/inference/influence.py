"""How each subject moves every estimate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vcasync.support.arrays import FloatArray, IntArray

FEW_DEGREES_OF_FREEDOM = 4  # under this, a few subjects decide an estimate


class Products(NamedTuple):
    """Sums over subjects of products of two coefficients' numbers: the curves, then constants."""

    by_time: FloatArray  # (time, coefficient, coefficient)
    constants: FloatArray  # (constant, constant)


@dataclass(frozen=True)
class Influence:
    """One number for each subject and estimate, without holding a dense array of them.

    The influence on curve j is ``loading[j] @ parameters + local[j]``. The parameters are the
    constants, and then the `n_basis` coefficients of any basis that the curves are written in.
    `local`, if there is any, is what a subject moves only at the times where they have data.
    """

    parameters: FloatArray  # (parameter, subject)
    loading: FloatArray  # (curve, time, parameter)
    local: tuple[sparse.csr_array, ...] = ()  # (curve,) of (time, subject)
    n_basis: int = 0
    bias: FloatArray | None = None  # (parameter, ...) a root of the covariance of smoothing bias

    @property
    def n_constants(self) -> int:
        return len(self.parameters) - self.n_basis

    @cached_property
    def covariance(self) -> FloatArray:
        """Of the parameters."""
        among = self.parameters @ self.parameters.T
        return among if self.bias is None else among + self.bias @ self.bias.T

    def products(self) -> Products:
        """Σᵢ IFᵢ IFᵢ', with any allowance for bias."""
        (_, n_times, size), q = self.loading.shape, self.n_constants
        among = self.covariance
        constants = np.broadcast_to(np.eye(q, size), (n_times, q, size))
        loading = np.concatenate([self.loading.transpose(1, 0, 2), constants], axis=1)
        by_time = loading @ among @ loading.transpose(0, 2, 1)
        for j, local in enumerate(self.local):
            cross = np.einsum("tm,tcm->tc", local @ self.parameters.T, loading)
            by_time[:, j] += cross
            by_time[:, :, j] += cross
            for k, other in enumerate(self.local[: j + 1]):
                direct = _row_sums(local.multiply(other))
                by_time[:, j, k] += direct
                by_time[:, k, j] += direct * (k < j)
        return Products(by_time, among[:q, :q])

    def shares(self) -> Products:
        """`products`, with each estimate's numbers scaled to sum to one.

        If the numbers are leverages, the diagonal is one over the degrees of freedom.
        """
        (by_time, constants), sums = self.products(), self.parameters.sum(axis=1)
        curves, sums = self.loading @ sums, sums[: self.n_constants]
        for total, local in zip(curves, self.local, strict=False):
            total += _row_sums(local)
        totals = np.hstack([curves.T, np.tile(sums, (len(by_time), 1))])
        totals[totals <= 0] = np.nan
        by_time = by_time / totals[:, :, None] / totals[:, None, :]
        return Products(by_time, constants / np.outer(sums, sums))

    def select(self, curves: list[int], parameters: list[int]) -> "Influence":
        """Some curves, and every parameter in a new order."""
        local = tuple(self.local[j] for j in curves)
        return Influence(self.parameters[parameters], self.loading[curves][:, :, parameters], local)

    def at(self, times: IntArray) -> "Influence":
        """The curves at only some of their times."""
        local = tuple(matrix[times] for matrix in self.local)
        return replace(self, loading=self.loading[:, times], local=local)

    def beside(self, other: "Influence") -> "Influence":
        """Both sets of estimates, neither passing through the other's constants."""
        own, others = len(self.parameters), len(other.parameters)
        loading = [
            np.pad(self.loading, ((0, 0), (0, 0), (0, others))),
            np.pad(other.loading, ((0, 0), (0, 0), (own, 0))),
        ]
        parameters = np.vstack([self.parameters, other.parameters])
        return Influence(parameters, np.concatenate(loading), self.local + other.local)


def _row_sums(matrix: sparse.csr_array) -> FloatArray:
    return np.asarray(matrix @ np.ones(matrix.shape[1]))
