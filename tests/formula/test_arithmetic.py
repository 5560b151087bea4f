"""Booleans count as 0 and 1, in a fit and on new rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import vcasync as vc
from tests.formula.cohort import build, encode, frames, merged, tuples
from vcasync import DataError, FormulaError, VcasyncWarning


def with_booleans(dtype=bool):
    tables = frames()
    rng = np.random.default_rng(1)
    for table, name in (("sync", "a"), ("sync", "b"), ("baseline", "c")):
        tables[table][name] = rng.random(len(tables[table])) < 0.5
        tables[table][name] = tables[table][name].astype(dtype)
    return tables


ROWS = merged(with_booleans())
A, B, C, X, U = (ROWS[name].to_numpy(float) for name in "abcxu")


def column(term, dtype=bool, **options):
    return tuples(build(f"y ~ {term}", with_booleans(dtype), **options).design).iloc[:, 1]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(a + b + c)", A + B + C),
        ("I(a - b)", A - B),
        ("I(-a)", -A),
        ("I(a * b + c)", A * B + C),
        ("I(a / (b + True))", A / (B + 1)),
        ("I(a**2 * 100 + b**2 * 100)", 100 * (A + B)),
        ("I((x > 2) + (u > 0))", np.sum([X > 2, U > 0], axis=0)),
        ("I((a | b) + ~c)", np.maximum(A, B) + 1 - C),
        ("I(np.where(c, a, b) + a)", np.where(C, A, B) + A),
        ("center(a + b)", A + B - np.mean(A + B)),
        ("np.add(a, b)", A + B),
        ("np.exp(a)", np.exp(A)),
        ("I(np.round(a) / 3)", A / 3),
        ("I((a + b) & c)", np.maximum(A, B) * C),
        ("I((2 * a) & c)", A * C),
        ("I(~(a + b))", (1 - A) * (1 - B)),
        ("I(~(1 - a))", A),
        ("I(~np.where(x > 2, 1, 0))", X <= 2),
    ],
)
def test_booleans_and_zeros_and_ones_give_one_column_in_a_fit_and_on_new_rows(term, expected):
    for dtype in (bool, "boolean", int):
        assert_allclose(column(term, dtype), expected, atol=1e-14)
    encoding = build(f"y ~ {term}", with_booleans()).encoding
    for rows in (ROWS, merged(with_booleans(int))):
        for trusted in (False, True):
            assert_allclose(
                encode(encoding, rows, trusted=trusted).columns[1], expected, atol=1e-14
            )


def combined(inner):
    """Pairs of a term's code and its values, worked out on floats."""
    binary = {
        "+": np.add,
        "-": np.subtract,
        "*": np.multiply,
        "&": lambda p, q: 1.0 * ((p != 0) & (q != 0)),
        "|": lambda p, q: 1.0 * ((p != 0) | (q != 0)),
        ">": lambda p, q: 1.0 * (p > q),
    }
    unary = {"-": np.negative, "~": lambda p: 1.0 * (p == 0), "abs": np.abs, "np.square": np.square}
    return st.builds(
        lambda p, op, q: (f"({p[0]} {op} {q[0]})", binary[op](p[1], q[1])),
        *(inner, st.sampled_from(list(binary)), inner),
    ) | st.builds(
        lambda op, p: (f"{op}({p[0]})", unary[op](p[1])), st.sampled_from(list(unary)), inner
    )


@settings(max_examples=60)
@given(st.recursive(st.sampled_from([("a", A), ("b", B), ("c", C)]), combined, max_leaves=6))
def test_any_mix_of_arithmetic_and_logic_is_as_on_floats(case):
    code, expected = case
    assert_array_equal(column(f"I({code} + x)"), expected + X)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("a.add(b)", A + B),
        ("I(a ^ b)", A != B),
        ("I(x - x[a].mean())", X - X[A == 1].mean()),
        ("np.choose(2 * a + b, [5, 6, 7, 9])", 5 + 2 * A + B + A * B),
        ("I((4 * x).astype(int) & ~1)", 2 * np.floor(2 * X)),
    ],
)
def test_methods_count_too_and_masks_indices_and_bits_keep_their_meaning(term, expected):
    assert_allclose(column(term), expected)


def test_a_count_is_a_response_or_a_categorical_and_a_product_keeps_its_levels():
    design = build("I(a + b) ~ C(b + c) + C(a * c)", with_booleans()).design
    assert_array_equal(np.sort(design.response), np.sort(A + B))
    assert design.names[1:] == ("C(b + c)[T.1]", "C(b + c)[T.2]", "C(a * c)[T.True]")


def test_an_undefined_value_is_neither_true_nor_false():
    with pytest.raises(DataError, match=r"undefined where 'a' is . and 'u' is -"):
        column("I(a & np.log(u))")


def test_a_callers_function_gets_booleans_and_a_warning_if_it_adds_them():
    context = {"count": lambda p, q: p + q, "neither": lambda p, q: ~(p | q)}

    def warnings(term):
        return build(f"y ~ {term}", with_booleans(), context=context).warnings

    assert "True + True is True" in warnings("count(a, x > 2)")[0]
    assert warnings("neither(a, b)") == warnings("count(1 * a, 1 * b)") == ()


@pytest.mark.filterwarnings("ignore:Only 24 subjects")
def test_a_loaded_result_predicts_as_a_fit_to_the_count_does(tmp_path):
    sync = with_booleans()["sync"].eval("n = 1 * a + 1 * b")
    ours, counted = (
        vc.VaryingCoefficientModel(f"y ~ const(1) + {term}", vc.LongitudinalData(sync)).fit()
        for term in ("I(a + b)", "n")
    )
    assert_allclose(vc.load(ours.save(tmp_path / "fit.nc")).predict(sync), counted.predict(sync))


def earlier(term):
    """The encoding as it was written while arithmetic on booleans was NumPy's."""
    encoding = build(f"y ~ {term}", with_booleans()).encoding
    del encoding["booleans"]
    return encoding


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize(
    ("term", "dtype", "expected"),
    [
        ("I(a + b)", bool, np.maximum(A, B)),
        ("I(a + b)", int, A + B),
        ("I(-a)", bool, 1 - A),
        ("I((x > 2) + (u > 0))", bool, (X > 2) | (U > 0)),
    ],
)
def test_an_earlier_fit_keeps_its_own_columns_and_warns(term, dtype, expected, trusted):
    with pytest.warns(VcasyncWarning, match="earlier version.*fit the model again"):
        found = encode(earlier(term), merged(with_booleans(dtype)), trusted=trusted)
    assert_array_equal(found.columns[1], expected)


def test_an_earlier_fit_that_took_a_caret_for_bits_warns():
    encoding = earlier("I(age > 70)")
    encoding["factors"][0]["code"] = "I(age > 68 ^ 2)"
    with pytest.warns(VcasyncWarning, match="earlier version"):
        assert_array_equal(encode(encoding, ROWS).columns[1], ROWS["age"] > 70)


@pytest.mark.parametrize("dtype", [bool, int])
@pytest.mark.parametrize("term", ["I(x + u)", "I(a * b)", "I(1 - a)", "np.log1p(a)", "C(a)"])
def test_an_earlier_fit_that_was_right_does_not_warn(term, dtype):
    found = encode(earlier(term), merged(with_booleans(dtype))).columns[1]
    assert_allclose(found, column(term), atol=1e-3)


def test_a_power_of_whole_numbers_that_would_never_end_is_refused():
    with pytest.raises(FormulaError, match="a power is too large"):
        column("I(x + 9**9**9)")
