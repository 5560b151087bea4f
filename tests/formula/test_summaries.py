"""between(), within() and slope(): their syntax, and their columns in a fit and on new rows."""

import numpy as np
import pandas as pd
import pytest

from tests.formula.cohort import build, container, encode, frames
from vcasync import DataError, FormulaError, VcasyncWarning
from vcasync.core.lag import Lag
from vcasync.formula.parser import parse


def by_name(frame, new, **options):
    rows = encode(frame.encoding, new, **options)
    return pd.DataFrame(rows.columns.T, rows.index, list(frame.design.names))


def fitted_columns(frame):
    """A design on one clock, with the rows in the order of their times."""
    order = np.argsort(frame.design.clocks[0].time)
    return pd.DataFrame(frame.design.columns().T[order], columns=list(frame.design.names))


@pytest.mark.parametrize(
    ("written", "lag", "label"),
    [
        ("between(async(z))", Lag(0, 0, "between"), "between(z)"),
        ("async(within(z))", Lag(0, 0, "within"), "within(z)"),
        ("tv(within(async(z, lag=1)))", Lag(1, 1, "within"), "within(z, lag=1)"),
        ("async(tv(between(z)), lag=1)", Lag(1, 1, "between"), "between(z, lag=1)"),
        ("slope(async(z), over=2)", Lag(0, 2, "slope"), "slope(z)"),
        ("async(slope(z, over = 4 / 2))", Lag(0, 2, "slope"), "slope(z)"),
        ("slope(async(z, lag=1), over=2)", Lag(1, 3, "slope"), "slope(z, lag=1)"),
        ("async(slope(z, over=2), lag=1)", Lag(1, 3, "slope"), "slope(z, lag=1)"),
        ("slope(async(z), over=0.2, lag=0.1)", Lag(0.1, 0.1 + 0.2, "slope"), "slope(z, lag=0.1)"),
        (
            "within(async(np.clip(`a, b`, 0, 1)))",
            Lag(0, 0, "within"),
            "within(np.clip(`a, b`, 0, 1))",
        ),
    ],
)
def test_async_may_stand_inside_or_outside(written, lag, label):
    (factor,) = parse(f"y ~ {written}").factors
    assert (factor.asynchronous, factor.lag, factor.label) == (True, lag, label)
    assert parse(f"y ~ {factor.marked}").factors == [factor]


def test_only_slopes_that_would_share_a_name_give_their_span():
    formula = parse("y ~ async(slope(z, over=1) + slope(z, over=3) + slope(v, over=1))")
    labels = [factor.label for factor in formula.factors]
    assert labels == ["slope(z, over=1)", "slope(z, over=3)", "slope(v)"]


def test_taking_out_a_covariate_leaves_its_summaries():
    formula = parse("y ~ between(x) + within(x) + u - x - within(x)")
    assert [term.label for term in formula.terms] == ["Intercept", "between(x)", "u"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("within(age)", r"baseline table.*would be 0"),
        ("between(async(age))", r"baseline table.*age itself"),
        ("within(z)", r"Write within\(async\(z\)\)"),
        ("within(async(x))", r"Write within\(x\), outside"),
        ("slope(x, over=1)", r"Write slope\(async\(x\), over=1\)"),
        ("slope(async(x), over=1)", "only a column on another clock has a slope"),
        ("within(x, lag=1)", "Only a covariate on another clock takes a lag"),
        ("slope(async(z))", "needs over="),
        ("slope(async(z), 2)", "takes one covariate"),
        *((f"slope(async(z), over={v})", "one positive number") for v in (0, -1, (0, 1), "a")),
        ("slope(async(z), over=365)", r"slope\(z\) reaches far beyond"),
        ("slope(async(z), over=1e-12)", "too short"),
        ("between(async(z), over=1)", "takes one covariate"),
        *(
            (terms, "takes one covariate")
            for terms in ("within()", "within(x - u)", "within(x > 1)")
        ),
        ("between(async(z:k))", "takes one covariate"),
        ("I(within(x)**2)", "stands as a term"),
        ("s(within(async(z)))", r"within\(\) stands as a term"),
        ("s(slope(async(z), over=1))", r"slope\(\) stands as a term"),
        ("between(np.exp(y))", "made from the response itself"),
        ("within(tv(x))", r"tv\(\) goes around"),
        ("between(within(x))", "cannot stand inside between"),
        ("between(async(z, lag=(0, 1)))", "cannot stand inside between"),
        ("async(between(z), lag=(0, 1))", "cannot be averaged over the window"),
        ("x + u + between(x) + tv(within(x))", r"x, between\(x\) and within\(x\) follows"),
        ("arm:async(z + between(z) + within(z))", "follows from the others"),
        ("async(z + slope(z, over=0.2)) + async(z, lag=0.2)", "follows from the others"),
    ],
)
def test_a_summary_that_cannot_work_is_refused_with_the_fix(terms, message):
    with pytest.raises((FormulaError, DataError), match=message):
        build(f"y ~ {terms}")


def test_a_summary_is_no_response():
    with pytest.raises(FormulaError, match="cannot be the response"):
        parse("within(y) ~ within(x)")


def test_change_is_refused_in_readings_that_never_change():
    tables = frames()
    tables["scan"]["z"] = tables["scan"].groupby("id").z.transform("first")
    with pytest.raises(DataError, match=r"two different readings for slope\(z\)"):
        build("y ~ slope(async(z), over=0.2)", tables)


