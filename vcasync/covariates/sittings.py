"""Whether the response follows what calibration takes for measurement error.

If it does, the lags of a column combine to recover that part from the smooth predictions, and
neighbouring ones get large coefficients of opposite sign.
"""

from collections.abc import Sequence

import numpy as np

from vcasync.covariates.calibrate import CalibratedFactor
from vcasync.smoothing.design import Design
from vcasync.support.distributions import t_pvalue

_FEWEST_SUBJECTS = 20


def shared_error_pvalue(
    design: Design, factors: Sequence[CalibratedFactor], factor: CalibratedFactor
) -> float:
    """A score test of the factor's errors in a linear model, at the visits that measured both.

    It is NaN if there are too few such visits.
    """
    model, visits = factor.predictions.model, design.clocks[0]
    is_shared, error = model.error_at(visits.timeline, model.kriged)
    subject = visits.subject[is_shared]
    if (n := len(np.unique(subject))) < _FEWEST_SUBJECTS:
        return np.nan
    predicted = [values for other in factors for values in other.predictions.values]
    offset = [] if design.offset is None else [design.offset]
    known = np.vstack([visits.values, *predicted, *offset, model.predict()])[:, is_shared]
    known = known[np.ptp(known, axis=1) > 0]
    known = (known - known.mean(axis=1, keepdims=True)) / known.std(axis=1, keepdims=True)
    time = model.trend.series.rescale(visits.time[is_shared])
    columns = np.column_stack([np.vander(time, 4), *known, *known * time])
    both = np.column_stack([design.response, error])[is_shared]
    left = both - columns @ np.linalg.lstsq(columns, both, rcond=1e-10)[0]
    if left[:, 1].std() < 1e-6:  # the predictions pass through the measurements
        return np.nan
    scores = np.bincount(subject, left.prod(axis=1))
    return float(t_pvalue(scores.sum() / np.linalg.norm(scores), np.array(n - 1.0)))
