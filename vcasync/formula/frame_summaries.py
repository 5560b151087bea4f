"""between(), within() and slope() on new rows that come as one frame.

A row of a frame is not a subject's path, so each summary is taken from the first of these that the
rows allow:

1. a column under the summary's own name, such as "within(z)";
2. the covariate, with the other of between() and within() under its name;
3. a profile's function of time;
4. the rows that share the subject's id or, for a slope, columns such as "z (lag 2)";
5. the covariate alone, which is then taken to have stayed at that value.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.lag import Lag
from vcasync.data.frames import no_such_column
from vcasync.errors import warn
from vcasync.formula.encoder import Encoder, column_of, complete_rows, with_gaps
from vcasync.formula.encoding import SubjectRows
from vcasync.formula.values import Column, numbers, plain_values
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.wording import quoted

_WHERE = "the new rows"


@dataclass(frozen=True)
class Courses:
    """What a profile knows of its covariates at other times than those of its rows.

    Attributes
    ----------
    functions
        For each covariate that changes, a function from times to its values. The others are steady.
    left_out
        The covariates that the profile does not name, and that only stand at a typical value.
    """

    functions: Mapping[str, Callable[[FloatArray], Sequence[Any]]]
    left_out: Collection[str]


def mean_by_subject(
    values: FloatArray, subject: IntArray, would_be_fitted: BoolArray
) -> FloatArray:
    """Each row's subject's mean, over the rows that a fit would use: (column, row).

    A subject with no such row, such as one whose responses are all still to come, gets the mean
    over the rows at which `values` are known. A row whose subject is -1 gets NaN.
    """
    known = ~np.isnan(values).any(axis=0) & (subject >= 0)
    counted = known & would_be_fitted
    counted |= known & ~np.isin(subject, subject[counted])
    means = pd.DataFrame(values.T[counted]).groupby(subject[counted]).mean()
    return np.asarray(means.reindex(subject).to_numpy(dtype=float).T)


def rows_a_fit_would_use(frame: pd.DataFrame, rows: SubjectRows) -> BoolArray:
    """Which rows have the response and every covariate, among those columns that the frame has."""
    present = [column_of(frame, name, _WHERE) for name in rows.needed if name in frame]
    return complete_rows(present, np.ones(len(frame), dtype=bool))


class FrameSummaries:
    """The summaries of an encoding on the rows of `frame`, whose times are `time`.

    `courses` is given for a profile, and is None for rows of data.
    """

    def __init__(
        self, encoder: Encoder, frame: pd.DataFrame, time: FloatArray, courses: Courses | None
    ) -> None:
        self.encoder = encoder
        self.frame = frame
        self.time = time
        self.courses = courses
        self.steady: dict[str, None] = {}  # the names of the summaries that had to be assumed

    def columns(self, position: int) -> tuple[list[int], FloatArray]:
        """The design columns that use one summary, and its part in each: (such a column, row)."""
        stored = self.encoder.stored
        factor = stored.factors[position]
        using = [j for j, parts in enumerate(stored.columns) if position in dict(parts)]
        labels = [factor.labels[dict(stored.columns[j])[position]] for j in using]
        names = [factor.lag.name(label) for label in labels]

        missing = [name for name in names if name not in self.frame]
        values = np.empty((len(using), len(self.frame)))
        if missing and factor.lag.kind == "slope":
            near = self._value(position, self.time, factor.lag.near, missing)
            far = self._value(position, self.time, factor.lag.far, missing)
            values = (near - far) / (factor.lag.far - factor.lag.near)
        elif missing:
            value = self._value(position, self.time, factor.lag.near, missing)
            mean = self._subject_mean(position, value, labels, missing)
            values = mean if factor.lag.kind == "between" else value - mean
        for row, name in enumerate(names):
            if name in self.frame:
                values[row] = self._given(name)
        return using, values

    def warn_if_held_steady(self) -> None:
        if self.steady and self.courses is None:
            warn(
                f"The new rows do not give {quoted(self.steady)}, so the covariate is taken to "
                "have stayed at each row's value: between() is that value, and within() and "
                "slope() are 0. Give each a column of that name. For subjects' own measurements, "
                "predict for a LongitudinalData."
            )

    def _given(self, name: str) -> FloatArray:
        return numbers(column_of(self.frame, name, _WHERE), name, "A summary")

    def _value(self, position: int, time: FloatArray, back: float, names: list[str]) -> FloatArray:
        """The factor itself, `back` time units before `time`, for the summaries called `names`."""
        factor = self.encoder.stored.factors[position]
        functions = self.courses.functions if self.courses else {}
        columns: dict[str, Column] = {}
        for column, home in factor.columns.items():
            at_lag = Lag(back, back).name(column) if home == "own" else column
            if home == "time":
                columns[column] = time - back
            elif home == "own" and column in functions:
                columns[column] = plain_values(pd.Series(functions[column](time - back)))
            elif at_lag in self.frame:
                columns[column] = column_of(self.frame, at_lag, _WHERE)
            elif column in self.frame:
                columns[column] = column_of(self.frame, column, _WHERE)
                self.steady.update(dict.fromkeys(names))
            else:
                advice = f"The model needs it to predict, or else {column!r} to make it from."
                raise no_such_column(names[0], _WHERE, self.frame.columns, advice)

        def place(row: int) -> str:
            return f"row {self.frame.index[row]} of {_WHERE}"

        usable = complete_rows(columns.values(), np.ones(len(self.frame), dtype=bool))
        return with_gaps(
            self.encoder.products({position: factor}, columns, usable, place)[1], usable
        )

    def _subject_mean(
        self, position: int, value: FloatArray, labels: list[str], names: list[str]
    ) -> FloatArray:
        """A factor's subject mean, given its `value` in each row and its columns' `labels`."""
        factor = self.encoder.stored.factors[position]
        rows = self.encoder.stored.subject_rows
        assert rows is not None

        other = factor.lag._replace(kind="within" if factor.lag.kind == "between" else "between")
        is_named = not self.courses or not factor.columns.keys() & set(self.courses.left_out)
        if is_named and all(other.name(label) in self.frame for label in labels):
            given = np.array([self._given(other.name(label)) for label in labels])
            return given if other.kind == "between" else value - given

        if self.courses is not None:
            follows_time = "time" in factor.columns.values()
            if not follows_time and not factor.columns.keys() & self.courses.functions.keys():
                return value
            # A profile has no visits of its own, and is given those of the fitted cohort.
            visits = [np.full(len(self.frame), time) for time in rows.times]
            at_visits = [self._value(position, time, factor.lag.near, names) for time in visits]
            return np.asarray(np.mean(at_visits, axis=0))

        if rows.id in self.frame:
            subject = pd.factorize(self.frame[rows.id])[0]
            return mean_by_subject(value, subject, rows_a_fit_would_use(self.frame, rows))
        self.steady.update(dict.fromkeys(names))
        return value
