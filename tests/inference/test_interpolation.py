import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vcasync.inference.interpolation import locate

GRID, SEGMENT = np.array([0.0, 0.1, 0.3, 0.7, 0.9, 1.0]), np.array([0, 0, 0, 1, 2, 2])


@given(st.lists(st.floats(0.001, 1), min_size=1, max_size=20))
def test_one_segment_reads_like_numpys_interp(times):
    values = np.cos(9 * GRID)
    read = locate(GRID, 0 * SEGMENT, np.array(times)).read(values)
    np.testing.assert_allclose(read, np.interp(times, GRID, values), atol=1e-8)


def test_nothing_is_read_outside_the_grid_in_a_gap_or_at_nan():
    position = locate(GRID, SEGMENT, np.array([-0.1, 0.5, 0.7, 0.8, 1.1, np.nan]))
    assert position.outside.tolist() == [True, False, False, False, True, False]
    assert position.in_gap.tolist() == [False, True, False, True, False, False]
    np.testing.assert_array_equal(position.read(GRID), [np.nan, np.nan, 0.7, *[np.nan] * 3])


def test_a_grid_time_is_read_despite_rounding_nan_neighbours_and_infinity():
    values = np.array([1.0, np.nan, 3.0, np.inf, 5.0, 6.0])
    times = np.array([-1e-16, 0.1 + 0.2, 0.7 - 1e-16, 1 + 2e-16])
    assert locate(GRID, SEGMENT, times).read(values).tolist() == [1, 3, np.inf, 6]
