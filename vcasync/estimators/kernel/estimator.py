"""A kernel fit, in order: lay the grid, select the bandwidths, estimate, say what is weak."""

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
)
from vcasync.estimators.kernel.selection import select_bandwidth
from vcasync.inference.influence import FEW_DEGREES_OF_FREEDOM
from vcasync.support.arrays import Arrays, BoolArray, FloatArray, IntArray


def _lay_grid(whole: Design, selections: Sequence[Selection], options: KernelOptions) -> Grid:
    """The user's times, or those that the data support. Constants need some only to be scored."""
    local = [selection for selection in selections if not selection.regression.range.is_rule]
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
    """The selections and their grid, widened if two steps each support other times."""
    while not ((grid := _lay_grid(whole, selections, options)).is_given or grid.keep.any()):
        if (wider := widening.widen_together(selections, whole)) is None:
            return None
        selections = wider
    return tuple(selections), grid


@dataclass(frozen=True)
class KernelEstimator:
    """Regressions that share one grid. `whole` is the model's design, with every clock."""

    whole: Design
    options: KernelOptions
    selections: tuple[Selection, ...]
    grid: Grid
    warnings: tuple[str, ...]

    @classmethod
    def prepare(
        cls, whole: Design, regressions: Sequence[Regression], options: KernelOptions
    ) -> "KernelEstimator":
        """Check the bandwidths that were asked for, and settle the grid."""
        check_request(options.bandwidth, regressions)
        selections = [candidates_for(regression, options, whole) for regression in regressions]
        for selection in selections:
            for width in np.concatenate([c.widths.ravel() for c in selection.candidates]):
                if not 0 < width < np.inf:
                    what = f"A bandwidth must be a positive number, not {width:g}."
                    raise widening.refusal(regressions, options, whole, what)

        grid, warnings = _lay_grid(whole, selections, options), []
        unsupported = not grid.is_given and not grid.keep.any()
        for i, selection in enumerate(selections):
            if selection.is_default and (
                selection.free.any() if selection.regression.range.is_rule else unsupported
            ):
                wider = widening.widen(selection, widening.pilot_is_supported, whole)
                selections[i] = wider or selection
        settled = (
            _shared_grid(whole, selections, options) if unsupported else (tuple(selections), grid)
        )
        if settled is None:
            what = widening.too_little(options)
            what += f": no grid time has {MIN_SUBJECTS} subjects around it."
            raise widening.refusal(regressions, options, whole, what)
        request, searched = (
            options.bandwidth,
            any(not regression.range.is_rule for regression in regressions),
        )
        if isinstance(request, CrossValidation) and request != CrossValidation() and not searched:
            warnings.append(
                "Nothing was cross-validated: a model with constants alone takes its bandwidth, "
                "if it needs one, from a rule. To set it, give a number."
            )
        return cls(whole, options, *settled, tuple(warnings))

    @property
    def times(self) -> FloatArray:
        """The times of the curves that are reported."""
        return self.grid.times if self.whole.varying.any() else np.zeros(0)

    def widened(self) -> "KernelEstimator | None":
        """The estimator with default candidates that all work, if that takes wider ones."""
        whole, times = self.whole, widening.given_times(self.options)
        selections = [
            widening.widen(s, widening.spans_the_holes, whole, times) or s
            if s.is_default and not widening.every_candidate_works(s, whole, times)
            else s
            for s in self.selections
        ]
        if all(new is old for new, old in zip(selections, self.selections, strict=True)):
            return None
        settled = _shared_grid(whole, selections, self.options)
        return replace(self, selections=settled[0], grid=settled[1]) if settled else None

    def explained(self, error: NotIdentifiedError) -> EstimationError:
        """An error about too little data, with a range of bandwidths that would work."""
        regressions = [s.regression for s in self.selections if any(s.regression.widths)]
        if not regressions:
            return EstimationError(f"The model cannot be fitted: {error}.")
        what = f"{widening.too_little(self.options)}: {error}."
        if self.grid.is_given and len(self.times):
            visits = self.whole.clocks[0].time
            what += (
                f" The grid runs from {self.times[0]:g} to {self.times[-1]:g}, and the "
                f"response's visits from {visits.min():g} to {visits.max():g}."
            )
        return widening.refusal(regressions, self.options, self.whole, what)

    def select(self, selection: Selection, times: FloatArray | None = None) -> Selection:
        """Narrow the candidates to one, by their loss at `times`, which by default are the grid."""
        return select_bandwidth(
            selection, self.options, self.grid.times if times is None else times
        )

    def fit(self, chosen: Selection) -> ProfileFit:
        """Fit a regression at its chosen bandwidths."""
        regression, options = chosen.regression, self.options
        design, smoother = regression.arrange(regression.centred(chosen.pilot), chosen.pilot)
        fit = fit_profile(
            design, smoother, options.family, self.times, options.units, jackknife=options.jackknife
        )
        if fit.on_grid is not None:
            refuse_empty(fit.orthogonal, fit.on_grid.fit)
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
            if (local := fit.on_grid) and selection.is_default and selection.free.any():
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
        """The fit of the whole model, with its notes and warnings."""
        estimates = estimates.select(self.whole.names)
        advice = cautions.clock_advice([selection.regression for selection in chosen])
        notes, warnings = cautions.constant_cautions(fits, self.whole.n_subjects, advice)
        warnings = [*cautions.search_warnings(chosen, advice), *self.warnings, *warnings]
        keep = np.ones(len(self.times), bool)
        is_supported = True
        if len(self.times) and not self.grid.is_given:
            keep = self._still_supported(chosen, fits)
            is_supported = bool(keep.any())
            if not is_supported:
                keep = ~keep
                warnings.append(cautions.UNSUPPORTED)
        grid = self._reported(fits, keep)
        if len(self.times):
            more = cautions.curve_cautions(fits, self.times, keep, advice, given=grid.is_given)
            if not keep.all():
                estimates = estimates.at(np.flatnonzero(keep))
            local = [selection for selection in chosen if not selection.regression.range.is_rule]
            notes, warnings = [*grids.gap_notes(local, grid), *notes, *more[0]], warnings + more[1]
        searches = [selection.losses for selection in chosen if selection.losses]
        for selection in chosen:
            notes += cautions.search_notes(selection)
        has_gaps = grid.segment.any() or np.isnan(estimates.curves).any()
        if has_gaps or any(search.widest_won or len(search.tied) for search in searches):
            notes.append(cautions.SPLINE)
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
            notes=tuple(notes),
            warnings=tuple(warnings),
            is_supported=is_supported,
        )


def _loss_arrays(searches: Sequence[Losses]) -> Arrays:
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
    """`estimate`, and once more with wider candidates if the default leaves too little data.

    The grid is laid at the middle candidate, and the one that is used can be half as wide.
    """
    estimator = KernelEstimator.prepare(whole, regressions, options)
    try:
        fit = estimate(estimator)
    except NotIdentifiedError as error:
        if (wider := _retry(estimator, estimate)) is None:
            raise estimator.explained(error) from None
        return wider
    if not fit.is_supported and (wider := _retry(estimator, estimate)):
        is_better = wider.is_supported or np.isnan(fit.curves).any()
        return wider if is_better else fit
    return fit


def smooth(whole: Design, regression: Regression, options: KernelOptions) -> Fit:
    """Fit a model that is a single regression."""

    def estimate(estimator: KernelEstimator) -> Fit:
        chosen = estimator.select(estimator.selections[0])
        fit = estimator.fit(chosen)
        return estimator.finish([chosen], [fit], fit.estimates())

    return run(whole, [regression], options, estimate)
