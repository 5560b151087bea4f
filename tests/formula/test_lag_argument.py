import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vcasync as vc
from tests.lagged_cohort import cohort, fit
from vcasync.formula import build_design
from vcasync.formula.parser import parse


def names(formula):
    options = {"weights": None, "offset": None, "missing": "drop", "every_clock": True}
    return list(build_design(formula, cohort(), context={}, **options).design.names[1:])


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("async(z, lag=0) + async(z) + async(z, lag=-0.0)", ["z"]),
        ("async(z,lag = 1/4,) + tv(async(z, lag=(0, .5)))", ["z (lag 0.25)", "z (lag 0 to 0.5)"]),
        ("async(tv(z) + np.exp(w), lag=-1e-1)", ["z (lag -0.1)", "np.exp(w) (lag -0.1)"]),
        ("g * async(z, lag=0.5)", ["g", "z (lag 0.5)", "g:z (lag 0.5)"]),
        ("async(stage) + async(stage, lag=0.5)", ["stage[T.late]", "stage[T.late] (lag 0.5)"]),
        ("async(z) * async(z, lag=0.5) - async(z)", ["z (lag 0.5)", "z:z (lag 0.5)"]),
        ("async(z, lag=0.5) - async(z, lag=0.2) - async(z)", ["z (lag 0.5)"]),
        ("g * async(z, lag=0.5) - g:z", ["g", "z (lag 0.5)"]),
    ],
)
def test_columns_are_named_with_their_lags(terms, expected):
    assert names(f"y ~ {terms}") == expected


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.floats(-1e30, 1e30), min_size=1, max_size=2, unique=True).map(sorted))
def test_a_lag_is_written_back_exactly(ends):
    (factor,) = parse(f"y ~ async(z, lag={tuple(ends) if ends[1:] else ends[0]})").factors
    assert factor.lag.ends == (ends[0], ends[-1])
    assert parse(f"y ~ {factor.marked}").factors == [factor]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        *(
            (f"async(z, lag={value})", "a lag is a number in the unit of time")
            for value in ("", "a", "'1y'", "True", "[0, 1]", "(0, 1, 2)", "0, 1", "1/0", "1, k=2")
        ),
        ("async(z, lag=1e999)", "not finite"),
        ("async(z, lag=(2, 0))", r"Write lag=\(0, 2\)"),
        ("async(z, lag=(1, 1))", r"Write lag=1\."),
        ("async(z, lag=(0, 1)", "never closed"),
        ("async(z, 1)", r"async\(z, lag=1\)"),
        ("async(, lag=1)", "after its column"),
        ("tv(async(z), lag=1)", r"Only async\(\) takes a lag"),
        ("async(async(z, lag=1), lag=2)", "has a lag already"),
        ("np.log(async(z, lag=(0, 1)))", r"Write async\(np.log\(z\), lag=\(0, 1\)\)\."),
        ("async(lag(z))", r"write async\(z, lag=1\)"),
        ("async(x, lag=0.5)", "Give it a clock of its own"),
        ("async(g, lag=0.5)", "no times to lag"),
        ("async(z, lag=365)", "far beyond the measurements.*unit of time, years"),
        ("async(z, lag=-12)", "far beyond the measurements"),
        ("async(z, lag=(0, 730))", "far beyond the measurements"),
        ("async(z, lag=(0, 1e-17))", "too short"),
        ("async(z, lag=0.5) + tv(async(z, lag=1/2))", "both"),
    ],
)
def test_a_bad_lag_is_refused_with_the_fix(terms, message):
    with pytest.raises(vc.VcasyncError, match=message):
        vc.VaryingCoefficientModel(f"y ~ {terms}", cohort())


def test_simplify_keeps_each_lag_apart():
    res = fit("y ~ x + async(z, lag=-0.5) + async(z) + tv(async(z, lag=3/10))", n_boot=999)
    assert res.simplify(res.pvalues["z (lag -0.5)"] / 2) == "y ~ x + async(z) + async(z, lag=0.3)"
