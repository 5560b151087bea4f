"""The design: the arrays that every estimator starts from.

An ordinary design matrix has one row for each response. Here some covariates are measured at other
times, so the design keeps each table's values on that table's own visits, which we call its clock.
An estimator decides how to bring them together: by pairing nearby visits, or by predicting the
covariates at the response's times.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from vcasync.core.lag import NO_LAG, Lag
from vcasync.core.pieces import Pieces
from vcasync.core.timeline import Timeline, position
from vcasync.support.arrays import BoolArray, FloatArray, IntArray

ABSENT = -1  # in `Design.factors`: the column has no factor on this clock
_ROUNDING = 1e-14  # of a time plus a lag, as a share of their size


@dataclass(frozen=True)
class Argument:
    """An expression that a factor is a function of, as z is for the columns of ``bs(z)``."""

    label: str
    values: FloatArray  # (row,)
    is_number: bool = True  # False if the values are only the codes of categories


@dataclass(frozen=True)
class Clock:
    """One table's visits, and the distinct factors that the design takes from it at one lag.

    A table that is read at several lags has a clock for each, under the same name.
    """

    name: str
    timeline: Timeline
    values: FloatArray  # (factor, row)
    labels: tuple[str, ...]  # (factor,), without the lag
    lag: Lag = NO_LAG
    # For each asynchronous factor, what it is a function of, from the outermost inwards.
    arguments: tuple[tuple[Argument, ...], ...] = ()
    time_error: float = 0.0  # a bound on the rounding error of its times, and of the response's

    @property
    def subject(self) -> IntArray:
        return self.timeline.subject

    @property
    def time(self) -> FloatArray:
        return self.timeline.time

    def take(self, rows: BoolArray | IntArray) -> "Clock":
        """The same clock with only `rows`, which must keep their order."""
        timeline = Timeline(self.subject[rows], self.time[rows])
        arguments = tuple(
            tuple(replace(argument, values=argument.values[rows]) for argument in of_factor)
            for of_factor in self.arguments
        )
        return replace(self, timeline=timeline, values=self.values[:, rows], arguments=arguments)

    def shifted(self, visits: Timeline) -> "Clock":
        """The clock with its lag added to its times. A window or a summary stays put.

        A time that then misses one of `visits` by rounding alone, as 0.2 + 0.1 misses 0.3, is put
        on it, since a method that looks only backward would otherwise pass it over.
        """
        if self.lag == NO_LAG or not self.lag.is_point:
            return self
        time = self.time + self.lag.near
        own = position(visits, self.subject, time - 2 * self.time_error, after=False)
        own = own.clip(max=len(visits.time) - 1)
        is_near = np.abs(visits.time[own] - time) <= 2 * self.time_error
        time = np.where(is_near & (visits.subject[own] == self.subject), visits.time[own], time)
        # The rounding of the sum itself is also undone at other subjects' visits.
        _, targets, _ = visits.by_time
        slack = _ROUNDING * (np.abs(self.time).max() + abs(self.lag.near))
        following = np.searchsorted(targets, time - slack)
        nearest = targets[following.clip(max=len(targets) - 1)]
        time = np.where(np.abs(nearest - time) <= slack, nearest, time)
        return replace(self, timeline=Timeline(self.subject, time))


class Term(NamedTuple):
    """The columns of one term of the formula, and the factors that it is the product of."""

    label: str
    columns: tuple[int, ...]
    factors: frozenset[str]
    # Only an s() term has this: the roughness ∫ f″² of each column, the first of which is a line.
    roughness: tuple[float, ...] = ()

    @property
    def is_smooth(self) -> bool:
        """Whether the term is a penalized curve in a covariate."""
        return bool(self.roughness)


@dataclass(frozen=True)
class Design:
    """A regression whose every column is a product of at most one factor from each clock.

    The first clock is the response's, and also carries the baseline covariates. Column j is
    the product over clocks c of ``clocks[c].values[factors[c, j]]``; the intercept is the
    column with no factor on any clock. Subjects are numbered from 0 in an order that depends
    on their data and never on their ids.
    """

    n_subjects: int
    clocks: tuple[Clock, ...]
    response: FloatArray  # (row of the first clock,)
    names: tuple[str, ...]  # (column,)
    varying: BoolArray  # (column,)
    factors: IntArray  # (clock, column)
    weights: FloatArray | None = None  # (row of the first clock,), positive
    offset: FloatArray | None = None  # (row of the first clock,)
    terms: tuple[Term, ...] = ()  # of the whole design, and of no selection from it
    # Set only if `weights` hold visit weights too: the subjects' own part of them, and whether
    # they already allow for how often a subject comes.
    sampling_weights: FloatArray | None = None  # (subject,)
    weighs_visit_rate: bool = False
    weighs_trials: bool = False  # whether `weights` hold numbers of trials too, in the same way
    # Set only for the time to an event. The rows are then pieces of follow-up, the response is 1
    # in those that end in the event, and the offset is the log of their lengths.
    pieces: Pieces | None = None

    @property
    def is_intercept(self) -> BoolArray:
        """Whether each column is the intercept: (column,)."""
        return np.asarray((self.factors == ABSENT).all(axis=0))

    @property
    def is_asynchronous(self) -> BoolArray:
        """Whether each column has a factor on a clock other than the response's: (column,)."""
        return np.asarray((self.factors[1:] != ABSENT).any(axis=0))

    @property
    def crosses_clocks(self) -> BoolArray:
        """Whether each column is an interaction of factors from several clocks: (column,)."""
        return np.asarray((self.factors != ABSENT).sum(axis=0) > 1)

    @property
    def smooth_terms(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.is_smooth)

    @property
    def shown_names(self) -> list[str]:
        """What a message calls each column. Those of an s() term share its label."""
        names = list(self.names)
        for term in self.smooth_terms:
            for j in term.columns:
                names[j] = term.label
        return names

    def named(self, columns: BoolArray) -> list[str]:
        """The `shown_names` of some columns, each once."""
        return list(dict.fromkeys(compress(self.shown_names, columns)))

    @property
    def curve_names(self) -> tuple[str, ...]:
        return tuple(compress(self.names, self.varying))

    @property
    def constant_names(self) -> tuple[str, ...]:
        return tuple(compress(self.names, ~self.varying))

    @property
    def n_on_every_clock(self) -> int:
        """The number of subjects with a row on every clock."""
        seen = [np.bincount(clock.subject, minlength=self.n_subjects) > 0 for clock in self.clocks]
        return int(np.logical_and.reduce(seen).sum())

    @property
    def subject_weights(self) -> FloatArray | None:
        """Each subject's sampling weight, for their rows on other clocks: (subject,)."""
        if self.weights is None or self.sampling_weights is not None:
            return self.sampling_weights
        subject = self.clocks[0].subject
        count = np.bincount(subject, minlength=self.n_subjects)
        total = np.bincount(subject, self.weights, self.n_subjects)
        return np.asarray(total / count.clip(min=1))

    def select(self, columns: BoolArray | IntArray | Sequence[int]) -> "Design":
        """The design with only `columns`. It keeps every clock."""
        index = np.arange(len(self.names))[np.asarray(columns)]
        return replace(
            self,
            names=tuple(self.names[j] for j in index),
            varying=self.varying[index],
            factors=self.factors[:, index],
            terms=(),
        )

    def take(self, rows: BoolArray | IntArray) -> "Design":
        """The design with only these response rows. Subjects keep their numbers."""
        return replace(
            self,
            clocks=(self.clocks[0].take(rows), *self.clocks[1:]),
            response=self.response[rows],
            weights=None if self.weights is None else self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
            pieces=None if self.pieces is None else self.pieces.take(rows),
        )

    def shifted(self) -> "Design":
        """The design in which each measurement has the time of the responses that it bears on."""
        visits = self.clocks[0].timeline
        return replace(self, clocks=tuple(clock.shifted(visits) for clock in self.clocks))

    def of_subjects(self, kept: BoolArray) -> "Design":
        """The design with only these subjects, on every clock and numbered anew."""
        new_number = np.cumsum(kept) - 1
        clocks = []
        for whole in self.clocks:
            clock = whole.take(kept[whole.subject])
            clocks.append(replace(clock, timeline=Timeline(new_number[clock.subject], clock.time)))
        return replace(
            self.take(kept[self.clocks[0].subject]),
            n_subjects=int(kept.sum()),
            clocks=tuple(clocks),
            sampling_weights=None if self.sampling_weights is None else self.sampling_weights[kept],
        )

    def with_intercept(self, *, varying: bool) -> "Design":
        """The design, which has no intercept, with one in front, under a name of its own."""
        name = "Intercept"
        while name in self.names:
            name += "*"
        return replace(
            self,
            names=(name, *self.names),
            varying=np.append(varying, self.varying),
            factors=np.pad(self.factors, ((0, 0), (1, 0)), constant_values=ABSENT),
        )

    def columns(self) -> FloatArray:
        """The columns, if every clock holds the response's rows: (column, row)."""
        return self.columns_at([np.arange(len(self.response))] * len(self.clocks))

    def columns_at(self, rows: Sequence[IntArray]) -> FloatArray:
        """The columns on tuples of rows, one row from each clock: (column, tuple)."""
        columns = np.ones((len(self.names), len(rows[0])))
        for clock, factors, index in zip(self.clocks, self.factors, rows, strict=True):
            for j in np.flatnonzero(factors != ABSENT):
                columns[j] *= clock.values[factors[j]][index]
        return columns

    def on_response_clock(self, columns: FloatArray) -> "Design":
        """A one-clock design, given every column's value at the response rows: (column, row)."""
        clock = replace(self.clocks[0], values=columns, labels=self.names, arguments=())
        factors = np.where(self.is_intercept, ABSENT, np.arange(len(self.names)))
        return replace(self, clocks=(clock,), factors=factors[None])
