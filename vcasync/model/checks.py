"""What is checked before and after a fit, whatever its method."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vcasync.core.design import Design
from vcasync.core.families import Family
from vcasync.core.grid import DEFAULT_TIMES, check_grid
from vcasync.errors import EstimationError, one_of, whole_number
from vcasync.estimators.fit import Fit, Options
from vcasync.estimators.registry import BACKENDS
from vcasync.inference.influence import FEW_DEGREES_OF_FREEDOM, Products
from vcasync.support.limits import MAX_DRAWS, require_memory
from vcasync.support.wording import list_times, listed

FEW_SUBJECTS = 100


def check_options(
    family: Family, grid: object, cov_type: object, multiplier: object, n_boot: object, seed: object
) -> Options:
    return Options(
        family=family,
        grid=check_grid(grid),
        jackknife=is_jackknife(cov_type),
        multiplier=one_of("multiplier", multiplier, ("normal", "rademacher")),
        n_boot=whole_number("n_boot", n_boot, 1, MAX_DRAWS),
        seed=whole_number("seed", seed, 0),
    )


def is_jackknife(cov_type: object) -> bool:
    return one_of("cov_type", cov_type, ("jackknife", "sandwich")) == "jackknife"


def is_default(value: object, default: object) -> bool:
    return isinstance(value, type(default)) and value == default


def own_arguments(
    method: str, given: Mapping[str, Any], defaults: Mapping[str, Any]
) -> dict[str, Any]:
    """The arguments that `method` takes. Any other must be at its default."""
    own = BACKENDS[method].arguments
    for name, value in given.items():
        if name not in own and not is_default(value, defaults[name]):
            users = [
                repr(other) for other, backend in BACKENDS.items() if name in backend.arguments
            ]
            raise EstimationError(
                f"The {method!r} method has no use for `{name}`, which is an option of "
                f"{listed(users)}. Leave it out, or change the method."
            )
    return {name: given[name] for name in own}


def check_size(design: Design, options: Options) -> None:
    """Refuse a result that would not fit in memory, with the copies that its methods make."""
    grid, n_curves, n_columns = options.grid, int(design.varying.sum()), len(design.names)
    n_times = len(grid) if isinstance(grid, np.ndarray) else grid or DEFAULT_TIMES
    n_boot = options.n_boot
    numbers = (
        n_boot * (n_curves * n_times + n_columns) + 3 * bool(n_curves) * n_times * n_columns**2
    )
    require_memory(
        16.0 * numbers,
        f"A result with {n_curves} curves at {n_times:,} times and {n_boot:,} draws",
        "Use fewer grid times, fewer varying terms or a smaller `n_boot`.",
    )


def weak_spots(design: Design, fit: Fit, covariance: Products, remedy: str) -> Iterator[str]:
    """Warnings that hold for every backend."""
    if (n := design.n_on_every_clock) < FEW_SUBJECTS:
        yield (
            f"Only {n} subjects have the data that the model needs. With fewer than "
            f"{FEW_SUBJECTS}, intervals and bands cover less often than they claim."
        )
    grid, p = fit.times, len(fit.curves)
    if (exact := (np.einsum("tjj->jt", covariance.by_time)[:p] == 0).any(axis=0)).any():
        yield (
            f"The response is fitted exactly at {list_times(grid, exact)}, as change from "
            "baseline is at baseline. The standard error there is zero, and tests take the "
            "estimate there as known. To test the other times alone, leave it out of `grid`."
        )
    thin = np.einsum("tjj->jt", fit.leverage.by_time)[:p] > 1 / FEW_DEGREES_OF_FREEDOM
    thin_constant = np.diag(fit.leverage.constants) > 1 / FEW_DEGREES_OF_FREEDOM
    weak = [
        f"{name!r} at {list_times(grid, times)}"
        for name, times in zip(design.curve_names, thin, strict=True)
        if times.any()
    ]
    weak += [repr(design.constant_names[j]) for j in np.flatnonzero(thin_constant)]
    if weak:
        yield (
            f"A few subjects decide the estimate of {'; '.join(weak)} (under "
            f"{FEW_DEGREES_OF_FREEDOM} degrees of freedom), so its error is unreliable. A rare "
            f"level or an outlying value does this. Use {remedy}, or fewer varying terms."
        )
