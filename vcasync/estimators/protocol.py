"""What an estimator must provide. `registry.BACKENDS` maps each `method` to one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from vcasync.core.design import Design
from vcasync.core.record import Description, FitRecord
from vcasync.estimators.fit import Fit, Options

Arguments = Mapping[str, Any]  # a backend's own arguments of `fit`, not yet checked

PAPER = "Liu, Sun and Cao (2023)"
PAPER_REFERENCE = (
    "Liu, C., Sun, Z. and Cao, H. (2023). Regression analysis of mixed sparse synchronous and "
    "asynchronous longitudinal covariates with varying-coefficient models. arXiv:2305.17662."
)


class Backend(ABC):
    """An estimator, with its own options and its own words."""

    arguments: tuple[str, ...] = ()  # of `fit`, besides those in `Options`
    every_clock: bool = True  # whether a subject who is missing from a clock is of no use to it
    checks_visits: bool = False  # whether its results say if the response predicts the visits

    @property
    def reads_only_earlier(self) -> bool:
        """Whether a measurement at the response's own time is never paired with it."""
        return False

    @abstractmethod
    def fit(self, design: Design, options: Options, arguments: Arguments) -> Fit:
        """Estimate. The fit's `settings` and `arrays` join the record."""

    @abstractmethod
    def describe(self, record: FitRecord) -> Description:
        """Say what was done, from the record alone."""

    def check(self, design: Design, options: Options, arguments: Arguments) -> list[str]:
        """Warnings of assumptions that fail, among the subjects who are on every clock."""
        return []
