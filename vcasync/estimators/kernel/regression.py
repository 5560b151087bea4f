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
    """The default candidates are span × n^exponent, and `factor` times the winner is used."""

    low: float
    high: float
    factor: float = 1.0

    @property
    def is_rule(self) -> bool:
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


def _unchanged(design: Design, smoother: Smoother) -> tuple[Design, Smoother]:
    return design, smoother


@dataclass(frozen=True)
class Regression:
    """A design, the bandwidth that each of its clocks takes, and where to look for them.

    `arrange` turns the design and a choice of bandwidths into the regression that is fitted,
    for estimators whose rows depend on the bandwidth; `origin` then gives the row of each clock
    that is behind each of those. `centre` changes only the values; the search applies it once,
    since a narrow centering would shrink its own held-out residuals.
    """

    design: Design
    widths: tuple[WidthName | None, ...]  # (clock,); None for a clock that needs no bandwidth
    range: Range
    arrange: Callable[[Design, Smoother], tuple[Design, Smoother]] = _unchanged
    origin: Callable[[Smoother], list[IntArray]] | None = None
    centre: Callable[[Design, Smoother], Design] | None = None

    def centred(self, smoother: Smoother) -> Design:
        return self.design if self.centre is None else self.centre(self.design, smoother)


def standard_regression(design: Design) -> Regression:
    """The regression of the one-step estimator."""
    has_curves = bool(design.varying.any())
    if len(design.clocks) == 1:
        return (
            Regression(design, (("h", None),), ONE_CLOCK)
            if has_curves
            else Regression(design, (None,), RULE)
        )
    others = tuple(("h2", clock.name) for clock in design.clocks[1:])
    if has_curves:
        return Regression(design, (("h1", None), *others), TWO_CLOCKS)
    return Regression(design, (None, *others), RULE)


@dataclass(frozen=True)
class Losses:
    """One cross-validation. `best` and `used` are NaN if it was pointwise."""

    label: str
    widths: FloatArray  # (candidate,)
    loss: FloatArray  # (candidate,)
    best: float
    used: float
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
    factor: float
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
        return replace(smoother, widths=smoother.widths * np.where(self.free, factor, 1)[:, None])

    def widened(self, factor: float) -> "Selection":
        candidates = tuple(self.scale(candidate, factor) for candidate in self.candidates)
        return replace(self, candidates=candidates, widening=self.widening * factor)

    def narrowed(self, smoother: Smoother, source: Source) -> "Selection":
        return replace(self, candidates=(smoother,), source=source)


def _lookup(bandwidth: Bandwidth | float, name: WidthName) -> Width | None:
    if not isinstance(bandwidth, Bandwidth):
        return bandwidth
    width: Width | Mapping[str, Width] | None = getattr(bandwidth, name[0])
    return width.get(name[1] or "") if isinstance(width, Mapping) else width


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
    """The candidates for a regression, given what the user asked for."""
    request = options.bandwidth
    if isinstance(request, CrossValidation):
        selection = default_candidates(regression, options, whole)
        if request.candidates is None or regression.range.is_rule:
            return selection
        rows = {
            tuple(1.0 if name is None else _lookup(item, name) for name in regression.widths)
            for item in request.candidates
        }
        if any(None in row for row in rows):
            raise EstimationError(
                f"Every candidate needs {_symbols(regression.widths)} for this fit. Give numbers, "
                "or `Bandwidth` objects with those widths."
            )
        table = np.array(sorted(rows), dtype=float)[:, :, None]
        candidates = tuple(replace(selection.pilot, widths=widths) for widths in table)
        return Selection(regression, candidates, selection.free, 1.0, is_default=False)

    given = [1.0 if name is None else _lookup(request, name) for name in regression.widths]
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
    symbols, tables = {name[0] for name in names}, [name[1] for name in names if name[1]]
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
        smoother, names = selection.pilot, selection.regression.widths
        for name, row, free in zip(names, smoother.widths, selection.free, strict=True):
            source = selection.source if free else Source.GIVEN
            if name is None:
                continue
            changes = bool(np.ptp(row)) or source is Source.POINTWISE
            widths[name[0]][name[1] or ""] = row.tolist() if changes else float(row[0])
            times = smoother.knots.tolist() if changes else times
            if sources.get(name[0], Source.GIVEN) is Source.GIVEN:
                sources[name[0]] = source
    h, h1, h2 = (next(iter(by_table.values()), None) for by_table in widths.values())
    several = len(widths["h2"]) > 1
    return Bandwidth(h=h, h1=h1, h2=widths["h2"] if several else h2, times=times), {
        symbol: source.value for symbol, source in sources.items()
    }
