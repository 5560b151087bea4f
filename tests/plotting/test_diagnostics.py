import numpy as np
import pytest

import vcasync as vc
from tests.results.cohort import GRID, cohort, fitted
from vcasync.plotting.diagnostics import plot_residuals


def cross_validated(bandwidth):
    model = vc.VaryingCoefficientModel("y ~ tv(x) + tv(async(z))", cohort())
    return model.fit(bandwidth=bandwidth, grid=GRID, n_boot=99)


def test_the_bandwidth_plot_shows_the_losses_and_the_width_used():
    res = cross_validated("cv")
    (ax,) = res.plot_bandwidth().axes
    losses, best, used = ax.lines
    np.testing.assert_array_equal(losses.get_ydata(), res.to_xarray()["cv_loss"][0])
    assert best.get_ydata() == losses.get_ydata().min()
    assert used.get_xdata()[0] == res.bandwidth.h1


def test_pointwise_widths_are_drawn_over_time():
    res = cross_validated(vc.CrossValidation(pointwise=True))
    (widths,) = res.plot_bandwidth().axes[1].lines
    np.testing.assert_array_equal(widths.get_data(), [res.bandwidth.times, res.bandwidth.h1])


def test_there_is_no_bandwidth_plot_without_cross_validation():
    with pytest.raises(vc.VcasyncError, match="bandwidth was given"):
        fitted().plot_bandwidth()
    with pytest.raises(vc.VcasyncError, match="every coefficient is constant"):
        fitted("y ~ const(1) + x").plot_bandwidth()


def test_the_residual_plot_shows_each_residual_and_counts_the_rest():
    res = fitted()
    (ax,) = res.plot_residuals().axes
    with pytest.warns(vc.VcasyncWarning, match="outside the grid"):
        resid = res.resid.dropna()
    expected = np.column_stack([cohort().sync["time"][resid.index], resid])
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), expected)
    assert ax.get_title("right").startswith(f"{res.nobs - len(resid)} of {res.nobs:,} visits")


def test_many_residuals_become_a_density_with_their_local_mean():
    time = np.linspace(0, 1, 100_000)
    ax = plot_residuals(time, 2 * time, xlabel="t", response="y", axes=None).axes[0]
    assert ax.collections[0].get_array().sum() == 100_000
    centre, mean = ax.lines[1].get_data()
    np.testing.assert_allclose(mean, 2 * centre)


def test_a_panels_residuals_are_a_box_at_each_wave():
    time, residual = np.repeat([2000.0, 2001, 2003], 21), np.arange(63.0)
    ax = plot_residuals(time, residual, xlabel="t", response="y", axes=None).axes[0]
    boxes = [line.get_ydata() for line in ax.lines if len(line.get_ydata()) == 5]
    assert [(box.min(), box.max()) for box in boxes] == [(5, 15), (26, 36), (47, 57)]
    np.testing.assert_array_equal(ax.lines[-1].get_xydata(), [[2000, 10], [2001, 31], [2003, 52]])
