"""From the arguments of `VaryingCoefficientResults.report` to what the report is to show."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from vcasync.errors import VcasyncError
from vcasync.estimates.labels import Labels
from vcasync.report.answer import Request
from vcasync.results.curves import fitted
from vcasync.results.prediction import Predictor
from vcasync.results.profiles import Profiles
from vcasync.results.scenarios import Scenario
from vcasync.support.labels import GivenLabels


def report_request(
    predictor: Predictor,
    profiles: Mapping[str, Scenario] | Profiles | None,
    times: ArrayLike | None,
    labels: GivenLabels,
) -> Request:
    """Check the report's arguments, and compute any profiles with their differences.

    Parameters
    ----------
    predictor : Predictor
        That of the fit that is reported.
    profiles, times, labels
        As in `VaryingCoefficientResults.report`. Each profile is compared with the first.
    """
    words = Labels.of(predictor.fit, labels)
    if profiles is None:
        return Request(words, times)
    means = profiles if isinstance(profiles, Profiles) else Profiles(predictor, profiles)
    if fitted(means).record != predictor.fit.record:
        raise VcasyncError("These profiles are of another fit. Give the mapping they came from.")
    first, *others = fitted(means).names.curves
    differences = [fitted(means.difference(other, first)) for other in others]
    return Request(words, times, fitted(means), differences)
