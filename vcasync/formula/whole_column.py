"""Expressions whose value in one row depends on other rows, or on the order of a factor's levels.

On new rows, ``I(x > np.median(x))`` must use the median of the fit, and ``I(stage >= 'II')`` the
order that the stages had there. So a fit keeps each statistic that an expression takes of a column,
and the levels of each categorical column. What cannot be kept, such as a rank, is not applied to
new rows at all.
"""

import ast
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from vcasync.errors import FormulaError
from vcasync.formula import bridge
from vcasync.formula.expression import Expression

_MOST_ITEMS = 50  # in a statistic that is kept, such as a list of quantiles
_ELEMENTWISE_IN_NUMPY = {
    *(k for k, v in vars(np).items() if isinstance(v, np.ufunc) and not v.signature),
    *("clip", "round", "where"),
}
_COMMON_STATISTICS = {
    *("mean", "average", "median", "mode", "quantile", "percentile", "min", "max", "amin", "amax"),
    *("std", "var", "ptp", "sum", "len", "count", "size", "unique", "nunique", "any", "all"),
}
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_WITH_OWN_NAMES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def is_elementwise(
    expression: Expression, callers: Mapping[str, Any], statistics: Collection[str] = ()
) -> bool:
    """Whether the code itself shows that each row's value is free of the other rows.

    That holds for arithmetic, comparisons, NumPy's element-wise functions and the transforms, which
    keep what they learn. `callers` holds the user's own objects by alias, of which nothing is
    known, and `statistics` the code of the parts whose values are kept.
    """

    def stock_name(node: ast.expr) -> str:
        if isinstance(node, ast.Name) and node.id not in callers:
            reference = expression.references.get(node.id)
            return reference.name if reference and reference.role != "column" else ""
        return ""

    def is_known_function(function: ast.expr) -> bool:
        if isinstance(function, ast.Attribute):
            owner = stock_name(function.value)
            return owner == "contr" or (owner == "np" and function.attr in _ELEMENTWISE_IN_NUMPY)
        return stock_name(function) in (*bridge.TRANSFORMS, "abs")

    def holds(node: ast.AST) -> bool:
        if statistics and isinstance(node, ast.expr) and ast.unparse(node) in statistics:
            return True
        match node:
            case ast.Call(func=function, args=args, keywords=keywords):
                return is_known_function(function) and all(map(holds, [*args, *keywords]))
            case ast.Attribute(value=owner):
                return stock_name(owner) in ("np", "contr")
            case ast.BinOp(op=ast.MatMult()) | ast.Compare(ops=[ast.In() | ast.NotIn()]):
                return False
            case ast.BinOp() | ast.UnaryOp() | ast.Compare():
                return all(map(holds, ast.iter_child_nodes(node)))
            case ast.keyword(value=ast.List(elts=items) | ast.Tuple(elts=items)):
                return all(map(holds, items))
            case ast.keyword(value=value):
                return holds(value)
            case ast.Name(id=alias):  # the user's array may stand for a column
                return alias not in callers or np.isscalar(callers[alias])
        return isinstance(node, ast.Constant) or not isinstance(node, ast.expr)

    return holds(expression.tree)


def find_statistics(
    expression: Expression, columns: Collection[str], n_rows: int, run: Callable[[ast.expr], Any]
) -> dict[str, Any]:
    """The largest parts of an expression that read a column and give no column, with their values.

    Parameters
    ----------
    expression
        The factor.
    columns, n_rows
        The names of the columns that it reads, and their length.
    run
        Evaluates a part of it.

    Returns
    -------
    The value of each such part, such as ``np.median(x)``, by its code.
    """
    found = {}
    waiting = list(ast.iter_child_nodes(expression.tree))
    while waiting:
        node = waiting.pop()
        if isinstance(node, _WITH_OWN_NAMES) or not set(expression.names_in(node)) & set(columns):
            continue
        if isinstance(node, ast.Call | ast.Attribute | ast.Subscript | ast.BinOp):
            try:
                value = _as_statistic(run(node), n_rows)
            except FormulaError:
                value = None
            if value is not None:
                found[ast.unparse(node)] = value
                continue
        waiting += ast.iter_child_nodes(node)
    return found


def _as_statistic(value: Any, n_rows: int) -> Any:
    """`value` in a form that can be saved, if it is a number, a text or a few numbers."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool | int | float | str):
        return value
    if type(value) in (list, tuple, np.ndarray, pd.Series) and n_rows != len(value) <= _MOST_ITEMS:
        items = [_as_statistic(item, n_rows) for item in value]
        if all(isinstance(item, bool | int | float) for item in items):
            return items if isinstance(value, list | tuple) else np.array(items)
    return None


def names_a_statistic(expression: Expression, columns: Collection[str]) -> bool:
    """Whether the code takes a mean, a median or the like of a column, judging by names alone.

    This is for fits by earlier releases, which kept no statistics. One among a spline's options
    does not count, since the spline kept its knots.
    """

    def nodes(node: ast.AST) -> Iterator[ast.AST]:
        yield node
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call) and name_of(node.func) in bridge.SPLINES:
            children = [*node.args[:1]]
        for child in children:
            yield from nodes(child)

    def name_of(function: ast.expr) -> str:
        if isinstance(function, ast.Name) and function.id in expression.references:
            return expression.references[function.id].name
        return function.attr if isinstance(function, ast.Attribute) else ""

    def is_statistic(call: ast.Call) -> bool:
        is_by_row = any(keyword.arg == "axis" for keyword in call.keywords)
        is_common = name_of(call.func).removeprefix("nan") in _COMMON_STATISTICS
        return is_common and not is_by_row and bool(set(expression.names_in(call)) & set(columns))

    return any(is_statistic(node) for node in nodes(expression.tree) if isinstance(node, ast.Call))


def compared_with_text(expression: Expression, columns: Mapping[str, Any]) -> list[str]:
    """The columns of plain text that the expression puts in order, as ``stage >= 'II'`` does."""
    found = []
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Compare) and any(isinstance(op, _ORDERINGS) for op in node.ops):
            sides = [side for side in (node.left, *node.comparators) if isinstance(side, ast.Name)]
            found += [name for side in sides for name in expression.names_in(side)]
    return [name for name in dict.fromkeys(found) if name in columns and is_text(columns[name])]


def is_text(values: Any) -> bool:
    """Whether a column holds plain text, which has no order but the alphabet's."""
    return bool(values.dtype == object and pd.api.types.infer_dtype(values) == "string")


def reads_codes(expression: Expression) -> bool:
    """Whether the code reads a categorical's positions, as ``g.cat.codes`` does."""
    return any(
        isinstance(node, ast.Attribute) and node.attr == "codes"
        for node in ast.walk(expression.tree)
    )
