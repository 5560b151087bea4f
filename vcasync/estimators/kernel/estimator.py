"""The steps of a kernel fit, in order.

`run` lays the grid and prepares the candidate bandwidths. For each regression of a method,
`KernelEstimator.select` cross-validates the candidates and `KernelEstimator.fit` solves at the
winner. `KernelEstimator.finish` then drops the times that the data cannot support, and collects
the estimates with their notes and warnings.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from vcasync.core.design import Design
from vcasync.core.grid import DEFAULT_TIMES, MIN_SUBJECTS, starting_times
from vcasync.errors import EstimationError
from vcasync.estimators.fit import Fit
from vcasync.estimators.kernel import cautions, counts, widening
from vcasync.estimators.kernel import grid as grids
from vcasync.estimators.kernel.bandwidth import CrossValidation, KernelOptions
from vcasync.estimators.kernel.grid import Grid
from vcasync.estimators.kernel.identification import NotIdentifiedError, refuse_empty
from vcasync.estimators.kernel.profile import Estimates, ProfileFit, fit_profile
from vcasync.estimators.kernel.regression import (
    Losses,
    Regression,
    Selection,
    bandwidth_used,
    candidates_for,
    check_request,
    follow_up,
)
from vcasync.estimators.kernel.selection import select_bandwidth
from vcasync.inference.influence import FEW_DEGREES_OF_FREEDOM
from vcasync.support.arrays import Arrays, BoolArray, FloatArray, IntArray


def _with_windows(selections: Sequence[Selection]) -> list[Selection]:
    """The regressions that are fitted in windows of time, unlike those of constants alone."""
    return [selection for selection in selections if not selection.regression.range.is_rule]


def _lay_grid(whole: Design, selections: Sequence[Selection], options: KernelOptions) -> Grid:
    """The user's times, or else the default times that the pilot bandwidths support.

    A model without curves needs a grid only if a bandwidth is to be cross-validated on it.
    """
    local = _with_windows(selections)
    if whole.varying.any() and isinstance(options.grid, np.ndarray):
        return Grid.given(options.grid)
    if not whole.varying.any() and not any(selection.free.any() for selection in local):
        return Grid.given(np.zeros(0))
    count = options.grid if isinstance(options.grid, int) else DEFAULT_TIMES
    start = starting_times(whole, count)
    return Grid(start, grids.supported(local, start))


def _shared_grid(
    whole: Design, selections: Sequence[Selection], options: KernelOptions
) -> tuple[tuple[Selection, ...], Grid] | None:
    """The selections, widened until some time is supported by all of them, and that grid.

    Two steps can each support only times that the other does not. The result is None if no
    widening helps.
    """
    while True:
        grid = _lay_grid(whole, selections, options)
        if grid.is_given or grid.keep.any():
            return tuple(selections), grid
        wider = widening.widen_together(selections, whole)
        if wider is None:
            return None
        selections = wider


def _idle_search_warnings(
    regressions: Sequence[Regression], options: KernelOptions
) -> tuple[str, ...]:
    """A warning if the user set up a cross-validation, and the model has no use for one."""
    request = options.bandwidth
    is_customized = isinstance(request, CrossValidation) and request != CrossValidation()
    if is_customized and all(regression.range.is_rule for regression in regressions):
        return (
            "Nothing was cross-validated: a model with constants alone takes its bandwidth, "
            "if it needs one, from a rule. To set it, give a number.",
        )
    return ()


@dataclass(frozen=True)
class KernelEstimator:
    """The regressions of one kernel method, with their candidate bandwidths and shared grid."""

    whole: Design  # the model's design, with every clock
    options: KernelOptions
    selections: tuple[Selection, ...]  # (regression,)
    grid: Grid
    warnings: tuple[str, ...]

    @classmethod
    def prepare(
        cls, whole: Design, regressions: Sequence[Regression], options: KernelOptions
    ) -> "KernelEstimator":
        """Check the bandwidths that were asked for, and settle the grid.

        Default candidates that leave too little data are widened. The user's own are refused,
        with a range that would work.
        """
        check_request(options.bandwidth, regressions)
        selections = [candidates_for(regression, options, whole) for regression in regressions]
        for selection in selections:
            for width in np.concatenate([c.widths.ravel() for c in selection.candidates]):
                if not 0 < width < np.inf:
                    problem = f"A bandwidth must be a positive number, not {width:g}."
                    raise widening.refusal(regressions, options, whole, problem)

        grid = _lay_grid(whole, selections, options)
        grid_is_empty = not grid.is_given and not grid.keep.any()
        for i, selection in enumerate(selections):
            # A rule's bandwidth lays no grid, so whether it finds pairs is always checked.
            is_rule = selection.regression.range.is_rule
            is_in_doubt = selection.free.any() if is_rule else grid_is_empty
            if selection.is_default and is_in_doubt:
                wider = widening.widen(selection, widening.pilot_is_supported, whole)
                selections[i] = wider or selection
        warnings = _idle_search_warnings(regressions, options)
        if not grid_is_empty:
            return cls(whole, options, tuple(selections), grid, warnings)

        settled = _shared_grid(whole, selections, options)
        if settled is None:
            problem = widening.too_little(options)
            problem += f": no grid time has {MIN_SUBJECTS} subjects around it."
            raise widening.refusal(regressions, options, whole, problem)
        return cls(whole, options, *settled, warnings)

    @property
    def times(self) -> FloatArray:
        """The times of the curves that are reported."""
        return self.grid.times if self.whole.varying.any() else np.zeros(0)

    def widened(self) -> "KernelEstimator | None":
        """The estimator with default candidates that all work, if that takes wider ones."""
        whole = self.whole
        times = widening.given_times(self.options)
        selections = list(self.selections)
        for i, selection in enumerate(selections):
            if selection.is_default and not widening.every_candidate_works(selection, whole, times):
                wider = widening.widen(selection, widening.spans_the_holes, whole, times)
                selections[i] = wider or selection
        if all(new is old for new, old in zip(selections, self.selections, strict=True)):
            return None
        settled = _shared_grid(whole, selections, self.options)
        return replace(self, selections=settled[0], grid=settled[1]) if settled else None

    def explained(self, error: NotIdentifiedError) -> EstimationError:
        """An error about too little data, with a range of bandwidths that would work."""
        regressions = [s.regression for s in self.selections if any(s.regression.widths)]
        if not regressions:
            return EstimationError(f"The model cannot be fitted: {error}.")
        problem = f"{widening.too_little(self.options)}: {error}."
        if self.grid.is_given and len(self.times):
            visits = self.whole.clocks[0].time
            problem += (
                f" The grid runs from {self.times[0]:g} to {self.times[-1]:g}, and the "
                f"response's visits from {visits.min():g} to {visits.max():g}."
            )
        return widening.refusal(regressions, self.options, self.whole, problem)

    def select(self, selection: Selection, times: FloatArray | None = None) -> Selection:
        """Narrow the candidates to one, by their loss at `times`, which by default are the grid."""
        return select_bandwidth(
            selection, self.options, self.grid.times if times is None else times
        )

    def fit(self, chosen: Selection) -> ProfileFit:
        """Fit a regression at its chosen bandwidths."""
        regression = chosen.regression
        options = self.options
        design, smoother = regression.arrange(regression.centred(chosen.pilot), chosen.pilot)
        fit = fit_profile(
            design, smoother, options.family, self.times, options.units, jackknife=options.jackknife
        )
        if fit.on_grid is not None:
            refuse_empty(fit.orthogonal, fit.on_grid.fit, fit.local.family)
        return fit

    def _still_supported(
        self, chosen: Sequence[Selection], fits: Sequence[ProfileFit]
    ) -> BoolArray:
        """The default grid's times that the chosen bandwidths support, as the pilot did.

        A chosen bandwidth can be half the pilot. This depends on the visits and covariates, and
        never on the response.
        """
        keep = np.ones(len(self.times), bool)
        for selection, fit in zip(chosen, fits, strict=True):
            local = fit.on_grid
            if local and selection.is_default and selection.free.any():
                df = np.array([self.options.units.degrees_of_freedom(x) for x in local.leverage])
                weak = ~(df >= FEW_DEGREES_OF_FREEDOM).all(axis=0)
                keep &= ~local.support.is_lopsided() & ~(weak & local.support.is_thin)
                keep &= grids.surrounded(fit.design, fit.local.smoother, self.times)
        return keep

    def _reported(self, fits: Sequence[ProfileFit], keep: BoolArray) -> Grid:
        """The grid of the result: the kept times, and the holes between them."""
        if not len(self.times):
            return Grid.given(self.times)
        grid = self.grid.narrowed(keep)
        holes = [grids.empty_between(f.design, f.local.smoother, grid) for f in fits if f.on_grid]
        return replace(grid, holes=np.concatenate(holes))

    def _n_subjects(
        self,
        chosen: Sequence[Selection],
        fits: Sequence[ProfileFit],
        estimates: Estimates,
        grid: Grid,
    ) -> IntArray:
        """The subjects behind each curve at each time, less those of groups that it leaves out."""
        by_name = dict(zip(estimates.curve_names, estimates.n_subjects, strict=True))
        for selection, fit in zip(chosen, fits, strict=True):
            design = selection.regression.design if selection.regression.centre else fit.design
            if fit.on_grid:
                found = counts.group_subjects(design, fit.local.smoother, grid.times)
                if fit is not fits[-1]:  # a first step's intercept is not the model's
                    found.pop("Intercept", None)
                by_name |= found
        return np.array(list(by_name.values()), np.intp).reshape(estimates.n_subjects.shape)

    def finish(
        self, chosen: Sequence[Selection], fits: Sequence[ProfileFit], estimates: Estimates
    ) -> Fit:
        """The fit of the whole model on its final grid, with its notes and warnings.

        Parameters
        ----------
        chosen : sequence of Selection
            Each regression, with its chosen bandwidths.
        fits : sequence of ProfileFit
            Each regression's fit.
        estimates : Estimates
            The estimates of all the regressions, at every time of the pilot's grid.
        """
        estimates = estimates.select(self.whole.names)
        advice = cautions.clock_advice([selection.regression for selection in chosen])
        notes, warnings = cautions.constant_cautions(fits, self.whole.n_subjects, advice)
        warnings = [*cautions.search_warnings(chosen, advice), *self.warnings, *warnings]

        keep = np.ones(len(self.times), bool)
        is_supported = True
        if len(self.times) and not self.grid.is_given:
            supported = self._still_supported(chosen, fits)
            is_supported = bool(supported.any())
            if is_supported:
                keep = supported
            else:
                warnings.append(cautions.UNSUPPORTED)
        grid = self._reported(fits, keep)
        if len(self.times):
            curve_notes, curve_warnings = cautions.curve_cautions(
                fits, self.times, keep, advice, given=grid.is_given
            )
            notes = [*grids.gap_notes(_with_windows(chosen), grid), *notes, *curve_notes]
            warnings += curve_warnings
            if not keep.all():
                estimates = estimates.at(np.flatnonzero(keep))

        searches = [selection.losses for selection in chosen if selection.losses]
        for selection in chosen:
            notes += cautions.search_notes(selection, follow_up(self.whole))
        has_gaps = grid.segment.any() or np.isnan(estimates.curves).any()
        if has_gaps or any(search.widest_won or len(search.tied) for search in searches):
            notes.append(cautions.spline_note())

        entered = counts.entered(chosen[-1], fits[-1], keep) | {"step": len(fits)}
        used, sources = bandwidth_used(chosen)
        widths = {name: width for name, width in asdict(used).items() if width is not None}
        return Fit(
            grid.times,
            grid.segment,
            estimates.curves,
            self._n_subjects(chosen, fits, estimates, grid),
            estimates.constants,
            estimates.influence,
            estimates.leverage.by_unit(self.options.units).shares(),
            settings={"bandwidth": widths, "bandwidth_source": sources, "entered": entered},
            arrays=_loss_arrays(searches),
            pairing_width=used.h2,
            notes=tuple(notes),
            warnings=tuple(warnings),
            is_supported=is_supported,
        )


def _loss_arrays(searches: Sequence[Losses]) -> Arrays:
    """The cross-validations as arrays of the result, padded with NaN to one length."""
    if not searches:
        return {}
    longest = max(len(search.widths) for search in searches)

    def padded(rows: Sequence[FloatArray]) -> tuple[tuple[str, str], FloatArray]:
        table = [np.pad(row, (0, longest - len(row)), constant_values=np.nan) for row in rows]
        return ("cv_step", "cv_candidate"), np.array(table)

    return {
        "cv_step": (("cv_step",), np.array([search.label for search in searches], dtype=object)),
        "cv_bandwidth": padded([search.widths for search in searches]),
        "cv_loss": padded([search.loss for search in searches]),
        "cv_best": (("cv_step",), np.array([search.best for search in searches])),
        "cv_used": (("cv_step",), np.array([search.used for search in searches])),
    }


def _retry(estimator: KernelEstimator, estimate: Callable[[KernelEstimator], Fit]) -> Fit | None:
    """The fit with wider default candidates, or None if there are none or they fail too."""
    wider = estimator.widened()
    try:
        return estimate(wider) if wider else None
    except NotIdentifiedError:
        return None


def run(
    whole: Design,
    regressions: Sequence[Regression],
    options: KernelOptions,
    estimate: Callable[[KernelEstimator], Fit],
) -> Fit:
    """Fit a kernel method, and again with wider candidates if the default leaves too little data.

    The second try is needed because the grid is laid at the middle candidate, and the one that
    wins can be half as wide.

    Parameters
    ----------
    whole : Design
        The model's design, with every clock.
    regressions : sequence of Regression
        The method's regressions, one for each step.
    options : KernelOptions
        The user's options.
    estimate : callable
        The method itself, which selects, fits and finishes with the estimator that it is given.
    """
    estimator = KernelEstimator.prepare(whole, regressions, options)
    try:
        fit = estimate(estimator)
    except NotIdentifiedError as error:
        wider = _retry(estimator, estimate)
        if wider is None:
            raise estimator.explained(error) from None
        return wider
    if fit.is_supported:
        return fit
    wider = _retry(estimator, estimate)
    if wider and (wider.is_supported or np.isnan(fit.curves).any()):
        return wider
    return fit


def smooth(whole: Design, regression: Regression, options: KernelOptions) -> Fit:
    """Fit a method that is a single regression. The arguments are those of `run`."""

    def estimate(estimator: KernelEstimator) -> Fit:
        chosen = estimator.select(estimator.selections[0])
        fit = estimator.fit(chosen)
        return estimator.finish([chosen], [fit], fit.estimates())

    return run(whole, [regression], options, estimate)
