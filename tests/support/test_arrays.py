import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from vcasync.support.arrays import batches, ranges, sorted_with_order, sum_runs

counts = st.lists(st.integers(0, 5), max_size=20).map(lambda items: np.array(items, np.intp))


@settings(max_examples=100)
@example([1e18, 0.3, 0.1, 0.3, 0.2])
@given(st.lists(st.floats(-1e18, 1e18), max_size=40))
def test_the_order_sorts_and_keeps_ties_in_place(items):
    values = np.array(items)
    ordered, order = sorted_with_order(values)
    assert order.tolist() == sorted(range(len(items)), key=items.__getitem__)
    assert ordered.tolist() == values[order].tolist() == sorted(items)


@given(counts)
def test_ranges_and_their_sums(count):
    start = 7 * np.arange(len(count))
    runs = [range(first, first + size) for first, size in zip(start, count, strict=True)]
    index = ranges(start, count)
    assert index.tolist() == [i for run in runs for i in run]
    bounds = np.concatenate([[0], np.cumsum(count)])
    assert sum_runs(index.astype(float), bounds).tolist() == [sum(run) for run in runs]


@given(counts)
def test_batches_cover_every_item_once_and_overshoot_by_one_at_most(cost):
    parts = batches(cost, 6)
    assert [i for part in parts for i in range(len(cost))[part]] == list(range(len(cost)))
    assert all(cost[part][:-1].sum() < 6 for part in parts)
