"""Profiles that are averaged over the cohort: marginal standardization, or predictive margins.

Every subject is given a profile's values and keeps their own for the other covariates. With g the
link and w_i the subjects' sampling weights, which sum to one, the profile is

    μ(t) = Σ_i w_i μ_i(t),  where μ_i(t) is the mean of g⁻¹(x′θ(t)) over subject i's visits.

Its variance has two parts. One is from the coefficients, by the delta method. The other is from
having sampled the subjects, Σ_i w_i² (μ_i(t) − μ(t))². They are uncorrelated if the model of the
mean is right. See Graubard and Korn (1999), Predictive margins with survey data, Biometrics 55,
652-659.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vcasync.core.record import FactorRecord
from vcasync.errors import VcasyncError
from vcasync.estimates import derived
from vcasync.estimates.estimate import CurveValues, Evaluation
from vcasync.estimates.fitted import Averaging, Fitted
from vcasync.estimates.labels import factors
from vcasync.formula import encoding_with_factors
from vcasync.inference.units import Units
from vcasync.inference.variance import normal_draws
from vcasync.results.prediction import Predictor, in_fitted_order
from vcasync.results.scenarios import Covariates, Scenario
from vcasync.support.arrays import FloatArray, IntArray, batches, sum_runs
from vcasync.support.limits import require_memory
from vcasync.support.wording import quoted

_MEANS_AT_ONCE = 2e6  # rows by times


class Margin(NamedTuple):
    """A mean over the cohort, or a function of such means, linearized in its two errors."""

    estimate: FloatArray  # (time,)
    gradient: FloatArray  # (time, coefficient), with respect to the coefficients
    influence: FloatArray  # (time, unit), of each independent unit's covariates

    def minus(self, other: Margin) -> Margin:
        return Margin(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))

    def values(self, fit: Fitted, evaluation: Evaluation) -> CurveValues:
        """The margin as a curve. Its degrees of freedom are Satterthwaite's for the two parts."""
        of_fit = derived.combined(fit, evaluation, np.nan_to_num(self.gradient))
        fit_variance = of_fit.se**2
        cohort_variance = (self.influence**2).sum(axis=1, keepdims=True)
        variance = fit_variance + cohort_variance
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = fit_variance**2 / of_fit.df
            if fit.record.cov_type != "sandwich":
                spread += cohort_variance**2 / max(self.influence.shape[1] - 1, 1)
            df = np.where(variance > 0, variance**2 / spread, of_fit.df)
        return of_fit._replace(estimate=self.estimate[:, None], se=np.sqrt(variance), df=df)

    def draws(self, fit: Fitted) -> FloatArray:
        """The fit's draws on its grid, plus independent normal ones for the cohort's sampling."""
        influence = np.nan_to_num(self.influence)
        # The fit's own draws took the seed itself.
        of_cohort = normal_draws(influence @ influence.T, fit.n_draws, (fit.record.seed or 0) + 1)
        return derived.combined_draws(fit, np.nan_to_num(self.gradient)) + of_cohort


@dataclass(frozen=True, eq=False)
class _Split:
    """A profile's design columns, as products of what it sets and what the subjects keep."""

    covariates: Covariates  # of the factors that the profile sets, and of time
    kept: FloatArray  # (row, coefficient), the products of the other factors
    offset: FloatArray | None  # (row,), unless the profile sets it
    averaged: tuple[str, ...]  # the data columns behind `kept` and `offset`


