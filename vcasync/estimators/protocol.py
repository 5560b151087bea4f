"""What an estimator must provide. `registry.BACKENDS` maps each `method` to one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from vcasync.core.design import Design
from vcasync.estimators.fit import Fit, Options

Arguments = Mapping[str, Any]  # a backend's own arguments of `fit`, not yet checked
Record = Mapping[str, Any]  # a result's metadata, and its arrays, by name

PAPER = "Liu, Sun and Cao (2023)"
PAPER_REFERENCE = (
    "Liu, C., Sun, Z. and Cao, H. (2023). Regression analysis of mixed sparse synchronous and "
    "asynchronous longitudinal covariates with varying-coefficient models. arXiv:2305.17662."
)


@dataclass(frozen=True)
class Description:
    """A fit in its backend's words. A result keeps them, so that it needs no backend to be read."""

    method: str  # a phrase for the summary
    estimator: str  # sentences for the methods paragraph
    lines: Sequence[tuple[str, str]] = ()  # the summary's labelled lines on the settings
    errors: str = ""  # a clause that ends the sentence on standard errors: ", allowing for ..."
    tests: str = ""  # a sentence on the tests of shape, if they are the backend's own
    counted: str = "behind an estimate"  # the subjects that `n_subjects` counts
    references: Mapping[str, str] = field(default_factory=dict)  # by their citation in the text
    remedy: str = "more smoothing"  # what to use where the data are too thin
    # The report's section on how smooth the curves are, if it is to have one.
    section_title: str = ""
    section_text: str = ""
    section_lines: Sequence[tuple[str, str]] = ()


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
    def describe(self, record: Record) -> Description:
        """Say what was done, from the record alone."""

    def check(self, design: Design, options: Options, arguments: Arguments) -> list[str]:
        """Warnings of assumptions that fail, among the subjects who are on every clock."""
        return []


def has_curves(record: Record) -> bool:
    return any(term["varying"] for term in record["terms"])


def has_constants(record: Record) -> bool:
    return not all(term["varying"] for term in record["terms"])


def is_asynchronous(record: Record) -> bool:
    return any(term["asynchronous"] for term in record["terms"])


def is_linear(record: Record) -> bool:
    return (record["family"]["name"], record["family"]["link"]) == ("gaussian", "identity")
