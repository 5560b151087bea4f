"""On a schedule, a summary's default times are those of the visits."""

import numpy as np
import pandas as pd
import pytest

import vcasync as vc


def tabulated(schedule, method, jitter=0.0, **options):
    """The times and the counts in the summary's table of the intercept."""
    rng = np.random.default_rng(0)
    time = np.tile(schedule, 150) + jitter * rng.normal(size=150 * len(schedule))
    visits = pd.DataFrame({"id": np.repeat(range(150), len(schedule)), "time": time})
    visits["y"] = rng.normal(size=len(visits))
    model = vc.VaryingCoefficientModel("y ~ 1", vc.LongitudinalData(visits))
    lines = str(model.fit(method, n_boot=99, **options).summary()).splitlines()
    start = next(k for k, line in enumerate(lines) if "Curves at a few times" in line)
    rows = [line.replace("Intercept", "").split() for line in lines[start:]]
    rows = [row for row in rows if len(row) == 8 and row[-1].isdigit()]
    return [float(row[0]) for row in rows], [int(row[-1]) for row in rows]


@pytest.mark.parametrize(
    ("method", "options"), [("spline", {}), ("one-step", {"bandwidth": 30, "grid": range(25)})]
)
@pytest.mark.parametrize("schedule", [(0, 1, 3, 12, 24), (0, 2, 24)])
def test_the_times_are_those_of_the_schedule(schedule, method, options):
    times, counts = tabulated(schedule, method, **options)
    assert times == list(schedule)
    assert set(counts) == {150}


def test_a_long_schedule_gives_five_of_its_times():
    schedule = [*range(0, 45, 3), 60, 100]
    times, _ = tabulated(schedule, "spline")
    assert len(times) == 5
    assert set(times) <= set(schedule)


def test_visits_that_scatter_around_a_schedule_give_its_times():
    times, counts = tabulated((0, 6, 12, 48), "spline", jitter=0.3)
    np.testing.assert_allclose(times, [0, 6, 12, 48], atol=0.3)
    assert min(counts) == 150
