import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from vcasync.studies.simulate import cohort

NAME = "$a_b$ & <c>"


@pytest.fixture(scope="module")
def results():
    data = cohort(400, np.random.default_rng(0), measurement_error=0.5)
    rows = data.asynchronous["asynchronous"]
    rows[NAME] = np.sin(20 * rows["time"] + rows["id"]) + np.cos(np.arange(len(rows)) ** 2) / 4
    model = vc.VaryingCoefficientModel(
        f"y ~ const(1) + async(z + `{NAME}`)", vc.LongitudinalData(data.sync, rows)
    )
    with pytest.warns(vc.VcasyncWarning, match="poorly"):
        return model.fit("calibrated", n_boot=20)


def test_the_table_has_a_row_for_each_column(results):
    table = results.calibration()
    assert table["poor_fit"].to_dict() == {"z": False, NAME: True}
    assert table.loc["z", "measurement_error_sd"] == pytest.approx(0.5, abs=0.05)
    assert table.loc["z", "residual_sd"] == pytest.approx(1.25**0.5, abs=0.1)


def test_the_figure_draws_each_variogram_under_its_name(results):
    figure = results.plot_calibration()
    figure.savefig(io.BytesIO())
    first, second = figure.axes
    lag, empirical = first.lines[0].get_data()
    np.testing.assert_allclose(empirical, 1.25 - np.exp(-lag), rtol=0.25)
    assert "poor fit" not in first.get_title()
    assert second.get_title().startswith(r"\$a_b\$ & <c>")
    assert second.get_title().endswith("poor fit")


def test_the_figure_goes_on_the_callers_axes(results):
    figure, axes = plt.subplots(1, 3)
    assert results.plot_calibration(axes=axes) is figure
    assert [bool(ax.lines) for ax in axes] == [True, True, False]


def test_a_saved_result_keeps_its_diagnostics(results, tmp_path):
    loaded = vc.load(results.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.calibration(), results.calibration())
    assert len(loaded.plot_calibration().axes) == 2


def test_other_methods_have_none(results):
    other = results.model.fit(n_boot=20)
    for method in (other.calibration, other.plot_calibration):
        with pytest.raises(vc.VcasyncError, match="calibrates nothing"):
            method()
