"""The regression that gives the constants, on pairs of visits weighted by K((T − S) / h).

T is the time of a response, and S that of one of the same subject's measurements on another
clock. This is the kernel-weighted estimating equation of Cao, Zeng and Fine (2015). If the model
has curves too, their local fit is first taken out of the response and the constant columns.
"""

from dataclasses import dataclass

import numpy as np

from vcasync.core.design import ABSENT
from vcasync.core.timeline import Timeline
from vcasync.estimators.kernel.kernels import Kernel, Smoother
from vcasync.estimators.kernel.neighbours import Span, window_sums, within
from vcasync.estimators.kernel.nodes import Interpolation
from vcasync.estimators.kernel.orthogonal import OrthogonalDesign
from vcasync.estimators.kernel.reweighting import Tuples
from vcasync.inference.moments import Moments, triangle
from vcasync.inference.units import Units
from vcasync.support.arrays import BoolArray, FloatArray, IntArray, batches, ranges, sum_runs
from vcasync.support.limits import require_memory
from vcasync.support.progress import track

_BATCH = 2**20


@dataclass(frozen=True)
class Profile:
    """The local fit at each of `rows`, which is taken out of the constants and the response."""

    rows: IntArray  # response rows
    nodes: FloatArray  # (node,)
    curves: FloatArray  # (varying column, constant column + 1, node)
    at_rows: Interpolation
    entered: tuple[BoolArray, ...]  # (clock,) of (row,): in the window of a node


def neighbours(timelines: tuple[Timeline, ...], smoother: Smoother) -> list[Span]:
    """For each other clock, the rows within the window of each response row."""
    query, *sources = timelines
    radii = smoother.kernel.radius * smoother.widths_at(query.time)[1:]
    return [within(source, query, r) for source, r in zip(sources, radii, strict=True)]


def paired_rows(n_rows: int, spans: list[Span]) -> IntArray:
    """The response rows that have `neighbours` on every other clock."""
    paired = np.ones(n_rows, bool)
    for start, stop in spans:
        paired &= stop > start
    return np.flatnonzero(paired)


def list_pairs(
    query: Timeline,
    sources: tuple[Timeline, ...],
    spans: list[Span],
    kernel: Kernel | None,
    widths: FloatArray,
    n_columns: int,
) -> tuple[list[IntArray], FloatArray]:
    """Every tuple of a query row and one row of each source's span, with its kernel weight.

    Parameters
    ----------
    query, sources : Timeline, tuple of Timeline
        The response's visits, and those on each other clock.
    spans : list of Span
        For each source, the rows that each query row is paired with.
    kernel : Kernel or None
        Without one, every weight is 1.
    widths : (source, query row) array
        The bandwidths.
    n_columns : int
        How many columns the caller will build on the tuples, for the check of memory.

    Returns
    -------
    rows : list of (tuple,) arrays
        Each tuple's row in the query, and then in each source.
    weight : (tuple,) array
    """
    total = np.prod([stop - start for start, stop in spans], axis=0, dtype=float).sum()
    require_memory(
        32 * (n_columns + 4) * total,
        "Listing the pairs of visits",
        "Use a smaller bandwidth, or thin out the subjects with very many visits.",
    )
    rows = [np.arange(len(query.time))]
    for start, stop in spans:
        count = (stop - start)[rows[0]]
        rows = [*(np.repeat(index, count) for index in rows), ranges(start[rows[0]], count)]
    weight = np.ones(len(rows[0]))
    if kernel is not None:
        for source, index, width in zip(sources, rows[1:], widths, strict=True):
            weight *= kernel((source.time[index] - query.time[rows[0]]) / width[rows[0]])
    return rows, weight


def _subject_runs(subject: IntArray) -> IntArray:
    """The bounds of each run of one subject: (run + 1,)."""
    return np.append(np.flatnonzero(np.diff(subject, prepend=-1)), len(subject))


