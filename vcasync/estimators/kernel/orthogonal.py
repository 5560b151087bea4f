"""A design with its columns orthogonalized, and the way back to its coefficients.

Columns are made orthonormal only against columns whose mixture leaves the span of the local
regressors unchanged, so the estimator is the same and units and offsets cost no accuracy. The
slope of an asynchronous column is never centred: c(S − t) is not among the regressors.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from vcasync.core.collinearity import (
    GramSchmidt,
    last_clocks,
    orthonormal_columns,
    refuse_collinear,
    simplest_first,
)
from vcasync.core.design import ABSENT, Design
from vcasync.core.timeline import Timeline
from vcasync.support.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class OrthogonalDesign:
    """The varying columns, then the constant ones, then the response, as per-clock factors.

    The design's coefficients, in the order of `names`, are ``transform @ fitted + shift``.
    """

    n_subjects: int
    timelines: tuple[Timeline, ...]
    weights: FloatArray | None
    offset: FloatArray | None
    values: tuple[list[FloatArray], ...]  # (clock, factor, row)
    factors: IntArray  # (clock, column + 1) positions in `values`
    slopes: IntArray  # (clock, varying column) the factors that multiply the lag
    lag_clock: IntArray  # (varying column,)
    names: tuple[str, ...]
    transform: FloatArray  # (column, column), upper triangular
    shift: FloatArray  # (column,)

    @property
    def n_varying(self) -> int:
        return len(self.lag_clock)

    @property
    def n_constant(self) -> int:
        return len(self.names) - self.n_varying

    def local_terms(self, degree: int) -> tuple[IntArray, IntArray]:
        """Factors and powers of the lag, each (clock, term), for a window's regression.

        The terms are the varying columns, their slopes, the constant columns, the response.
        """
        p = self.n_varying
        lagged = (np.arange(len(self.timelines))[:, None] == self.lag_clock).astype(np.intp)
        factors = np.hstack([self.factors[:, :p], *[self.slopes] * degree, self.factors[:, p:]])
        powers = [lagged * power for power in range(degree + 1)]
        return factors, np.hstack([*powers, np.zeros_like(self.factors[:, p:])])

    def product(self, factors: IntArray, rows: list[IntArray]) -> FloatArray:
        """The terms with these (clock, term) factors, on tuples of rows: (term, tuple)."""
        columns = np.ones((factors.shape[1], len(rows[0])))
        for clock, term in np.argwhere(factors != ABSENT):
            columns[term] *= self.values[clock][factors[clock, term]][rows[clock]]
        return columns

    def refuse_collinear(self, fitted: FloatArray, where: str) -> NoReturn:
        """Name the design's columns in a combination of fitted columns that is zero."""
        share = np.abs(self.transform @ fitted) / np.abs(np.diag(self.transform))
        refuse_collinear(self.names, share, where)


def orthogonalize(design: Design, *, linear: bool) -> OrthogonalDesign:
    """The same regression on columns made orthonormal by Gram–Schmidt, within each clock.

    For a `linear` model, the offset and the mean are also subtracted from the response.
    """
    design = simplest_first(design)
    n_clocks, n_columns = design.factors.shape
    values = tuple(list(clock.values) for clock in design.clocks)
    fitted = design.factors.copy()
    slopes = design.factors.copy()
    transform = np.eye(n_columns)
    unit = np.eye(n_columns)
    slope_spans: dict[tuple[object, ...], GramSchmidt] = defaultdict(GramSchmidt)

    def store(clock: int, vector: FloatArray) -> int:
        values[clock].append(vector)
        return len(values[clock]) - 1

    for column in orthonormal_columns(design):
        j = column.position
        clock = column.clock
        transform[:, j] = column.mixture
        fitted[clock, j] = slopes[clock, j] = store(clock, column.vector)
        if clock > 0 and design.varying[j]:
            uncentred, _ = slope_spans[clock, column.partners].add(column.raw, unit[j])
            if uncentred is None:
                uncentred = column.raw / column.size
            slopes[clock, j] = store(clock, uncentred)

    response = design.response
    offset = design.offset
    shift = np.zeros(n_columns)
    if linear:
        if offset is not None:
            response = response - offset
            offset = None
        shift[design.is_intercept] = response.mean()
        response = response - shift.sum()
    response_factors = np.full((n_clocks, 1), ABSENT)
    response_factors[0] = store(0, response)
    p = int(design.varying.sum())
    return OrthogonalDesign(
        n_subjects=design.n_subjects,
        timelines=tuple(clock.timeline for clock in design.clocks),
        weights=design.weights,
        offset=offset,
        values=values,
        factors=np.hstack([fitted, response_factors]),
        slopes=slopes[:, :p],
        lag_clock=last_clocks(design)[:p],
        names=design.names,
        transform=transform,
        shift=shift,
    )
