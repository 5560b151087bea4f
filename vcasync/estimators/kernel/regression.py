"""A regression whose bandwidths are still open, and the candidates for them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from vcasync.core.design import Design
from vcasync.core.grid import quantiles
from vcasync.errors import EstimationError
from vcasync.estimators.kernel.bandwidth import Bandwidth, CrossValidation, KernelOptions, Width
from vcasync.estimators.kernel.kernels import Smoother
from vcasync.support.arrays import BoolArray, FloatArray, IntArray

N_CANDIDATES = 5

# Which of the user's bandwidths a clock takes: ("h", None), ("h1", None) or ("h2", table).
WidthName = tuple[str, str | None]


class Source(Enum):
    """How a bandwidth was arrived at. A result stores the value."""

    GIVEN = "given"
    RULE = "rule"
    CROSS_VALIDATION = "cross-validation"
    POINTWISE = "pointwise cross-validation"
    TIE = "tie"


@dataclass(frozen=True)
class Range:
    """Where the default bandwidths lie, for n subjects whose visits cover a `time_span`.

    The candidates are span × n^exponent, for exponents from `low` to `high`. The fit uses `factor`
    times the winner, so a factor under one undersmooths.
    """

    low: float
    high: float
    factor: float = 1.0

    @property
    def is_rule(self) -> bool:
        """Whether there is one candidate, and so nothing to cross-validate."""
        return self.low == self.high


ONE_CLOCK = Range(-0.6, -0.4)
# Z(S) is a noisy stand-in for Z(T), which shrinks its coefficient by O(h): hence the factor.
TWO_CLOCKS = Range(-0.5, -0.4, 0.75)
# For constants alone the pairs change with the bandwidth, so losses cannot be compared.
RULE = Range(-0.45, -0.45)


def time_span(design: Design) -> float:
    """Twice the interquartile range of all times, or their range if most are tied."""
    times = np.concatenate([clock.timeline.by_time[1] for clock in design.clocks])
    times.sort(kind="stable")  # a merge of sorted runs
    first, lower, upper, last = quantiles(times, [0, 0.25, 0.75, 1])
    return float(2 * (upper - lower) or last - first or 1.0)


def follow_up(design: Design) -> float:
    """The time from the first visit to the last, on any clock."""
    ends = [clock.timeline.by_time[1][[0, -1]] for clock in design.clocks]
    return float(np.ptp(ends))


def _unchanged(design: Design, smoother: Smoother) -> tuple[Design, Smoother]:
    return design, smoother


@dataclass(frozen=True)
class Regression:
    """A design, the bandwidth that each of its clocks takes, and where to look for them.

    Attributes
    ----------
    design : Design
        The response and the columns.
    widths : tuple
        For each clock, the name of its bandwidth, or None if it needs none.
    range : Range
        Where the default candidates lie.
    arrange : callable
        Turns the design and a choice of bandwidths into the regression that is fitted, for
        methods whose rows depend on the bandwidth.
    origin : callable, optional
        With `arrange`, gives for each clock the row behind each row of that regression.
    centre : callable, optional
        Changes the design's values, and not its rows. Cross-validation applies it once, at the
        pilot bandwidth, since a narrow centering would shrink its own held-out residuals.
    """

    design: Design
    widths: tuple[WidthName | None, ...]
    range: Range
    arrange: Callable[[Design, Smoother], tuple[Design, Smoother]] = _unchanged
    origin: Callable[[Smoother], list[IntArray]] | None = None
    centre: Callable[[Design, Smoother], Design] | None = None

    def centred(self, smoother: Smoother) -> Design:
        """The design after any centering at these bandwidths."""
        return self.design if self.centre is None else self.centre(self.design, smoother)


def standard_regression(design: Design) -> Regression:
    """The regression of the one-step estimator."""
    has_curves = bool(design.varying.any())
    if len(design.clocks) == 1:
        if has_curves:
            return Regression(design, (("h", None),), ONE_CLOCK)
        return Regression(design, (None,), RULE)
    others = tuple(("h2", clock.name) for clock in design.clocks[1:])
    if has_curves:
        return Regression(design, (("h1", None), *others), TWO_CLOCKS)
    return Regression(design, (None, *others), RULE)


@dataclass(frozen=True)
class Losses:
    """One cross-validation. `best` and `used` are NaN if it was pointwise."""

    label: str  # the bandwidths that were searched, such as "h1 = h2"
    widths: FloatArray  # (candidate,)
    loss: FloatArray  # (candidate,)
    best: float  # the candidate with the least loss
    used: float  # the same, after any undersmoothing
    tied: FloatArray  # the candidates that share the least loss, if there are several
    widest_won: bool  # if it was pointwise, at most times


@dataclass(frozen=True)
class Selection:
    """The candidate bandwidths of a regression, until they are `narrowed` to one.

    The clocks that are not `free` have the user's bandwidth.
    """

    regression: Regression
    candidates: tuple[Smoother, ...]
    free: BoolArray  # (clock,)
    factor: float  # the winner is multiplied by this
    is_default: bool  # the candidates are ours, so they may be widened
    source: Source = Source.GIVEN  # of the free clocks' bandwidth, once it is chosen
    losses: Losses | None = None
    warnings: tuple[str, ...] = ()
    widening: float = 1.0  # of the default candidates

    @property
    def pilot(self) -> Smoother:
        """The middle candidate, which is the chosen one once there is no other."""
        return self.candidates[len(self.candidates) // 2]

    def scale(self, smoother: Smoother, factor: float) -> Smoother:
        """`smoother` with the free clocks' bandwidths multiplied by `factor`."""
        return replace(smoother, widths=smoother.widths * np.where(self.free, factor, 1)[:, None])

    def widened(self, factor: float) -> "Selection":
        """The selection with every candidate `factor` times as wide."""
        candidates = tuple(self.scale(candidate, factor) for candidate in self.candidates)
        return replace(self, candidates=candidates, widening=self.widening * factor)

    def narrowed(self, smoother: Smoother, source: Source) -> "Selection":
        """The selection once `smoother` is chosen, in the way that `source` names."""
        return replace(self, candidates=(smoother,), source=source)


