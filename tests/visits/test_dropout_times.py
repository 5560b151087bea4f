"""Dropout weights that could correct nothing are refused, and doubtful ones warn."""

import numpy as np
import pandas as pd
import pytest

import vcasync as vc


def cohort(n_waves=5, jitter=0.0, n=1500):
    """Yearly waves of a response whose mean is 0. A high response makes leaving likelier."""
    rng = np.random.default_rng(0)
    time = np.arange(n_waves) + jitter * rng.random((n, n_waves))
    y = rng.normal(size=(n, 1)) + rng.normal(0, 0.5, (n, n_waves))
    stays = rng.random((n, n_waves - 1)) < np.exp(-np.exp(-1.7 + 0.6 * y[:, :-1]))
    seen = np.column_stack([np.ones(n, bool), np.logical_and.accumulate(stays, axis=1)])
    visits = pd.DataFrame({"id": np.nonzero(seen)[0], "time": time[seen], "y": y[seen]})
    last = visits.groupby("id")["time"].max()
    subjects = pd.DataFrame(
        {
            "id": np.arange(n),
            "left": ~seen[:, -1],
            "completed": seen[:, -1],
            "last": last,
            "closed": float(n_waves),
            "planned": n_waves + rng.random(n),
            "last_wave": time[:, -1],
        }
    )
    return vc.LongitudinalData(visits, baseline=subjects)


def model(data, end, dropped="left"):
    weights = vc.InverseDropout("previous(y)", end=end, dropped=dropped)
    return vc.VaryingCoefficientModel("y ~ 1", data, visit_weights=weights)


@pytest.mark.parametrize(
    ("jitter", "end", "dropped"),
    [
        (0.5, 5, "left"),
        (0.5, "closed", "left"),
        (0.5, "planned", "left"),
        (0.0, 4, "left"),  # which would weight the last wave alone
        (0.0, "last_wave", "left"),
        (0.0, "last", "completed"),
    ],
)
def test_times_that_cannot_correct_are_refused(jitter, end, dropped):
    with pytest.raises(vc.DataError, match=r"`end` must be .* time at which each subject left"):
        model(cohort(jitter=jitter), end, dropped)


@pytest.mark.parametrize(
    ("end", "dropped", "message"),
    [
        ("last_wave", "left", "do not correct for the visits that they missed"),
        ("last", "completed", "Check that `dropped` is 1 for those who left"),
    ],
)
def test_times_that_correct_little_get_a_warning(end, dropped, message):
    with pytest.warns(vc.VcasyncWarning, match=message):
        model(cohort(jitter=0.5), end, dropped).fit("spline", n_boot=5)


@pytest.mark.parametrize(("n_waves", "end"), [(5, "last"), (2, 1)])
def test_the_right_times_correct_the_last_wave(n_waves, end):
    data = cohort(n_waves, n=6000)
    last_wave = model(data, end).fit("spline", n_boot=5).at([n_waves - 1])
    se = last_wave["se"].item()
    assert abs(last_wave["estimate"].item()) < 2.5 * se
    assert data.sync.query(f"time == {n_waves - 1}")["y"].mean() < -4 * se
