"""A file's model of the covariates is untrusted input."""

import copy
from dataclasses import dataclass

import numpy as np
import pytest

import vcasync as vc
from tests.results.test_new_subjects import GROUPS, HINGE, fit
from vcasync.results.storage import netcdf
from vcasync.results.storage.calibration_model import check_calibration
from vcasync.results.storage.metadata import metadata, with_metadata
from vcasync.results.storage.parameters import read_parameters, write_parameters
from vcasync.support.arrays import FloatArray, IntArray

FIRST = ("calibration_model", "variables", 0)
CLOCK = ("encoding", "layout", "clocks", 1)


def changed(entries, path, value):
    entries = holder = copy.deepcopy(entries)
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = value
    return entries


@pytest.mark.parametrize(
    ("formula", "path", "value"),
    [
        (GROUPS, ("calibration_model", "variables"), []),
        (GROUPS, ("calibration_model", "synchronous", "baseline", 0, "column"), 99),
        (GROUPS, (*FIRST, "given_others"), None),
        (GROUPS, (*FIRST, "alone", "used", 0), -1),
        (GROUPS, (*FIRST, "alone", "variance_predictors", 0), 99),
        (GROUPS, (*FIRST, "alone", "coefficients", "shape"), [3]),
        (GROUPS, (*FIRST, "alone", "coefficients", "shape"), [10**12]),
        (GROUPS, (*FIRST, "alone", "coefficients", "start"), -40),
        (GROUPS, (*FIRST, "alone", "covariance", "nugget"), -1.0),
        (GROUPS, (*FIRST, "alone", "covariance", "pivot"), float("nan")),
        (GROUPS, (*FIRST, "alone", "covariance", "level"), "1"),
        (GROUPS, (*FIRST, "alone", "__class__"), "dict"),
        (GROUPS, (*FIRST, "variable", "columns", 0, "clock"), 0),
        (GROUPS, (*FIRST, "variable", "uses", 0, "lag", "near"), -5.0),
        (GROUPS, (*FIRST, "variable", "uses", 0, "function"), 0),
        (GROUPS, (*CLOCK, "members"), [0]),
        (GROUPS, (*CLOCK, "labels"), []),
        (HINGE, (*FIRST, "variable", "columns", 0, "argument"), 7),
        (HINGE, (*FIRST, "variable", "functions", "values", "shape"), [100, 2]),
        (HINGE, (*FIRST, "variable", "functions", "step"), 0.0),
    ],
)
def test_a_wrong_type_shape_or_index_is_found(formula, path, value):
    dataset = fit(formula).to_xarray()
    check_calibration(dataset, metadata(dataset))
    with pytest.raises((LookupError, ValueError, vc.VcasyncError)):
        check_calibration(dataset, changed(metadata(dataset), path, value))


def test_load_refuses_a_damaged_model(tmp_path):
    dataset = fit(GROUPS).to_xarray()
    for damaged in (
        with_metadata(dataset, changed(metadata(dataset), (*FIRST, "alone", "used", 0), 99)),
        dataset.drop_vars("calibration_parameters"),
        dataset.assign(calibration_parameters=dataset["calibration_parameters"] * np.nan),
    ):
        with pytest.raises(vc.DataError, match="model of the covariates is damaged"):
            vc.load(netcdf.save(damaged, tmp_path / "fit.nc"))


def test_a_field_that_a_file_lacks_takes_its_default():
    @dataclass(frozen=True)
    class Earlier:
        values: FloatArray
        used: IntArray

    @dataclass(frozen=True)
    class Later(Earlier):
        names: tuple[str, ...] | None = ("a",)

    found = read_parameters(Later, *write_parameters(Earlier(np.eye(2, 3).T, np.array([4, 1]))))
    assert found.values.tolist() == [[1, 0], [0, 1], [0, 0]]
    assert found.used.tolist() == [4, 1]
    assert found.names == ("a",)
