"""From the arguments of `VaryingCoefficientResults.report` to what the report is to show."""

from collections.abc import Mapping

import pandas as pd
from numpy.typing import ArrayLike

from vcasync.document.table import as_block
from vcasync.errors import VcasyncError
from vcasync.estimates.labels import Labels
from vcasync.report.answer import Request
from vcasync.results.curves import fitted
from vcasync.results.prediction import Predictor
from vcasync.results.profiles import Profiles
from vcasync.results.scenarios import Scenario
from vcasync.results.typical_means import typical_means
from vcasync.support.labels import GivenLabels


def report_request(
    predictor: Predictor,
    profiles: Mapping[str, Scenario] | Profiles | None,
    times: ArrayLike | None,
    labels: GivenLabels,
    table_one: pd.DataFrame | None = None,
) -> Request:
    """Check the report's arguments, and compute any profiles with their differences.

    Parameters
    ----------
    predictor : Predictor
        That of the fit that is reported.
    profiles, times, labels, table_one
        As in `VaryingCoefficientResults.report`. Each profile is compared with the first.
    """
    words = Labels.of(predictor.fit, labels)
    if table_one is not None and not isinstance(table_one, pd.DataFrame):
        raise VcasyncError(
            f"table_one must be a table, such as data.table_one(by='arm'), not {table_one!r:.60}."
        )
    cohort = None if table_one is None else as_block(table_one)
    typical = typical_means(predictor)
    if profiles is None:
        return Request(words, times, table_one=cohort, typical=typical)
    means = profiles if isinstance(profiles, Profiles) else Profiles(predictor, profiles)
    if fitted(means).record != predictor.fit.record:
        raise VcasyncError("These profiles are of another fit. Give the mapping they came from.")
    first, *others = fitted(means).names.curves
    differences = [fitted(means.difference(other, first)) for other in others]
    return Request(words, times, fitted(means), differences, cohort, typical=typical)
