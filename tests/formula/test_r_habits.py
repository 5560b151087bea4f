"""A formula written for R gets an error that shows how to write it here."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.formula.cohort import build, encode, frames, merged, tuples
from vcasync import FormulaError


def tables():
    made = frames()
    sync = made["sync"]
    made["sync"] = sync.assign(a=sync["u"] > 0, n=np.arange(len(sync)) % 3, **{"x 2": sync["x"]})
    return made


ROWS = merged(tables())
A, G, N, U, X = (ROWS[name].to_numpy() for name in "agnux")


def columns(term, **options):
    return tuples(build(f"y ~ {term}", tables(), **options).design).to_numpy()[:, 1:]


def mended(term, **options):
    """The code that the term's error ends with."""
    with pytest.raises(FormulaError) as caught:
        columns(term, **options)
    return re.search(r"(?:Write|as in) (.*)\.$", str(caught.value))[1]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((x + u)^2 - 2^n)", [(X + U) ** 2 - 2**N]),
        ("{`x 2`^-0.5}", [X**-0.5]),
        ("I(x > 1.5^2)", [X > 2.25]),
        ("I(n.astype(int)^2)", [N**2]),
        ("tv(factor(n, levels=c(2, 1, 0)))", [N == 1, N == 0]),
        ("relevel(as.factor(g), ref = 'b')", [G == "a", G == "c"]),
        ("poly(x, 2, raw=TRUE)", [X, X**2]),
        ("ifelse(!a && x > 2, u, 0L)", [U * (~A & (X > 2))]),
        ("I(g %in% c('a', 'c^|'))", [G == "a"]),
        ("I(g == 'a' | n == 1)", [(G == "a") | (N == 1)]),
        ("I(a & n == 1)", [A & (N == 1)]),
        ("I(1.5 < x < 2)", [(X > 1.5) & (X < 2)]),
        ("I(n %% 2 + x %/% 1)", [N % 2 + np.floor(X)]),
        ("log(visits$x, base=2)", [np.log2(X)]),
        ("log(x, 2 + n)", [np.log(X) / np.log(2 + N)]),
        ("np.maximum(x, u, n)", [np.max([X, U, N], axis=0)]),
        ("base::pmin(x, 2)", [X.clip(max=2)]),
        ("I((x - mean(x)) / sd(x))", [(X - X.mean()) / X.std(ddof=1)]),
    ],
)
def test_the_code_in_the_error_gives_what_r_would(term, expected):
    assert_allclose(columns(mended(term)), np.transpose(expected).astype(float), atol=1e-12)


def test_the_natural_spline_in_the_error_spans_the_truncated_power_basis():
    knots = np.quantile(X, [0, 1 / 3, 2 / 3, 1])
    d = [((X - k).clip(0) ** 3) / (knots[-1] - k) for k in knots[:-1]]
    expected = np.transpose([X, d[0] - d[2], d[1] - d[2]])
    expected -= expected.mean(axis=0)
    found = columns(mended("splines::ns(x, 3)"))
    assert found.shape == expected.shape
    assert_allclose(found @ np.linalg.lstsq(found, expected, rcond=None)[0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "fix"),
    [
        ("cbind(n, 2 - n) ~ x", "make the successes the response"),
        ("y ~ s(time, by=x)", "Write tv(x)"),
        ("y ~ x + (time || id)", "write y ~ x for"),
        ("y ~ x + cluster(id)", "Leave it out"),
        ("y ~ x^0.5", "I(x**0.5)"),
        ("y ~ factor(g, labels=c(1, 2, 3))", "Write C(g)"),
        ("as.numeric(g) ~ x", "verbatim="),
    ],
)
def test_what_has_no_literal_counterpart_gets_a_sentence(formula, fix):
    with pytest.raises(FormulaError, match=re.escape(fix)):
        build(formula, tables())


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((a & n) == 1)", A & (N > 0)),
        ("I(a & (n > 0) == 1)", A & (N > 0)),
        ("I(n.astype(int) & 2 > 0)", N == 2),
        ("I((n.map(lambda v: v or 1).astype(int) & 1) > 0)", N < 2),
        ("I(a ^ 1)", ~A),
        ("I(a.astype(int) ^ (x > 2).astype(int))", (X > 2) != A),
    ],
)
def test_python_that_has_one_meaning_keeps_it(term, expected):
    assert_allclose(columns(term)[:, 0], expected)


@pytest.mark.parametrize(("before", "after"), [("qlogis(", ")"), ("1 < (", ") < 2")])
def test_the_fix_for_nested_code_does_not_double_at_each_level(before, after):
    with pytest.raises(FormulaError) as caught:
        columns(f"I({before * 10}x{after * 10})")
    assert len(str(caught.value)) < 500


def test_an_exclusive_or_predicts_from_zeros_and_ones():
    encoding = build("y ~ I(a ^ (x > 2))", tables()).encoding
    assert_allclose(encode(encoding, ROWS.astype({"a": int})).columns[1], (X > 2) != A)


def test_the_callers_own_names_are_not_taken_for_rs():
    context = {"s": np.sqrt, "T": 3}
    assert_allclose(columns("s(x / T)", context=context)[:, 0], np.sqrt(X / 3))
    assert mended("s(x^T)", context=context) == "s(x ** T)"
