"""From a formula to its terms.

The operators are formulaic's, and mean the same. They are expanded here because a term carries
its markers through them, and so that a formula is refused as soon as it has too many terms.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from typing import Literal

from vcasync.errors import FormulaError
from vcasync.formula.expression import Expression, marked_response, parse_expression
from vcasync.formula.tokens import Token, tokenize
from vcasync.support.limits import MAX_DESIGN_COLUMNS, MAX_FORMULA_LENGTH

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Factor:
    """An expression, and whether it is marked as being on another clock."""

    code: str
    asynchronous: bool
    written: str = field(compare=False)

    @property
    def expression(self) -> Expression:
        return parse_expression(self.code)

    @property
    def label(self) -> str:
        return self.expression.label

    @property
    def marked(self) -> str:
        return f"async({self.written})" if self.asynchronous else self.written


@dataclass(frozen=True)
class Term:
    """A product of factors; the intercept has none."""

    factors: tuple[Factor, ...] = field(compare=False)
    varying: bool = False
    literal: Literal["0", "const(1)"] | None = None  # only while parsing
    members: frozenset[Factor] = field(init=False)  # a:b equals b:a

    def __post_init__(self) -> None:
        object.__setattr__(self, "members", frozenset(self.factors))

    @property
    def label(self) -> str:
        return ":".join(factor.label for factor in self.factors) or INTERCEPT

    @property
    def written(self) -> str:
        """The term without tv()."""
        return ":".join(factor.marked for factor in self.factors) or "1"

    @property
    def marked(self) -> str:
        return f"tv({self.written})" if self.varying else self.written


@dataclass(frozen=True)
class Formula:
    """A response and terms in the order written, after the intercept if there is one."""

    response: Factor
    terms: tuple[Term, ...]

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors on the right-hand side."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term.factors))


_ONE, _ZERO, _FLAT = Term(()), Term((), literal="0"), Term((), literal="const(1)")


def too_many_columns(what: str, fix: str) -> FormulaError:
    """The error for a design that is too wide."""
    return FormulaError(f"{what}, and the limit is {MAX_DESIGN_COLUMNS} design columns. {fix}")


def parse(formula: str) -> Formula:
    """Read a formula, without looking at any data."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text, such as 'y ~ tv(x)', not {type(formula).__name__}."
        )
    if len(formula) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters, and the limit is "
            f"{MAX_FORMULA_LENGTH:,}. Use fewer terms or shorter names."
        )
    try:
        return _parse(formula)
    except RecursionError:
        raise FormulaError("The formula's brackets are nested too deeply. Remove some.") from None


@lru_cache(maxsize=256)
def _parse(formula: str) -> Formula:
    tokens = list(tokenize(formula))
    tildes = [i for i, token in enumerate(tokens) if token == Token("operator", "~")]
    if len(tildes) != 1 or tildes[0] == 0:
        raise FormulaError(
            "A formula needs a response, one '~' and the terms, as in 'y ~ tv(x) + async(z)'; "
            f"got {formula!r}."
        )
    response = _response(tokens[: tildes[0]])
    terms = _Parser(tokens[tildes[0] + 1 :]).whole()
    return Formula(response, _with_intercept(terms))


def _response(tokens: list[Token]) -> Factor:
    inner = [token for token in tokens if token.text not in ("(", ")")]
    names = [token.text for token in inner if token.kind == "factor"]
    if any(token.kind == "marker" for token in inner):
        raise marked_response(names[0] if names else "y")
    if len(inner) != 1 or not names or len({sum(t.text == b for t in tokens) for b in "()"}) > 1:
        raise FormulaError(
            f"The response must be one column, not {' '.join(t.text for t in tokens)!r}. Fit a "
            "model for each response; put arithmetic inside I(), and an unusual name in backticks."
        )
    return _factor(inner[0], is_response=True)


def _factor(token: Token, *, is_response: bool = False) -> Factor:
    code = parse_expression(token.code, is_response=is_response).code
    return Factor(code, asynchronous=False, written=token.text)


def _with_intercept(terms: list[Term]) -> tuple[Term, ...]:
    if _FLAT in terms and any(not term.factors and not term.literal for term in terms):
        raise FormulaError(
            "The formula asks for a varying intercept, 1, and a constant one, const(1). Keep one."
        )
    intercept = [] if _ZERO in terms else [Term((), varying=_FLAT not in terms)]
    terms = intercept + [term for term in terms if term.factors]
    if not terms:
        raise FormulaError("The formula has no terms. Add a covariate, or keep the intercept.")
    seen: dict[frozenset[Factor], Term] = {}
    for term in terms:
        if seen.setdefault(term.members, term) is not term:
            raise FormulaError(
                f"The formula has both {term.written} and tv({term.written}). A curve already "
                f"includes a constant: keep tv({term.written}), and use test_constant() to see "
                "whether it is flat."
            )
    return tuple(terms)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[Term, None] = {}
    for term in terms:
        found.setdefault(term)
        if len(found) > MAX_DESIGN_COLUMNS + 1:  # one of them may be the 0
            raise too_many_columns("The formula has too many terms", "Use fewer interactions.")
    return list(found)


