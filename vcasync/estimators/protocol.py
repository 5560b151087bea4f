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
    """An estimator: how it fits a design, and how it describes the fit to a reader."""

    # The arguments of `fit` that this method takes, besides those in `Options`.
    arguments: tuple[str, ...] = ()
    # Whether it can use only subjects who have a row on every clock.
    every_clock: bool = True
    # Whether each of its fits also tests if the response predicts the next visit, or dropout.
    checks_visits: bool = False
    # Whether it can fit s(), which needs a penalty.
    fits_smooth_terms: bool = False
    # Whether it can fit Surv(), which needs predictions that do not look ahead.
    fits_events: bool = False

    @property
    def reads_only_earlier(self) -> bool:
        """Whether a measurement at the response's own time is never paired with it."""
        return False

    @abstractmethod
    def fit(self, design: Design, options: Options, arguments: Arguments) -> Fit:
        """Estimate the curves and the constants, and each subject's influence on them.

        Parameters
        ----------
        design
            The response and the columns, each on its own clock.
        options
            The arguments that every method takes, already checked.
        arguments
            The user's values for this backend's own `arguments`, which it must check.

        Returns
        -------
        Fit
            Its `settings` and `arrays` are kept in the result, and saved with it.
        """

    @abstractmethod
    def describe(self, record: FitRecord) -> Description:
        """Say what was done, for the summary and the methods paragraph, from the record alone."""

    def check(self, design: Design, options: Options, arguments: Arguments) -> list[str]:
        """Test the method's assumptions, and give a warning for each that fails.

        The arguments are those of `fit`, but `design` has only the subjects who are on every clock.
        """
        return []
