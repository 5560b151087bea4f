import itertools
import re

import numpy as np
import pytest

from tests.results.outputs import altered, mixed
from vcasync.report.findings import on_curve, where_band_excludes_zero
from vcasync.results.curves import fitted

CLAIMS = {"zero": "differs from zero", "constant": "changes", "linear": "departs"}


@pytest.mark.parametrize("outcome", list(itertools.product([0.01, 0.4], repeat=3)))
def test_one_sentence_claims_just_what_was_rejected(outcome):
    pvalues = dict(zip(CLAIMS, outcome, strict=True))
    sentence = on_curve("it", pvalues, 0.05, 1000)
    claimed = re.split("but not|no clear evidence", sentence)[0]
    assert {s for s in CLAIMS if CLAIMS[s] in claimed} == {s for s in CLAIMS if pvalues[s] < 0.05}
    assert ("disagree" in sentence) == (list(outcome) != sorted(outcome))
    assert ". " not in sentence


def test_a_ratio_is_compared_with_one_and_an_untested_curve_says_so():
    assert "differs from 1 " in on_curve("it", {"zero": 0.01}, 0.05, 1000, ratio=True)
    assert on_curve("the intercept", {}, 0.05, 1000).startswith("The intercept has too few")


@pytest.mark.parametrize(
    ("signs", "clause"),
    [
        ([0, 0, 0, 0, 0], ""),
        ([-1] * 5, "below zero at every time shown"),
        ([1, 1, 0, 0, -1], "above zero from time 0.20 to 0.35, and below zero at time 0.8"),
        ([1, np.nan, 1, 0, 0], "above zero at time 0.2 and at time 0.5"),
        ([1, 0, 1, 0, 1], "above zero at 3 of its 5 times"),
    ],
)
def test_the_clause_on_the_band_names_where_it_excludes_zero(signs, clause):
    res = altered(mixed(), {"estimate": 50 * np.array(signs)})
    found = where_band_excludes_zero(fitted(res), "x", 0.05, ratio=False)
    assert found.removeprefix("its band lies ") == clause
