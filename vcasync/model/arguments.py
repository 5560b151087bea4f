"""The arguments of `fit`, checked before any work is done."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vcasync.core.design import Design
from vcasync.core.families import Family
from vcasync.core.grid import DEFAULT_TIMES, check_grid
from vcasync.errors import EstimationError, one_of, whole_number
from vcasync.estimators.fit import Options
from vcasync.estimators.protocol import Arguments
from vcasync.estimators.registry import BACKENDS
from vcasync.support.limits import MAX_DRAWS, require_memory
from vcasync.support.wording import listed


class _Unnamed(str):
    """A method's name as a default, which can be told from the same name typed by the user."""

    __slots__ = ()


DEFAULT_METHOD: str = _Unnamed("one-step")


@dataclass(frozen=True)
class FitRequest:
    """What one call of `fit` asks for."""

    method: str
    options: Options  # those that every method takes
    arguments: Arguments  # the method's own, which its backend checks
    changed: Arguments  # those of `arguments` that are not at their defaults
    is_default_method: bool = False  # whether the user named no method

    @classmethod
    def checked(
        cls, method: str, options: Options, given: Arguments, defaults: Mapping[str, Any]
    ) -> "FitRequest":
        """Pick out the arguments that `method` takes, and refuse any other that the user set.

        `given` holds every argument that only some methods take, and `defaults` their defaults.
        """
        own = BACKENDS[method].arguments
        changed = [name for name in given if not _is_default(given[name], defaults[name])]
        for name in changed:
            if name not in own:
                users = [repr(key) for key, other in BACKENDS.items() if name in other.arguments]
                raise EstimationError(
                    f"The {method!r} method has no use for `{name}`, which is an option of "
                    f"{listed(users)}. Leave it out, or change the method."
                )
        return cls(
            str(method),
            options,
            arguments={name: given[name] for name in own},
            changed={name: given[name] for name in own if name in changed},
            is_default_method=method is DEFAULT_METHOD,
        )

    @property
    def inference(self) -> dict[str, Any]:
        """The options for errors, bands and tests, under their names in `fit`."""
        return {
            "cov_type": "jackknife" if self.options.jackknife else "sandwich",
            "multiplier": self.options.multiplier,
            "n_boot": self.options.n_boot,
            "seed": self.options.seed,
        }

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords with which `fit` would do the same again."""
        return {"method": self.method, **self.changed, **self.inference, "grid": self.options.grid}


def _is_default(value: object, default: object) -> bool:
    return isinstance(value, type(default)) and value == default


def check_options(
    family: Family, grid: object, cov_type: object, multiplier: object, n_boot: object, seed: object
) -> Options:
    """Check the arguments that every method takes. They are described in `fit`."""
    return Options(
        family=family,
        grid=check_grid(grid),
        jackknife=is_jackknife(cov_type),
        multiplier=one_of("multiplier", multiplier, ("normal", "rademacher")),
        n_boot=whole_number("n_boot", n_boot, 1, MAX_DRAWS),
        seed=whole_number("seed", seed, 0),
    )


def is_jackknife(cov_type: object) -> bool:
    """Whether `cov_type` asks for the jackknife. An unknown one is refused."""
    if isinstance(cov_type, str) and cov_type.lower() == "cluster":
        raise EstimationError(
            f"cov_type must be 'jackknife' or 'sandwich', not {cov_type!r}. Both are clustered by "
            'subject. For sites or families, pass cluster="site" to the model or to vc.fit.'
        )
    return one_of("cov_type", cov_type, ("jackknife", "sandwich")) == "jackknife"


def check_size(design: Design, options: Options) -> None:
    """Refuse a result that would not fit in memory, with the copies that its methods make."""
    grid = options.grid
    n_times = len(grid) if isinstance(grid, np.ndarray) else grid or DEFAULT_TIMES
    n_curves = int(design.varying.sum())
    n_columns = len(design.names)
    in_draws = options.n_boot * (n_curves * n_times + n_columns)
    in_covariances = 3 * n_times * n_columns**2 if n_curves else 0
    require_memory(
        16.0 * (in_draws + in_covariances),  # eight bytes for each number, and for one copy
        f"A result with {n_curves} curves at {n_times:,} times and {options.n_boot:,} draws",
        "Use fewer grid times, fewer varying terms or a smaller `n_boot`.",
    )