@dataclass(frozen=True, eq=False)
class Population:
    """The cohort's covariates, over which some labelled profiles are averaged."""

    splits: Mapping[str, _Split]
    bounds: IntArray  # (subject + 1,) where each subject's rows start
    weights: FloatArray  # (subject,), which sum to one
    units: Units

    @classmethod
    def of(cls, predictor: Predictor, scenarios: Mapping[str, Scenario]) -> Population:
        """The fitted rows that have a value of every covariate that some profile leaves out."""
        sample = predictor.sample
        if sample is None or sample.refit is None:
            raise VcasyncError(
                "average=True needs the subjects' covariates, and this result holds none: it was "
                "loaded from a file, pooled, or pickled by an earlier version. Use the result of "
                "a single fit, or leave out `average` to hold the other covariates at typical "
                "values."
            )
        refit = sample.refit
        design = refit.frame.design
        rows = refit.frame.response_rows
        splits = {label: _split(predictor, given, rows) for label, given in scenarios.items()}
        is_known = np.logical_and.reduce([np.isfinite(s.kept).all(axis=1) for s in splits.values()])
        for label, split in splits.items():
            offset = None if split.offset is None else split.offset[is_known]
            splits[label] = replace(split, kept=split.kept[is_known], offset=offset)

        counts = np.bincount(design.clocks[0].subject[is_known], minlength=design.n_subjects)
        is_in = counts > 0
        sampling = design.subject_weights
        weights = np.ones(is_in.sum()) if sampling is None else sampling[is_in]
        bounds = np.append(0, np.cumsum(counts[is_in]))
        return cls(splits, bounds, weights / weights.sum(), refit.options.units.restricted(is_in))

    @property
    def n_subjects(self) -> int:
        return len(self.weights)

    def averaging(self, labels: Iterable[str]) -> Averaging | None:
        """What these profiles are averaged over, or None if they set every covariate."""
        splits = [self.splits[label] for label in labels]
        names = tuple(dict.fromkeys(name for split in splits for name in split.averaged))
        if not names:
            return None
        first_rows = np.repeat(self.bounds[:-1], np.diff(self.bounds))
        arrays = [split.kept for split in splits]
        arrays += [split.offset for split in splits if split.offset is not None]
        changes = not all(np.allclose(values, values[first_rows], atol=0) for values in arrays)
        return Averaging(names, self.n_subjects, changes)

    def differ_alike(
        self, a: str, b: str, scenarios: Mapping[str, Scenario], times: FloatArray
    ) -> bool:
        """Whether the design columns of two profiles differ by the same amount for everyone."""
        first = self.splits[a]
        second = self.splits[b]
        if first.averaged != second.averaged or not np.array_equal(first.kept, second.kept):
            return False
        of_first, _ = first.covariates.columns(scenarios[a], times)
        of_second, _ = second.covariates.columns(scenarios[b], times)
        return bool((first.kept[:, (of_first != of_second).any(axis=0)] == 1).all())

    def margin(self, label: str, scenario: Scenario, evaluation: Evaluation) -> Margin:
        """The mean response under the profile `label`, at the times of `evaluation`."""
        split = self.splits[label]
        family = split.covariates.predictor.family
        given, given_offset = split.covariates.columns(scenario, evaluation.times)
        # A coefficient that the profile does not use may be NaN.
        is_used = given.any(axis=0) & split.kept.any(axis=0)
        slopes = np.where(is_used, given * evaluation.coefficients(), 0.0)
        counts = np.diff(self.bounds)
        row_weights = np.repeat(self.weights / counts, counts)

        n_times = len(given)
        require_memory(24.0 * n_times * self.n_subjects, "An averaged profile", "Use fewer times.")
        by_subject = np.empty((n_times, self.n_subjects))
        gradient = np.empty_like(given)
        for times in batches(np.full(n_times, len(split.kept)), _MEANS_AT_ONCE):
            linear = slopes[times] @ split.kept.T  # (time, row)
            linear += given_offset[times, None] if split.offset is None else split.offset
            means = derived.mean_response(family, linear)
            by_subject[times] = sum_runs(means, self.bounds) / counts
            weighted_slopes = derived.mean_slope(family, linear) * row_weights
            gradient[times] = given[times] * (weighted_slopes @ split.kept)
        estimate = by_subject @ self.weights
        influence = self.units.total((by_subject - estimate[:, None]) * self.weights)
        n_units = influence.shape[1]
        return Margin(estimate, gradient, influence * np.sqrt(n_units / max(n_units - 1, 1)))


def _is_set(name: str, factor: FactorRecord, covariates: Covariates, scenario: Scenario) -> bool:
    """Whether a profile decides the value of the factor `name`. Time counts as set."""
    before, after = factor.lag.affixes
    is_named = {}
    for column, home in factor.columns.items():
        at_lag = [
            key
            for key in scenario
            if covariates.unlagged(key) == column
            and (key == factor.lag.name(column) or factor.lag.is_summary)
            and key.startswith(before)
            and key.endswith(after)
        ]
        is_named[column] = home == "time" or column in scenario or bool(at_lag)
    left_out = [column for column, named in is_named.items() if not named]
    if left_out and len(left_out) < len(is_named):
        named = [column for column in is_named if column not in left_out]
        raise VcasyncError(
            f"{name} mixes {quoted(named)}, which a profile sets, with {quoted(left_out)}, which "
            f"would be averaged over. Give {quoted(left_out)} a value too, or write the term as "
            "an interaction, such as a:b."
        )
    return not left_out


def split_factors(predictor: Predictor, scenario: Scenario) -> tuple[set[int], set[int]]:
    """The positions of the factors that a profile sets, and of those that the subjects keep."""
    covariates = Covariates.of(predictor)
    names = {id(factor): name for name, factor in factors(predictor.fit).items()}
    given = set()
    own = set()
    for position, factor in enumerate(predictor.fit.record.factors):
        if _is_set(names.get(id(factor), factor.code), factor, covariates, scenario):
            given.add(position)
        else:
            own.add(position)
    return given, own


def with_factors(predictor: Predictor, positions: set[int]) -> Predictor:
    """A predictor whose design columns are products of only the factors at `positions`."""
    fit = predictor.fit
    record = replace(fit.record, encoding=encoding_with_factors(fit.record.encoding, positions))
    return replace(predictor, fit=replace(fit, record=record))


def _split(predictor: Predictor, scenario: Scenario, rows: IntArray) -> _Split:
    """Split the design for one profile, at these `rows` of the response's table.

    An asynchronous covariate is interpolated between a subject's readings, as in `predict`.
    """
    sample = predictor.sample
    assert sample is not None
    record = predictor.fit.record
    given, own = split_factors(predictor, scenario)
    averaged = [column for position in sorted(own) for column in record.factors[position].columns]
    keeps_offset = record.offset is not None and record.offset not in scenario
    if keeps_offset:
        averaged.append(str(record.offset))

    encoded = with_factors(predictor, own).encode(sample.data, rows)
    in_design_order = np.argsort(sample.given_order(rows))
    offset = encoded.offset if keeps_offset else None
    return _Split(
        covariates=Covariates.of(with_factors(predictor, given)),
        kept=in_fitted_order(predictor.fit, encoded.columns)[in_design_order],
        offset=None if offset is None else offset[in_design_order],
        averaged=tuple(dict.fromkeys(averaged)),
    )
