"""The tests of shape warn wherever they are shown, if few events are behind them."""

import numpy as np
import pandas as pd
import pytest

import vcasync as vc


def cohort(rate, treated=0.5):
    """200 subjects at five visits, with events at a `rate` that nothing affects."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(200), 5)
    visits = pd.DataFrame({"id": subject, "time": rng.uniform(0, 5, 1000)})
    visits["x"] = rng.normal(size=1000)
    visits["treated"] = 1 * (subject < 200 * treated)
    visits["y"] = 1 * (rng.uniform(size=1000) < rate)
    return vc.LongitudinalData(visits)


def fit(formula, data, family="binomial"):
    return vc.VaryingCoefficientModel(formula, data, family=family).fit("spline", n_boot=99)


@pytest.mark.parametrize(
    ("rate", "family"), [(0.05, "binomial"), (0.95, "binomial"), (0.05, "poisson")]
)
def test_few_events_or_non_events_are_counted_beside_the_p_value(rate, family, tmp_path):
    data = cohort(rate)
    words = f"as few as {data.sync['y'].value_counts().min()} visits"
    res = vc.load(fit("y ~ tv(x)", data, family).save(tmp_path / "fit.nc"))
    with pytest.warns(vc.VcasyncWarning, match=words):
        assert words in res.test_linear().attrs["note"]
    assert words in " ".join(str(res.summary()).split())


def test_reports_screens_differences_and_smooth_terms_say_so(tmp_path):
    data = cohort(0.05)
    res = fit("y ~ tv(treated) + s(x)", data)
    page = vc.load(res.save(tmp_path / "fit.nc")).report(tmp_path / "fit.html")
    assert page.read_text(encoding="utf-8").count("reject too often") == 5  # 3 terms, 2 tables
    gap = res.profiles({"a": {"treated": 1}, "b": {"treated": 0}}).difference("a", "b")
    for call in (gap.test_zero, res.simplify, lambda: res.test_linear("x")):
        with pytest.warns(vc.VcasyncWarning, match="reject too often"):
            call()
    with pytest.warns(vc.VcasyncWarning, match="reject too often"):
        found = vc.screen("y ~ tv({})", data, ["x"], family="binomial", method="spline")
    assert "reject too often" in found["warning"].item()


def test_only_the_curve_of_a_small_group_is_doubted_when_events_are_common():
    res = fit("y ~ tv(x) + tv(treated)", cohort(0.25, treated=0.1))
    assert not res.test_linear(["Intercept", "x"]).attrs
    with pytest.warns(vc.VcasyncWarning, match="behind 'treated'"):
        res.test_linear("treated")
