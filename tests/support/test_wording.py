import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vcasync.support import wording


@pytest.mark.parametrize(
    ("values", "error", "expected"),
    [
        ([0.07435001, 0.05149], 0.05149, ["0.0744", "0.0515"]),
        ([-0.00001, 0.5], 0.5, ["0.0000", "0.5000"]),
        ([0.00123456, 0.0000456], 0.0000456, ["0.0012346", "0.0000456"]),
        ([12_000.31, 0.0123], 0.0123, ["12000.3100", "0.0123"]),
        ([2.0000000000000004, 2.4e-17], 2.4e-17, ["2", "2.4e-17"]),
        ([123456.7, 2345.6], 2345.6, ["123457", "2346"]),
        ([1.2345e-12, 3.21e-14], 3.21e-14, ["1.2345e-12", "3.21e-14"]),
        ([-4.567e15, 1.23e15], 1.23e15, ["-4.57e+15", "1.23e+15"]),
        ([math.nan, math.inf, 0.0], math.nan, ["n/a", "inf", "0.0000"]),
    ],
)
def test_figures_show_the_digits_that_their_error_resolves(values, error, expected):
    assert wording.with_error(values, error) == expected


@given(st.floats(-1e6, 1e6), st.integers(-200, 200))
def test_rounding_moves_a_figure_by_under_a_hundredth_of_its_error(t, exponent):
    error = 1.7 * 10.0**exponent
    shown, shown_error = map(float, wording.with_error([t * error, error], error))
    assert abs(shown - t * error) < error / 100
    assert shown_error == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([1 / 3], ["0.3333"]),
        ([2010.25], ["2010.25"]),
        ([-5, 0, 5], ["-5", "0", "5"]),
        ([0.0512345, 0.5, 0.94876], ["0.051", "0.500", "0.949"]),
        ([2010.25, 2010.5], ["2010.25", "2010.50"]),
        ([1.6e9, 1.6e9 + 86400], ["1600000000", "1600086400"]),
        ([0, 1e-4, 100], ["0.0000", "0.0001", "100.0000"]),
        ([1e-12, 3e-12], ["1.00e-12", "3.00e-12"]),
    ],
)
def test_times_get_just_the_decimals_that_tell_them_apart(times, expected):
    assert wording.times(times) == expected


@pytest.mark.parametrize(
    ("value", "n_draws", "expected"),
    [
        (1 / 1001, 1000, "<0.001"),
        (2 / 1001, 1000, "0.002"),
        (1 / 201, 200, "<0.005"),
        (1 / 200, 199, "<0.0051"),
        (1 / 31, 30, "<0.034"),
        (1 / 100_001, 100_000, "<0.001"),
        (1e-30, None, "<0.001"),
        (0.25, None, "0.250"),
    ],
)
def test_a_pvalue_at_the_floor_is_a_bound_that_the_draws_support(value, n_draws, expected):
    assert wording.pvalue(value, n_draws) == expected
