"""The optional parts of a fit's record as tables: smoothness, calibration, weights and visits."""

import math
from collections.abc import Sequence
from dataclasses import asdict, fields

import pandas as pd

from vcasync.core.record import (
    CalibrationCheck,
    FitRecord,
    VisitCheck,
    VisitEffect,
    WeightSource,
)
from vcasync.errors import VcasyncError
from vcasync.visits.check import QUESTIONS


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


def weight_models(sources: Sequence[WeightSource]) -> pd.DataFrame:
    """The coefficients of the Cox models behind the visit weights, with two-sided z-tests."""
    rows = []
    for source in sources:
        for term, estimate, se in zip(source.terms, source.estimate, source.se, strict=True):
            pvalue = math.erfc(abs(estimate) / se / 2**0.5) if se else None
            rows.append((source.kind, term, estimate, se, pvalue))
    frame = pd.DataFrame(rows, columns=["model", "term", "estimate", "se", "pvalue"])
    return frame.set_index(["model", "term"]).astype(float)


def check_frame(check: VisitCheck | None) -> pd.DataFrame:
    """A row for each question on the visits, which is NaN if the data could not answer it."""
    effects = {} if check is None else check.effects
    rows = [asdict(effects[question]) if question in effects else {} for question in QUESTIONS]
    columns = [field.name for field in fields(VisitEffect)]
    return pd.DataFrame(rows, pd.Index(QUESTIONS, name="outcome"), columns, dtype=float)
