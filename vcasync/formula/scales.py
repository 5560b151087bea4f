"""Whether new data are on the scales of the fit: in time, and in the standardized columns."""

import math

import numpy as np
import pandas as pd

from vcasync.data.tables import Scaling, Tables, TimeScale
from vcasync.errors import DataError, warn
from vcasync.support.wording import number

_EVIDENCE = 2.0  # the log likelihood ratio past which values are taken for raw ones


def require_same_time_scale(tables: Tables, fitted: TimeScale) -> None:
    """Refuse a cohort whose time has another unit or origin than the fit's.

    A cohort without an origin is taken to count time as the fit does. That gets a warning if its
    baseline table holds the fit's origin, since the option was then probably forgotten.
    """
    new = tables.time_scale
    units_differ = new.unit and fitted.unit and new.unit != fitted.unit
    origins = [(scale.origin, scale.origin_value) for scale in (new, fitted) if scale.origin]
    if units_differ or len(set(origins)) > 1:
        raise DataError(
            f"The new data count time as {new.label!r}, and the model as {fitted.label!r}. "
            "Make the LongitudinalData with the model's origin and time_unit."
        )
    baseline = [] if tables.baseline is None else tables.baseline.measured
    if new.origin is None and fitted.origin == "column" and fitted.origin_value in baseline:
        warn(
            f"The model counts time from {fitted.origin_value!r}, which the new data hold but do "
            "not have as their origin. Their times are used as they are. Unless those count from "
            f"it already, make the LongitudinalData with origin={fitted.origin_value!r}."
        )


def _width(scaling: Scaling) -> str:
    width = scaling.bandwidth
    return "the default bandwidth" if width is None else f"bandwidth={width!r}"


def _moments(scaling: Scaling) -> str:
    return f"mean {number(scaling.mean)}, SD {number(scaling.sd)}"


def require_same_scaling(column: str, new: Scaling | None, fitted: Scaling | None) -> None:
    """Refuse a cohort's column that was not standardized as it was for the fit.

    `new` and `fitted` say how it was standardized in each, and are None where it was not.
    """
    if fitted is None:
        if new is not None:
            raise DataError(
                f"{column!r} is standardized in the new data, but was not in the fit. "
                "Predict for the data as they were before standardize()."
            )
    elif new is None:
        raise DataError(
            f"{column!r} was standardized in the fit, but is not in the new data. Call "
            f"standardize() on them, with {_width(fitted)}. If the values are on the standardized "
            "scale already, give them as a frame."
        )
    elif new.bandwidth != fitted.bandwidth:
        raise DataError(
            f"{column!r} was standardized with {_width(fitted)} in the fit, and with "
            f"{_width(new)} in the new data. Standardize them as in the fit."
        )
    elif math.hypot(new.mean - fitted.mean, new.sd - fitted.sd) > 1e-6 * fitted.sd:
        warn(
            f"{column!r} was standardized within the new data ({_moments(new)}), not within the "
            f"fitted ones ({_moments(fitted)}). The predictions rest on each value's place in its "
            "own cohort, and miss any difference between the cohorts."
        )


def warn_if_raw(values: pd.Series, fitted: Scaling) -> None:
    """Warn if a frame's values are likelier from the raw column than from its standard scores.

    A frame does not say whether it was standardized, so its values are all there is to go by. The
    evidence is the log likelihood ratio of N(raw mean, raw SD²) to N(0, 1), over the distinct
    values.
    """
    x = pd.to_numeric(values, errors="coerce").astype(float).to_numpy()
    x = np.unique(x[np.isfinite(x)])
    with np.errstate(all="ignore"):
        if_raw = (x - fitted.mean) / fitted.sd
        evidence = np.sum((x**2 - if_raw**2) / 2 - np.log(fitted.sd))
    if evidence > _EVIDENCE:
        warn(
            f"{fitted.column!r} was standardized in the fit, but the new rows look like its raw "
            f"values ({_moments(fitted)}). They are read as standard deviations from the mean. "
            "If they are raw, take the rows from the standardized data instead."
        )
