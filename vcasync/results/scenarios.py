"""From the covariate values that a user names to the design's columns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.lag import Lag
from vcasync.errors import VcasyncError, is_number
from vcasync.estimates.fitted import Held
from vcasync.estimates.labels import factors
from vcasync.formula import Courses, Typical, typical_summaries, typical_values
from vcasync.results.prediction import Predictor, in_fitted_order
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import listing, nearest, number, quoted

Scenario = Mapping[str, Any]  # column -> a value, or a function of time
_STEPS = 48  # of the midpoint rule for a function's mean over a window


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns that a fit reads, with the values that they take when they are left out."""

    predictor: Predictor

    @classmethod
    def of(cls, predictor: Predictor) -> "Covariates":
        """The covariates of a fit, if each factor can be evaluated on a single row."""
        for factor in predictor.fit.record.factors:
            if not factor.row_by_row:
                raise VcasyncError(
                    f"{factor.code} depends on the whole column, so it has no value for one "
                    "set of covariates. Fit again with center(), scale() or a fixed cut-off, or "
                    "make it a column of the table."
                )
        return cls(predictor.without_sample())

    @cached_property
    def _known(self) -> dict[str, Typical]:
        return typical_values(self.predictor.fit.record.encoding)

    @property
    def time(self) -> str:
        """The name of the time column."""
        return next(iter(self._known))

    @property
    def reads_time(self) -> bool:
        """Whether time is itself a covariate."""
        factors = self.predictor.fit.record.factors
        return any("time" in factor.columns.values() for factor in factors)

    @cached_property
    def _readings(self) -> dict[str, tuple[str, Lag]]:
        """Each covariate at each of its lags, under the name that new rows give it."""
        covariates = list(self._known.items())[1:]
        return {lag.name(name): (name, lag) for name, known in covariates for lag in known.lags}

    @cached_property
    def _summaries(self) -> dict[str, Typical]:
        """The columns of between(), within() and slope(), which a scenario may set by name."""
        return typical_summaries(self.predictor.fit.record.encoding)

    @cached_property
    def _uses(self) -> list[tuple[str, str]]:
        """Each name that a scenario may set, with a covariate that it is made from."""
        uses = [(name, column) for name, (column, _) in self._readings.items()]
        for column, known in self._known.items():
            uses += [(name, column) for name in known.summaries]
        return uses

    def unlagged(self, name: str) -> str:
        """The covariate behind a name such as "z (lag 1)" or "within(z)"."""
        return dict(self._uses).get(name, name)

    def typical(self, column: object) -> Typical:
        """What is known of a column, if it is one that the model reads."""
        if isinstance(column, str) and column in self._summaries:
            return self._summaries[column]
        if isinstance(column, str) and self.unlagged(column) in self._known:
            return self._known[self.unlagged(column)]
        names = list(dict.fromkeys([*self._known, *self._readings, *self._summaries]))[1:]
        near = nearest(str(column), names)
        raise VcasyncError(
            f"The model reads no column {column!r}."
            + (f" Did you mean {near!r}?" if near else "")
            + " Name columns as the tables do, without transforms or markers: "
            + f"{quoted(names) or 'it has none'}."
        )

    def checked(self, given: object, whose: str, besides: Iterable[str] = ()) -> dict[str, Any]:
        """A copy of the values that a user gave, once it is clear that they can be used."""
        if not isinstance(given, Mapping | pd.Series):
            raise VcasyncError(
                f"{whose} must be a mapping from column to value, such as {{'age': 60}}, not "
                f"{given!r}."
            )
        for column, value in given.items():
            if column == self.time:
                raise VcasyncError(
                    f"{whose} sets {column!r}, which is the time. Leave it out, and choose times "
                    "with `times`."
                )
            self.typical(column)
            if not callable(value) and (not pd.api.types.is_scalar(value) or pd.isna(value)):
                raise VcasyncError(
                    f"{whose} must give {column!r} one value, or a function of time, not {value!r}."
                )
        left_out = self._left_out([[*given.keys(), *besides]])
        unknown = [name for name in left_out if self._known[name].value is None]
        if unknown:
            raise VcasyncError(
                f"{whose} leaves out {quoted(unknown)}, and this result was stored without the "
                "covariates' means. Give each a value, or fit the model again."
            )
        return {str(column): value for column, value in given.items()}

    def _left_out(self, scenarios: Iterable[Any]) -> list[str]:
        """The columns that some scenario gives no value, in the order of the formula."""
        left_out = (
            column
            for one in scenarios
            for name, column in self._uses
            if name not in one and column not in one
        )
        return sorted(set(left_out), key=list(self._known).index)

    def held(self, scenarios: Iterable[Scenario]) -> Held:
        """The columns that some scenario leaves out, each with the value that it gets, in words."""
        given = list(scenarios)
        held = []
        for name in self._left_out(given):
            typical = self._known[name]
            shown = number(typical.value) if typical.is_mean else listing([typical.value])
            kind = "mean" if typical.is_mean else "reference level"
            if any(name in map(self.unlagged, scenario) for scenario in given):
                kind += ", where not given"
            held.append((name, f"{shown} ({kind})"))
        return (*held, *self.held_trials())

    def held_trials(self) -> Held:
        """The column of trials, if the fit has one, with the value that the means are out of."""
        trials = self.predictor.fit.record.trials
        if trials is None or trials.column is None:
            return ()
        given = self.predictor.out_of
        return ((trials.column, number(given) if given else f"{number(trials.number)} (mean)"),)

    def columns(self, scenario: Scenario, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The design's (time, coefficient) columns and its (time,) offset under a scenario.

        A value may be a list with one for each time. The mean of a function of time over a window
        of lags is found by the midpoint rule.
        """
        values: dict[str, Any] = {self.time: times}
        followed = {}  # the columns that follow a function, which is read at each lag
        for name, (column, lag) in self._readings.items():
            value = scenario.get(name, scenario.get(column, self._known[column].value))
            if callable(value) and name not in scenario:
                followed[name] = value, lag
            else:
                values[name] = _over_time(name, value, times) if callable(value) else value
        courses = self._add_summaries(scenario, times, values)
        windows = {name for name, (_, lag) in followed.items() if lag.is_window}
        self._refuse_products_of(windows)
        steps = _STEPS if windows else 1
        encoded = []
        for share in (np.arange(steps) + 0.5) / steps:
            for name, (function, lag) in followed.items():
                back = lag.near + share * (lag.far - lag.near)
                values[name] = _over_time(name, function, times - back)
            encoded.append(self.predictor.encode(pd.DataFrame(values), courses=courses))
        columns = np.mean([rows.columns for rows in encoded], axis=0)
        offset = encoded[0].offset
        offset = np.zeros(len(times)) if offset is None else offset
        return in_fitted_order(self.predictor.fit, columns), offset

    def _add_summaries(
        self, scenario: Scenario, times: FloatArray, values: dict[str, Any]
    ) -> Courses:
        """Add to `values` the summaries that `scenario` sets, and the covariates behind the rest.

        A covariate at one value is steady: between() is that value, and within() and slope() are 0.
        """
        functions = {}
        summarized = [column for column, known in self._known.items() if known.summaries]
        for column in summarized:
            value = scenario.get(column, self._known[column].value)
            if callable(value):
                functions[column] = partial(_over_time, column, value)
            else:
                values[column] = value
        for name in self._summaries.keys() & scenario.keys():
            value = scenario[name]
            values[name] = _over_time(name, value, times) if callable(value) else value
        return Courses(functions, left_out=set(summarized) - scenario.keys())

    def _refuse_products_of(self, windows: set[str]) -> None:
        """All windows are stepped through together, which would misstate a product of two."""
        coded = factors(self.predictor.fit)
        for term in self.predictor.fit.record.terms:
            lags = set()
            for factor in (coded[name] for name in term.factors if name in coded):
                if any(factor.lag.name(column) in windows for column in factor.columns):
                    lags.add(factor.lag)
            if len(lags) > 1:
                raise VcasyncError(
                    f"{term.label} multiplies two windows, and only one of them can follow a "
                    "function of time. Give a number instead."
                )


def _over_time(column: str, function: Any, times: FloatArray) -> list[Any]:
    """The user's `function` for a column at each of `times`, checked to be one value each."""
    by_time = {time: function(time) for time in dict.fromkeys(times.tolist())}
    values = [by_time[time] for time in times.tolist()]
    for value, time in zip(values, times, strict=True):
        if np.ndim(value) or pd.isna(value) or (is_number(value) and np.isinf(value)):
            raise VcasyncError(
                f"The function for {column!r} must give one finite value for each time, and at "
                f"time {time:g} gives {value!r}."
            )
    return [value.item() if isinstance(value, np.ndarray) else value for value in values]
