"""Profiles of a hazard: survival curves with their bands, and differences between them.

With λ_k a profile's hazard in cell k, and w_k(t) the part of that cell before t, the cumulative
hazard is H(t) = Σ_k w_k(t) λ_k, and survival is exp(−H(t)). Errors are by the delta method, from
the joint covariance of all the splines' coefficients. A band is made for log H, which keeps it
between 0 and 1. An averaged profile is the mean of the subjects' own curves, and its variance has a
second part, from having sampled them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from vcasync.core.families import family_from_record
from vcasync.core.record import EventRecord, FamilyRecord
from vcasync.data.container import tables_of
from vcasync.errors import VcasyncError
from vcasync.estimates import derived
from vcasync.estimates.derived import Derived, Means
from vcasync.estimates.estimate import CurveValues, Evaluation, SplineEstimate
from vcasync.estimates.fitted import Averaging, Fitted
from vcasync.estimates.terms import Names
from vcasync.formula.sources import by_subject
from vcasync.inference.units import SUBJECTS, Units
from vcasync.inference.variance import normal_draws
from vcasync.results.averaging import split_factors, with_factors
from vcasync.results.prediction import Predictor, in_fitted_order
from vcasync.results.scenarios import Covariates, Scenario
from vcasync.support.arrays import BoolArray, FloatArray, row_batches
from vcasync.support.wording import number, quoted

_FEWEST_AT_RISK = 10  # where the default grid ends
_INSTANT = 1e-20  # of the first cell, which stands for its start so that log H exists there
_ALMOST_CERTAIN = 1 - 1e-15
_LOG_LOG = FamilyRecord("binomial", "loglog")  # whose mean is exp(−exp(−η)), with η = −log H


class _Risk(NamedTuple):
    """One less survival, or a function of such risks, linearized in its errors."""

    estimate: FloatArray  # (time,)
    gradient: FloatArray  # (time, parameter), in the splines' coefficients and then the constants
    influence: FloatArray  # (time, unit), of the covariates that are averaged over
    df: FloatArray  # (time,)
    extrapolated: BoolArray  # (time,)

    def through(self, value: FloatArray, slope: FloatArray) -> _Risk:
        """A function of this risk, given its `value` and its `slope` at each time."""
        return self._replace(
            estimate=value,
            gradient=self.gradient * slope[:, None],
            influence=self.influence * slope[:, None],
        )

    def minus(self, other: _Risk) -> _Risk:
        return _Risk(
            self.estimate - other.estimate,
            self.gradient - other.gradient,
            self.influence - other.influence,
            np.minimum(self.df, other.df),
            self.extrapolated | other.extrapolated,
        )


@dataclass(frozen=True, eq=False)
class _Cohort:
    """Those whose curves a profile is the mean of. Unless it is averaged, that is one subject."""

    covariates: Covariates  # of the factors that the profile sets
    kept: FloatArray  # (subject, coefficient), the products of the other factors
    weights: FloatArray  # (subject,), which sum to one
    units: Units = SUBJECTS
    averaged: tuple[str, ...] = ()  # the data columns behind `kept`


def _own_cohort(predictor: Predictor, scenario: Scenario) -> _Cohort:
    """The fitted subjects, each with their own values of what `scenario` leaves out."""
    sample = predictor.sample
    if sample is None or sample.refit is None:
        raise VcasyncError(
            "average=True needs the subjects' covariates, and a loaded or pooled result holds "
            "none. Leave out `average` to hold the other covariates at typical values."
        )
    given, own = split_factors(predictor, scenario)
    record = predictor.fit.record
    homes = {name: home for j in sorted(own) for name, home in record.factors[j].columns.items()}
    changing = [name for name, home in homes.items() if home != "baseline"]
    if changing:
        raise VcasyncError(
            f"Survival cannot be averaged over {quoted(changing)}, since a subject's later values "
            "are not known after their end. Set whatever changes in time in each profile: "
            "average=True then averages over the baseline covariates."
        )
    frame = sample.refit.frame
    tables = tables_of(sample.data, homes)
    assert tables.baseline is not None
    subjects = frame.subjects_in(tables)[frame.design.clocks[0].timeline.runs()[0]]
    rows = by_subject(tables.baseline, tables.baseline.id_column, tables).to_frame()
    for name in homes:
        rows[name] = by_subject(tables.baseline, name, tables)
    rows[record.time_column] = 0.0
    encoded = with_factors(predictor, own).encode(rows.take(subjects))
    weights = frame.design.subject_weights
    if weights is None:
        weights = np.ones(len(subjects))
    return _Cohort(
        Covariates.of(with_factors(predictor, given)),
        in_fitted_order(predictor.fit, encoded.columns),
        weights / weights.sum(),
        sample.refit.options.units,
        tuple(homes),
    )


@dataclass(frozen=True, eq=False)
class SurvivalCourses:
    """Each labelled scenario's survival over time. Pickles name this class and its methods."""

    covariates: Covariates
    scenarios: Mapping[str, Scenario]
    cohorts: Mapping[str, _Cohort]
    is_averaged: bool

    @classmethod
    def of(
        cls, predictor: Predictor, scenarios: Mapping[str, Scenario], average: bool
    ) -> SurvivalCourses:
        covariates = Covariates.of(predictor)
        n_coefficients = len(predictor.fit.record.design_columns)
        alone = _Cohort(covariates, np.ones((1, n_coefficients)), np.ones(1))
        cohorts = {
            label: _own_cohort(predictor, scenario) if average else alone
            for label, scenario in scenarios.items()
        }
        return cls(covariates, scenarios, cohorts, average)

    @property
    def fit(self) -> Fitted:
        return self.covariates.predictor.fit

    @property
    def event(self) -> EventRecord:
        assert self.fit.record.event is not None
        return self.fit.record.event

    @cached_property
    def _cells(self) -> Evaluation:
        """The coefficients at the middle of each cell."""
        cuts = np.array(self.event.cuts)
        cells = self.fit.estimate.at((cuts[1:] + cuts[:-1]) / 2)
        if self.fit.names.curves and not isinstance(self.fit.estimate, SplineEstimate):
            raise VcasyncError(
                "A survival curve needs the baseline hazard at all times, and this pooled result "
                "has it only on a grid, since its imputations differ in their times at risk. Take "
                "the profiles of each of its `imputations`."
            )
        return cells

    @cached_property
    def _parameters(self) -> tuple[FloatArray, FloatArray]:
        """The derivatives of the coefficients in the parameters, and the latter's covariance.

        They are (cell, coefficient, parameter) and (parameter, parameter).
        """
        from scipy.linalg import block_diag

        estimate = self.fit.estimate
        of_constants = estimate.constants.covariance
        identity = np.eye(len(of_constants))
        if not isinstance(estimate, SplineEstimate):
            return np.tile(identity, (len(self._cells.times), 1, 1)), of_constants
        size = estimate.basis_coefficients.size
        across = estimate.basis_constant_covariance.reshape(size, len(identity))
        of_curves = estimate.basis_covariance.reshape(size, size)
        jacobian = [
            block_diag(np.kron(np.eye(estimate.n_curves), basis), identity)
            for basis in estimate.basis(self._cells.times)
        ]
        return np.array(jacobian), np.block([[of_curves, across], [across.T, of_constants]])

    def _time_in_cells(self, times: FloatArray) -> FloatArray:
        """How much of each cell lies before each of `times`: (cell, time)."""
        cuts = np.array(self.event.cuts)
        rounding = 1e-9 * np.ptp(cuts)
        outside = times[(times < cuts[0] - rounding) | (times > cuts[-1] + rounding)]
        if len(outside):
            raise VcasyncError(
                f"Time {outside[0]:g} is outside follow-up, which runs from {cuts[0]:.6g} to "
                f"{cuts[-1]:.6g}. Survival curves are not extrapolated."
            )
        widths = np.diff(cuts)[:, None]
        spent = (times - cuts[:-1, None]).clip(0, widths)
        spent[0] = spent[0].clip(_INSTANT * widths[0])
        return np.asarray(spent)

    def _risk(self, label: str, times: FloatArray) -> _Risk:
        """The chance of the event by each of `times`, under the profile `label`."""
        cohort = self.cohorts[label]
        cells = self._cells
        spent = self._time_in_cells(times)
        given, _ = cohort.covariates.columns(self.scenarios[label], cells.times)
        slopes = given * cells.coefficients()  # (cell, coefficient)
        risks = np.empty((len(times), len(cohort.kept)))
        by_cell = np.zeros((len(times), *given.shape))  # the risk's derivatives in the coefficients
        for rows in row_batches(len(cohort.kept)):
            kept = cohort.kept[rows]
            hazards = np.exp((kept @ slopes.T).clip(-200, 200))  # (subject, cell)
            risks[:, rows] = -np.expm1(-hazards @ spent).T
            surviving = (1 - risks[:, rows]) * cohort.weights[rows]
            for j, column in enumerate(kept.T):
                by_cell[:, :, j] += surviving @ (hazards * column[:, None])
        by_cell *= spent.T[:, :, None] * given
        estimate = risks @ cohort.weights
        influence = cohort.units.total((risks - estimate[:, None]) * cohort.weights)

        # The degrees of freedom are those of the log hazard, averaged as H averages the cells.
        typical = cohort.weights @ cohort.kept
        log_hazard = derived.combined(self.fit, cells, given * typical)
        shares = spent.T * np.exp(log_hazard.estimate[:, 0].clip(-200, 200))
        with np.errstate(divide="ignore"):
            df = shares.sum(axis=1) / (shares @ (1 / log_hazard.df[:, 0]))
        extrapolated = (spent.T > 0) @ log_hazard.extrapolated[:, 0]
        gradient = np.tensordot(by_cell, self._parameters[0], 2)
        return _Risk(estimate, gradient, influence, df, extrapolated)

    def _linear(self, label: str, times: FloatArray) -> _Risk:
        """−log H, where exp(−H) is the profile's survival."""
        risk = self._risk(label, times)
        chance = risk.estimate.clip(max=_ALMOST_CERTAIN)
        cumulative_hazard = -np.log1p(-chance)
        return risk.through(-np.log(cumulative_hazard), -1 / (cumulative_hazard * (1 - chance)))

    @cached_property
    def _grouping(self) -> str | None:
        """The one baseline column of groups in which the profiles differ, if there is just one."""
        scenarios = list(self.scenarios.values())
        shared = [name for name in self.event.at_risk_by if all(name in one for one in scenarios)]
        differing = [name for name in shared if len({one[name] for one in scenarios}) > 1]
        if len(differing) != 1:
            return None
        (name,) = differing
        levels = [level for level, _ in self.event.at_risk_by[name]]
        return name if all(one[name] in levels for one in scenarios) else None

    def _at_risk(self, label: str, times: FloatArray) -> FloatArray:
        """The number at risk in the profile's group, or in the cohort: (time,)."""
        counts = self.event.n_at_risk
        if self._grouping is not None:
            level = self.scenarios[label][self._grouping]
            counts = next(own for one, own in self.event.at_risk_by[self._grouping] if one == level)
        return np.asarray(np.interp(times, self.event.risk_times, counts).round())

    @cached_property
    def _grid(self) -> FloatArray:
        """Round times from the first entry until few are still at risk."""
        enough = np.flatnonzero(np.array(self.event.n_at_risk) >= _FEWEST_AT_RISK)
        times = np.array(self.event.risk_times)
        return times[: max(enough[-1], 2) + 1] if len(enough) else times

    def _values(self, risk: _Risk, at_risk: FloatArray) -> CurveValues:
        variance = np.sum(risk.gradient @ self._parameters[1] * risk.gradient, axis=1)
        se = np.sqrt(variance.clip(0) + np.sum(risk.influence**2, axis=1))
        n_subjects = np.where(risk.extrapolated, 0.0, at_risk)
        return CurveValues(
            estimate=risk.estimate[:, None],
            se=se[:, None],
            df=risk.df[:, None],
            n_subjects=n_subjects[:, None],
            extrapolated=risk.extrapolated[:, None],
        )

    def _draws(self, risk: _Risk) -> FloatArray:
        """Normal draws of a risk's error, the same for every profile's parameters: (draw, time)."""
        seed = self.fit.record.seed or 0
        draws = normal_draws(self._parameters[1], self.fit.n_draws, seed) @ risk.gradient.T
        if self.is_averaged:
            draws += normal_draws(risk.influence @ risk.influence.T, self.fit.n_draws, seed + 1)
        return np.asarray(draws)

    def every_linear(self, evaluation: Evaluation) -> CurveValues:
        """−log H of every scenario."""
        times = evaluation.times
        return derived.side_by_side(
            [
                self._values(self._linear(label, times), self._at_risk(label, times))
                for label in self.scenarios
            ]
        )

    def only_difference(self, a: str, b: str, evaluation: Evaluation) -> CurveValues:
        """The survival of scenario `a` less that of `b`."""
        times = evaluation.times
        at_risk = np.minimum(self._at_risk(a, times), self._at_risk(b, times))
        return self._values(self._risk(b, times).minus(self._risk(a, times)), at_risk)

    def _derived(
        self, names: list[str], risks: list[_Risk], evaluate: Callable[[Evaluation], CurveValues]
    ) -> Derived:
        """Curves with these `names`, whose `risks` are on the grid."""
        values = evaluate(self.fit.estimate.at(self._grid))
        draws = [self._draws(risk) for risk in risks]
        estimate = replace(
            derived.new_curves(self.fit, self._grid, values, draws),
            segment=np.zeros(len(self._grid), np.intp),
            visits=None,
            schedule=None,
        )
        names_alone = Names(names, [], {})
        source = self.fit.estimate
        return Derived(estimate, self.fit.record, names_alone, source=source, evaluate=evaluate)

    def _captioned(self, curves: Fitted, labels: list[str]) -> Fitted:
        """The curves, with what a reader must be told of the profiles `labels` behind them."""
        words = "The number at risk is the whole cohort's."
        if self._grouping is not None:
            words = f"The number at risk is of those with the profile's {self._grouping}."
        if self.event.n_delayed:
            words = f"For those without the event at time {number(self.event.cuts[0])}. {words}"
        if not self.is_averaged:
            held = self.covariates.held(self.scenarios[label] for label in labels)
            return replace(curves, survival=words, held=held)
        names = tuple(dict.fromkeys(n for label in labels for n in self.cohorts[label].averaged))
        averaging = Averaging(names, self.fit.record.n_subjects, False) if names else None
        return replace(curves, survival=words, averaging=averaging)

    def profiles(self) -> Fitted:
        """Every scenario's survival on the grid."""
        labels = list(self.scenarios)
        linear = [self._linear(label, self._grid) for label in labels]
        link = self._derived(labels, linear, self.every_linear)
        return self._captioned(Means.of_link(link, family_from_record(_LOG_LOG), ()), labels)

    def difference_on_grid(self, a: str, b: str, name: str) -> Fitted:
        """The survival of scenario `a` less that of `b`, as a curve called `name`."""
        risk = self._risk(b, self._grid).minus(self._risk(a, self._grid))
        if not risk.gradient.any():
            raise VcasyncError(
                f"The model gives {a!r} and {b!r} the same terms, so their difference has nothing "
                "to estimate. Give them different values of a covariate."
            )
        curve = self._derived([name], [risk], partial(self.only_difference, a, b))
        return self._captioned(replace(curve, quantity="difference"), [a, b])
