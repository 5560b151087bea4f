import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection

import vcasync as vc
from tests.lagged_cohort import QUICK, cohort, fit, frames
from vcasync.cli import main
from vcasync.plotting.style import offscreen

NAMES = ["z (lag -0.2)", "z", "z (lag 0.2 to 0.6)"]
FORMULA = "y ~ const(1) + async(z, lag=(0.2, 0.6)) + async(z) + async(z, lag=-0.2)"


@pytest.fixture(scope="module")
def res():
    return fit(FORMULA, grid=None)


@pytest.fixture(scope="module")
def curves():
    return fit("y ~ tv(async(z) + async(z, lag=0.3)) + g * async(stage, lag=0.1)")


def test_a_loaded_result_predicts_a_cohort_from_each_subjects_interpolated_past(res, tmp_path):
    visits, scans, baseline = frames()
    new = vc.LongitudinalData(visits.head(30), scans.query("id > 0"), baseline)
    found = vc.load(res.save(tmp_path / "fit.nc")).predict(new)
    assert found[visits["id"] == 0].isna().all()
    for row in visits.head(30).query("id > 0").itertuples():
        own = scans.loc[scans["id"] == row.id, ["time", "z"]].to_numpy().T
        window = 0.2 + 0.4 * (np.arange(5000) + 0.5) / 5000
        values = [np.mean(np.interp(row.time - lag, *own)) for lag in (-0.2, 0, window)]
        expected = res.params["Intercept"] + res.params[NAMES] @ values
        assert found[row.Index] == pytest.approx(expected, abs=1e-5)


def test_a_frame_gives_each_lag_under_its_name(res):
    rows = pd.DataFrame([[0.5, 1, 2, 3]], columns=["time", *NAMES])
    intercept, effects = res.params["Intercept"], res.params[NAMES]
    assert res.predict(rows).item() == pytest.approx(intercept + effects @ [1, 2, 3])
    with pytest.warns(vc.VcasyncWarning, match="taken to have stayed at that value"):
        assert res.predict(rows[["time", "z"]]).item() == pytest.approx(
            intercept + 2 * sum(effects)
        )
    with pytest.raises(vc.DataError, match=r"z \(lag 0.2 to 0.6\)"):
        res.predict(rows[["time"]])


def test_a_profile_holds_a_number_and_reads_a_function_at_each_lag(res):
    found = res.profiles({"held": {"z": 2}, "rising": {"z": lambda t: t**2}}).at([0.5])
    values = [[2, 2, 2], [0.7**2, 0.5**2, (0.3**3 + 0.1**3) / 3 / 0.4]]
    expected = res.params["Intercept"] + values @ res.params[NAMES].to_numpy()
    np.testing.assert_allclose(found["estimate"].values.ravel(), expected, atol=1e-5)


def segments(ax):
    return [np.array(c.get_segments()) for c in ax.collections if isinstance(c, LineCollection)]


def test_the_figure_has_each_interval_at_its_lag(res):
    with offscreen():
        (ax,) = res.plot_lags("z", alpha=0.1, labels={"z": "FA"}).axes
    windows, intervals = segments(ax)
    np.testing.assert_allclose(windows[..., 0], [[-0.2, -0.2], [0, 0], [0.2, 0.6]])
    np.testing.assert_allclose(intervals[:, 0, 0], [-0.2, 0, 0.4])
    np.testing.assert_allclose(intervals[..., 1], res.conf_int(0.1).loc[NAMES])
    assert (ax.get_title(), ax.get_xlabel()) == ("FA", "lag (years before the response)")


def test_the_figure_reads_curves_at_times_and_has_a_panel_for_each_column(curves):
    with offscreen():
        axes = curves.plot_lags(times=0.55, labels={"stage": "Stage"}).axes
        assert len(curves.plot_lags("stage").axes) == 2
    titles = ["z", "Stage: late vs early", "g × Stage: late vs early"]
    assert [ax.get_title() for ax in axes] == titles
    table = curves.to_frame().query("time == 0.55 and term != 'Intercept'")
    np.testing.assert_allclose(segments(axes[0])[1][..., 1], table[["ci_lower", "ci_upper"]])


def test_labels_keep_the_lag(curves):
    with offscreen():
        axes = curves.plot_bands(labels={"z": "FA"}).axes
    assert [ax.get_title() for ax in axes[1:]] == ["FA", "FA (lag 0.3)"]


def test_the_figure_refuses_what_it_cannot_draw(res):
    with pytest.raises(vc.VcasyncError, match=r"'x' has no lags in this model\. Choose from 'z'"):
        res.plot_lags("x")
    with pytest.raises(vc.VcasyncError, match="are constant"):
        res.plot_lags(times=0.5)
    with pytest.raises(vc.VcasyncError, match="no lags to plot"):
        fit("y ~ x").plot_lags()


def test_the_report_draws_the_lags_and_says_what_they_draw_on(res, tmp_path):
    page = vc.load(res.save(tmp_path / "fit.nc")).report(tmp_path / "fit.html").read_text("utf-8")
    assert "Each coefficient against its lag" in page
    assert "drew on later measurements" in page


def test_a_screen_lags_each_column():
    formula = "y ~ x + async({0}) + async({0}, lag=0.3)".format
    found = vc.screen(formula("{}"), cohort(), ["z", "w"], method="spline", **QUICK)
    for column in "zw":
        screened = found["params"].sel(column=column, param="{} (lag 0.3)").item()
        assert screened == pytest.approx(fit(formula(column)).params[f"{column} (lag 0.3)"])


def test_the_command_line_fits_lags(res, tmp_path):
    visits, scans, saved = (str(tmp_path / name) for name in ("y.csv", "z.csv", "fit.nc"))
    frames()[0].to_csv(visits, index=False)
    frames()[1].to_csv(scans, index=False)
    main(
        ["fit", FORMULA, "--sync", visits, "--async", scans, "--method", "spline", "--save", saved]
    )
    pd.testing.assert_series_equal(vc.load(saved).params, res.params, rtol=1e-6)
