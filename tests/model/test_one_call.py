"""`vc.fit`, against the model that a user would build by hand."""

import inspect

import numpy as np
import pandas as pd
import pytest

import vcasync as vc

FORMULA = "y ~ tv(x) + group + async(z)"


@pytest.fixture(scope="module")
def tables():
    data = vc.simulate(200, seed=3)
    ids = data.sync["id"].unique()
    subjects = pd.DataFrame({"id": ids, "group": np.where(ids % 2, "a", "b"), "w": 1.0 + ids % 3})
    return data.sync, data.asynchronous["asynchronous"], subjects


@pytest.fixture(scope="module")
def by_hand(tables):
    return vc.VaryingCoefficientModel(FORMULA, vc.LongitudinalData(*tables)).fit("spline")


@pytest.fixture
def stacked(tables):
    visits, scans, subjects = tables
    return pd.concat([visits, scans]).merge(subjects, on="id")


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-5)


def test_it_takes_every_option_of_the_model_and_of_its_fit_with_the_same_default():
    own = inspect.signature(vc.fit).parameters
    for function in (vc.VaryingCoefficientModel, vc.VaryingCoefficientModel.fit):
        for name, parameter in inspect.signature(function).parameters.items():
            if name not in ("self", "method"):
                assert own[name].default == parameter.default, name


def test_the_default_is_the_spline(tables, by_hand):
    assert_same(vc.fit(FORMULA, vc.LongitudinalData(*tables)), by_hand)


def test_options_reach_the_model_and_the_fit(tables, stacked):
    options = {"bandwidth": 0.3, "kernel": "uniform", "cov_type": "sandwich", "grid": 5, "seed": 4}
    model = vc.VaryingCoefficientModel(FORMULA, vc.LongitudinalData(*tables), weights="w")
    found = vc.fit(FORMULA, stacked, method="one-step", weights="w", **options)
    assert_same(found, model.fit(**options))


def test_the_formula_sees_the_callers_names_and_not_those_of_fit(tables):
    def double(values):
        return 2 * values

    seed = 10.0  # noqa: F841, since the formula reads it
    data = vc.LongitudinalData(*tables)
    found = vc.fit("y ~ I(seed * double(x))", data).params.iloc[0]
    assert 20 * found == pytest.approx(vc.fit("y ~ x", data).params["x"])


def test_a_covariate_may_have_rows_of_its_own(tables, stacked, by_hand):
    before = stacked.copy()
    found = vc.fit(FORMULA, stacked, missing="raise")
    assert_same(found, by_hand)
    assert set(found.fittedvalues.index) == set(stacked.index[stacked["y"].notna()])
    pd.testing.assert_frame_equal(stacked, before)


def test_every_column_may_be_on_every_row(tables):
    frame = tables[0].rename(columns={"id": "RID", "time": "years"})
    data = vc.LongitudinalData(frame, id="RID", time="years")
    assert_same(vc.fit("y ~ tv(x)", frame, id="RID", time="years"), vc.fit("y ~ tv(x)", data))
    apart = vc.LongitudinalData(tables[0].drop(columns="x"), tables[0].drop(columns="y"))
    assert_same(vc.fit("y ~ async(x)", tables[0]), vc.fit("y ~ async(x)", apart))


def test_a_subjects_value_need_only_be_written_once(stacked, by_hand):
    stacked["group"] = stacked["group"].mask(stacked["id"].duplicated())
    found = vc.fit(FORMULA, stacked)
    assert_same(found, by_hand)
    assert "No subject has two different values of 'group'" in str(found.summary())


def test_columns_share_a_clock_if_they_are_filled_on_the_same_rows(stacked):
    noise = np.random.default_rng(0).normal(size=(2, len(stacked)))
    stacked["u"] = np.where(stacked["z"].notna(), noise[0], np.nan)
    stacked["v"] = np.where(np.arange(len(stacked)) % 2, noise[1], np.nan)
    formula = "y ~ async(I(z / w)) + async(u) + async(v)"
    res = vc.fit(formula, stacked, method="one-step", bandwidth=0.4, grid=3)
    assert list(res.model.data.asynchronous) == ["z, u", "v"]


def test_a_frame_may_have_a_row_per_measurement(stacked, by_hand):
    extract = stacked.melt(["id", "time", "group", "w"], var_name="test").dropna()
    assert_same(vc.fit(FORMULA, extract, variable="test", value="value"), by_hand)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"id": "RID"}, "Name its id column with id="),
        ({"time": "id"}, "both name 'id'"),
        ({"weights": "x"}, "'x' must have one value for each subject"),
        ({"variable": "group"}, "variable= and value= go together"),
    ],
)
def test_a_wrong_layout_is_named(stacked, options, message):
    with pytest.raises(vc.DataError, match=message):
        vc.fit(FORMULA, stacked, **options)


def test_a_container_takes_no_layout(tables):
    with pytest.raises(vc.DataError, match="Leave out id="):
        vc.fit(FORMULA, vc.LongitudinalData(*tables), id="id")
