"""Predictions from a fit whose time counts from a numeric baseline column. Data are synthetic."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vcasync as vc


@cache
def fitted(first_entry):
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame({"id": range(150), "entry": first_entry + rng.integers(0, 300, 150)})
    rows = subjects.loc[subjects.index.repeat(4)].reset_index(drop=True)
    elapsed = rng.integers(0, 1460, 600)
    rows = rows.assign(time=rows["entry"] + elapsed, y=elapsed / 200 + rng.normal(size=600))
    data = vc.LongitudinalData(rows.drop(columns="entry"), baseline=subjects, origin="entry")
    result = vc.VaryingCoefficientModel("y ~ entry", data).fit("spline", n_boot=20)
    return result, rows, rows.assign(time=elapsed)


def test_the_fitted_rows_get_their_fitted_values_from_a_saved_result_too(tmp_path):
    result, rows, _ = fitted(0)
    result.save(tmp_path / "fit.nc")
    given = rows.copy()
    assert_allclose(result.predict(given), result.fittedvalues)
    loaded = vc.load(tmp_path / "fit.nc")
    assert_allclose(loaded.get_prediction(given).predicted_mean, result.fittedvalues)
    assert given.equals(rows)


def test_times_that_plainly_count_from_the_origin_are_left_alone():
    result, rows, counted = fitted(20_000)
    assert_allclose(result.predict(counted), result.fittedvalues)
    assert_allclose(result.predict(rows), result.fittedvalues)


def test_where_both_readings_fit_a_warning_names_the_column():
    result, rows, counted = fitted(0)
    early = rows.query("time < 1400")
    with pytest.warns(vc.VcasyncWarning, match="hold 'entry'.* It was subtracted"):
        assert_allclose(result.predict(early), result.fittedvalues[early.index])
    with pytest.warns(vc.VcasyncWarning, match="hold 'entry'.* It was not subtracted"):
        assert_allclose(result.predict(counted), result.fittedvalues)


def test_a_profile_that_sets_the_origin_stays_on_the_scale_of_the_model():
    result, _, _ = fitted(0)
    profile = result.profiles({"late": {"entry": 250}}).curves["estimate"].to_numpy()[0]
    intercept = result.curves["estimate"].to_numpy()[0]
    assert_allclose(profile, intercept + 250 * result.params.iloc[0])


def test_a_cohort_that_was_made_without_the_origin_gets_a_warning():
    result, rows, _ = fitted(0)
    early = rows.query("time < 1400")
    baseline = early[["id", "entry"]].drop_duplicates()
    with pytest.warns(vc.VcasyncWarning, match="origin='entry'"):
        result.predict(vc.LongitudinalData(early.drop(columns="entry"), baseline=baseline))
