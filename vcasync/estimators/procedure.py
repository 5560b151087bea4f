"""From steps to a fit: settle the grid, choose the bandwidths, estimate, and say what is weak."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from vcasync.errors import EstimationError
from vcasync.estimators import grid as grids
from vcasync.estimators.bandwidth import Bandwidth, CrossValidation
from vcasync.estimators.cautions import (
    FEW_DEGREES_OF_FREEDOM,
    clock_advice,
    curve_cautions,
    stage_cautions,
)
from vcasync.estimators.grid import MIN_SUBJECTS, Grid
from vcasync.estimators.identification import NotIdentifiedError, refuse_empty
from vcasync.estimators.protocol import Estimates, Fit, Options
from vcasync.estimators.search import choose
from vcasync.estimators.stage import Outcome, fit_stage
from vcasync.estimators.step import (
    Plan,
    Step,
    check_request,
    default_plan,
    make_plan,
    subjects_on_every_clock,
)
from vcasync.smoothing.design import Design
from vcasync.smoothing.pairs import paired_rows
from vcasync.support.arrays import BoolArray, FloatArray

_WIDER = 1.3


def _works(plan: Plan, whole: Design, times: FloatArray | None) -> bool:
    """Whether the pilot bandwidth supports any of `times` or of the default grid, or has pairs."""
    if not plan.step.range.is_rule:
        times = grids.starting_times(whole, grids.DEFAULT_TIMES) if times is None else times
        return bool(grids.backed([plan], times).any())
    design, smoother = plan.step.arrange(plan.step.design, plan.pilot)
    rows = paired_rows(tuple(clock.timeline for clock in design.clocks), smoother)
    n_paired = np.count_nonzero(np.diff(design.clocks[0].subject[rows], prepend=-1))
    return bool(n_paired >= min(MIN_SUBJECTS, subjects_on_every_clock(plan.step.design)))


def _widen(plan: Plan, whole: Design, times: FloatArray | None = None) -> Plan | None:
    """The plan widened until it works, or None if no bandwidth does."""
    length = np.ptp(np.concatenate([clock.timeline.by_time[1][[0, -1]] for clock in whole.clocks]))
    while not _works(plan, whole, times):
        if not plan.free.any() or plan.pilot.widths[plan.free].min() > length:
            return None
        plan = plan.widened(_WIDER)
    return plan


def _too_little(options: Options) -> str:
    if isinstance(options.bandwidth, Bandwidth):
        return "The bandwidth is too small for the data"
    return "The bandwidths that were tried are too small for the data"


def _refusal(steps: Sequence[Step], options: Options, whole: Design, what: str) -> EstimationError:
    """An error about the bandwidth, with a range that would work."""
    advice = clock_advice(steps)
    given = options.grid if isinstance(options.grid, np.ndarray) else None
    plans = [_widen(default_plan(step, options, whole), whole, given) for step in steps]
    widths = [plan.pilot.widths.max() for plan in plans if plan is not None]
    if len(widths) < len(plans):
        return EstimationError(
            f"{what} No bandwidth puts {MIN_SUBJECTS} subjects' worth of data around any grid time "
            f"({subjects_on_every_clock(whole):,} subjects are on every clock). Fit constants "
            f"only, or give a `bandwidth` and a `grid` of times within the data.{advice}"
        )
    low = grids.round_up(max(widths))
    return EstimationError(
        f"{what} For these data, bandwidths from about {low:g} to {2 * low:g} work, in the unit "
        f"of time.{advice}"
    )


def _lay_grid(whole: Design, plans: Sequence[Plan], options: Options) -> Grid:
    """The user's times, or those that the data support. Constants need some only to be scored."""
    local = [plan for plan in plans if not plan.step.range.is_rule]
    if whole.varying.any() and isinstance(options.grid, np.ndarray):
        return Grid.given(options.grid)
    if not whole.varying.any() and not any(plan.free.any() for plan in local):
        return Grid.given(np.zeros(0))
    count = options.grid if isinstance(options.grid, int) else grids.DEFAULT_TIMES
    start = grids.starting_times(whole, count)
    return Grid(start, grids.backed(local, start))


