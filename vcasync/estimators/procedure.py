"""From steps to a fit: settle the grid, choose the bandwidths, estimate, and say what is weak."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from vcasync.errors import EstimationError
from vcasync.estimators import grid as grids
from vcasync.estimators.bandwidth import CrossValidation
from vcasync.estimators.grid import MIN_SUBJECTS, Grid
from vcasync.estimators.protocol import Choice, Estimates, Fit, Options
from vcasync.estimators.search import choose
from vcasync.estimators.stage import NotIdentifiedError, Stage, fit_stage, refuse_empty
from vcasync.estimators.step import (
    Plan,
    Step,
    check_request,
    default_plan,
    make_plan,
    subjects_on_every_clock,
)
from vcasync.smoothing.design import Design
from vcasync.smoothing.local import LocalCurves
from vcasync.smoothing.pairs import paired_rows
from vcasync.support.arrays import BoolArray, FloatArray

_WIDER = 1.3
_SEVERAL_CLOCKS = (
    " Few subjects are seen on all {} clocks at once. A wider bandwidth helps, as do fewer "
    'asynchronous tables in one formula, or method="calibrated", which uses every visit.'
)


def _clock_advice(design: Design) -> str:
    return _SEVERAL_CLOCKS.format(len(design.clocks)) if len(design.clocks) > 2 else ""


def list_times(times: FloatArray, chosen: BoolArray) -> str:
    """The chosen times for a message, with long runs shortened."""
    index = np.flatnonzero(chosen)
    steps = np.diff(times)
    digits = 4 if not len(steps) else max(4, int(np.log10(np.abs(times).max() / steps.min())) + 2)
    parts: list[str] = []
    for run in np.split(index, np.flatnonzero(np.diff(index) > 1) + 1):
        shown = [f"{time:.{min(digits, 12)}g}" for time in times[run]]
        parts += shown if len(run) <= 3 else [f"{shown[0]} to {shown[-1]}"]
    more = " and others" if len(parts) > 12 else ""
    return f"time{'s' * (len(index) > 1)} {', '.join(parts[:12])}{more}"


def _works(plan: Plan, whole: Design) -> bool:
    """Whether the plan's pilot bandwidth leaves any default grid time, or enough pairs."""
    if not plan.step.range.is_rule:
        return bool(grids.backed([plan], grids.starting_times(whole, grids.DEFAULT_TIMES)).any())
    design, smoother = plan.step.arrange(plan.step.design, plan.pilot)
    rows = paired_rows(tuple(clock.timeline for clock in design.clocks), smoother)
    n_paired = np.count_nonzero(np.diff(design.clocks[0].subject[rows], prepend=-1))
    return bool(n_paired >= min(MIN_SUBJECTS, subjects_on_every_clock(plan.step.design)))


def _widen(plan: Plan, whole: Design) -> Plan | None:
    """The plan widened until it works, or None if no bandwidth does."""
    length = np.ptp(np.concatenate([clock.timeline.by_time[1][[0, -1]] for clock in whole.clocks]))
    while not _works(plan, whole):
        if not plan.free.any() or plan.pilot.widths[plan.free].min() > length:
            return None
        plan = plan.widened(_WIDER)
    return plan


def _refusal(steps: Sequence[Step], options: Options, whole: Design, what: str) -> EstimationError:
    """An error about the bandwidth, with a range that would work."""
    plans = [_widen(default_plan(step, options, whole), whole) for step in steps]
    widths = [plan.pilot.widths.max() for plan in plans if plan is not None]
    if len(widths) < len(plans):
        return EstimationError(
            f"{what} No bandwidth puts {MIN_SUBJECTS} subjects' worth of data around any time "
            f"({subjects_on_every_clock(whole):,} subjects are on every clock). Fit constants "
            f"only, or give both `grid` and `bandwidth`.{_clock_advice(whole)}"
        )
    low = grids.round_up(max(widths))
    return EstimationError(
        f"{what} For these data, bandwidths from about {low:g} to {2 * low:g} work, in the unit "
        f'of time; or leave it at "cv".{_clock_advice(whole)}'
    )


