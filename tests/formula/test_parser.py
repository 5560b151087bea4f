import formulaic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vcasync import FormulaError
from vcasync.formula import quote, variable_names
from vcasync.formula.parser import parse, sides


def marked(formula):
    return [term.marked for term in parse(formula).terms]


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("x + tv(u)", ["tv(1)", "x", "tv(u)"]),
        ("tv(a + b)", ["tv(1)", "tv(a)", "tv(b)"]),
        ("tv(async(z)) + async(tv(v))", ["tv(1)", "tv(async(z))", "tv(async(v))"]),
        ("tv (async (z))", ["tv(1)", "tv(async(z))"]),
        ("a:b + b + a", ["tv(1)", "a:b", "b", "a"]),
        ("tv(a) * async(z)", ["tv(1)", "tv(a)", "async(z)", "tv(a:async(z))"]),
        ("tv(a):b + a:tv(b)", ["tv(1)", "tv(a:b)"]),
        ("tv(a) * b - a:b", ["tv(1)", "tv(a)", "b"]),
        ("a * b + tv(a) - a", ["tv(1)", "b", "a:b", "tv(a)"]),
        ("tv(1)", ["tv(1)"]),
        ("tv(1 + x)", ["tv(1)", "tv(x)"]),
        ("x + const(1)", ["1", "x"]),
        ("0 + const(1)", ["1"]),
        ("0 + x", ["x"]),
        ("x - 1", ["x"]),
        ("-1 + x", ["x"]),
        ("tv(0 + x)", ["tv(x)"]),
        ("0 + x + 1", ["tv(1)", "x"]),
        ("tv + async + const + tv(tv):x", ["tv(1)", "tv", "async", "const", "tv(tv:x)"]),
        ("f(')', \"(\") +\n {a + b}", ["tv(1)", "f(')', \"(\")", "{a + b}"]),
        ("(a + b)**1000000000", ["tv(1)", "a", "b", "a:b"]),
    ],
)
def test_markers_and_operators_give_terms_in_the_order_written(right, terms):
    assert marked(f"y ~ {right}") == terms


def combine(inner):
    binary = st.tuples(inner, st.sampled_from(["+", "*", ":", "/", "%in%"]), inner).map(" ".join)
    return binary | binary.map("({})".format) | binary.map("(a + b + {})**2".format)


@settings(max_examples=150)
@given(
    st.recursive(st.sampled_from(["a", "b", "c", "`d e`", "log(f)"]), combine, max_leaves=6),
    st.sampled_from(["", " - 1", " + 0", " - a", " - b:a", " + -c", " - 0"]),
)
def test_operators_mean_what_they_mean_in_formulaic(right, tail):
    formula = f"y ~ {right}{tail}"
    expected = {frozenset(f.expr for f in t.factors) for t in formulaic.Formula(formula).rhs}
    found = {frozenset(f.label for f in t.factors) or frozenset("1") for t in parse(formula).terms}
    assert found == expected


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + tv(x)", r"both x and tv\(x\).*keep tv\(x\)"),
        ("y ~ a:b + tv(b:a)", "A curve already includes a constant"),
        ("y ~ np.log(async(z))", r"Write async\(np.log\(z\)\)"),
        ("y ~ C(tv(g), contr.sum)", r"Write tv\(C\(g, contr.sum\)\)"),
        ("tv(y) ~ x", "response takes no marker.*Write y ~"),
        ("async(y) ~ x", "response takes no marker"),
        ("np.log(async(y)) ~ x", r"response takes no marker.*Write np.log\(y\) ~"),
        ("y + u ~ x", "must be one column"),
        ("y ~ lag(x)", "another subject's.*groupby"),
        ("y ~ tv(center(lag(x)))", "another subject's"),
        ("y ~ .", "the id and the time"),
        ("y ~ const(x)", r"const\(\) is for the intercept alone"),
        ("y ~ const(1):x", "cannot be part of an interaction"),
        ("y ~ tv(const(1))", "cannot be inside tv"),
        ("y ~ 1 + const(1)", "Keep one"),
        ("y ~ async(1)", "needs a column"),
        ("y ~ x + (1 | id)", "no random effects"),
        ("y", "one '~'"),
        ("", "one '~'"),
        ("~ x", "needs a response"),
        ("y ~ x ~ u", "one '~'"),
        ("y ~", "it ends where a term should be"),
        ("y ~ tv()", "where a term should be"),
        ("y ~ tv(x", "it ends where"),
        ("y ~ tv(x, u)", r"tv\(a \+ b\)"),
        ("y ~ log(x", "never closed"),
        ("y ~ `x", "one at each end"),
        ("y ~ body mass", "goes in backticks"),
        ("y ~ log(body mass)", "goes in backticks"),
        ("y ~ 'x'", "not in quotes"),
        ("y ~ 2 * x", r"I\(2 \* x\)"),
        ("y ~ x + x**2", r"write I\(x\*\*2\)"),
        ("y ~ (a + b)**c", "positive whole number"),
        ("y ~ Q(x)", "one name in quotes"),
        ("y ~ 0", "no terms"),
        (None, "must be text"),
    ],
)
def test_a_mistake_gets_an_error_that_shows_the_fix(formula, message):
    with pytest.raises(FormulaError, match=message) as caught:
        parse(formula)
    assert caught.type is FormulaError


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + " * 2500 + "x", "limit is 10,000"),
        ("*".join(f"x{i}" for i in range(40)), "limit is 200"),
        ("(" + "+".join(f"x{i}" for i in range(100)) + ")**50", "limit is 200"),
        ("(" * 3000 + "x" + ")" * 3000, "nested too deeply"),
        ("I(" + "-" * 9000 + "x)", "too involved"),
    ],
    ids=["length", "product", "power", "brackets", "python"],
)
def test_a_huge_formula_is_refused_before_it_is_expanded(right, message):
    with pytest.raises(FormulaError, match=message):
        parse(f"y ~ {right}")


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"x01+-*:/^()[]{}`'~.,%\\ \0", "tv(", "async(", "f("])))
def test_any_text_parses_or_gets_a_formula_error(pieces):
    try:
        terms = parse("y ~ " + "".join(pieces)).terms
    except FormulaError:
        terms = None
    assert terms is None or len(terms) > 0


def test_variable_names_are_the_columns_and_not_the_functions():
    formula = "np.log(y) ~ tv(scale(`a b`)) + C(g, Sum) + async(Q('z.1')):scale + I(u.abs())"
    assert variable_names(formula) == {"y", "a b", "g", "z.1", "scale", "u"}


@settings(max_examples=100)
@given(st.text("aµé1._ `'\"\\(){}~\n", max_size=6) | st.sampled_from(["async", "None", "Sum"]))
def test_any_quoted_name_reads_back_as_itself(name):
    written = quote(name)
    assert variable_names(f"{written} ~ tv(async({written}))") == {name}
    assert variable_names(f"y ~ np.log({written})") == {"y", name}


@pytest.mark.parametrize(
    ("response", "terms"),
    [
        ("I(~ill)", "x + I(~a & b)"),
        ("`FA ~ left`", "tv(`age~60`)"),
        ("{~ill}", "C(g, Treatment('~)')) + within(Q('a~b'))"),
    ],
)
def test_a_tilde_inside_a_term_or_a_name_does_not_part_the_formula(response, terms):
    formula = f"{response}~{terms}"
    assert sides(formula) == [response, terms]
    parsed = parse(formula)
    assert parsed.response.written == response
    assert " + ".join(term.marked for term in parsed.terms[1:]) == terms
