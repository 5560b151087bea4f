"""Predicting from a fit to standardized columns."""

from functools import cache

import pandas as pd
import pytest
from pandas.testing import assert_series_equal

import vcasync as vc
from tests.results.outputs import fit, frames

FORMULA = "y ~ tv(x) + weight + async(I(z * weight))"
USED = ["x", "z", "weight", "exposure"]


def tables():
    sync, clocks, baseline = frames(60)
    return sync.assign(x=3.5 + sync["x"] / 2), clocks, baseline


@cache
def raw():
    return vc.LongitudinalData(*tables())


@cache
def result(*columns):
    return fit(FORMULA, raw().standardize(columns), offset="exposure", grid=[0, 0.5, 1])


@pytest.mark.parametrize("column", USED)
def test_a_cohort_must_be_standardized_as_the_fitted_one(column, tmp_path):
    loaded = vc.load(result(*USED).save(tmp_path / "fit.nc"))
    with pytest.raises(vc.DataError, match=f"'{column}' was standardized in the fit, but is not"):
        loaded.predict(raw().standardize(set(USED) - {column}))
    with pytest.raises(vc.DataError, match=f"'{column}' is standardized in the new data, but was"):
        result().get_prediction(raw().standardize(column))


def test_only_the_columns_that_a_prediction_reads_matter():
    res = result("x", "y")
    assert_series_equal(res.predict(raw().standardize(["w", "x"])), res.fittedvalues)


def test_another_bandwidth_is_refused_and_another_cohort_is_warned_of():
    with pytest.raises(vc.DataError, match=r"default bandwidth in the fit, and with bandwidth=0.3"):
        result("x").predict(raw().standardize("x", 0.3))
    sync, *others = tables()
    higher = vc.LongitudinalData(sync.assign(x=sync["x"] + 1), *others)
    with pytest.warns(vc.VcasyncWarning, match=r"'x' was standardized within the new data"):
        result("x").predict(higher.standardize("x"))


def test_a_frame_of_raw_values_is_warned_of_and_one_of_scores_is_not():
    new = pd.DataFrame({"time": 0.5, "x": [-2, 0, 2], "z": 0, "weight": 1, "exposure": 0})
    assert result("x").predict(new).notna().all()
    with pytest.warns(vc.VcasyncWarning, match="'x' was standardized.*look like its raw values"):
        result("x").predict(new.assign(x=3.5))


def test_the_record_follows_a_header_into_another_letter_case(tmp_path):
    tables()[0].rename(columns={"x": "X"}).to_csv(tmp_path / "visits.csv", index=False)
    data = vc.LongitudinalData.from_files(tmp_path / "visits.csv")
    with pytest.raises(vc.DataError, match="'x' was standardized in the fit"):
        fit("y ~ tv(x)", data.standardize("X")).predict(data)