def test_the_users_own_columns_and_functions_keep_their_meaning():
    tables = frames()
    tables["sync"] = tables["sync"].rename(columns={"u": "within"})
    own = {"between": lambda x, low, high: (x > low) & (x < high), "slope": np.square}
    formula = "y ~ within + within(within) + between(x, 1, 2) + slope(x)"
    found = fitted_columns(build(formula, tables, context=own))
    sync = tables["sync"].sort_values("time")
    np.testing.assert_allclose(found["within"], sync["within"])
    np.testing.assert_allclose(found["between(x, 1, 2)"], sync.x < 2)
    np.testing.assert_allclose(found["slope(x)"], sync.x**2)
    assert parse("y ~ slope(async(z), over=1)", own).factors[0].lag.kind == "slope"


def with_gaps():
    tables = frames()
    tables["sync"].loc[[1, 8, 30], "y"] = np.nan
    tables["sync"].loc[[12, 40], "u"] = np.nan
    return tables


SYNCHRONOUS = "y ~ u + between(np.log(x)) * within(np.log(x)) + within(g):age + between(g)"


def by_pandas(tables):
    rows = tables["sync"].dropna().join(tables["baseline"].age, on="id")
    values = pd.DataFrame(
        {"x": np.log(rows.x), "b": rows.g == "b", "c": rows.g == "c"}, dtype=float
    )
    means = values.groupby(rows.id).transform("mean")
    deviations = values - means
    columns = {
        "between(np.log(x))": means.x,
        "within(np.log(x))": deviations.x,
        "between(np.log(x)):within(np.log(x))": means.x * deviations.x,
        **{f"within(g[T.{level}]):age": deviations[level] * rows.age for level in "bc"},
        **{f"between(g[T.{level}])": means[level] for level in "bc"},
    }
    return pd.DataFrame(columns).loc[rows.sort_values("time").index]


def test_a_synchronous_mean_is_over_the_rows_that_the_fit_uses():
    tables = with_gaps()
    expected = by_pandas(tables)
    found = fitted_columns(build(SYNCHRONOUS, tables))
    assert set(found) == {"Intercept", "u", *expected}
    np.testing.assert_allclose(found[expected.columns], expected, atol=1e-12)


@pytest.mark.parametrize("as_frame", [False, True])
def test_new_rows_with_ids_get_the_means_that_the_fit_took(as_frame):
    tables = with_gaps()
    expected = by_pandas(tables)
    new = tables["sync"].join(tables["baseline"].age, on="id") if as_frame else container(tables)
    found = by_name(build(SYNCHRONOUS, tables), new)
    np.testing.assert_allclose(found.loc[expected.index, expected.columns], expected, atol=1e-12)


def test_a_subject_without_responses_gets_the_mean_over_their_rows():
    new = pd.DataFrame({"id": ["a", "b", "a", None], "time": 0.5, "x": [1, 5, 2, 3], "y": np.nan})
    found = by_name(build("y ~ between(x) + within(x)"), new)
    np.testing.assert_allclose(found["between(x)"], [1.5, 5, 1.5, np.nan])


def test_each_asynchronous_summary_has_a_clock_and_none_is_a_lag_or_a_copy():
    frame = build("y ~ async(z + between(z) * between(k) + slope(z, over=0.2))")
    kinds = [clock.lag.kind for clock in frame.design.clocks]
    assert kinds == ["mean", "mean", "between", "between", "slope"]
    assert (frame.lags, frame.copied, frame.warnings) == ([], "", ())


def test_tables_give_summaries_of_the_interpolated_readings():
    tables = frames()
    formula = "y ~ async(between(z) * within(z)) + slope(async(z, lag=0.1), over=0.2)"
    found = by_name(build(formula, tables), container(tables))
    for subject, rows in tables["sync"].groupby("id"):
        scan = tables["scan"].query(f"id == {subject}").sort_values("time")
        now, near, far = (np.interp(rows.time - back, scan.time, scan.z) for back in (0, 0.1, 0.3))
        within = now - now.mean()
        expected = [np.full(len(now), now.mean()), within, now.mean() * within, (near - far) / 0.2]
        np.testing.assert_allclose(found.loc[rows.index].T[1:], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"between(z)": 2, "within(z)": -1, "slope(z)": 3}, [2, -1, 3]),
        ({"z": 3, "between(z)": 2, "z (lag 0.5)": 1}, [2, 1, 4]),
        ({"z": 3, "within(z)": 0.5, "slope(z)": 0}, [2.5, 0.5, 0]),
    ],
)
def test_a_frame_gives_a_summary_by_name_or_what_determines_it(given, expected):
    frame = build("y ~ async(between(z) + within(z) + slope(z, over=0.5))")
    found = by_name(frame, pd.DataFrame({"time": [0.5], **given}))
    np.testing.assert_allclose(found.iloc[0, 1:], expected)


def test_a_frame_with_the_covariate_alone_holds_it_steady_and_says_so():
    frame = build("y ~ async(between(z) + within(z) + slope(z, over=0.5))")
    with pytest.warns(VcasyncWarning, match=r"'between\(z\)', 'within\(z\)'.*'slope\(z\)'"):
        found = by_name(frame, pd.DataFrame({"time": [0.5], "z": 2}))
    np.testing.assert_allclose(found.iloc[0, 1:], [2, 0, 0])
    with pytest.raises(DataError, match=r"between\(z\)"):
        by_name(frame, pd.DataFrame({"time": [0.5]}))