@dataclass(frozen=True)
class Procedure:
    """Steps that share one grid. `whole` is the model's design, with every clock."""

    whole: Design
    options: Options
    plans: tuple[Plan, ...]
    grid: Grid
    warnings: tuple[str, ...]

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

        grid, warnings = _lay_grid(whole, plans, options), []
        starved = not grid.is_given and not grid.keep.any()
        for i, plan in enumerate(plans):
            if plan.is_default and (plan.free.any() if plan.step.range.is_rule else starved):
                plans[i] = _widen(plan, whole) or plan
            if plans[i] is not plan:
                warnings.append(
                    "Too few subjects have data within the default bandwidths, so these were "
                    f"widened {plans[i].pilot.widths.max() / plan.pilot.widths.max():.1f}-fold. "
                    f"Expect more bias than the intervals allow for.{clock_advice(steps)}"
                )
        if starved and not (grid := _lay_grid(whole, plans, options)).keep.any():
            what = f"{_too_little(options)}: no grid time has {MIN_SUBJECTS} subjects around it."
            raise _refusal(steps, options, whole, what)
        request, searched = options.bandwidth, any(not step.range.is_rule for step in steps)
        if isinstance(request, CrossValidation) and request != CrossValidation() and not searched:
            warnings.append(
                "Nothing was cross-validated: a model with constants alone takes its bandwidth, "
                "if it needs one, from a rule. To set it, give a number."
            )
        return cls(whole, options, tuple(plans), grid, tuple(warnings))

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
            what = f"{_too_little(self.options)}: {error}."
            if self.grid.is_given and len(self.times):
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
            arranged, smoother = plan.step.arrange(
                plan.step.centred(choice.smoother), choice.smoother
            )
            stage = fit_stage(arranged, smoother, options.family, jackknife=options.jackknife)
            estimates, local = stage.evaluate(self.times)
            if local is not None:
                refuse_empty(stage.basis, local.fit)
        return Outcome(choice, arranged, stage, estimates, local)

    def _still_supported(self, outcomes: Sequence[Outcome]) -> BoolArray:
        """The default grid's times that the chosen bandwidths support, as the pilot did.

        A chosen bandwidth can be half the pilot. This depends on the visits and covariates, and
        never on the response.
        """
        keep = np.ones(len(self.times), bool)
        for plan, outcome in zip(self.plans, outcomes, strict=True):
            if outcome.local is None or not plan.is_default or not plan.free.any():
                continue
            effective, imbalance = outcome.local.support
            weak = ~(outcome.local.degrees_of_freedom >= FEW_DEGREES_OF_FREEDOM).all(axis=0)
            keep &= (imbalance <= 1 + 1e-9) & ~(weak & (effective < MIN_SUBJECTS))
            keep &= grids.surrounded(outcome.design, outcome.stage.local.smoother, self.times)
        return keep

    def finish(self, outcomes: Sequence[Outcome], estimates: Estimates) -> Fit:
        """The fit, with its notes and warnings."""
        grid, estimates = self.grid, estimates.select(self.whole.names)
        advice = clock_advice([plan.step for plan in self.plans])
        notes, warnings = stage_cautions(outcomes, self.whole.n_subjects, advice)
        warnings = [*self.warnings, *warnings]
        if not len(self.times):
            grid = Grid.given(self.times)
        else:
            keep = (
                np.ones(len(self.times), bool) if grid.is_given else self._still_supported(outcomes)
            )
            if not keep.any():
                keep = ~keep
                warnings.append(
                    "No grid time has visits close around it on every clock, so the curves are "
                    'biased by more than their intervals allow for. Compare method="calibrated".'
                )
            more = curve_cautions(outcomes, self.times, keep, advice, given=grid.is_given)
            if not keep.all():
                grid, estimates = grid.narrowed(keep), estimates.at(np.flatnonzero(keep))
            local = [
                replace(plan, candidates=(outcome.choice.smoother,))
                for plan, outcome in zip(self.plans, outcomes, strict=True)
                if not plan.step.range.is_rule
            ]
            notes, warnings = [*grids.gap_notes(local, grid), *notes, *more[0]], warnings + more[1]
        choices = tuple(outcome.choice for outcome in outcomes)
        return Fit(grid.times, grid.segment, estimates, choices, tuple(notes), tuple(warnings))


def fit_step(whole: Design, step: Step, options: Options) -> Fit:
    """Fit an estimator that has a single step."""
    procedure = Procedure.prepare(whole, [step], options)
    outcome = procedure.run(0)
    return procedure.finish([outcome], outcome.estimates)
