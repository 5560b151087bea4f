"""What a summary says first when no method was named."""

import inspect

import pytest

import vcasync as vc
from vcasync.support.interface import command_line


def first_lines(res):
    return " ".join(str(res.summary()).split("Formula:")[0].split())


@pytest.fixture(scope="module")
def model():
    return vc.VaryingCoefficientModel("y ~ tv(x)", vc.simulate(200, seed=1))


def test_the_default_is_named_with_the_way_to_the_spline(model, tmp_path):
    res = model.fit(bandwidth=0.2)
    text = first_lines(res)
    assert "one-step kernel estimator of the paper" in text
    assert "vc.fit(formula, data)" in text
    assert "Its curves" not in text
    assert first_lines(vc.load(res.save(tmp_path / "fit.nc"))) == text
    with command_line():
        assert "--method spline" in first_lines(res)
    assert type(res.method) is str
    assert inspect.signature(model.fit).parameters["method"].default == "one-step"


def test_a_method_that_was_named_gets_no_such_lines(model):
    assert "spline" not in first_lines(model.fit("one-step", bandwidth=0.2))


@pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")
def test_gaps_and_a_missing_baseline_are_named():
    data = vc.datasets.adni_like()
    later = data.asynchronous["asynchronous"].query("years > 0.4")
    data = vc.LongitudinalData(data.sync, later, id="RID", time="years")
    text = first_lines(vc.VaryingCoefficientModel("MMSE ~ async(FA)", data).fit(bandwidth=0.15))
    assert "gaps where the data are too thin" in text
    assert "leave out baseline (time 0)" in text
