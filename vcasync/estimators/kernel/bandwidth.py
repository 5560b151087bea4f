"""How the user asks for a kernel and its bandwidths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from vcasync.errors import EstimationError, is_number, is_whole, one_of
from vcasync.estimators.fit import Options
from vcasync.estimators.kernel.kernels import KERNELS, Kernel

Width = float | Sequence[float]


def _as_width(name: str, value: Any, times: Sequence[float] | None) -> Width:
    """The user's `value` for the bandwidth `name`: a float, or one for each of `times`."""
    if is_number(value):
        return float(value)
    if times is not None and np.shape(value) == (len(times),) and all(map(is_number, value)):
        return tuple(map(float, value))
    raise EstimationError(
        f"The bandwidth {name} must be a number in the unit of time, or one number for each of "
        f"`times`, not {value!r}."
    )


@dataclass(frozen=True, kw_only=True, repr=False)
class Bandwidth:
    """Bandwidths, in the unit of time. One that a fit needs and is left out is chosen for you.

    Parameters
    ----------
    h : float, optional
        For a model on one clock, the first of two steps, and the calibrated estimator.
    h1 : float, optional
        For the response's clock, in a pair of visits.
    h2 : float or mapping, optional
        For the other clock in a pair. With several clocks, a mapping by table name.
    times : sequence of float, optional
        For bandwidths that change in time, as pointwise cross-validation gives. Any width may
        then be a sequence with a value for each time, and is interpolated between them.

    Examples
    --------
    >>> import vcasync as vc
    >>> vc.Bandwidth(h1=0.15, h2=0.1)
    Bandwidth(h1=0.15, h2=0.1)
    """

    h: Width | None = None
    h1: Width | None = None
    h2: Width | Mapping[str, Width] | None = None
    times: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.times is not None:
            if np.ndim(self.times) != 1 or not all(map(is_number, self.times)):
                raise EstimationError("A bandwidth's `times` must be a sequence of numbers.")
            if not (len(self.times) and np.all(np.diff(self.times, prepend=-np.inf) > 0)):
                raise EstimationError("A bandwidth's `times` must increase. Sort them.")
            object.__setattr__(self, "times", tuple(map(float, self.times)))
        for name in ("h", "h1", "h2"):
            value = getattr(self, name)
            if name == "h2" and isinstance(value, Mapping):
                value = {k: _as_width(f"h2[{k!r}]", v, self.times) for k, v in value.items()}
            elif value is not None:
                value = _as_width(name, value, self.times)
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        given = [f"{name}={value!r}" for name, value in values.items() if value is not None]
        return f"Bandwidth({', '.join(given)})"


@dataclass(frozen=True)
class CrossValidation:
    """Choose bandwidths by cross-validation over subjects.

    Parameters
    ----------
    folds : int
        The number of folds.
    candidates : sequence of float or of Bandwidth, optional
        The bandwidths to try, used as they are. With `Bandwidth` objects, each step of a fit
        searches among its own widths. The default depends on the spread of the visit times
        and the number of subjects.
    pointwise : bool
        Choose a bandwidth at each grid time, instead of one for all.

    Examples
    --------
    >>> import vcasync as vc
    >>> search = vc.CrossValidation(candidates=[0.06, 0.09])
    >>> model = vc.VaryingCoefficientModel("y ~ tv(x) + tv(async(z))", vc.simulate(400, seed=1))
    >>> model.fit(bandwidth=search).bandwidth.h1 in (0.06, 0.09)
    True
    """

    folds: int = 5
    candidates: Sequence[float | Bandwidth] | None = None
    pointwise: bool = False

    def __post_init__(self) -> None:
        if not is_whole(self.folds) or self.folds < 2:
            raise EstimationError(f"`folds` must be a whole number from 2 up, not {self.folds!r}.")
        object.__setattr__(self, "folds", int(self.folds))
        if not isinstance(self.pointwise, bool | np.bool_):
            raise EstimationError(f"`pointwise` must be True or False, not {self.pointwise!r}.")
        object.__setattr__(self, "pointwise", bool(self.pointwise))
        if self.candidates is None:
            return
        given = list(self.candidates) if np.iterable(self.candidates) else []
        if not given or not all(
            is_number(item) or (isinstance(item, Bandwidth) and item.times is None)
            for item in given
        ):
            raise EstimationError(
                "`candidates` must be a list of bandwidths, such as [0.05, 0.1, 0.2], not "
                f"{self.candidates!r}."
            )
        clean = tuple(item if isinstance(item, Bandwidth) else float(item) for item in given)
        object.__setattr__(self, "candidates", clean)


def _bandwidth(value: Any) -> Bandwidth | CrossValidation:
    """The user's `bandwidth` argument as an object. A number serves for every clock."""
    if isinstance(value, Bandwidth | CrossValidation):
        return value
    if is_number(value):
        return Bandwidth(h=value, h1=value, h2=value)
    if isinstance(value, str) and value == "cv":
        return CrossValidation()
    raise EstimationError(
        f"Unknown bandwidth {value!r}. Choose from 'cv', a number in the unit of time, "
        "vc.Bandwidth(...) and vc.CrossValidation(...)."
    )


@dataclass(frozen=True, kw_only=True)
class KernelOptions(Options):
    """The options of every fit, and those of the kernel smoother."""

    bandwidth: Bandwidth | CrossValidation
    kernel: Kernel
    degree: int

    @classmethod
    def of(
        cls, options: Options, bandwidth: Any = "cv", kernel: Any = "epanechnikov", degree: Any = 1
    ) -> "KernelOptions":
        """The common `options`, with the user's bandwidth, kernel and degree once checked."""
        return cls(
            **{item.name: getattr(options, item.name) for item in fields(Options)},
            bandwidth=_bandwidth(bandwidth),
            kernel=KERNELS[one_of("kernel", kernel, KERNELS)],
            degree=one_of("degree", int(degree) if is_whole(degree) else degree, (0, 1, 2)),
        )