@dataclass(frozen=True)
class Outcome:
    """One step, fitted."""

    choice: Choice
    stage: Stage
    estimates: Estimates
    local: LocalCurves | None


@dataclass(frozen=True)
class Procedure:
    """Steps that share one grid. `whole` is the model's design, with every clock."""

    whole: Design
    options: Options
    plans: tuple[Plan, ...]
    grid: Grid

    @classmethod
    def prepare(cls, whole: Design, steps: Sequence[Step], options: Options) -> "Procedure":
        """Check the bandwidths that were asked for, and settle the grid."""
        check_request(options.bandwidth, steps)
        plans = [make_plan(step, options, whole) for step in steps]
        for plan in plans:
            for width in np.concatenate([c.widths.ravel() for c in plan.candidates]):
                if not 0 < width < np.inf:
                    what = f"A bandwidth must be a positive number, not {width:g}."
                    raise _refusal(steps, options, whole, what)

        # Constants alone need a grid only for cross-validation to score.
        local = [plan for plan in plans if not plan.step.range.is_rule]
        has_curves = bool(whole.varying.any())
        start = keep = None
        if has_curves and isinstance(options.grid, np.ndarray):
            grid = grids.unbroken(options.grid, is_given=True)
        elif has_curves or any(plan.free.any() for plan in local):
            count = options.grid if isinstance(options.grid, int) else grids.DEFAULT_TIMES
            start = grids.starting_times(whole, count)
            keep = grids.backed(local, start)
        else:
            grid = grids.unbroken(np.zeros(0))

        warnings = []
        for i, plan in enumerate(plans):
            starved = keep is not None and not keep.any()
            needs_check = plan.free.any() if plan.step.range.is_rule else starved
            if needs_check and plan.is_default:
                plans[i] = _widen(plan, whole) or plan
            if plans[i] is not plan:
                warnings.append(
                    "Too few subjects have data within the default bandwidths, so these were "
                    f"widened {plans[i].pilot.widths.max() / plan.pilot.widths.max():.1f}-fold. "
                    f"Expect more bias than the intervals allow for.{_clock_advice(whole)}"
                )
        if start is not None and keep is not None:
            local = [plan for plan in plans if not plan.step.range.is_rule]
            keep = grids.backed(local, start) if warnings else keep
            if not keep.any():
                what = (
                    "The bandwidth is too small for the data: no grid time has "
                    f"{MIN_SUBJECTS} subjects around it."
                )
                raise _refusal(steps, options, whole, what)
            grid = (
                grids.keep_backed(local, start, keep) if has_curves else grids.unbroken(start[keep])
            )
        request = options.bandwidth
        if isinstance(request, CrossValidation) and request != CrossValidation() and not local:
            warnings.append(
                "Nothing was cross-validated: a model with constants alone takes its bandwidth, "
                "if it needs one, from a rule. To set it, give a number."
            )
        return cls(whole, options, tuple(plans), replace(grid, warnings=tuple(warnings)))

    @property
    def times(self) -> FloatArray:
        """The times of the curves that are reported."""
        return self.grid.times if self.whole.varying.any() else np.zeros(0)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Give an error about too little data a range of bandwidths that would work."""
        try:
            yield
        except NotIdentifiedError as error:
            steps = [plan.step for plan in self.plans if any(plan.step.slots)]
            if not steps:
                raise EstimationError(f"The model cannot be fitted: {error}.") from None
            what = f"The bandwidth is too small for the data: {error}."
            if self.grid.is_given:
                visits = self.whole.clocks[0].time
                what += (
                    f" The grid runs from {self.times[0]:g} to {self.times[-1]:g}, and the "
                    f"response's visits from {visits.min():g} to {visits.max():g}."
                )
            raise _refusal(steps, self.options, self.whole, what) from None

    def run(self, index: int, design: Design | None = None) -> Outcome:
        """Fit one step; to `design`, if that has changed since the step was planned."""
        plan, options = self.plans[index], self.options
        if design is not None:
            plan = replace(plan, step=replace(plan.step, design=design))
        with self.explaining():
            choice = choose(plan, options, self.grid.times)
            arranged, smoother = plan.step.arrange(plan.step.design, choice.smoother)
            stage = fit_stage(arranged, smoother, options.family, jackknife=options.jackknife)
            estimates, local = stage.evaluate(self.times)
            if local is not None:
                refuse_empty(stage.basis, local.fit)
        return Outcome(choice, stage, estimates, local)

    def finish(self, outcomes: Sequence[Outcome], estimates: Estimates) -> Fit:
        """The fit, with its notes and warnings."""
        notes, warnings = list(self.grid.notes), list(self.grid.warnings)
        for outcome in outcomes:
            stage = outcome.stage
            warnings += outcome.choice.warnings
            if stage.n_left_out:
                many = stage.n_left_out > 0.1 * stage.n_paired_rows
                (warnings if many else notes).append(
                    f"{stage.n_left_out:,} of {stage.n_paired_rows:,} rows were left out of the "
                    "constants, because the curves are not identified at their times."
                    + " A wider bandwidth or fewer varying terms would keep them."
                    * many
                )
            if stage.pairs and stage.n_paired_subjects < MIN_SUBJECTS <= self.whole.n_subjects:
                warnings.append(
                    f"The constants rest on only {stage.n_paired_subjects} subjects, who have "
                    f"visits close enough to pair. Use a wider bandwidth.{_clock_advice(self.whole)}"
                )
        if fits := [outcome.local for outcome in outcomes if outcome.local is not None]:
            warnings += self._curve_warnings(fits)
            if (flat := np.any([local.fit.without_slopes for local in fits], axis=0)).any():
                notes.append(
                    f"At {flat.sum()} of {len(flat)} times the window cannot identify slopes, "
                    "so the fit there is a local constant."
                )
        return Fit(
            self.times,
            self.grid.segment[: len(self.times)],
            estimates.select(self.whole.names),
            tuple(outcome.choice for outcome in outcomes),
            tuple(notes),
            tuple(dict.fromkeys(warnings)),
        )

    def _curve_warnings(self, fits: Sequence[LocalCurves]) -> Iterator[str]:
        times, advice = self.times, _clock_advice(self.whole)
        missing = np.any([np.isnan(local.fit.levels[0, 0]) for local in fits], axis=0)
        failed = np.any([local.fit.failed for local in fits], axis=0)
        reasons = [
            f"at {list_times(times, chosen)}, where {reason}"
            for chosen, reason in (
                (missing & ~failed, "too few subjects have data or a covariate does not vary"),
                (failed, "separation kept the fit from converging"),
            )
            if chosen.any()
        ]
        if reasons:
            yield (
                f"Curves are NaN {'; and '.join(reasons)}. Use a wider bandwidth, fewer varying "
                f"terms or other grid times.{advice}"
            )
        effective = np.min([local.support[0] for local in fits], axis=0)
        imbalance = np.max([local.support[1] for local in fits], axis=0)
        reasons = [
            f"at {list_times(times, chosen)}, {reason}"
            for chosen, reason in (
                (
                    ~missing & (effective < MIN_SUBJECTS * (1 - 1e-9)),
                    f"fewer than {MIN_SUBJECTS} subjects effectively have data",
                ),
                (~missing & (imbalance > 2), "the visits lie to one side, so the fit extrapolates"),
            )
            if chosen.any()
        ]
        if reasons and self.grid.is_given:
            yield (
                f"Some grid times are poorly supported: {'; '.join(reasons)}. Intervals there "
                f"may not cover. Use a wider bandwidth, or the default grid.{advice}"
            )


def fit_step(whole: Design, step: Step, options: Options) -> Fit:
    """Fit an estimator that has a single step."""
    procedure = Procedure.prepare(whole, [step], options)
    outcome = procedure.run(0)
    return procedure.finish([outcome], outcome.estimates)
