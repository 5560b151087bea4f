import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.formula.cohort import build, container
from vcasync import VcasyncWarning

SEEDS = st.integers(0, 2**32 - 1)


def tied_cohort(seed, n=60):
    """Few distinct times and values, so that most keys are needed to break ties."""
    rng = np.random.default_rng(seed)

    def visits(fewest, *columns):
        ids = np.repeat(np.arange(n), rng.integers(fewest, 4, n))
        values = {c: rng.binomial(1, 0.2, len(ids)) * 1.1 for c in ("time", *columns)}
        return pd.DataFrame({"id": ids, **values})

    sync, baseline = visits(1, "y", "x"), pd.DataFrame({"id": np.arange(n)})
    sync["g"] = rng.choice(["a", "b"], len(sync), p=[0.8, 0.2])
    baseline["age"] = rng.choice([60.1, 70.7], n)
    return {"sync": sync, "scan": visits(0, "z"), "baseline": baseline}


def design_of(tables, formula="y ~ x + g + age + async(z)"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VcasyncWarning)  # exact repeats
        data = container(tables)
    frame = build(formula, data, every_clock=False)
    return frame, data._tables.sync.frame["id"].to_numpy()[frame.response_rows]


def sort_keys(tables):
    """Each subject's first row in every table, and then the number and values of their rows."""
    columns = {"sync": ["time", "y", "x", "g"], "scan": ["time", "z"], "baseline": ["age"]}
    records = [tables[name][["id", *names]].to_numpy().tolist() for name, names in columns.items()]
    keys = {}
    for subject in tables["baseline"]["id"]:
        rows = [sorted(row[1:] for row in table if row[0] == subject) for table in records]
        keys[subject] = [own[:1] for own in rows], [(len(own), own) for own in rows]
    return keys


@settings(max_examples=30)
@given(SEEDS)
def test_row_order_and_ids_change_no_bit_of_the_design(seed):
    tables, rng = tied_cohort(seed), np.random.default_rng(seed)
    labels = np.array([f"s{i}" for i in rng.permutation(60)])
    other = {
        name: table.assign(id=labels[table["id"]]).sample(frac=1, random_state=rng)
        for name, table in tables.items()
    }
    formula = "y ~ scale(x) + g + center(age) + async(scale(z))"
    (a, _), (b, _) = design_of(tables, formula), design_of(other, formula)
    assert_array_equal(a.design.response, b.design.response)
    assert (a.encoding, a.usage) == (b.encoding, b.usage)
    for ours, theirs in zip(a.design.clocks, b.design.clocks, strict=True):
        assert_array_equal(ours.subject, theirs.subject)
        assert_array_equal(ours.time, theirs.time)
        assert_array_equal(ours.values, theirs.values)


@given(
    SEEDS,
    st.sampled_from(["time", "y", "x", "z", "age"]),
    st.floats(-1e6, 1e6),
    st.floats(1e-3, 1e3),
)
def test_a_shift_or_a_change_of_units_keeps_the_order(seed, column, shift, scale):
    tables = tied_cohort(seed)
    moved = {
        name: table.assign(**{column: table[column] * scale + shift}) if column in table else table
        for name, table in tables.items()
    }
    # Subjects who are alike in every value may change places.
    keys = sort_keys(tables)
    (before, ids), (after, moved_ids) = design_of(tables), design_of(moved)
    assert [keys[subject] for subject in ids] == [keys[subject] for subject in moved_ids]
    unmoved = 1 if column == "x" else 0
    assert_array_equal(*(f.design.clocks[0].values[unmoved] for f in (before, after)))


@given(SEEDS)
def test_subjects_are_in_the_order_of_a_literal_sort(seed):
    tables = tied_cohort(seed)
    frame, ids = design_of(tables)
    clock = frame.design.clocks[0]
    keys = list(map(sort_keys(tables).get, pd.unique(ids)))
    assert keys == sorted(keys)
    assert_array_equal(pd.factorize(ids)[0], clock.subject)
    assert_array_equal(np.lexsort([clock.time, clock.subject]), np.arange(len(ids)))
