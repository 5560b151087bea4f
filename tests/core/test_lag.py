"""Reading a function of subject and time at lags, and the names and stored forms of lags."""

import pickle

import numpy as np
import pytest

from vcasync.core.lag import Lag, at_lags
from vcasync.core.timeline import Timeline

VISITS = Timeline(np.array([0, 0, 0, 2, 3, 3]), np.array([1.0, 2.0, 6.0, 4.0, 0.0, 2.0]))


def square(at):
    return ((at.subject + 1) * at.time**2)[None]


@pytest.mark.parametrize(
    ("lag", "expected"),
    [
        (Lag(0, 2, "slope"), [0, 2, 10, 18, -8, 8]),
        (Lag(1, 3, "slope"), [-2, 0, 8, 12, -16, 0]),
        (Lag(0, 0, "between"), [41 / 3, 41 / 3, 41 / 3, 48, 8, 8]),
        (Lag(1, 1, "within"), [-26 / 3, -23 / 3, 49 / 3, 0, 0, 0]),
    ],
)
def test_summaries_match_a_calculation_by_hand(lag, expected):
    *_, found = at_lags(square, VISITS, [Lag(), Lag(0, 1), lag], [])
    np.testing.assert_allclose(found[0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("lag", "name"),
    [
        (Lag(0, 2), "z (lag 0 to 2)"),
        (Lag(0, 0, "between"), "between(z)"),
        (Lag(1, 1, "within"), "within(z, lag=1)"),
        (Lag(0, 2, "slope"), "slope(z)"),
        (Lag(1, 3, "slope", names_span=True), "slope(z, over=2, lag=1)"),
    ],
)
def test_a_lag_keeps_its_name_when_stored(lag, name):
    assert Lag.from_json(lag.to_json()).name("z") == name
    assert pickle.loads(pickle.dumps(lag)).name("z") == name
