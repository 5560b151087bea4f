"""A formula's terms, and what the operators and the markers tv(), async() and const() do to them.

The operators are those of Wilkinson and Rogers (1973, Applied Statistics 22, 392-399), and mean
what they do in R and formulaic. formulaic makes every product before it can count them, whereas
here a formula is refused as soon as it has too many terms.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import mul
from typing import Any, Literal

from vcasync.core.lag import NO_LAG, Lag
from vcasync.core.record import TermRecord
from vcasync.errors import FormulaError, one_of
from vcasync.formula.expression import Expression, parse_expression
from vcasync.support.limits import MAX_DESIGN_COLUMNS

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Factor:
    """An expression, and whether it is marked as being on another clock, and at what lag."""

    code: str  # normalized, so that two spellings of one expression are equal
    asynchronous: bool
    written: str = field(compare=False)  # as the user spelt it
    lag: Lag = NO_LAG

    @property
    def expression(self) -> Expression:
        return parse_expression(self.code)

    @property
    def label(self) -> str:
        """The factor's name in results."""
        return self.lag.name(self.expression.label)

    @property
    def marked(self) -> str:
        """The factor as a formula must write it, inside async() and its summary if it has them."""
        lag = self.lag
        has_lag = lag.is_window or lag.near != 0
        written = f"{self.written}, lag={lag.written}" if has_lag else self.written
        if self.asynchronous:
            written = f"async({written})"
        if lag.kind == "slope":
            return f"slope({written}, over={lag.written_span})"
        return f"{lag.kind}({written})" if lag.is_summary else written


@dataclass(frozen=True)
class Term:
    """A product of factors; the intercept has none."""

    factors: tuple[Factor, ...] = field(compare=False)
    varying: bool = False
    literal: Literal["0", "const(1)"] | None = None  # only while parsing
    members: frozenset[Factor] = field(init=False)  # a:b equals b:a

    def __post_init__(self) -> None:
        object.__setattr__(self, "members", frozenset(self.factors))

    def __mul__(self, other: "Term") -> "Term":
        literal = self.literal or other.literal
        if literal:
            raise FormulaError(
                f"{literal} sets the intercept, and cannot be part of an interaction. "
                f"Write it as a term of its own: y ~ {literal} + ..."
            )
        factors = tuple(dict.fromkeys(self.factors + other.factors))
        return Term(factors, self.varying or other.varying)

    @property
    def label(self) -> str:
        """The term's name in results."""
        return ":".join(factor.label for factor in self.factors) or INTERCEPT

    @property
    def written(self) -> str:
        """The term without tv()."""
        return ":".join(factor.marked for factor in self.factors) or "1"

    @property
    def marked(self) -> str:
        """The term as a formula must write it, with all its markers."""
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


ONE = Term(())  # the intercept
ZERO = Term((), literal="0")  # the request for no intercept
_CONSTANT_INTERCEPT = Term((), literal="const(1)")


def too_many_columns(what: str, fix: str) -> FormulaError:
    """The error for a design that is too wide."""
    return FormulaError(f"{what}, and the limit is {MAX_DESIGN_COLUMNS} design columns. {fix}")


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """The terms in order, each once. It stops reading them as soon as there are too many."""
    found: dict[Term, None] = {}
    for term in terms:
        found.setdefault(term)
        if len(found) > MAX_DESIGN_COLUMNS + 1:  # one of them may be the 0
            raise too_many_columns("The formula has too many terms", "Use fewer interactions.")
    return list(found)


def add(left: list[Term], right: list[Term]) -> list[Term]:
    """``left + right``. A later 0 takes the intercept away, and a later 1 brings it back."""
    if ZERO in right:
        left = [term for term in left if term.factors]
    elif any(not term.factors for term in right):
        left = [term for term in left if term != ZERO]
    return _distinct(left + right)


def subtract(left: list[Term], right: list[Term]) -> list[Term]:
    """``left - right``."""
    for term in right:
        if not term.factors:
            left = add(left, [ONE if term == ZERO else ZERO])
        elif term in left:
            left = [other for other in left if other != term]
        else:
            left = [other for other in left if not _stands_for(term, other)]
    return left


def _stands_for(term: Term, other: Term) -> bool:
    """Whether subtracting `term` removes `other`.

    The markers need not be repeated to take a term out, but async() says which lag goes.
    """
    own = {(factor.code, factor.lag) for factor in term.factors}
    others = {(factor.code, factor.lag) for factor in other.factors}
    if sorted((code, lag.kind) for code, lag in own) != sorted((c, lag.kind) for c, lag in others):
        return False
    marked = [factor for factor in term.factors if factor.asynchronous]
    return all((factor.code, factor.lag) in others for factor in marked)


