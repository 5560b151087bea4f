"""The expressions that an asynchronous factor is a function of.

``np.maximum(np.log(z) - 1, 0)`` is a function of ``np.log(z) - 1``, of ``np.log(z)`` and of ``z``.
Calibration models one of those, and not the factor itself.
"""

import ast
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vcasync.core.design import Argument
from vcasync.formula.bridge import Evaluated
from vcasync.formula.expression import Expression
from vcasync.formula.values import as_levels, is_numeric


def _reads_outside(node: ast.AST, part: str, is_column: Callable[[ast.AST], bool]) -> bool:
    """Whether `node` reads a column anywhere but inside a copy of the dumped `part`."""
    if ast.dump(node) == part:
        return False
    children = ast.iter_child_nodes(node)
    return is_column(node) or any(_reads_outside(child, part, is_column) for child in children)


def enclosing_parts(expression: Expression, columns: Sequence[str]) -> Iterator[ast.expr]:
    """The parts of an expression that hold all of its reading of columns, the largest first."""

    def is_column(node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and bool(set(expression.names_in(node)) & set(columns))

    # Such a part encloses the first column in the expression, so only one path need be followed.
    node: ast.AST | None = expression.tree
    while node is not None:
        reading = (c for c in ast.iter_child_nodes(node) if any(map(is_column, ast.walk(c))))
        node = next(reading, None)
        if isinstance(node, ast.expr) and not _reads_outside(
            expression.tree, ast.dump(node), is_column
        ):
            yield node


def arguments_of(
    expression: Expression,
    columns: Sequence[str],
    evaluate: Callable[[ast.expr], Evaluated | None],
) -> tuple[Argument, ...]:
    """What a factor is a function of, from the outermost inwards.

    Parameters
    ----------
    expression
        The factor.
    columns
        The names in it that are columns of the data.
    evaluate
        Gives a part's values on the factor's rows, or None if it has none.
    """
    arguments = []
    for part in enclosing_parts(expression, columns):
        result = evaluate(part)
        if result is None or len(result.columns) != 1:
            continue
        (values,) = result.columns.values()
        label = expression.label_of(part)
        if not is_numeric(values):
            arguments.append(Argument(label, as_levels(values)[0].astype(float), is_number=False))
        elif np.isfinite(values).all():
            arguments.append(Argument(label, np.asarray(values, dtype=float)))
    return tuple(arguments)


def shared_arguments(of_factors: Sequence[Sequence[Argument]]) -> tuple[Argument, ...]:
    """The arguments of a product of factors: those that all of them have."""
    first, *others = of_factors
    return tuple(
        argument
        for argument in first
        if all(any(argument.label == one.label for one in other) for other in others)
    )
