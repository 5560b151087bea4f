"""The mean response over time at chosen covariate values, and the difference of two such means."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from vcasync.core.grid import DEFAULT_TIMES
from vcasync.errors import VcasyncError
from vcasync.estimates import derived, grid
from vcasync.estimates.derived import Derived, Means, Values
from vcasync.estimates.fitted import Fitted
from vcasync.estimates.terms import Names
from vcasync.results.curves import CurveSet
from vcasync.results.prediction import Predictor
from vcasync.results.scenarios import Covariates, Scenario
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import quoted

_TESTS = ("test_statistic", "test_pvalue")


@dataclass(frozen=True, eq=False)
class _Courses:
    """Each labelled scenario's course, at the times of any reading of the fit."""

    covariates: Covariates
    scenarios: Mapping[str, Scenario]

    @property
    def fit(self) -> Fitted:
        return self.covariates.predictor.fit

    def on_grid(self) -> grid.Reading:
        """The fit on its grid. Constants alone have none, and get one over the bulk of visits."""
        if self.fit.names.curves:
            return grid.on_grid(self.fit.dataset)
        if (bulk := self.covariates.typical(self.covariates.time).bulk) is None:
            raise VcasyncError(
                "This result has only constants, and was stored without the range of its times. "
                "Use get_prediction(), or fit the model again."
            )
        return grid.read(self.fit.dataset, np.unique(np.linspace(*bulk, DEFAULT_TIMES)))

    def linear(self, label: str, reading: grid.Reading) -> tuple[FloatArray, Values]:
        """The weights of the coefficients in a linear predictor, and its values."""
        columns, offset = self.covariates.columns(self.scenarios[label], reading.times)
        values = derived.combined(self.fit, reading, columns)
        return columns, values | {"estimate": values["estimate"] + offset[:, None]}

    def every_linear(self, reading: grid.Reading) -> Values:
        return derived.side_by_side([self.linear(label, reading)[1] for label in self.scenarios])

    def difference(self, a: str, b: str, reading: grid.Reading) -> tuple[FloatArray, Values]:
        """The same for a difference of means. The weights are its gradient."""
        family, means, gradients = self.covariates.predictor.family, [], []
        for label in (a, b):
            columns, values = self.linear(label, reading)
            means.append(derived.mean_response(family, values["estimate"]))
            gradients.append(family.slope(values["estimate"]) * columns)
        weights = gradients[0] - gradients[1]
        return weights, derived.combined(self.fit, reading, weights) | {
            "estimate": means[0] - means[1]
        }

    def only_difference(self, a: str, b: str, reading: grid.Reading) -> Values:
        return self.difference(a, b, reading)[1]


def _describe(kind: str, fit: Fitted) -> str:
    return (
        f"<{kind} {quoted(fit.names.curves)} in the mean of {fit.metadata['response']}, at "
        f"{fit.dataset.sizes['time']} times from {grid.extent(fit.dataset)}>\n{fit.caption}"
    ).strip()