def interact(left: list[Term], right: list[Term]) -> list[Term]:
    """``left:right``."""
    return _distinct(a * b for a in left for b in right)


def cross(left: list[Term], right: list[Term]) -> list[Term]:
    """``left * right``."""
    return _distinct(left + right + interact(left, right))


def nest(parents: list[Term], nested: list[Term]) -> list[Term]:
    """``parents / nested``."""
    return _distinct(parents + interact([reduce(mul, parents, ONE)], nested))


def power(base: list[Term], degree: float) -> list[Term]:
    """``base**degree``."""
    terms = base
    for _ in range(int(min(degree, len(base))) - 1):
        terms = interact(terms, base)
        if len(terms) == len(base):
            break
    return sorted(terms, key=lambda term: len(term.factors))


def mark(marker: str, terms: list[Term]) -> list[Term]:
    """`terms` inside tv(), async() or const()."""
    if marker == "const":
        if terms != [ONE]:
            raise FormulaError(
                "const() is for the intercept alone: const(1). Any other term has a constant "
                "coefficient unless it is inside tv(), so write it without const()."
            )
        return [_CONSTANT_INTERCEPT]
    if marker == "tv":
        if _CONSTANT_INTERCEPT in terms:
            raise FormulaError("const(1) cannot be inside tv(). Write const(1) + tv(...).")
        return _distinct(term if term.literal else replace(term, varying=True) for term in terms)
    if not any(term.factors for term in terms):
        raise FormulaError("async() needs a column from another clock, as in async(z).")
    return _distinct(_with_every_factor(term, asynchronous=True) for term in terms)


def _with_every_factor(term: Term, **changes: Any) -> Term:
    """The term with the same change made to each of its factors."""
    changed = (replace(factor, **changes) for factor in term.factors)
    return replace(term, factors=tuple(dict.fromkeys(changed)))


def lagged(terms: list[Term], lag: Lag) -> list[Term]:
    """`terms` with every factor at `lag`."""
    return [
        replace(term, factors=tuple(_at_lag(factor, lag) for factor in term.factors))
        for term in terms
    ]


def _at_lag(factor: Factor, lag: Lag) -> Factor:
    own = factor.lag
    if own.near or own.is_window:
        raise FormulaError(
            f"{factor.marked} has a lag already, and cannot take lag={lag.written} as well. "
            "Give it one."
        )
    if not own.is_summary:
        return replace(factor, lag=lag)
    if lag.is_window:
        raise FormulaError(
            f"{factor.marked} cannot be averaged over the window lag={lag.written}. Give it one "
            "lag, or none."
        )
    return replace(factor, lag=own._replace(near=lag.near, far=lag.near + own.far))


def with_intercept(terms: list[Term]) -> tuple[Term, ...]:
    """The terms of a whole right-hand side, after the intercept if they leave one."""
    if _CONSTANT_INTERCEPT in terms and any(
        not term.factors and not term.literal for term in terms
    ):
        raise FormulaError(
            "The formula asks for a varying intercept, 1, and a constant one, const(1). Keep one."
        )
    intercept = [] if ZERO in terms else [Term((), varying=_CONSTANT_INTERCEPT not in terms)]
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


def rewrite(response: str, terms: Sequence[TermRecord], choices: Mapping[str, str]) -> str:
    """Write a fitted formula again, with some terms made varying or constant, or dropped.

    So that the result can be fitted, the intercept is a curve as long as a categorical factor has
    curves, and it is kept if nothing else is.

    Parameters
    ----------
    response
        The response, as written.
    terms
        The fitted terms, from the fit's record.
    choices
        "varying", "constant" or "drop", by a term's label. Other terms stay as they are.
    """
    chosen = {term.label: "varying" if term.varying else "constant" for term in terms}
    for label, choice in choices.items():
        one_of("term", label, chosen, FormulaError)
        chosen[label] = one_of("choice", choice, ("varying", "constant", "drop"), FormulaError)
    has_intercept = terms[0].written == "1"
    intercept = chosen[INTERCEPT] if has_intercept else "drop"
    covariates = terms[1:] if has_intercept else terms
    kept = [term for term in covariates if chosen[term.label] != "drop"]
    spanning = [chosen[term.label] for term in kept if term.spans_intercept]
    if "varying" in spanning and (intercept == "constant" or spanning[0] == "constant"):
        intercept = "varying"
    elif intercept == "drop" and not kept:
        intercept = "constant"
    written = [
        f"tv({term.written})" if chosen[term.label] == "varying" else term.written for term in kept
    ]
    start = {"varying": [], "constant": ["const(1)"], "drop": ["0"]}[intercept]
    return f"{response} ~ {' + '.join(start + written) or '1'}"
