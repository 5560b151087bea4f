"""The parameters of a spline fit: standardized columns, each times some basis functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vcasync.core.collinearity import COLLINEAR, IN_ALL_ROWS, refuse_collinear
from vcasync.core.design import Design, Term
from vcasync.estimators.spline.basis import LINE, SplineBasis
from vcasync.support.arrays import FloatArray, IntArray, ranges


def standardizing(
    design: Design, columns: FloatArray, weights: FloatArray, sizes: IntArray
) -> FloatArray:
    """The matrix T for which T' `columns` are standardized, so that coefficients are T β.

    A term's columns lose what the intercept and the terms inside it explain, and are then made
    orthonormal. One penalty on the term is then the same whatever the units, the origin or the
    reference level. Only columns with as large a basis can stand in for a part of them.
    """
    weights = weights / weights.sum()
    transform, standard = np.zeros((len(columns),) * 2), np.empty_like(columns)
    response = design.response - weights @ design.response
    done: list[Term] = []
    ones, ones_size = np.zeros(len(columns)), 0  # the constant as a mixture of columns, if it is

    for term in sorted(design.terms, key=lambda term: (len(term.factors), -len(term.columns))):
        own, size = list(term.columns), sizes[term.columns[0]]
        left, mixture = columns[own], np.eye(len(columns))[:, own]
        means = left @ weights
        spread = np.sqrt((left - means[:, None]) ** 2 @ weights) + 1e-6 * np.abs(means) + 1e-300
        if size <= ones_size:
            left, mixture = left - means[:, None], mixture - np.outer(ones, means)
        parents = [
            j
            for other in done
            if other.factors < term.factors
            for j in other.columns
            if size <= sizes[j]
        ]
        if parents:
            weighted = standard[parents] * weights
            overlap = np.linalg.lstsq(
                weighted @ standard[parents].T, weighted @ left.T, rcond=None
            )[0]
            left, mixture = (
                left - overlap.T @ standard[parents],
                mixture - transform[:, parents] @ overlap,
            )
        squares, vectors = np.linalg.eigh((left * weights) @ left.T / np.outer(spread, spread))
        vectors /= spread[:, None]
        if squares[0] < COLLINEAR**2:
            share = np.abs(mixture @ vectors[:, 0]) * np.sqrt(columns**2 @ weights)
            share[own] += 1e-100
            refuse_collinear(design.names, share, IN_ALL_ROWS)
        rotation = vectors / np.sqrt(squares)
        # Any rotation would do, but one that the data decide gives the same draws for every coding.
        whitened = rotation.T @ left
        axes = np.linalg.eigh((whitened * (weights * response)) @ whitened.T)[1]
        if term.factors:
            axes *= np.where(axes.T @ whitened @ (weights * response) < 0, -1, 1)
        standard[own], transform[:, own] = axes.T @ whitened, mixture @ rotation @ axes
        if np.sum((means := standard[own] @ weights) ** 2) > 1 - 1e-12:
            ones, ones_size = transform[:, own] @ means, size
        done.append(term)
    return transform


@dataclass(frozen=True)
class Expansion:
    """Column j takes the first `sizes[j]` functions of the basis. The constants come first."""

    design: Design
    basis: SplineBasis
    sizes: IntArray  # (column,)
    transform: FloatArray  # (column, column), see `standardizing`

    @cached_property
    def _order(self) -> IntArray:
        return np.argsort(self.design.varying, kind="stable")

    @cached_property
    def column(self) -> IntArray:
        """Each parameter's column."""
        return np.repeat(self._order, self.sizes[self._order])

    @cached_property
    def function(self) -> IntArray:
        """Each parameter's basis function."""
        return ranges(np.zeros_like(self.sizes), self.sizes[self._order])

    @cached_property
    def penalized(self) -> list[Term]:
        """The terms that have a smoothing parameter."""
        return [term for term in self.design.terms if self.sizes[term.columns[0]] > LINE]

    @cached_property
    def penalties(self) -> FloatArray:
        """The diagonal of each of those terms' penalty: (term, parameter)."""
        masks = [np.isin(self.column, term.columns) for term in self.penalized]
        return np.reshape(masks, (-1, len(self.column))) * self.basis.roughness[self.function]

    @cached_property
    def to_design(self) -> FloatArray:
        """From these parameters to those of the design's own columns: (parameter, parameter)."""
        same = self.function[:, None] == self.function
        return np.asarray(self.transform[np.ix_(self.column, self.column)] * same)

    def of(self, columns: Sequence[int]) -> IntArray:
        """The parameters of some columns."""
        return np.flatnonzero(np.isin(self.column, columns))

    def table(self, parameters: FloatArray) -> FloatArray:
        """From (parameter, ...) to (column, function, ...), with zeros where there is none."""
        table = np.zeros((len(self.sizes), self.basis.size, *parameters.shape[1:]))
        table[self.column, self.function] = parameters
        return table

    def coefficients(self, parameters: FloatArray, times: FloatArray) -> FloatArray:
        """The design's coefficients at `times`: (column, time)."""
        return self.basis(times, self.transform @ self.table(parameters))

    def loading(self, times: FloatArray) -> FloatArray:
        """How each column's coefficient follows its parameters: (column, time, parameter)."""
        is_own = self.column == np.arange(len(self.sizes))[:, None, None]
        return np.asarray(is_own * self.basis(times)[self.function].T)

    def expand(self, columns: FloatArray, times: FloatArray) -> FloatArray:
        """The regressors, from the design's columns on some rows: (parameter, row)."""
        standard, functions = self.transform.T @ columns, self.basis.first(self.sizes.max(), times)
        expanded, start = np.empty((len(self.column), len(times))), 0
        for j in self._order:
            size = self.sizes[j]
            np.multiply(functions[:size], standard[j], out=expanded[start : start + size])
            start += size
        return expanded
