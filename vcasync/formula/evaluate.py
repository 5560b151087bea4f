"""Running a factor's code on columns."""

import ast
import copy
import warnings
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from vcasync.errors import FormulaError, VcasyncError
from vcasync.formula import bridge
from vcasync.formula.columns import plain_values, without_objects
from vcasync.formula.context import STOCK, may_be_column
from vcasync.formula.expression import Expression
from vcasync.formula.ordering import Column

Runner = Callable[[ast.expr, dict[str, Any], dict[str, Any]], Any]


class _RouteCalls(ast.NodeTransformer):
    """Sends every call through `bridge.call`, with the key of its state."""

    def visit_Call(self, node: ast.Call) -> ast.Call:
        key = ast.Constant(ast.unparse(node))
        self.generic_visit(node)
        return ast.Call(ast.Name("_call", ast.Load()), [key, node.func, *node.args], node.keywords)


@lru_cache(maxsize=1024)
def _compile(node: ast.expr) -> CodeType:
    tree = ast.Expression(_RouteCalls().visit(copy.deepcopy(node)))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def run_python(node: ast.expr, names: dict[str, Any], state: dict[str, Any]) -> Any:
    """Run code that the caller wrote or trusts."""
    return eval(_compile(node), {**names, "_call": partial(bridge.call, state)})


def evaluate(
    expression: Expression,
    columns: Mapping[str, Column],
    callers: Mapping[str, Any],
    state: dict[str, Any],
    *,
    part: ast.expr | None = None,
    run: Runner = run_python,
) -> bridge.Evaluated:
    """The expression, or a `part` of it, as plain columns with a value for each row.

    Transforms learn what `state` does not hold yet, and keep it there.
    """
    if expression.is_column:
        return bridge.Evaluated({"": next(iter(columns.values()))})
    names = {}
    for alias, reference in expression.references.items():
        if alias in callers:
            names[alias] = callers[alias]
        elif reference.name in columns and may_be_column(reference, {}):
            names[alias] = pd.Series(columns[reference.name], name=reference.name, copy=True)
        elif reference.name in STOCK:
            names[alias] = STOCK[reference.name]
    n_rows = len(next(iter(columns.values())))
    try:
        # What is not finite is reported afterwards, with its row.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = bridge.unwrap(run(part or expression.tree, names, state))
            result.columns.update({k: _one_a_row(v, n_rows) for k, v in result.columns.items()})
    except VcasyncError:
        raise
    except Exception as error:
        raise FormulaError(
            f"Cannot evaluate {expression.label}: {type(error).__name__}: {error}"
        ) from error
    return result


def _one_a_row(values: Any, n_rows: int) -> Column:
    if np.shape(values) != (n_rows,):
        raise ValueError(f"it must give a value for each of {n_rows:,} rows")
    if isinstance(values, pd.Series) and not values.index.equals(pd.RangeIndex(n_rows)):
        raise ValueError("it must keep the rows in their order")
    return without_objects(plain_values(pd.Series(values)))


def as_levels(values: Column) -> tuple[Any, list[Any]]:
    """Each row's position among the levels that occur (-1 if missing), and those levels.

    Whole numbers are integers, so a level has one name whether or not its column has gaps.
    """
    if isinstance(values, pd.Categorical):
        values = values.remove_unused_categories()
        codes, found = values.codes, values.categories.tolist()
    else:
        codes, distinct = pd.factorize(values)
        found = pd.Index(distinct).tolist()
        try:
            order = sorted(range(len(found)), key=found.__getitem__)
        except TypeError:
            order = sorted(range(len(found)), key=lambda i: repr(found[i]))
        codes, found = np.append(np.argsort(order), -1)[codes], [found[i] for i in order]
    found = [level.item() if isinstance(level, np.generic) else level for level in found]
    return codes, [int(v) if isinstance(v, float) and v.is_integer() else v for v in found]
