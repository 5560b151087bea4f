"""The parameter vector of a spline fit: which column and which function of time each multiplies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vcasync.core.design import Design
from vcasync.estimators.spline.basis import SplineBasis
from vcasync.estimators.spline.terms import SplineTerm
from vcasync.support.arrays import BoolArray, FloatArray, IntArray, ranges


@dataclass(frozen=True)
class Expansion:
    """The basis expansion of a design, which stacks its terms' parameters and penalties.

    Standardized column j is multiplied by the first `sizes[j]` functions of the basis, and each
    product has one parameter. The columns with constant coefficients come first.
    """

    design: Design
    basis: SplineBasis
    terms: tuple[SplineTerm, ...]
    transform: FloatArray  # (column, column), see `standardizing_transform`

    @cached_property
    def sizes(self) -> IntArray:
        """How many parameters each column has: (column,)."""
        sizes = np.zeros(len(self.design.names), np.intp)
        for term in self.terms:
            sizes[term.columns] = term.sizes
        return sizes

    @property
    def n_parameters(self) -> int:
        return len(self.column)

    @cached_property
    def _column_order(self) -> IntArray:
        return np.argsort(self.design.varying, kind="stable")

    @cached_property
    def column(self) -> IntArray:
        """Each parameter's column."""
        return np.repeat(self._column_order, self.sizes[self._column_order])

    @cached_property
    def function(self) -> IntArray:
        """Each parameter's basis function of time."""
        return ranges(np.zeros_like(self.sizes), self.sizes[self._column_order])

    @cached_property
    def penalized(self) -> list[SplineTerm]:
        """The terms that have a smoothing parameter λ."""
        return [term for term in self.terms if term.is_penalized]

    @cached_property
    def penalties(self) -> FloatArray:
        """The diagonal of each of those terms' penalty, at λ = 1: (term, parameter)."""
        penalties = np.zeros((len(self.penalized), self.n_parameters))
        for penalty, term in zip(penalties, self.penalized, strict=True):
            penalty[self.of(term.columns)] = term.roughness
        return penalties

    @property
    def is_penalized(self) -> BoolArray:
        """Which parameters some penalty shrinks."""
        return np.asarray(self.penalties.any(axis=0))

    @cached_property
    def to_design(self) -> FloatArray:
        """The map from these parameters to those of the design's own, unstandardized columns."""
        same_function = self.function[:, None] == self.function
        return np.asarray(self.transform[np.ix_(self.column, self.column)] * same_function)

    def straightened(self) -> "Expansion":
        """The expansion in which every curve is a straight line."""
        return replace(self, terms=tuple(term.straightened() for term in self.terms))

    def of(self, columns: Sequence[int]) -> IntArray:
        """The positions of the parameters of some columns."""
        return np.flatnonzero(np.isin(self.column, columns))

    def table(self, parameters: FloatArray) -> FloatArray:
        """Lay (parameter, ...) out as (column, function, ...), with zeros where there is none."""
        table = np.zeros((len(self.sizes), self.basis.size, *parameters.shape[1:]))
        table[self.column, self.function] = parameters
        return table

    def coefficients(self, parameters: FloatArray, times: FloatArray) -> FloatArray:
        """The coefficients of the design's columns at `times`: (column, time)."""
        return self.basis(times, self.transform @ self.table(parameters))

    def coefficient_jacobian(self, times: FloatArray) -> FloatArray:
        """The derivative of each column's coefficient at `times` in each parameter.

        Returns (column, time, parameter).
        """
        is_own = self.column == np.arange(len(self.sizes))[:, None, None]
        return np.asarray(is_own * self.basis(times)[self.function].T)

    def expand(self, columns: FloatArray, times: FloatArray) -> FloatArray:
        """The regressors, (parameter, row), from the design's (column, row) values at `times`."""
        standardized = self.transform.T @ columns
        functions = self.basis.at_least(self.sizes.max(), times)
        regressors = np.empty((self.n_parameters, len(times)))
        start = 0
        for j in self._column_order:
            size = self.sizes[j]
            np.multiply(functions[:size], standardized[j], out=regressors[start : start + size])
            start += size
        return regressors
