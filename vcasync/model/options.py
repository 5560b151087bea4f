"""Checks on the arguments of `fit`."""

from typing import Any

import numpy as np

from vcasync.errors import EstimationError, one_of
from vcasync.estimators.bandwidth import Bandwidth, CrossValidation, is_number, is_whole
from vcasync.estimators.families import Family
from vcasync.estimators.grid import DEFAULT_TIMES
from vcasync.estimators.protocol import Options
from vcasync.smoothing.design import Design
from vcasync.smoothing.kernels import KERNELS
from vcasync.support.arrays import FloatArray
from vcasync.support.limits import MAX_GRID_TIMES, require_memory


def whole_number(name: str, value: Any, low: int, high: int | None = None) -> int:
    if not is_whole(value) or value < low or (high is not None and value > high):
        allowed = f"{low} or more" if high is None else f"from {low} to {high:,}, the limit"
        raise EstimationError(f"`{name}` must be a whole number, {allowed}; not {value!r}.")
    return int(value)


def _bandwidth(value: Any) -> Bandwidth | CrossValidation:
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


def _grid(value: Any) -> FloatArray | int | None:
    if value is None:
        return None
    if is_whole(value):
        return whole_number("grid", value, 2, MAX_GRID_TIMES)
    sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) == 1
    if sized and len(value) > MAX_GRID_TIMES:
        raise EstimationError(
            f"The grid has {len(value):,} times, and the limit is {MAX_GRID_TIMES:,}. Use fewer: "
            "`at` interpolates between them."
        )
    times = list(np.asarray(value, dtype=object).ravel()) if sized else []
    is_date = np.asarray(value).dtype.kind in "mM" if times else False
    if is_date or not times or not all(is_number(t) and np.isfinite(t) for t in times):
        raise EstimationError(
            "`grid` must be a count, or a list of finite numbers in the unit of time (not "
            f"dates), such as [0.5, 1, 1.5]; not {value!r:.80}."
        )
    return np.unique(np.array(times, dtype=float))


def check_options(
    family: Family,
    *,
    bandwidth: object,
    kernel: object,
    degree: object,
    grid: object,
    cov_type: object,
    seed: object,
) -> Options:
    return Options(
        bandwidth=_bandwidth(bandwidth),
        kernel=KERNELS[one_of("kernel", kernel, KERNELS)],
        degree=one_of("degree", int(str(degree)) if is_whole(degree) else degree, (0, 1, 2)),
        grid=_grid(grid),
        family=family,
        jackknife=one_of("cov_type", cov_type, ("jackknife", "sandwich")) == "jackknife",
        seed=whole_number("seed", seed, 0),
    )


def check_size(design: Design, options: Options, n_boot: int) -> None:
    """Refuse a result that would not fit in memory, with the copies that its methods make."""
    grid, n_curves, n_columns = options.grid, int(design.varying.sum()), len(design.names)
    n_times = len(grid) if isinstance(grid, np.ndarray) else grid or DEFAULT_TIMES
    numbers = (
        n_boot * (n_curves * n_times + n_columns) + 3 * bool(n_curves) * n_times * n_columns**2
    )
    require_memory(
        16.0 * numbers,
        f"A result with {n_curves} curves at {n_times:,} times and {n_boot:,} draws",
        "Use fewer grid times, fewer varying terms or a smaller `n_boot`.",
    )
