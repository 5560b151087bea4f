"""A design with its columns orthogonalized, and the way back to its coefficients.

Columns are made orthonormal only against columns whose mixture leaves the span of the local
regressors unchanged, so the estimator is the same and units and offsets cost no accuracy. The
slope of an asynchronous column is never centred: c(S − t) is not among the regressors.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from vcasync.core.design import ABSENT, Design
from vcasync.core.timeline import Timeline
from vcasync.errors import EstimationError
from vcasync.support.arrays import FloatArray, IntArray

_COLLINEAR = 1e-7  # what is left of a column, as a share of its spread
_ROUNDING = 1e-13  # the same, as a share of its size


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
        _refuse(self.names, share, where)


def _refuse(names: tuple[str, ...], share: FloatArray, where: str) -> NoReturn:
    involved = [repr(names[j]) for j in np.flatnonzero(share >= 1e-4 * share.max())]
    if len(involved) == 1:
        raise EstimationError(
            f"The column {involved[0]} carries no information {where}. Remove it from the formula."
        )
    raise EstimationError(
        f"The columns {', '.join(involved)} are collinear {where}: one is a combination of the "
        "others, so their coefficients cannot be told apart. Remove one from the formula."
    )


@dataclass
class _Span:
    """Orthonormal factors on one clock, each with the mixture of columns that it stands for."""

    vectors: list[FloatArray] = field(default_factory=list)
    mixtures: list[FloatArray] = field(default_factory=list)
    has_ones: bool = False

    def add(self, vector: FloatArray, mixture: FloatArray) -> tuple[FloatArray | None, FloatArray]:
        """Extend the span. The vector returned is None if it was there already."""
        n = len(vector)
        size = spread = np.sqrt(vector @ vector / n)
        left = size
        for sweep in range(2):
            before = left
            for i, (other, other_mixture) in enumerate(
                zip(self.vectors, self.mixtures, strict=True)
            ):
                overlap = vector @ other / n
                vector, mixture = vector - overlap * other, mixture - overlap * other_mixture
                if sweep == i == 0 and self.has_ones:
                    spread = np.sqrt(vector @ vector / n)
            left = np.sqrt(vector @ vector / n)
            if left > 1e-3 * before:  # a second sweep is for heavy cancellation only
                break
        if left <= max(_COLLINEAR * spread, _ROUNDING * size):
            return None, mixture
        self.vectors.append(vector / left)
        self.mixtures.append(mixture / left)
        return self.vectors[-1], self.mixtures[-1]


def orthogonalize(design: Design, *, linear: bool) -> OrthogonalDesign:
    """`design`, well conditioned. With `linear`, the offset and the mean leave the response."""
    n_factors = (design.factors != ABSENT).sum(axis=0)
    design = design.select(np.lexsort((n_factors, ~design.varying)))
    n_clocks, n_columns = design.factors.shape
    values = tuple(list(clock.values) for clock in design.clocks)
    fitted, slopes = design.factors.copy(), design.factors.copy()
    # A column's slope uses the lag on the last clock where it has a factor.
    home = ((design.factors != ABSENT) * np.arange(n_clocks)[:, None]).max(axis=0)
    transform, size = np.eye(n_columns), np.ones(n_columns)
    unit = np.eye(n_columns)
    earlier: dict[tuple[int, ...], int] = {}
    spans: dict[tuple[object, ...], _Span] = defaultdict(_Span)

    def store(clock: int, vector: FloatArray) -> int:
        values[clock].append(vector)
        return len(values[clock]) - 1

    for j, clock in enumerate(home.tolist()):
        factors = design.factors[:, j].tolist()
        parent = tuple(ABSENT if c == clock else f for c, f in enumerate(factors))
        span = spans[clock, parent]
        ones = np.broadcast_to(1.0, design.clocks[clock].time.shape)
        if factors[clock] == ABSENT and not span.vectors:  # the intercept, needing no work
            earlier[parent] = j
            continue
        if parent in earlier and not span.has_ones:
            span.add(ones.copy(), unit[earlier[parent]])
            span.has_ones = True
        raw = ones.copy() if factors[clock] == ABSENT else values[clock][factors[clock]]
        size[j] = np.sqrt(raw @ raw / len(raw)) or 1.0
        vector, transform[:, j] = span.add(raw, unit[j])
        if vector is None:
            _refuse(design.names, np.abs(transform[:, j]) * size, "in the rows that the fit uses")
        span.has_ones |= factors[clock] == ABSENT
        earlier[tuple(factors)] = j
        fitted[clock, j] = slopes[clock, j] = store(clock, vector)
        if clock > 0 and design.varying[j]:
            uncentred, _ = spans[clock, parent, "slope"].add(raw, unit[j])
            slopes[clock, j] = store(clock, raw / size[j] if uncentred is None else uncentred)

    response, offset, shift = design.response, design.offset, np.zeros(n_columns)
    if linear:
        if offset is not None:
            response, offset = response - offset, None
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
        lag_clock=home[:p],
        names=design.names,
        transform=transform,
        shift=shift,
    )
