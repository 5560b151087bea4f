"""What forecasts need in its stored form, and the checks of a model that is read.

It is the metadata's ``subject_model`` and the array ``subject_parameters``, in the form that
`parameters` describes. They are added when a result is saved, since a fit does not pay for them.
"""

import json

import numpy as np
import xarray as xr

from vcasync.calibration.residual_model import CHECKED_ALPHAS
from vcasync.calibration.visit_series import SubjectModel
from vcasync.formula.encoding import read_encoding
from vcasync.results.storage.calibration_model import check_covariate
from vcasync.results.storage.metadata import SUBJECT_MODEL, Entries, metadata, with_metadata
from vcasync.results.storage.parameters import read_parameters, write_parameters

_PARAMETERS = "subject_parameters"


def with_subject_model(dataset: xr.Dataset, model: SubjectModel | None) -> xr.Dataset:
    """A results Dataset with the `model` in it, if there is one."""
    if model is None:
        return dataset
    entry, vector = write_parameters(model)
    if len(vector):
        dataset = dataset.assign({_PARAMETERS: ("subject_parameter", vector)})
    return with_metadata(dataset, {**metadata(dataset), SUBJECT_MODEL: entry})


def without_subject_model(dataset: xr.Dataset) -> xr.Dataset:
    """A results Dataset as the fit gave it, whether or not it has been saved since."""
    entries = metadata(dataset)
    entries.pop(SUBJECT_MODEL, None)
    return with_metadata(dataset.drop_vars(_PARAMETERS, errors="ignore"), entries)


def _read(dataset: xr.Dataset, entries: Entries) -> SubjectModel | None:
    if SUBJECT_MODEL not in entries:
        return None
    vector = dataset.variables.get(_PARAMETERS, xr.Variable("subject_parameter", []))
    return read_parameters(SubjectModel, entries[SUBJECT_MODEL], vector.values)


def stored_subject_model(dataset: xr.Dataset) -> SubjectModel | None:
    """The model that a results Dataset holds, if any."""
    return _read(dataset, metadata(dataset))


def check_subject_model(dataset: xr.Dataset, entries: Entries) -> None:
    """Raise a `ValueError` if a file's model is one that no fit could give."""
    model = _read(dataset, entries)
    if model is None:
        return
    for rule in model.columns:
        if rule.model is not None:
            check_covariate(rule.model, 0, 0)
    conditions = [model.span[0] <= model.span[1]]
    residuals = model.residuals
    if residuals is not None:
        trend = residuals.changing
        check_covariate(residuals.model, 1 if trend.scale > 0 else 0, 0)
        conditions += [
            len(read_encoding(json.loads(model.response)).columns) == 1,
            trend.at_knots.shape == trend.knots.shape,
            np.array_equal(trend.knots, residuals.model.trend.knots),
            trend.standardize == residuals.model.trend.standardize,
            min(residuals.prior_df, residuals.prior_variance) > 0,
            residuals.width_ratios.shape == CHECKED_ALPHAS.shape,
            min(residuals.calibration_variance, trend.scale, *residuals.width_ratios) >= 0,
        ]
    if not all(conditions):
        raise ValueError("not a fitted model")