@dataclass(frozen=True)
class PairProblem:
    """The response and the constant columns on the pairs of `rows`, each less its local fit."""

    orthogonal: OrthogonalDesign
    smoother: Smoother
    spans: list[Span]  # the `neighbours` of every response row
    rows: IntArray
    profile: Profile | None
    units: Units

    def entered(self) -> list[BoolArray]:
        """By clock, the rows that are in a pair, or in the local fit at one."""
        sizes = [len(timeline.time) for timeline in self.orthogonal.timelines]
        found = [np.bincount(self.rows, minlength=sizes[0]) > 0]
        for span, size in zip(self.spans, sizes[1:], strict=True):
            n_starting, n_ending = (np.bincount(end[self.rows], minlength=size + 1) for end in span)
            n_open_spans = np.cumsum(n_starting - n_ending)[:-1]
            found.append(n_open_spans > 0)
        if self.profile is None:
            return found
        return [a | b for a, b in zip(found, self.profile.entered, strict=True)]

    def _query(self, part: slice = slice(None)) -> Timeline:
        """The visits of some of the paired response rows."""
        timeline = self.orthogonal.timelines[0]
        rows = self.rows[part]
        return Timeline(timeline.subject[rows], timeline.time[rows])

    def _row_moments(self, part: slice, factors: IntArray) -> FloatArray:
        """Σ w D D′ over the pairs of each response row in `part`: (term, term, row).

        D has the terms with these (clock, term) `factors`. The sum is a product of one kernel sum
        for each clock, so no pair is listed.
        """
        orthogonal = self.orthogonal
        query = self._query(part)
        own = orthogonal.product(factors[:1], [self.rows[part]])
        weighted = own if orthogonal.weights is None else own * orthogonal.weights[self.rows[part]]
        moments = weighted[:, None] * own
        widths = self.smoother.widths_at(query.time)
        for clock, timeline in enumerate(orthogonal.timelines[1:], start=1):
            near = slice(*np.searchsorted(timeline.subject, query.subject[[0, -1]] + [0, 1]))
            source = Timeline(timeline.subject[near], timeline.time[near])
            distinct, index = np.unique(factors[clock], return_inverse=True)
            ones = np.ones(len(source.time))
            values = np.array(
                [ones if f == ABSENT else orthogonal.values[clock][f][near] for f in distinct]
            )
            first, second, place = triangle(len(distinct))
            start, stop = (end[self.rows[part]] - near.start for end in self.spans[clock - 1])
            products = values[first] * values[second]
            kernel = self.smoother.kernel
            sums = window_sums(source, products, query, widths[clock], kernel, (start, stop))
            moments *= sums[place[np.ix_(index, index)]]
        return moments

    def _residual_cross(self, part: slice, moments: FloatArray) -> FloatArray:
        """Row moments with the local fit taken out on the left: (constant + 1, term, row)."""
        p = self.orthogonal.n_varying
        q = self.orthogonal.n_constant
        cross = moments[p : p + q + 1]
        if self.profile is None:
            return cross
        curves = self.profile.at_rows(self.profile.curves, part)
        return np.asarray(cross - np.einsum("vrn,vmn->rmn", curves, moments[:p]))

    def _parts(self) -> list[slice]:
        """The paired rows, in batches whose moments take little memory."""
        size = self.orthogonal.factors.shape[1] + 1
        return batches(np.full(len(self.rows), size * size), _BATCH)

    def moments(self, with_varying: FloatArray | None = None) -> Moments:
        """The moments by subject, in time linear in the rows.

        To `with_varying`, which is (varying + constant + 1, varying, unit), are added each unit's
        cross-products of the varying columns with themselves and with the terms of the moments.
        """
        p = self.orthogonal.n_varying
        size = self.orthogonal.n_constant + 1
        first, second, _ = triangle(size)
        subject, cell = np.unique(self._query().subject, return_inverse=True)
        require_memory(
            32.0 * len(first) * len(subject), "Every subject's moments", "Use fewer terms."
        )
        packed = np.zeros((len(first), len(subject)))
        for part in track(self._parts(), "Pairing"):
            by_row = self._row_moments(part, self.orthogonal.factors)
            cross = self._residual_cross(part, by_row)
            if with_varying is not None:
                unit = self.units.of(subject[cell[part]])
                for i, products in enumerate([*by_row[:p, :p], *cross[:, :p]]):
                    with_varying[i] += [
                        np.bincount(unit, v, with_varying.shape[2]) for v in products
                    ]
            del by_row
            both = cross[:, p:]
            if self.profile is not None:
                curves = self.profile.at_rows(self.profile.curves, part)
                both = both - np.einsum("rvn,vsn->rsn", cross[:, :p], curves)
            runs = _subject_runs(cell[part])
            packed[:, cell[part][runs[:-1]]] += sum_runs(both[first, second], runs)
        return Moments(packed, size, np.array([0, len(subject)]), subject, self.units)

    def loadings(self) -> FloatArray:
        """Σ w Ũ V′ and, last, Σ w Ũ over each row's pairs: (constant, varying + 1, row).

        Ũ is the constant columns less their local fit, and V is the varying columns. These are the
        derivatives of the constants' score in minus the response's local fit, and in the response.
        """
        p = self.orthogonal.n_varying
        factors = np.pad(self.orthogonal.factors, ((0, 0), (0, 1)), constant_values=ABSENT)
        pieces = [
            self._residual_cross(part, self._row_moments(part, factors))[:-1, [*range(p), -1]]
            for part in self._parts()
        ]
        return np.concatenate(pieces, axis=2)

    def tuples(self) -> Tuples:
        """The pairs listed, for a family with a link. The response's local fit is an offset."""
        orthogonal = self.orthogonal
        p = orthogonal.n_varying
        query = self._query()
        sources = orthogonal.timelines[1:]
        kernel = self.smoother.kernel
        widths = self.smoother.widths_at(query.time)[1:]
        spans = [(start[self.rows], stop[self.rows]) for start, stop in self.spans]
        rows, weight = list_pairs(query, sources, spans, kernel, widths, len(orthogonal.names))
        owner = rows[0]  # each pair's position among the paired rows
        rows[0] = self.rows[owner]
        columns = orthogonal.product(orthogonal.factors, rows)
        terms = columns[p:-1]
        offset = np.zeros(len(owner)) if orthogonal.offset is None else orthogonal.offset[rows[0]]
        if self.profile is not None:
            curves = self.profile.at_rows(self.profile.curves)[..., owner]
            fitted = np.einsum("vn,vrn->rn", columns[:p], curves)
            terms = terms - fitted[:-1]
            offset = offset + fitted[-1]
        if orthogonal.weights is not None:
            weight *= orthogonal.weights[rows[0]]
        runs = _subject_runs(query.subject[owner])
        subject = query.subject[owner][runs[:-1]]
        cells = np.array([0, len(subject)])
        return Tuples(
            terms, np.zeros(0), columns[-1], weight, offset, runs, cells, subject, self.units
        )
