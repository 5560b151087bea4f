"""A calibration is fitted once, and neither reuse nor threads change a number."""

import gc
import pickle
import weakref

import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import vcasync as vc
from vcasync.calibration import covariate

FORMULA = "y ~ tv(x) + tv(async(z))"
QUICK = {"grid": [0.3, 0.6], "n_boot": 39}


@pytest.fixture(scope="module")
def data():
    return vc.simulate(150, seed=0)


@pytest.fixture
def processes(monkeypatch):
    """A weak reference to each covariate's model that gets fitted."""
    fitted, fit_mixed_model = [], covariate.fit_mixed_model

    def counted(*args, **kwargs):
        fit = fit_mixed_model(*args, **kwargs)
        fitted.append(weakref.ref(fit.process))
        return fit

    monkeypatch.setattr(covariate, "fit_mixed_model", counted)
    return fitted


def test_refits_calibrate_once_and_equal_fresh_fits(data, processes):
    calls = [
        {"method": "spline"},
        {"method": "spline", "correlation": "serial"},
        {"method": "calibrated", "bandwidth": 0.3},
        {"method": "spline", "df": 4},
        {"method": "spline", "balance": False},
        {"method": "spline", "cov_type": "sandwich"},
        {"method": "spline"},
    ]
    model = vc.VaryingCoefficientModel(FORMULA, data)
    refits = [model.fit(**call, **QUICK).to_frame() for call in calls]
    assert len(processes) == 2  # x and z
    for call, refit in zip(calls, refits, strict=True):
        fresh = vc.VaryingCoefficientModel(FORMULA, data).fit(**call, **QUICK)
        pd.testing.assert_frame_equal(refit, fresh.to_frame(), check_exact=True)


def test_a_screen_shares_what_its_columns_share(data, processes):
    sync, scans = (
        data.sync.eval("w = y + x"),
        data.asynchronous["asynchronous"].eval("v = z + time"),
    )
    data = vc.LongitudinalData(sync, scans)
    responses = vc.screen("{} ~ tv(x) + tv(async(z))", data, ["y", "w"], method="spline", **QUICK)
    assert len(processes) == 2
    shift = responses["estimate"].diff("column").sel(term="x")
    assert shift.values == pytest.approx(1, abs=1e-4)

    vc.screen("y ~ tv(x) + tv(async({}))", data, ["z", "v"], method="spline", grid=3)
    assert len(processes) == 2 + 3


def test_what_is_kept_goes_with_the_model_and_stays_out_of_its_pickle(data, processes):
    model = vc.VaryingCoefficientModel(FORMULA, data)
    model.fit("spline", **QUICK)
    assert b"CovariateModel" not in pickle.dumps(model)
    assert processes[-1]() is not None
    del model
    gc.collect()
    assert processes[-1]() is None


def test_threads_change_no_number(data, monkeypatch):
    monkeypatch.setattr("vcasync.support.threads._FEWEST_BATCHES", 1)
    monkeypatch.setattr("vcasync.calibration.series._BATCH_ENTRIES", 500)
    monkeypatch.setattr("vcasync.estimators.spline.equations._BATCH", 5000)
    frames = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            model = vc.VaryingCoefficientModel(FORMULA, data)
            frames.append(model.fit("spline", **QUICK).to_frame())
    pd.testing.assert_frame_equal(*frames, rtol=1e-7)
