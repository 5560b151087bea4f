"""The influence of each subject on every estimate, held compactly, and its cross-products."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vcasync.inference.units import Units
from vcasync.support.arrays import FloatArray, IntArray

FEW_DEGREES_OF_FREEDOM = 4  # under this, a few subjects decide an estimate


class Products(NamedTuple):
    """Cross-products over units: of influence, which are covariances, or of leverage.

    The coefficients are the curves, and then the constants.
    """

    by_time: FloatArray  # (time, coefficient, coefficient)
    constants: FloatArray  # (constant, constant)


@dataclass(frozen=True)
class Influence:
    """The empirical influence function of every estimate, without a dense array of it.

    The influence on curve j is ``loading[j] @ parameters + local[j]``. Leverages are held in the
    same form. A solver gives a column for each subject. The columns are independent, as
    `covariance`, `products` and `shares` take them to be, once they are summed `by_unit`.

    Attributes
    ----------
    parameters : (parameter, subject) array
        The influence on the constants, and then on the coefficients of any basis of the curves.
    loading : (curve, time, parameter) array
        The Jacobian of the curves with respect to the parameters.
    local : tuple of sparse (time, subject) arrays
        For each curve of a kernel fit, the influence that a subject has only near their visits.
    n_basis : int
        How many of the parameters are coefficients of a basis.
    bias : (parameter, any) array, optional
        A square root of the covariance that allows for smoothing bias.
    """

    parameters: FloatArray
    loading: FloatArray
    local: tuple[sparse.csr_array, ...] = ()
    n_basis: int = 0
    bias: FloatArray | None = None

    @property
    def n_constants(self) -> int:
        return len(self.parameters) - self.n_basis

    def by_unit(self, units: Units) -> "Influence":
        """The same numbers, with the subjects' columns summed into one for each unit."""
        if units.are_subjects:
            return self
        local = tuple(units.total(matrix) for matrix in self.local)
        return replace(self, parameters=units.total(self.parameters), local=local)

    @cached_property
    def covariance(self) -> FloatArray:
        """The covariance of the parameters, with any allowance for smoothing bias."""
        sampling = self.parameters @ self.parameters.T
        if self.bias is None:
            return sampling
        return sampling + self.bias @ self.bias.T

    def products(self) -> Products:
        """The covariance Σᵢ IFᵢ IFᵢ′ of the coefficients at each time, and of the constants."""
        _, n_times, n_parameters = self.loading.shape
        q = self.n_constants
        constants = np.broadcast_to(np.eye(q, n_parameters), (n_times, q, n_parameters))
        loading = np.concatenate([self.loading.transpose(1, 0, 2), constants], axis=1)
        by_time = loading @ self.covariance @ loading.transpose(0, 2, 1)
        for j, local in enumerate(self.local):
            with_parameters = np.einsum("tm,tcm->tc", local @ self.parameters.T, loading)
            by_time[:, j] += with_parameters
            by_time[:, :, j] += with_parameters
            for k, other in enumerate(self.local[: j + 1]):
                with_other = _row_sums(local.multiply(other))
                by_time[:, j, k] += with_other
                if k < j:
                    by_time[:, k, j] += with_other
        return Products(by_time, self.covariance[:q, :q])

    def shares(self) -> Products:
        """`products`, with each estimate's numbers scaled to sum to one.

        If the numbers are leverages, the diagonal is Σ ℓ² / (Σ ℓ)², which is one over
        Satterthwaite's degrees of freedom.
        """
        products = self.products()
        parameter_sums = self.parameters.sum(axis=1)
        constant_sums = parameter_sums[: self.n_constants]
        curve_sums = self.loading @ parameter_sums
        for j, local in enumerate(self.local):
            curve_sums[j] += _row_sums(local)
        sums = np.hstack([curve_sums.T, np.tile(constant_sums, (len(products.by_time), 1))])
        sums[sums <= 0] = np.nan
        return Products(
            products.by_time / sums[:, :, None] / sums[:, None, :],
            products.constants / np.outer(constant_sums, constant_sums),
        )

    def select(self, curves: list[int], parameters: list[int]) -> "Influence":
        """Only these curves, with every parameter in a new order."""
        local = tuple(self.local[j] for j in curves)
        return Influence(self.parameters[parameters], self.loading[curves][:, :, parameters], local)

    def at(self, times: IntArray) -> "Influence":
        """The curves at only some of their times."""
        local = tuple(matrix[times] for matrix in self.local)
        return replace(self, loading=self.loading[:, times], local=local)

    def beside(self, other: "Influence") -> "Influence":
        """Both sets of estimates. The curves of each load only on its own parameters."""
        loading = [
            np.pad(self.loading, ((0, 0), (0, 0), (0, len(other.parameters)))),
            np.pad(other.loading, ((0, 0), (0, 0), (len(self.parameters), 0))),
        ]
        parameters = np.vstack([self.parameters, other.parameters])
        return Influence(parameters, np.concatenate(loading), self.local + other.local)


def _row_sums(matrix: sparse.csr_array) -> FloatArray:
    return np.asarray(matrix @ np.ones(matrix.shape[1]))
