"""Expanding terms into the design's columns, each a product of some factors' columns.

Categorical factors lose a level wherever the design would otherwise not have full rank, by R's
and patsy's rule. Terms that a curve in time already holds are refused here, from the formula alone.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from vcasync.core.lag import NO_LAG, Lag
from vcasync.errors import FormulaError
from vcasync.formula import bridge
from vcasync.formula.factors import CodedFactor
from vcasync.formula.terms import Formula, Term, too_many_columns
from vcasync.support.limits import MAX_DESIGN_COLUMNS


@dataclass(frozen=True)
class FactorColumn:
    """One column of one factor."""

    factor: int  # its position in `Formula.factors`
    column: int  # its position in that factor's `CodedFactor.columns`
    label: str  # without the lag
    lag: Lag = NO_LAG

    @property
    def name(self) -> str:
        return self.lag.name(self.label)


@dataclass(frozen=True)
class DesignColumn:
    """A product of factors' columns; the intercept has none."""

    name: str
    term: Term
    parts: tuple[FactorColumn, ...]


def lay_out(formula: Formula, coded: Sequence[CodedFactor]) -> list[DesignColumn]:
    """The columns in the formula's order, given `formula.factors` coded. Nothing is allocated."""
    position = {factor: i for i, factor in enumerate(formula.factors)}
    members = tuple(tuple(position[factor] for factor in term.factors) for term in formula.terms)
    fix = "Use fewer levels, interactions or spline terms."
    for term, factors in zip(formula.terms, members, strict=True):
        width = math.prod(len(coded[i].full) for i in factors)
        if width > MAX_DESIGN_COLUMNS:
            raise too_many_columns(f"{term.label} needs {width:,} columns", fix)
    blocks = bridge.full_rank_blocks(members, tuple(factor.spans_intercept for factor in coded))
    _refuse_misplaced_smooths(formula, members, coded)
    _refuse_time(formula, members, coded)
    _refuse_flat_reference(formula, members, coded)

    columns = []
    for term, term_blocks in zip(formula.terms, blocks, strict=True):
        for block in term_blocks:
            columns += _block_columns(term, block, coded)
    if len(columns) > MAX_DESIGN_COLUMNS:
        raise too_many_columns(f"The formula needs {len(columns):,} columns", fix)
    _refuse_shared_names([(term.label, term) for term in formula.terms])
    _refuse_shared_names([(column.name, column.term) for column in columns])
    return columns


def used_labels(columns: Sequence[DesignColumn], factor: int) -> dict[int, str]:
    """The columns of one factor that the design uses, by position, with their labels."""
    parts = (part for column in columns for part in column.parts if part.factor == factor)
    return {part.column: part.label for part in parts}


def _block_columns(
    term: Term, block: Sequence[tuple[int, bool]], coded: Sequence[CodedFactor]
) -> list[DesignColumn]:
    """Every product of one column from each factor of `block`.

    `block` gives each factor's position in `coded`, and whether it takes its reduced coding.
    """
    choices = []
    for i, is_reduced in block:
        coding = coded[i].reduced if is_reduced else coded[i].full
        lag = coded[i].source.lag
        choices.append([FactorColumn(i, k, name, lag) for name, k in coding.items()])
    columns = []
    # The first factor changes fastest, as in formulaic and R.
    for backwards in itertools.product(*reversed(choices)):
        parts = backwards[::-1]
        name = ":".join(part.name for part in parts) or term.label
        columns.append(DesignColumn(name, term, parts))
    return columns


def _refuse_shared_names(named: list[tuple[str, Term]]) -> None:
    """Refuse two terms or columns that results would give one name."""
    seen: dict[str, Term] = {}
    for name, term in named:
        if name in seen:
            first = seen[name].marked if seen[name].factors else "the intercept"
            raise FormulaError(
                f"Results name terms without their markers, so {first} and {term.marked} would "
                f"both be called {name!r}. Rename one of the columns, or put one inside I()."
            )
        seen[name] = term


def _refuse_misplaced_smooths(
    formula: Formula, members: Sequence[tuple[int, ...]], coded: Sequence[CodedFactor]
) -> None:
    """Refuse s() inside tv() or in an interaction, where it would be several curves or a surface.

    `members` gives the positions in `coded` of each term's factors.
    """
    unpenalized = "an unpenalized spline in its place, such as cr(x, df=4, constraints='center')"
    for term, factors in zip(formula.terms, members, strict=True):
        if not any(coded[i].roughness for i in factors):
            continue
        if len(factors) > 1:
            raise FormulaError(
                f"{term.written} puts s() in an interaction, and s() must be a term of its own. "
                f"For a curve in each group, write {unpenalized}, or fit the groups apart."
            )
        if term.factors[0].lag.is_summary:
            raise FormulaError(
                f"{term.written} puts s() inside a summary, which cannot be fitted. Write s() as "
                "a term of its own, and the summary with the covariate itself."
            )
        if term.varying:
            raise FormulaError(
                f"{term.marked} would be a surface in time and the covariate, so tv() cannot go "
                f"around s(). Write {term.written} for a curve that is the same at all times, or "
                f"{unpenalized}."
            )


def _refuse_time(
    formula: Formula, members: Sequence[tuple[int, ...]], coded: Sequence[CodedFactor]
) -> None:
    """Refuse a function of time that a varying coefficient already holds.

    A curve for x holds x times any function of time, and the intercept's curve holds the function
    itself. `members` gives the positions in `coded` of each term's factors.
    """
    of_time = {
        i
        for i, factor in enumerate(coded)
        if set(factor.source.columns.values()) == {"time"}
        and not factor.source.lag.uses_subject_mean
    }
    categorical = {i for i, c in enumerate(coded) if c.spans_intercept} - of_time
    pairs = list(zip(formula.terms, map(set, members), strict=True))
    for (term, own), (curve, other) in itertools.permutations(pairs, 2):
        rest = own - of_time
        if curve.varying and rest != own and rest <= other and other - rest <= categorical:
            if not curve.factors:
                raise FormulaError(
                    f"{term.label} cannot be told from the intercept, which is already a curve "
                    f"in time. Leave it out, or hold the intercept flat: const(1) + {term.written}."
                )
            raise FormulaError(
                f"{term.label} cannot be told from {curve.marked}, which is already a curve in "
                f"time. Leave it out, or write {curve.written} without tv()."
            )


def _refuse_flat_reference(
    formula: Formula, members: Sequence[tuple[int, ...]], coded: Sequence[CodedFactor]
) -> None:
    """Refuse curves for a factor's other levels beside a constant intercept.

    Only the reference level would be flat, so the fit would depend on which level that is.
    """
    spanning = [
        term
        for term, factors in zip(formula.terms, members, strict=True)
        if all(coded[i].spans_intercept for i in factors)
    ]
    spanning.sort(key=lambda term: len(term.factors))
    curves = [term for term in spanning if term.varying]
    if curves and not spanning[0].varying:
        flat = spanning[0].written if spanning[0].factors else "const(1)"
        fix = "Let the intercept vary" if spanning[0].factors else "Leave out const(1)"
        raise FormulaError(
            f"With {flat} and {curves[0].marked}, only the reference level would be held flat. "
            f"{fix}, or write {curves[0].written} without tv()."
        )