def _add(left: list[Term], right: list[Term]) -> list[Term]:
    if _ZERO in right:
        left = [term for term in left if term.factors]
    elif any(not term.factors for term in right):
        left = [term for term in left if term != _ZERO]
    return _distinct(left + right)


def _subtract(left: list[Term], right: list[Term]) -> list[Term]:
    for term in right:
        if not term.factors:
            left = _add(left, [_ONE if term == _ZERO else _ZERO])
        elif term in left:
            left = [other for other in left if other != term]
        else:  # the markers need not be repeated to take a term out
            codes = {factor.code for factor in term.factors}
            left = [other for other in left if {f.code for f in other.factors} != codes]
    return left


def _times(a: Term, b: Term) -> Term:
    if literal := a.literal or b.literal:
        raise FormulaError(
            f"{literal} sets the intercept, and cannot be part of an interaction. "
            f"Write it as a term of its own: y ~ {literal} + ..."
        )
    return Term(tuple(dict.fromkeys(a.factors + b.factors)), a.varying or b.varying)


def _interact(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(_times(a, b) for a in left for b in right)


def _nest(parents: list[Term], nested: list[Term]) -> list[Term]:
    return _distinct(parents + _interact([reduce(_times, parents, _ONE)], nested))


class _Parser:
    """Recursive descent over the right-hand side, from the loosest operator to the tightest."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens[::-1]

    def whole(self) -> list[Term]:
        terms = self.sum()
        if self.tokens[-1].kind != "end":
            raise self.unexpected("'+' or the end")
        return terms

    def accept(self, *operators: str) -> str | None:
        if self.tokens[-1].kind == "operator" and self.tokens[-1].text in operators:
            return self.tokens.pop().text
        return None

    def unexpected(self, wanted: str) -> FormulaError:
        token = self.tokens[-1]
        found = "it ends" if token.kind == "end" else f"it has {token.text!r}"
        advice = " A name with spaces goes in backticks." if token.kind == "factor" else ""
        return FormulaError(f"Cannot read the formula: {found} where {wanted} should be.{advice}")

    def sum(self) -> list[Term]:
        terms: list[Term] = []
        first = True
        while (signs := list(iter(lambda: self.accept("+", "-"), None))) or first:
            terms = (_subtract if signs.count("-") % 2 else _add)(terms, self.product())
            first = False
        return terms

    def product(self) -> list[Term]:
        terms = self.interaction()
        while operator := self.accept("*", "/", "%in%"):
            other = self.interaction()
            if operator == "*":
                terms = _distinct(terms + other + _interact(terms, other))
            else:
                terms = _nest(terms, other) if operator == "/" else _nest(other, terms)
        return terms

    def interaction(self) -> list[Term]:
        terms = self.power()
        while self.accept(":"):
            terms = _interact(terms, self.power())
        return terms

    def power(self) -> list[Term]:
        terms = base = self.operand()
        if self.accept("**", "^"):
            degree = self.tokens[-1]
            if degree.kind != "number" or not degree.text.isdigit() or float(degree.text) < 1:
                raise self.unexpected("a positive whole number")
            self.tokens.pop()
            if len(base) == 1 and len(base[0].factors) == 1:
                name = base[0].factors[0].written
                raise FormulaError(
                    f"In a formula, {name}**{degree.text} crosses {name} with itself, which leaves "
                    f"it as it is. For a power, write I({name}**{degree.text})."
                )
            for _ in range(int(min(float(degree.text), len(base))) - 1):
                terms = _interact(terms, base)
                if len(terms) == len(base):
                    break
            terms = sorted(terms, key=lambda term: len(term.factors))
        return terms

    def operand(self) -> list[Term]:
        token = self.tokens[-1]
        if self.accept("("):
            return self.bracketed()
        if token.kind in ("operator", "end"):
            raise self.unexpected("a term")
        self.tokens.pop()
        if token.kind == "marker":
            return _mark(token.text, self.bracketed())
        if token.kind == "factor":
            return [Term((_factor(token),))]
        if token.text not in ("0", "1"):
            raise FormulaError(
                f"The number {token.text} is not a term. Put arithmetic inside I(), as in "
                f"I({token.text} * x), and a column of that name in backticks."
            )
        return [_ONE if token.text == "1" else _ZERO]

    def bracketed(self) -> list[Term]:
        terms = self.sum()
        if not self.accept(")"):
            raise self.unexpected("'+' or ')'")
        return terms


def _mark(marker: str, terms: list[Term]) -> list[Term]:
    if marker == "const":
        if terms != [_ONE]:
            raise FormulaError(
                "const() is for the intercept alone: const(1). Any other term has a constant "
                "coefficient unless it is inside tv(), so write it without const()."
            )
        return [_FLAT]
    if marker == "tv":
        if _FLAT in terms:
            raise FormulaError("const(1) cannot be inside tv(). Write const(1) + tv(...).")
        return _distinct(term if term.literal else replace(term, varying=True) for term in terms)
    if not any(term.factors for term in terms):
        raise FormulaError("async() needs a column from another clock, as in async(z).")
    return _distinct(
        replace(t, factors=tuple(dict.fromkeys(replace(f, asynchronous=True) for f in t.factors)))
        for t in terms
    )
