"""The kernel-weighted moments of each subject in each window, without listing their pairs."""

import numpy as np

from vcasync.core.design import ABSENT
from vcasync.estimators.kernel.orthogonal import OrthogonalDesign
from vcasync.estimators.kernel.windows import Windows
from vcasync.inference.moments import Moments, triangle
from vcasync.inference.units import Units
from vcasync.support.arrays import FloatArray


class CellSums:
    """Sums over each cell's tuples of rows, one row from every clock, without listing them.

    The weight of a tuple is a product over clocks, and so is every term, so a sum over tuples
    is a product of sums over one clock each.
    """

    def __init__(self, orthogonal: OrthogonalDesign, degree: int, batch: Windows) -> None:
        factors, powers = orthogonal.local_terms(degree)
        self._orthogonal = orthogonal
        self._batch = batch
        self._factors = factors.T.tolist()  # (term, clock)
        self._powers = powers.T.tolist()  # (term, clock), of the lag
        # Many moments share a factor or a sum, so each is computed once.
        self._values: dict[tuple[int, int], FloatArray] = {}
        self._weighted: dict[tuple[int, int, int], FloatArray] = {}
        self._sums: dict[tuple[int, int, int, int], FloatArray] = {}

    def _value(self, clock: int, factor: int) -> FloatArray:
        """A factor's value at each of the clock's entries."""
        if (clock, factor) not in self._values:
            rows = self._batch.entries[clock].row
            self._values[clock, factor] = self._orthogonal.values[clock][factor][rows]
        return self._values[clock, factor]

    def _weight(self, clock: int, factor: int, power: int) -> FloatArray:
        """w · factor · lag^power at each entry."""
        key = (clock, factor, power)
        entries = self._batch.entries[clock]
        if key not in self._weighted:
            if power:
                self._weighted[key] = self._weight(clock, factor, power - 1) * entries.lag
            elif factor != ABSENT:
                self._weighted[key] = entries.weight * self._value(clock, factor)
            else:
                return entries.weight
        return self._weighted[key]

    def _sum(self, clock: int, first: int, second: int, power: int) -> FloatArray:
        """Σ w · first factor · second factor · lag^power over one clock's entries: (cell,)."""
        low, high = sorted((first, second))
        key = (clock, low, high, power)
        if key not in self._sums:
            terms = self._weight(clock, low, power)
            if high != ABSENT:
                terms = terms * self._value(clock, high)
            self._sums[key] = self._batch.total(clock, terms)
        return self._sums[key]

    def weight(self) -> FloatArray:
        """Σ w: (cell,)."""
        clocks = range(len(self._batch.entries))
        return np.asarray(np.prod([self._sum(c, ABSENT, ABSENT, 0) for c in clocks], axis=0))

    def moments(self, units: Units) -> Moments:
        """Each cell's weighted cross-products of the regressors and the responses."""
        size = len(self._factors)
        rows, columns, _ = triangle(size)
        packed = np.empty((len(rows), len(self._batch.subject)))
        for entry, a, b in zip(packed, rows.tolist(), columns.tolist(), strict=True):
            for c in range(len(self._batch.entries)):
                power = self._powers[a][c] + self._powers[b][c]
                total = self._sum(c, self._factors[a][c], self._factors[b][c], power)
                if c:
                    entry *= total
                else:
                    entry[:] = total
        return Moments(packed, size, self._batch.bounds, self._batch.subject, units)

    def by_response_row(self, term: int) -> FloatArray:
        """Σ w · term over the other clocks' rows, for each entry of the response's clock."""
        factors = self._factors[term]
        powers = self._powers[term]
        result = self._weight(0, factors[0], powers[0])
        for c in range(1, len(factors)):
            other = self._sum(c, ABSENT, factors[c], powers[c])
            result = result * other[self._batch.entries[0].cell]
        return result