class Profiles(CurveSet):
    """Mean responses over time, as `VaryingCoefficientResults.profiles` returns them.

    The labels are the terms of `curves`, `at`, `bands` and `to_frame`. Everything is on the
    response's scale. A band is made on the link's scale and transformed, so that one for a
    probability stays between 0 and 1, and `se` is by the delta method.
    """

    def __init__(self, predictor: Predictor, profiles: Mapping[str, Scenario]) -> None:
        if not isinstance(profiles, Mapping) or not profiles:
            raise VcasyncError(
                "profiles needs a mapping from label to covariate values, such as "
                "{'Placebo': {'arm': 0}, 'Drug': {'arm': 1}}."
            )
        covariates = Covariates.of(predictor)
        scenarios = {
            str(label): covariates.checked(given, f"The profile {label!r}")
            for label, given in profiles.items()
        }
        if len(scenarios) < len(profiles):
            raise VcasyncError("Two labels read the same as text. Give each profile its own.")
        self._courses = courses = _Courses(covariates, scenarios)
        fit, reading, labels = courses.fit, courses.on_grid(), list(scenarios)
        columns, values = zip(*(courses.linear(label, reading) for label in labels), strict=True)
        draws = [derived.combined_draws(fit, weights) for weights in columns]
        link = Derived(
            derived.curve_dataset(fit, labels, reading.times, derived.side_by_side(values), draws),
            fit.metadata,
            Names(labels, [], {}),
            source=fit.dataset,
            evaluate=courses.every_linear,
        )
        caption = covariates.caption(scenarios.values())
        super().__init__(Means.of_link(link, predictor.family, caption))

    def difference(self, a: str, b: str, *, name: str | None = None) -> Difference:
        """One profile's mean response minus another's, with its own band and tests.

        Parameters
        ----------
        a, b : str
            The labels of two profiles.
        name : str, optional
            What tables and plots call the difference. By default, ``"a - b"``.

        Returns
        -------
        Difference
        """
        labels = self._fit.names.curves
        for label in (a, b):
            if str(label) not in labels:
                raise VcasyncError(f"There is no profile {label!r}. Choose from {quoted(labels)}.")
        return Difference(
            self._courses, str(a), str(b), f"{a} - {b}" if name is None else str(name)
        )

    def __repr__(self) -> str:
        return _describe("Profiles", self._fit)


def _own_tests(courses: _Courses, a: str, b: str, name: str) -> dict[str, xr.Variable]:
    """The backend's tests of a curve, where they answer the same question for the difference.

    If two profiles differ in one curve's column alone, their means are equal exactly where that
    curve is zero. Under the identity link the difference has the curve's shape too.
    """
    fit, times = courses.fit, courses.on_grid().times
    if "tested" not in fit.dataset.dims:
        return {}
    first, second = (
        np.column_stack(courses.covariates.columns(courses.scenarios[label], times))
        for label in (a, b)
    )
    j, *others = np.flatnonzero((first != second).any(axis=0))
    if others or j >= len(fit.names.curves) or np.ptp(first[:, j] - second[:, j]):
        return {}
    shapes = slice(None if fit.metadata["family"]["link"] == "identity" else 1)
    row = fit.dataset["tested"].values.tolist().index(fit.names.curves[j])
    tests = {key: fit.dataset[key].variable[[row], shapes] for key in _TESTS}
    return {"tested": xr.Variable("tested", np.array([name], object)), **tests}


class Difference(CurveSet):
    """The difference of two profiles on the response's scale, as `Profiles.difference` gives it.

    It has the `curves`, `at`, `bands`, `to_frame`, shape tests and `plot_bands` of a fit, for one
    term. Under a link other than the identity, its errors are by the delta method. Where
    the profiles differ in one curve's column alone, `test_zero` is that curve's, and under the
    identity link so are the other two tests.
    """

    def __init__(self, courses: _Courses, a: str, b: str, name: str) -> None:
        fit, reading = courses.fit, courses.on_grid()
        weights, values = courses.difference(a, b, reading)
        if not np.nan_to_num(weights).any():
            raise VcasyncError(
                f"The model gives {a!r} and {b!r} the same terms, so their difference has nothing "
                "to estimate. Give them different values of a covariate."
            )
        draws = [derived.combined_draws(fit, weights)]
        dataset = derived.curve_dataset(fit, [name], reading.times, values, draws)
        super().__init__(
            Derived(
                dataset.assign(_own_tests(courses, a, b, name)),
                fit.metadata,
                Names([name], [], {}),
                quantity="difference",
                caption=courses.covariates.caption(courses.scenarios[label] for label in (a, b)),
                source=fit.dataset,
                evaluate=partial(courses.only_difference, a, b),
            )
        )

    def __repr__(self) -> str:
        return _describe("Difference", self._fit)
