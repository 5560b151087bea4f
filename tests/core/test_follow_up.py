"""A curve is marked as extrapolated after its group has left, or before the group enters."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from vcasync.plotting.style import offscreen
from vcasync.support.warning_filters import collecting_warnings

GRID = [0.5, 1.0, 3.0, 4.5]
ARMS = {arm: {"arm": arm} for arm in "ABC"}


@cache
def cohort(short="B", period=(0.0, 1.5)):
    """Three arms of 100, followed from 0 to 5, but for the `short` one."""
    rng = np.random.default_rng(0)
    arm = np.tile(list("ABC"), 100)
    subject = np.repeat(np.arange(300), 5)
    start, end = np.where(arm[subject, None] == short, period, (0, 5)).T
    visits = pd.DataFrame({"id": subject, "time": rng.uniform(start, end)})
    visits["x"] = rng.normal(size=1500)
    visits["y"] = rng.normal(size=300)[subject] + rng.normal(size=1500)
    scans = pd.DataFrame({"id": subject, "time": rng.uniform(start, end)})
    scans["z"] = rng.normal(size=300)[subject] + 0.3 * rng.normal(size=1500)
    baseline = pd.DataFrame({"id": range(300), "arm": arm, "code": 1 + (arm == short)})
    return vc.LongitudinalData(visits, scans, baseline=baseline)


@cache
def spline(formula="y ~ tv(arm)", *shape):
    return vc.VaryingCoefficientModel(formula, cohort(*shape)).fit("spline", n_boot=99, grid=GRID)


def unseen(curves):
    """For each curve, the times at which no subject is behind it."""
    frame = curves.to_frame()
    return frame[frame["n_subjects"] == 0].groupby("term")["time"].agg(list).to_dict()


def test_only_the_curve_of_the_group_that_left_is_marked(tmp_path):
    res = spline()
    for result in (res, vc.load(res.save(tmp_path / "fit.nc"))):
        assert unseen(result) == {"arm[T.B]": [3.0, 4.5]}
        assert result.at([1.4, 1.7])["n_subjects"].sel(term="arm[T.B]").values[1] == 0
        assert "'arm[T.B]' at times 3, 4.5" in result.to_frame().attrs["note"]
        assert "note" not in result.to_frame(times=[1]).attrs
        assert "extrapolated" in str(result.summary())


@pytest.mark.parametrize(
    "formula", ["y ~ tv(arm)", "y ~ 0 + tv(arm)", "y ~ tv(C(arm, contr.sum))", "y ~ tv(arm + x)"]
)
@pytest.mark.parametrize("short", ["A", "B"])
def test_profiles_are_marked_whatever_the_coding(formula, short):
    profiles = spline(formula, short).profiles(ARMS)
    assert unseen(profiles) == {short: [3.0, 4.5]}
    assert unseen(profiles.difference(short, "C", name="gap")) == {"gap": [3.0, 4.5]}
    assert not unseen(profiles.difference("AB".replace(short, ""), "C"))


def test_a_profile_counts_its_own_group_after_the_reference_has_left():
    visits = cohort("A").sync
    radius = 0.1 * np.ptp(visits["time"].quantile([0.05, 0.95]))
    near = visits[(visits["id"] % 3 == 1) & ((visits["time"] - 3).abs() <= radius)]
    found = spline("y ~ tv(arm)", "A").profiles(ARMS).curves["n_subjects"].sel(term="B", time=3)
    assert found == near["id"].nunique()


def test_a_group_that_enters_late_and_is_coded_as_a_number():
    res = spline("y ~ tv(code)", "B", (2.5, 5.0))
    assert unseen(res.profiles({"1": {"code": 1}, "2": {"code": 2}})) == {"2": [0.5, 1.0]}


def test_contrasts_slopes_and_interactions_are_marked():
    res = spline()
    assert unseen(res.contrast({"arm[T.B]": 1, "arm[T.C]": -1})) == {"contrast": [3.0, 4.5]}
    assert unseen(res.derivative("arm")) == {"arm[T.B]": [3.0, 4.5]}
    assert list(unseen(spline("y ~ arm + tv(arm:async(z))"))) == ["arm[B]:z"]


@pytest.mark.parametrize("method", ["one-step", "calibrated", "two-step-centering"])
def test_a_wide_kernel_window_does_not_hide_that_a_group_has_left(method):
    model = vc.VaryingCoefficientModel("y ~ tv(arm) + tv(async(z))", cohort())
    res = model.fit(method, bandwidth=3.5, grid=GRID[:3], n_boot=99)
    assert unseen(res) == {"arm[T.B]": [3.0]}


def test_a_prediction_for_the_group_that_left_warns():
    rows = pd.DataFrame({"time": [4.0, 1.0, 4.0], "arm": ["A", "B", "B"]})
    assert spline().predict(rows[:2]).notna().all()
    with pytest.warns(vc.VcasyncWarning, match="Of 3 rows, 1 are of a group that has left"):
        spline().predict(rows)


def test_figures_and_screens_leave_it_blank():
    with offscreen():
        figure = spline().plot_bands("arm[T.B]")
        effect = spline().plot_effect("arm", times=4)
    assert figure.axes[0].lines[0].get_xdata().tolist() == [0.5, 1.0]
    assert "extrapolated" in figure.get_suptitle()
    assert effect.axes[0].lines[0].get_xdata().tolist() == [0, 2]
    found = vc.screen("{} ~ tv(arm)", cohort(), ["y"], method="spline", grid=GRID, n_boot=200)
    blank = found["estimate"].sel(column="y", term="arm[T.B]").isnull()
    assert blank.values.tolist() == [False, False, True, True]


def test_pooled_imputations_keep_the_marks_and_the_slopes_band():
    res = spline()
    data = cohort()
    nudged = data.sync.assign(y=lambda rows: rows["y"] + 1e-3 * rows["x"])
    other = vc.LongitudinalData(nudged, data.asynchronous, baseline=data.baseline)
    model = vc.VaryingCoefficientModel("y ~ tv(arm)", other)
    with collecting_warnings():  # that there are only two imputations
        pooled = vc.pool([res, model.fit("spline", n_boot=99, grid=GRID)])
    assert unseen(pooled) == {"arm[T.B]": [3.0, 4.5]}
    slopes = [one.derivative("Intercept").curves["se"] for one in (pooled, res)]
    np.testing.assert_allclose(*slopes, rtol=0.01)
