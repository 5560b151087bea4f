"""Large cohorts in narrow windows, where rows are sifted and sampled before any is looked at."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from vcasync.core.timeline import Timeline
from vcasync.estimators.kernel.kernels import KERNELS, Smoother
from vcasync.estimators.kernel.windows import windows

N = 8_000


def timeline(rng, origin, whole):
    subject = np.repeat(np.arange(N), rng.integers(0, 8, N))
    time = rng.uniform(0, 400, len(subject))
    time = origin + (time.round() if whole else time)
    return Timeline(subject, time[np.lexsort((time, subject))])


@pytest.mark.parametrize("seed", range(8))
def test_a_window_holds_the_rows_of_those_seen_in_it_on_every_clock(seed):
    rng = np.random.default_rng(seed)
    kernel, origin = list(KERNELS.values())[seed % 4], rng.choice([-200, 0, 20_000])
    lines = [timeline(rng, origin, whole=seed < 4) for _ in range(rng.integers(2, 4))]
    widths = rng.integers(2, 5, (len(lines), 2)) / round(kernel.radius)
    smoother = Smoother(kernel, 1, widths, origin + np.array([100.0, 300.0]))
    times = origin + np.linspace(0, 400, 101)

    found = [[] for _ in lines]
    for batch in windows(lines, N, None, smoother, times, sift=True):
        for own, entries in zip(found, batch.entries, strict=True):
            own += zip(batch.times.start + batch.cell_time[entries.cell], entries.row, strict=True)
    assert not any("by_time" in vars(line) for line in lines)  # no clock was sorted whole

    expected = [[] for _ in lines]
    for i, radii in enumerate(kernel.radius * smoother.widths_at(times).T):
        rows = [
            np.flatnonzero(np.abs(line.time - times[i]) <= radius)
            for line, radius in zip(lines, radii, strict=True)
        ]
        subjects = [line.subject[own] for line, own in zip(lines, rows, strict=True)]
        on_all = reduce(np.intersect1d, subjects)
        for own, inside, subject in zip(expected, rows, subjects, strict=True):
            own += [(i, row) for row in inside[np.isin(subject, on_all)]]
    assert expected[0]
    assert [sorted(own) for own in found] == expected


def test_clocks_that_never_meet_have_empty_windows():
    rng = np.random.default_rng(0)
    lines = [timeline(rng, origin, whole=False) for origin in (0, 1000)]
    smoother = Smoother(KERNELS["epanechnikov"], 1, np.ones((2, 1)))
    (batch,) = windows(lines, N, None, smoother, np.array([200.0, 1200.0]), sift=True)
    assert batch.bounds.tolist() == [0, 0, 0]


@pytest.mark.parametrize(("bridge", "segment"), [([], [0, 1]), ([0.5], [0, 0])])
def test_one_row_among_thousands_decides_a_gap(bridge, segment):
    rng = np.random.default_rng(0)
    time = np.concatenate([np.tile([0.0, 1.0], N), bridge])
    rows = pd.DataFrame({"id": np.arange(len(time)) // 2, "time": time})
    data = vc.LongitudinalData(rows.assign(y=rng.normal(size=len(time))))
    res = vc.VaryingCoefficientModel("y ~ 1", data).fit(bandwidth=0.3, grid=[0, 1], degree=0)
    assert res.curves.segment.values.tolist() == segment
