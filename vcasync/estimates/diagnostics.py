"""The optional parts of a fit's record as tables: smoothness and calibration."""

from dataclasses import asdict

import pandas as pd

from vcasync.core.record import (
    CalibrationCheck,
    FitRecord,
)
from vcasync.errors import VcasyncError


def of_one_imputation(wanted: str) -> VcasyncError:
    """The error for what each imputation has of its own, and a pooled result therefore lacks."""
    return VcasyncError(
        f"{wanted} is not available from a pooled result, since each imputation has its own. Take "
        "it from one of the separate fits, such as `imputations[0]`, which a saved file does not "
        "keep."
    )


def smoothness_frame(record: FitRecord) -> pd.DataFrame:
    """Each spline's effective degrees of freedom, and whether the user fixed them."""
    if record.spline is None:
        raise VcasyncError(
            f"This {record.method} fit has no degrees of freedom for its curves. See "
            "bandwidth, or fit with method='spline'."
        )
    edf = {**record.spline.edf, **{smooth.label: smooth.edf for smooth in record.smooths}}
    curves = pd.Index(list(edf), name="term")
    frame = pd.DataFrame({"edf": list(edf.values())}, curves, dtype=float)
    return frame.assign(fixed=curves.isin(record.spline.fixed_df))


def calibration_checks(record: FitRecord) -> tuple[CalibrationCheck, ...]:
    """The checks of each calibrated column, or an error if the fit calibrated none."""
    calibrates = record.is_asynchronous and record.method in ("spline", "calibrated")
    if record.calibration is None and record.is_pooled and calibrates:
        raise of_one_imputation("The calibration")
    if record.calibration is None:
        raise VcasyncError(
            f"This {record.method} fit calibrates nothing. Fit an async() term with "
            "method='spline' or method='calibrated'."
        )
    return record.calibration


def calibration_frame(record: FitRecord) -> pd.DataFrame:
    """A row of figures for each calibrated column."""
    checks = calibration_checks(record)
    columns = pd.Index([check.column for check in checks], name="column")
    return pd.DataFrame([asdict(check.figures) for check in checks], columns)