def _lookup(bandwidth: Bandwidth | float, name: WidthName) -> Width | None:
    """The width that the user gave under this name, if any. A number serves for every name."""
    if not isinstance(bandwidth, Bandwidth):
        return bandwidth
    symbol, table = name
    width: Width | Mapping[str, Width] | None = getattr(bandwidth, symbol)
    return width.get(table or "") if isinstance(width, Mapping) else width


def _by_clock(bandwidth: Bandwidth | float, regression: Regression) -> tuple[Width | None, ...]:
    """Each clock's width: None if the user gave none, and an idle 1 if the clock needs none."""
    return tuple(1.0 if name is None else _lookup(bandwidth, name) for name in regression.widths)


def default_candidates(regression: Regression, options: KernelOptions, whole: Design) -> Selection:
    """The candidates when the user gives no bandwidth. `whole` has every clock of the model."""
    count = 1 if regression.range.is_rule else N_CANDIDATES
    exponents = np.linspace(regression.range.low, regression.range.high, count)
    widths = time_span(whole) * float(regression.design.n_on_every_clock) ** exponents
    candidates = tuple(
        Smoother(options.kernel, options.degree, np.full((len(regression.widths), 1), width))
        for width in widths
    )
    free = np.array([name is not None for name in regression.widths])
    return Selection(regression, candidates, free, regression.range.factor, is_default=True)


