"""Whether the response follows what calibration takes for measurement error.

If it does, the smooth predictions get the credit for that part too. A column's effect is misstated,
and its lags combine to recover that part, with large coefficients of opposite sign.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vcasync.calibration.calibrate import CalibratedFactor
from vcasync.core.design import Design
from vcasync.core.lag import NO_LAG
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
    predictions = factor.predictions
    if NO_LAG not in predictions.lags:
        predictions = replace(predictions, lags=(NO_LAG, *predictions.lags))
    own = predictions.values
    others = [v for other in factors if other is not factor for v in other.predictions.values]
    offset = [] if design.offset is None else [design.offset]
    known = np.vstack([*own, *others, *offset, visits.values])[:, is_shared]
    spread = np.where(np.ptp(known, axis=1) > 0, known.std(axis=1), np.inf)[:, None]
    known = (known - known.mean(axis=1, keepdims=True)) / spread
    time = model.trend.series.rescale(visits.time[is_shared])
    columns = np.column_stack([*known, *known * time, np.vander(time, 4)])
    both = np.column_stack([design.response, error])[is_shared]
    coefficients = np.linalg.lstsq(columns, both, rcond=1e-10)[0]
    residual, error = (both - columns @ coefficients).T
    if error.std() < 1e-6:  # the predictions pass through the measurements
        return np.nan

    # Were the error's variance overestimated, the response would rightly follow some of it.
    level, slope = coefficients[: 2 * len(known), 0].reshape(2, -1, 1) / spread
    gradients = predictions.gradients(is_shared)
    pairs = zip((level + slope * time)[: len(own)], gradients, strict=True)
    moved = sum((effect * error) @ gradient for effect, gradient in pairs)
    scores = np.bincount(subject, residual * error, design.n_subjects)
    se = np.linalg.norm(scores - model.process.influence @ moved)
    return float(t_pvalue(scores.sum() / se, np.array(n - 1.0)))
