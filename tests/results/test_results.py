import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import vcasync as vc
from tests.results.cohort import GRID, MIXED, cohort, fitted

NEW = pd.DataFrame({"time": [0.3], "x": [1.0], "w": [2.0], "g": ["b"], "z": [0.5]})


def test_constants_use_students_t_and_the_normal_under_the_sandwich():
    for cov_type in ("jackknife", "sandwich"):
        res = fitted("y ~ tv(x) + w + noise", cov_type=cov_type)
        df = res.to_xarray()["param_df"].values
        assert np.isinf(df).all() == (cov_type == "sandwich")
        np.testing.assert_allclose(res.pvalues, 2 * stats.t.sf(abs(res.params / res.bse), df))
        limits = stats.t.interval(0.9, df, res.params, res.bse)
        expected = pd.DataFrame(np.transpose(limits), index=["w", "noise"])
        pd.testing.assert_frame_equal(res.conf_int(0.1), expected)
        np.testing.assert_allclose(np.diag(res.cov_params()), res.bse**2)


def test_a_result_says_what_was_used():
    res = fitted()
    assert (res.formula, res.method, res.bandwidth.h1) == (MIXED, "one-step", 0.12)
    assert (res.nobs, res.n_subjects) == (len(cohort().sync), 400)
    assert res.model.data is cohort()
    assert MIXED in repr(res)
    assert "<table" in res._repr_html_()


def test_the_tidy_frame_holds_every_curve_and_constant():
    res = fitted()
    frame = res.to_frame(0.1).set_index("term")
    assert len(frame) == 5 * len(GRID) + 1
    z, w = frame.loc["z"], frame.loc["w"]
    np.testing.assert_array_equal(z["time"], GRID)
    np.testing.assert_array_equal(z["se"], res.curves["se"].sel(term="z"))
    np.testing.assert_array_equal(z["band_lower"], res.bands(0.1)["lower"].sel(term="z"))
    np.testing.assert_array_equal(z["ci_upper"], res.bands(0.1, "pointwise")["upper"][-1])
    assert w[["ci_lower", "ci_upper"]].tolist() == res.conf_int(0.1).loc["w"].tolist()
    assert w[["varying", "estimate", "pvalue"]].tolist() == [False, *res.params, *res.pvalues]
    assert w[["time", "band_lower"]].isna().all()


def test_a_frame_of_ratios_names_the_scale_of_its_errors():
    res = fitted("event ~ tv(x) + w", "binomial")
    logs, ratios = res.to_frame(), res.to_frame(exponentiate=True)
    columns = ["estimate", "ci_lower", "ci_upper", "band_lower", "band_upper"]
    np.testing.assert_allclose(ratios[columns], np.exp(logs[columns]))
    np.testing.assert_array_equal(ratios["se_log"], logs["se"])


def test_changing_what_a_result_returns_does_not_change_the_result():
    res = fitted()
    before = res.to_xarray()
    for dataset in (res.curves, res.bands(), res.at(GRID), res.to_xarray()):
        dataset.attrs.clear()
        for name in {*dataset.variables} - {*dataset.indexes}:
            dataset[name].values[...] = 0
    for table in (res.params, res.bse, res.cov_params(), res.conf_int()):
        table.iloc[0] = 0
    xr.testing.assert_identical(res.to_xarray(), before)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))]
)
def test_a_result_survives_pickle_and_copy(clone):
    twin = clone(fitted())
    xr.testing.assert_identical(twin.bands(), fitted().bands())
    pd.testing.assert_series_equal(twin.predict(NEW), fitted().predict(NEW))


def test_a_function_that_cannot_be_pickled_costs_only_prediction():
    def double(x):
        return 2 * x

    res = vc.VaryingCoefficientModel("y ~ tv(double(x))", cohort()).fit(bandwidth=0.1, grid=GRID)
    twin = pickle.loads(pickle.dumps(res))
    xr.testing.assert_identical(twin.bands(), res.bands())
    with pytest.raises(vc.VcasyncError, match="'double', which could not be pickled"):
        twin.predict(NEW)
    assert copy.deepcopy(res).predict(NEW).item() == res.predict(NEW).item()


def test_a_loaded_result_predicts_but_has_no_rows(tmp_path):
    loaded = vc.load(fitted().save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.test_linear(), fitted().test_linear())
    pd.testing.assert_frame_equal(
        loaded.get_prediction(NEW).summary_frame(), fitted().get_prediction(NEW).summary_frame()
    )
    for name in ("model", "fittedvalues", "resid", "predict", "get_prediction", "plot_residuals"):
        with pytest.raises(vc.VcasyncError, match="loaded from a file"):
            getattr(loaded, name)()


def test_only_a_trusted_file_may_call_the_callers_functions(tmp_path):
    def double(x):
        return 2 * x

    res = vc.VaryingCoefficientModel("y ~ tv(double(x))", cohort()).fit(bandwidth=0.1, grid=GRID)
    path = res.save(tmp_path / "fit.nc")
    assert vc.load(path, trusted=True).predict(NEW).item() == res.predict(NEW).item()
    with pytest.raises(vc.VcasyncError, match="trusted=True"):
        vc.load(path).predict(NEW)
    with pytest.raises(vc.VcasyncError, match="True or False"):
        vc.load(path, trusted="no")


def test_a_module_in_the_formula_survives_pickle():
    model = vc.VaryingCoefficientModel("y ~ tv(stats.norm.cdf(x))", cohort())
    res = model.fit(bandwidth=0.1, grid=GRID, n_boot=99)
    assert pickle.loads(pickle.dumps(res)).predict(NEW).item() == res.predict(NEW).item()
