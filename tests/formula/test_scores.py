"""A score with a label on every value: wherever a number is needed, the error says how."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import vcasync as vc
from tests.formula.cohort import build, encode, frames
from vcasync import VcasyncError

SYNC = frames()["sync"].assign(pain=lambda frame: frame.index % 3)
HOW = "label on each value.*verbatim='pain'"


@pytest.fixture
def path(tmp_path):
    labels = {"pain": {0: "none", 1: "mild", 2: "severe"}}
    SYNC.to_stata(tmp_path / "visits.dta", write_index=False, value_labels=labels)
    return tmp_path / "visits.dta"


@pytest.mark.parametrize(
    ("formula", "offset"),
    [
        ("pain ~ x", None),
        ("np.log1p(pain) ~ x", None),
        ("y ~ I(pain > 1)", None),
        ("y ~ center(pain)", None),
        ("y ~ poly(pain, 2)", None),
        ("y ~ pain.astype(float)", None),
        ("y ~ x", "pain"),
    ],
)
def test_the_error_names_the_option_that_keeps_the_numbers(path, formula, offset):
    with pytest.raises(VcasyncError, match=HOW):
        build(formula, vc.LongitudinalData.from_files(path), offset=offset)
    kept, plain = (
        build(formula, data, offset=offset).design
        for data in (vc.LongitudinalData.from_files(path, verbatim="pain"), {"sync": SYNC})
    )
    assert_array_equal(kept.response, plain.response)
    assert_array_equal(kept.columns(), plain.columns())


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize("term", ["pain", "I(pain / 2)"])
def test_so_does_the_error_for_new_rows(path, term, trusted):
    with pytest.raises(VcasyncError, match=HOW):
        encode(build(f"y ~ {term}", {"sync": SYNC}).encoding, pd.read_stata(path), trusted=trusted)
