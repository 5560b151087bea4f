import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from vcasync import DataError, LongitudinalData, VcasyncWarning
from vcasync.data import standardize
from vcasync.data.container import with_notes


def literal(time, x, bandwidth):
    scores = np.full(len(x), np.nan)
    known = ~np.isnan(x)
    for i in np.flatnonzero(known):
        weight = np.maximum(1 - ((time[known] - time[i]) / bandwidth) ** 2, 0)
        deviation = x[known] - x[i]
        mean = np.average(deviation, weights=weight)
        scores[i] = -mean / np.sqrt(np.average((deviation - mean) ** 2, weights=weight))
    return scores


def cohort(seed=0, n=300):
    rng = np.random.default_rng(seed)
    time = rng.uniform(0, 5, n).round(2)
    x = np.sin(time) + (1 + time) * rng.normal(size=n)
    return pd.DataFrame({"id": np.arange(n) % 50, "time": time, "x": x})


def scores(frame, bandwidth=None):
    return LongitudinalData(frame).standardize("x", bandwidth).sync["x"].to_numpy()


@given(st.integers(0, 99), st.floats(0.3, 9), st.sampled_from([0, 1e6]), st.floats(0.01, 1e3))
def test_scores_match_the_definition_at_any_offset_and_scale(seed, bandwidth, offset, scale):
    frame = cohort(seed)
    frame.loc[::17, "x"] = np.nan
    expected = literal(frame["time"].to_numpy(), frame["x"].to_numpy(), bandwidth)
    moved = frame.assign(x=frame["x"] * scale + offset, time=frame["time"] + offset)
    assert_allclose(scores(moved, bandwidth), expected, atol=1e-6)


@pytest.mark.parametrize("change", [lambda f: 1e9 * (f.time > 2.5), lambda f: 1e9 * (f.index == 7)])
def test_a_huge_jump_or_outlier_costs_the_other_times_no_accuracy(change):
    frame = cohort()
    frame["x"] += change(frame)
    expected = literal(frame["time"].to_numpy(), frame["x"].to_numpy(), 0.405)
    assert_allclose(scores(frame, 0.405), expected, atol=1e-7)


def test_working_in_blocks_changes_nothing(monkeypatch):
    monkeypatch.setattr(standardize, "_BLOCK_ROWS", 10)
    frame = cohort()
    assert_allclose(scores(frame, 0.2), literal(*frame[["time", "x"]].to_numpy().T, 0.2), atol=1e-9)


def test_the_default_bandwidth_follows_its_rule_and_widens_for_a_lone_visit():
    frame = cohort()
    time, x = frame[["time", "x"]].to_numpy().T
    width = 2 * (np.percentile(time, 75) - np.percentile(time, 25)) * 50**-0.4
    assert_allclose(scores(frame), literal(time, x, width), atol=1e-9)
    frame.loc[0, "time"] = 40.0
    data = LongitudinalData(frame).standardize("x")
    assert np.isfinite(data.sync["x"]).all()
    assert "wider" in data._tables.notes[0]


def test_each_table_is_standardized_on_its_own_and_the_original_stays(subjects):
    first, second = cohort(1), cohort(2).rename(columns={"x": "z"})
    data = with_notes(LongitudinalData(first, second, subjects), "Kept.")
    new = data.standardize(["z", "age"], 1)
    assert_allclose(
        new.asynchronous["asynchronous"]["z"], literal(*second[["time", "z"]].to_numpy().T, 1)
    )
    assert_allclose(new.baseline["age"], (np.array([71, 64, 80]) - 215 / 3) / np.sqrt(193 / 3))
    assert new.sync.equals(first)
    assert data.asynchronous["asynchronous"].equals(second)
    assert new._tables.notes[0] == "Kept."


def test_a_local_spread_of_zero_is_refused_with_a_bandwidth_that_works():
    frame = cohort()
    frame.loc[frame["time"] < 1, "x"] = 30.0
    with pytest.raises(DataError, match=r"deviation of 'x' is zero near time 0 ") as error:
        scores(frame, 0.3)
    wider = float(re.search(r"bandwidth=([\d.]+)\.$", str(error.value))[1])
    assert np.isfinite(scores(frame, wider)).all()


def rounds_and(*stragglers):
    """Forty subjects at each of times 0, 1 and 2, and then some (time, value) rows."""
    frame = cohort(n=120).assign(id=np.arange(120) % 40, time=np.arange(120) // 40)
    extra = pd.DataFrame(stragglers, columns=["time", "x"]).assign(id=range(len(stragglers)))
    return pd.concat([frame, extra], ignore_index=True)


@pytest.mark.parametrize(
    ("stragglers", "where", "wider"),
    [
        ([(3.0, 4.0)], "1 row at time 3", 1.5),
        ([(3.0, 4.0), (3.0, 4.0), (3.0, 4.0)], "3 rows at time 3", 1.5),
        ([(-2.0, 4.0)], "1 row at time -2", 3.0),
    ],
    ids=["last", "tied", "first"],
)
def test_stragglers_without_spread_get_a_wider_window_and_a_warning(stragglers, where, wider):
    frame = rounds_and(*stragglers)
    time, x = frame[["time", "x"]].to_numpy().T
    with pytest.warns(VcasyncWarning, match=f"'x' has no spread within 0.5 of {where},"):
        data = LongitudinalData(frame).standardize("x", 0.5)
    assert_allclose(data.sync["x"][:120], literal(time[:120], x[:120], 0.5))
    # The window is half as wide again as the way to the twentieth row.
    assert_allclose(data.sync["x"][120:], literal(time, x, wider)[120:])
    assert "no spread" in repr(data)


def test_a_bandwidth_that_leaves_many_rows_alone_is_refused():
    with pytest.raises(DataError, match=r"rows affected: 7\)"):
        scores(rounds_and(*[(time, time) for time in range(3, 10)]), 0.5)


@pytest.mark.parametrize(
    ("stragglers", "where"),
    [
        ([(3.0, 29.0), (3.0, 30.0)], "2 rows at time 3"),
        # Its window holds forty other rows, but each has a weight of 0.04.
        ([(2.49, 9.0)], "1 row at time 2.49"),
    ],
)
def test_scores_that_rest_on_very_few_rows_follow_the_definition_with_a_warning(stragglers, where):
    frame = rounds_and(*stragglers)
    with pytest.warns(VcasyncWarning, match=f"'x' is unreliable in {where}:"):
        found = scores(frame, 0.5)
    assert_allclose(found, literal(*frame[["time", "x"]].to_numpy().T, 0.5))


def test_five_rows_at_one_time_are_enough():
    found = scores(rounds_and(*[(3.0, value) for value in (1, 1, 1, 1, 6)]), 0.5)
    assert_allclose(found[120:], [-0.5, -0.5, -0.5, -0.5, 2])


@pytest.mark.parametrize(
    ("column", "bandwidth", "message"),
    [
        ("agee", None, "Did you mean 'age'"),
        ("time", None, "is the id or the time"),
        ("sex", None, "not numbers"),
        ("one", None, "does not vary"),
        ("far", None, "infinite in row 0"),
        *[("x", bad, "positive number") for bad in (0, -1, np.nan, np.inf, "cv", True)],
    ],
)
def test_mistakes_are_explained(visits, subjects, column, bandwidth, message):
    data = LongitudinalData(visits.assign(one=1, far=np.inf), baseline=subjects)
    with pytest.raises(DataError, match=message):
        data.standardize(column, bandwidth)