def candidates_for(regression: Regression, options: KernelOptions, whole: Design) -> Selection:
    """The candidates for a regression, given what the user asked for.

    They are the user's list, the user's one bandwidth, or the default candidates on the clocks
    that the user left open. `whole` has every clock of the model.
    """
    request = options.bandwidth
    if isinstance(request, CrossValidation):
        selection = default_candidates(regression, options, whole)
        if request.candidates is None or regression.range.is_rule:
            return selection
        rows = {_by_clock(candidate, regression) for candidate in request.candidates}
        if any(None in row for row in rows):
            raise EstimationError(
                f"Every candidate needs {_symbols(regression.widths)} for this fit. Give numbers, "
                "or `Bandwidth` objects with those widths."
            )
        table = np.array(sorted(rows), dtype=float)[:, :, None]
        candidates = tuple(replace(selection.pilot, widths=widths) for widths in table)
        return Selection(regression, candidates, selection.free, 1.0, is_default=False)

    given = _by_clock(request, regression)
    knots = np.array(request.times or [0.0])
    free = np.array([width is None for width in given])
    widths = np.array([np.broadcast_to(1.0 if w is None else w, knots.shape) for w in given])
    smoother = Smoother(options.kernel, options.degree, widths, knots)
    if not free.any():
        return Selection(regression, (smoother,), free, 1.0, is_default=False)
    selection = default_candidates(regression, options, whole)
    candidates = tuple(
        replace(smoother, widths=np.where(free[:, None], candidate.widths, widths))
        for candidate in selection.candidates
    )
    return replace(selection, candidates=candidates, free=free)


def _symbols(names: Sequence[WidthName | None]) -> str:
    return " and ".join(dict.fromkeys(name[0] for name in names if name))


def check_request(request: Bandwidth | CrossValidation, regressions: Sequence[Regression]) -> None:
    """Refuse a `Bandwidth` that sets a width the fit does not have, instead of one it has."""
    names = [name for regression in regressions for name in regression.widths if name]
    if not isinstance(request, Bandwidth) or all(_lookup(request, s) is not None for s in names):
        return
    symbols = {symbol for symbol, _ in names}
    tables = [table for _, table in names if table]
    for symbol in ("h", "h1", "h2"):
        if getattr(request, symbol) is not None and symbol not in symbols:
            raise EstimationError(
                f"This fit has no bandwidth {symbol}: it uses {_symbols(names)}. Set "
                f"{'those' if len(symbols) > 1 else 'that'} instead, or give one number for all."
            )
    for table in request.h2 if isinstance(request.h2, Mapping) else ():
        if table not in tables:
            raise EstimationError(
                f"h2 names the table {table!r}, which the formula does not use. Choose from "
                f"{', '.join(map(repr, tables))}."
            )


def bandwidth_used(selections: Sequence[Selection]) -> tuple[Bandwidth, dict[str, str]]:
    """The widths of a fit as a `Bandwidth` that would repeat it, and the source of each."""
    widths: dict[str, dict[str, Width]] = {"h": {}, "h1": {}, "h2": {}}
    sources: dict[str, Source] = {}
    times = None
    for selection in selections:
        smoother = selection.pilot
        clocks = zip(selection.regression.widths, smoother.widths, selection.free, strict=True)
        for name, at_knots, free in clocks:
            if name is None:
                continue
            symbol, table = name
            source = selection.source if free else Source.GIVEN
            if np.ptp(at_knots) or source is Source.POINTWISE:
                widths[symbol][table or ""] = at_knots.tolist()
                times = smoother.knots.tolist()
            else:
                widths[symbol][table or ""] = float(at_knots[0])
            if sources.get(symbol, Source.GIVEN) is Source.GIVEN:
                sources[symbol] = source
    h, h1, h2 = (next(iter(by_table.values()), None) for by_table in widths.values())
    has_several_tables = len(widths["h2"]) > 1
    used = Bandwidth(h=h, h1=h1, h2=widths["h2"] if has_several_tables else h2, times=times)
    return used, {symbol: source.value for symbol, source in sources.items()}
