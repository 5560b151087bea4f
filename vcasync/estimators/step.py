"""A regression whose bandwidths are still open, and the candidates for them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vcasync.errors import EstimationError
from vcasync.estimators.bandwidth import Bandwidth, CrossValidation, Width
from vcasync.estimators.protocol import Choice, Options, Slot
from vcasync.smoothing.design import Design
from vcasync.smoothing.kernels import Smoother
from vcasync.support.arrays import BoolArray, FloatArray

N_CANDIDATES = 5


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


def quantiles(ordered: FloatArray, shares: Sequence[float]) -> FloatArray:
    """`np.quantile` for times that are sorted already."""
    at = np.array(shares) * (len(ordered) - 1)
    low = at.astype(np.intp)
    high = np.minimum(low + 1, len(ordered) - 1)
    return np.asarray(ordered[low] + (at - low) * (ordered[high] - ordered[low]))


def time_span(design: Design) -> float:
    """Twice the interquartile range of all times, or their range if most are tied."""
    times = np.concatenate([clock.timeline.by_time[1] for clock in design.clocks])
    times.sort(kind="stable")  # a merge of sorted runs
    first, lower, upper, last = quantiles(times, [0, 0.25, 0.75, 1])
    return float(2 * (upper - lower) or last - first or 1.0)


def subjects_on_every_clock(design: Design) -> int:
    seen = [np.bincount(clock.subject, minlength=design.n_subjects) > 0 for clock in design.clocks]
    return int(np.logical_and.reduce(seen).sum())


def _unchanged(design: Design, smoother: Smoother) -> tuple[Design, Smoother]:
    return design, smoother


@dataclass(frozen=True)
class Step:
    """A design, the bandwidth that each of its clocks takes, and where to look for them.

    `arrange` turns the design and a choice of bandwidths into the regression that is fitted,
    for estimators whose rows depend on the bandwidth. `centre` changes only the values; the
    search applies it once, since a narrow centering would shrink its own held-out residuals.
    """

    design: Design
    slots: tuple[Slot | None, ...]  # (clock,); None for a clock that needs no bandwidth
    range: Range
    arrange: Callable[[Design, Smoother], tuple[Design, Smoother]] = _unchanged
    centre: Callable[[Design, Smoother], Design] | None = None

    def centred(self, smoother: Smoother) -> Design:
        return self.design if self.centre is None else self.centre(self.design, smoother)


def standard_step(design: Design) -> Step:
    """The step of the one-step estimator."""
    has_curves = bool(design.varying.any())
    if len(design.clocks) == 1:
        return (
            Step(design, (("h", None),), ONE_CLOCK) if has_curves else Step(design, (None,), RULE)
        )
    others = tuple(("h2", clock.name) for clock in design.clocks[1:])
    if has_curves:
        return Step(design, (("h1", None), *others), TWO_CLOCKS)
    return Step(design, (None, *others), RULE)


@dataclass(frozen=True)
class Plan:
    """A step with its candidates. The clocks that are not `free` have the user's bandwidth."""

    step: Step
    candidates: tuple[Smoother, ...]
    free: BoolArray  # (clock,)
    factor: float
    is_default: bool  # the candidates are ours, so they may be widened

    @property
    def pilot(self) -> Smoother:
        return self.candidates[len(self.candidates) // 2]

    def scale(self, smoother: Smoother, factor: float) -> Smoother:
        return replace(smoother, widths=smoother.widths * np.where(self.free, factor, 1)[:, None])

    def widened(self, factor: float) -> "Plan":
        return replace(self, candidates=tuple(self.scale(c, factor) for c in self.candidates))

    def choice(self, smoother: Smoother, source: str) -> Choice:
        return Choice(smoother, self.step.slots, tuple(source if f else "given" for f in self.free))


def _lookup(bandwidth: Bandwidth | float, slot: Slot) -> Width | None:
    if not isinstance(bandwidth, Bandwidth):
        return bandwidth
    width: Width | Mapping[str, Width] | None = getattr(bandwidth, slot[0])
    return width.get(slot[1] or "") if isinstance(width, Mapping) else width


def default_plan(step: Step, options: Options, whole: Design) -> Plan:
    """The plan when the user gives no bandwidth. `whole` has every clock of the model."""
    count = 1 if step.range.is_rule else N_CANDIDATES
    exponents = np.linspace(step.range.low, step.range.high, count)
    widths = time_span(whole) * float(subjects_on_every_clock(step.design)) ** exponents
    candidates = tuple(
        Smoother(options.kernel, options.degree, np.full((len(step.slots), 1), width))
        for width in widths
    )
    free = np.array([slot is not None for slot in step.slots])
    return Plan(step, candidates, free, step.range.factor, is_default=True)


def make_plan(step: Step, options: Options, whole: Design) -> Plan:
    """The candidates for a step, given what the user asked for."""
    request = options.bandwidth
    if isinstance(request, CrossValidation):
        plan = default_plan(step, options, whole)
        if request.candidates is None or step.range.is_rule:
            return plan
        rows = {
            tuple(1.0 if slot is None else _lookup(item, slot) for slot in step.slots)
            for item in request.candidates
        }
        if any(None in row for row in rows):
            raise EstimationError(
                f"Every candidate needs {_names(step.slots)} for this fit. Give numbers, or "
                "`Bandwidth` objects with those widths."
            )
        table = np.array(sorted(rows), dtype=float)[:, :, None]
        candidates = tuple(replace(plan.pilot, widths=widths) for widths in table)
        return Plan(step, candidates, plan.free, 1.0, is_default=False)

    given = [1.0 if slot is None else _lookup(request, slot) for slot in step.slots]
    knots = np.array(request.times or [0.0])
    free = np.array([width is None for width in given])
    widths = np.array([np.broadcast_to(1.0 if w is None else w, knots.shape) for w in given])
    smoother = Smoother(options.kernel, options.degree, widths, knots)
    if not free.any():
        return Plan(step, (smoother,), free, 1.0, is_default=False)
    plan = default_plan(step, options, whole)
    candidates = tuple(
        replace(smoother, widths=np.where(free[:, None], candidate.widths, widths))
        for candidate in plan.candidates
    )
    return replace(plan, candidates=candidates, free=free)


def _names(slots: Sequence[Slot | None]) -> str:
    return " and ".join(dict.fromkeys(slot[0] for slot in slots if slot))


def check_request(request: Bandwidth | CrossValidation, steps: Sequence[Step]) -> None:
    """Refuse a `Bandwidth` that sets a width the fit does not have, instead of one it has."""
    slots = [slot for step in steps for slot in step.slots if slot]
    if not isinstance(request, Bandwidth) or all(_lookup(request, s) is not None for s in slots):
        return
    names, tables = {slot[0] for slot in slots}, [slot[1] for slot in slots if slot[1]]
    for name in ("h", "h1", "h2"):
        if getattr(request, name) is not None and name not in names:
            raise EstimationError(
                f"This fit has no bandwidth {name}: it uses {_names(slots)}. Set "
                f"{'those' if len(names) > 1 else 'that'} instead, or give one number for all."
            )
    for table in request.h2 if isinstance(request.h2, Mapping) else ():
        if table not in tables:
            raise EstimationError(
                f"h2 names the table {table!r}, which the formula does not use. Choose from "
                f"{', '.join(map(repr, tables))}."
            )


def bandwidth_used(choices: Sequence[Choice]) -> tuple[Bandwidth, dict[str, str]]:
    """The widths of a fit as a `Bandwidth` that would repeat it, and the source of each."""
    widths: dict[str, dict[str, Width]] = {"h": {}, "h1": {}, "h2": {}}
    sources: dict[str, str] = {}
    times = None
    for choice in choices:
        for slot, row, source in zip(
            choice.slots, choice.smoother.widths, choice.sources, strict=True
        ):
            if slot is None:
                continue
            changes = bool(np.ptp(row)) or source.startswith("pointwise")
            widths[slot[0]][slot[1] or ""] = row.tolist() if changes else float(row[0])
            times = choice.smoother.knots.tolist() if changes else times
            if sources.get(slot[0], "given") == "given":
                sources[slot[0]] = source
    h, h1, h2 = (next(iter(by_table.values()), None) for by_table in widths.values())
    several = len(widths["h2"]) > 1
    return Bandwidth(h=h, h1=h1, h2=widths["h2"] if several else h2, times=times), sources
