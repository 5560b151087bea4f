"""What a backend is given, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

from vcasync.estimators.bandwidth import Bandwidth, CrossValidation
from vcasync.estimators.families import Family
from vcasync.smoothing.design import Design
from vcasync.smoothing.influence import Influence
from vcasync.smoothing.kernels import Kernel, Smoother
from vcasync.support.arrays import FloatArray, IntArray

# Which of the user's bandwidths a clock takes: ("h", None), ("h1", None) or ("h2", table).
Slot = tuple[str, str | None]


@dataclass(frozen=True)
class Options:
    """The checked arguments of `fit`."""

    bandwidth: Bandwidth | CrossValidation
    kernel: Kernel
    degree: int
    grid: FloatArray | int | None
    family: Family
    jackknife: bool
    seed: int


@dataclass(frozen=True)
class Search:
    """The losses of one cross-validation. `best` and `used` are NaN if it was pointwise."""

    label: str
    candidates: FloatArray  # (candidate,)
    loss: FloatArray  # (candidate,)
    best: float
    used: float


@dataclass(frozen=True)
class Choice:
    """The bandwidths of one step, and where each came from."""

    smoother: Smoother
    slots: tuple[Slot | None, ...]  # (clock,)
    sources: tuple[str, ...]  # (clock,)
    search: Search | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Estimates:
    """Curves and constants, with each subject's influence and leverage on them."""

    curve_names: tuple[str, ...]
    constant_names: tuple[str, ...]
    curves: FloatArray  # (curve, time); NaN where not identified
    n_subjects: IntArray  # (curve, time)
    constants: FloatArray  # (constant,)
    influence: Influence
    leverage: Influence

    def select(self, names: tuple[str, ...]) -> "Estimates":
        """The estimates in the order of `names`. Curves that are not named are left out."""
        curves = [self.curve_names.index(name) for name in names if name in self.curve_names]
        constants = [self.constant_names.index(n) for n in names if n in self.constant_names]
        return Estimates(
            tuple(self.curve_names[j] for j in curves),
            tuple(self.constant_names[j] for j in constants),
            self.curves[curves],
            self.n_subjects[curves],
            self.constants[constants],
            self.influence.select(curves, constants),
            self.leverage.select(curves, constants),
        )

    def at(self, times: IntArray) -> "Estimates":
        """The curves at only some of their times."""
        return replace(
            self,
            curves=self.curves[:, times],
            n_subjects=self.n_subjects[:, times],
            influence=self.influence.at(times),
            leverage=self.leverage.at(times),
        )


@dataclass(frozen=True)
class Fit:
    """Everything that a backend found. All inference is computed from `estimates`."""

    times: FloatArray  # (time,)
    segment: IntArray  # (time,) rises at each gap in the grid
    estimates: Estimates
    choices: tuple[Choice, ...]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # Arrays to keep in the results' Dataset: name -> (dimensions, values).
    diagnostics: Mapping[str, tuple[tuple[str, ...], object]] = field(default_factory=dict)


class Backend(Protocol):
    """An estimator. `registry.BACKENDS` maps each `method` to one."""

    @property
    def description(self) -> str:
        """A phrase for the summary."""

    @property
    def degree(self) -> int:
        """The degree of the local polynomial, unless the user gives one."""

    @property
    def every_clock(self) -> bool:
        """Whether a subject who is missing from a clock is of no use to it."""

    @property
    def assumes_independence(self) -> bool:
        """Whether it needs E[Z | X] = E[Z], which the model then checks."""

    def fit(self, design: Design, options: Options) -> Fit: ...
