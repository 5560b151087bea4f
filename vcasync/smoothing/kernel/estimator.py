"""A kernel fit, in order: lay the grid, select the bandwidths, estimate, say what is weak."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass

import numpy as np

from vcasync.errors import EstimationError
from vcasync.smoothing.design import Design
from vcasync.smoothing.fit import Arrays, Fit
from vcasync.smoothing.grid import DEFAULT_TIMES, MIN_SUBJECTS, starting_times
from vcasync.smoothing.influence import FEW_DEGREES_OF_FREEDOM
from vcasync.smoothing.kernel import grid as grids
from vcasync.smoothing.kernel.bandwidth import Bandwidth, CrossValidation, KernelOptions
from vcasync.smoothing.kernel.cautions import clock_advice, constant_cautions, curve_cautions
from vcasync.smoothing.kernel.grid import Grid
from vcasync.smoothing.kernel.identification import NotIdentifiedError, refuse_empty
from vcasync.smoothing.kernel.pairs import neighbours, paired_rows
from vcasync.smoothing.kernel.profile import Estimates, ProfileFit, fit_profile
from vcasync.smoothing.kernel.regression import (
    Losses,
    Regression,
    Selection,
    bandwidth_used,
    candidates_for,
    check_request,
    default_candidates,
)
from vcasync.smoothing.kernel.selection import select_bandwidth
from vcasync.support.arrays import BoolArray, FloatArray

_WIDER = 1.3


def _works(selection: Selection, whole: Design, times: FloatArray | None) -> bool:
    """Whether the pilot bandwidth supports any of `times` or of the default grid, or has pairs."""
    if not selection.regression.range.is_rule:
        times = starting_times(whole, DEFAULT_TIMES) if times is None else times
        return bool(grids.supported([selection], times).any())
    design, smoother = selection.regression.arrange(selection.regression.design, selection.pilot)
    spans = neighbours(tuple(clock.timeline for clock in design.clocks), smoother)
    rows = paired_rows(len(design.response), spans)
    n_paired = np.count_nonzero(np.diff(design.clocks[0].subject[rows], prepend=-1))
    return bool(n_paired >= min(MIN_SUBJECTS, selection.regression.design.n_on_every_clock))


def _widen(
    selection: Selection, whole: Design, times: FloatArray | None = None
) -> Selection | None:
    """The selection widened until it works, or None if no bandwidth does."""
    length = np.ptp(np.concatenate([clock.timeline.by_time[1][[0, -1]] for clock in whole.clocks]))
    while not _works(selection, whole, times):
        if not selection.free.any() or selection.pilot.widths[selection.free].min() > length:
            return None
        selection = selection.widened(_WIDER)
    return selection


def _too_little(options: KernelOptions) -> str:
    if isinstance(options.bandwidth, Bandwidth):
        return "The bandwidth is too small for the data"
    return "The bandwidths that were tried are too small for the data"


def _refusal(
    regressions: Sequence[Regression], options: KernelOptions, whole: Design, what: str
) -> EstimationError:
    """An error about the bandwidth, with a range that would work."""
    advice = clock_advice(regressions)
    given = options.grid if isinstance(options.grid, np.ndarray) else None
    selections = [
        _widen(default_candidates(regression, options, whole), whole, given)
        for regression in regressions
    ]
    widths = [selection.pilot.widths.max() for selection in selections if selection is not None]
    if len(widths) < len(selections):
        return EstimationError(
            f"{what} No bandwidth puts {MIN_SUBJECTS} subjects' worth of data around any grid time "
            f"({whole.n_on_every_clock:,} subjects are on every clock). Fit constants "
            f"only, or give a `bandwidth` and a `grid` of times within the data.{advice}"
        )
    low = grids.round_up(max(widths))
    return EstimationError(
        f"{what} For these data, bandwidths from about {low:g} to {2 * low:g} work, in the unit "
        f"of time.{advice}"
    )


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
                    raise _refusal(regressions, options, whole, what)

        grid, warnings = _lay_grid(whole, selections, options), []
        unsupported = not grid.is_given and not grid.keep.any()
        for i, selection in enumerate(selections):
            if selection.is_default and (
                selection.free.any() if selection.regression.range.is_rule else unsupported
            ):
                selections[i] = _widen(selection, whole) or selection
            if selections[i] is not selection:
                factor = selections[i].pilot.widths.max() / selection.pilot.widths.max()
                warnings.append(
                    "Too few subjects have data within the default bandwidths, so these were "
                    f"widened {factor:.1f}-fold. Expect more bias than the intervals allow for."
                    f"{clock_advice(regressions)}"
                )
        if unsupported and not (grid := _lay_grid(whole, selections, options)).keep.any():
            what = f"{_too_little(options)}: no grid time has {MIN_SUBJECTS} subjects around it."
            raise _refusal(regressions, options, whole, what)
        request, searched = (
            options.bandwidth,
            any(not regression.range.is_rule for regression in regressions),
        )
        if isinstance(request, CrossValidation) and request != CrossValidation() and not searched:
            warnings.append(
                "Nothing was cross-validated: a model with constants alone takes its bandwidth, "
                "if it needs one, from a rule. To set it, give a number."
            )
        return cls(whole, options, tuple(selections), grid, tuple(warnings))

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
            regressions = [
                selection.regression
                for selection in self.selections
                if any(selection.regression.widths)
            ]
            if not regressions:
                raise EstimationError(f"The model cannot be fitted: {error}.") from None
            what = f"{_too_little(self.options)}: {error}."
            if self.grid.is_given and len(self.times):
                visits = self.whole.clocks[0].time
                what += (
                    f" The grid runs from {self.times[0]:g} to {self.times[-1]:g}, and the "
                    f"response's visits from {visits.min():g} to {visits.max():g}."
                )
            raise _refusal(regressions, self.options, self.whole, what) from None

    def select(self, selection: Selection, times: FloatArray | None = None) -> Selection:
        """Narrow the candidates to one, by their loss at `times`, which by default are the grid."""
        with self.explaining():
            scored = self.grid.times if times is None else times
            return select_bandwidth(selection, self.options, scored)

    def fit(self, chosen: Selection) -> ProfileFit:
        """Fit a regression at its chosen bandwidths."""
        regression, options = chosen.regression, self.options
        with self.explaining():
            design, smoother = regression.arrange(regression.centred(chosen.pilot), chosen.pilot)
            fit = fit_profile(
                design, smoother, options.family, self.times, jackknife=options.jackknife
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
                weak = ~(local.degrees_of_freedom >= FEW_DEGREES_OF_FREEDOM).all(axis=0)
                keep &= ~local.support.is_lopsided() & ~(weak & local.support.is_thin)
                keep &= grids.surrounded(fit.design, fit.local.smoother, self.times)
        return keep

    def finish(
        self, chosen: Sequence[Selection], fits: Sequence[ProfileFit], estimates: Estimates
    ) -> Fit:
        """The fit of the whole model, with its notes and warnings."""
        grid, estimates = self.grid, estimates.select(self.whole.names)
        advice = clock_advice([selection.regression for selection in chosen])
        notes, warnings = constant_cautions(fits, self.whole.n_subjects, advice)
        searched = dict.fromkeys(text for selection in chosen for text in selection.warnings)
        warnings = [*self.warnings, *searched, *warnings]
        if not len(self.times):
            grid = Grid.given(self.times)
        else:
            keep = (
                np.ones(len(self.times), bool)
                if grid.is_given
                else self._still_supported(chosen, fits)
            )
            if not keep.any():
                keep = ~keep
                warnings.append(
                    "No grid time has visits close around it on every clock, so the curves are "
                    'biased by more than their intervals allow for. Compare method="calibrated".'
                )
            more = curve_cautions(fits, self.times, keep, advice, given=grid.is_given)
            if not keep.all():
                grid, estimates = grid.narrowed(keep), estimates.at(np.flatnonzero(keep))
            local = [selection for selection in chosen if not selection.regression.range.is_rule]
            notes, warnings = [*grids.gap_notes(local, grid), *notes, *more[0]], warnings + more[1]
        used, sources = bandwidth_used(chosen)
        widths = {name: width for name, width in asdict(used).items() if width is not None}
        return Fit(
            grid.times,
            grid.segment,
            estimates.curves,
            estimates.n_subjects,
            estimates.constants,
            estimates.influence,
            estimates.leverage.shares(),
            settings={"bandwidth": widths, "bandwidth_source": sources},
            arrays=_loss_arrays([selection.losses for selection in chosen if selection.losses]),
            notes=tuple(notes),
            warnings=tuple(warnings),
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


def smooth(whole: Design, regression: Regression, options: KernelOptions) -> Fit:
    """Fit a model that is a single regression."""
    estimator = KernelEstimator.prepare(whole, [regression], options)
    chosen = estimator.select(estimator.selections[0])
    fit = estimator.fit(chosen)
    return estimator.finish([chosen], [fit], fit.estimates())
