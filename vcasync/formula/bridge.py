"""All that vcasync takes from formulaic: transforms, contrasts and the rule for full rank."""

import inspect
from collections.abc import Callable, Iterable, Sequence, Sized
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, model_matrix
from formulaic.parser import types
from formulaic.transforms import TRANSFORMS as FORMULAIC_TRANSFORMS
from formulaic.transforms import C

from vcasync.formula.knots import learn_spline
from vcasync.formula.smooth import smooth_columns
from vcasync.formula.terms import too_many_columns
from vcasync.formula.values import same_values
from vcasync.support.arrays import FloatArray
from vcasync.support.limits import MAX_DESIGN_COLUMNS


def _categorical(
    data: Any,
    contrasts: Any = None,
    *,
    levels: Iterable[Any] | None = None,
    spans_intercept: bool = True,
) -> Any:
    """formulaic's C(), except that `levels` only sets the order, so an empty one can go."""
    if levels is not None:
        order = pd.Index(list(levels))
        values = pd.Series(data)
        codes = order.get_indexer(pd.Index(values))
        unlisted = (codes < 0) & values.notna().to_numpy()
        if unlisted.any():
            raise ValueError(f"{values[unlisted].tolist()[0]!r} is not among the levels listed")
        data = pd.Series(pd.Categorical.from_codes(codes, order))
    return C(data, contrasts, spans_intercept=spans_intercept)


# formulaic's exp10 raises its argument to the tenth power.
TRANSFORMS: dict[str, Any] = {
    **{name: value for name, value in FORMULAIC_TRANSFORMS.items() if name not in ("lag", "Q")},
    "C": _categorical,
    "s": smooth_columns,
    "exp10": lambda x: np.power(10.0, x),
}
CONTRASTS = {k: v for k, v in vars(TRANSFORMS["contr"]).items() if not k.startswith("_")}
SPLINES = {name: TRANSFORMS[name] for name in ("bs", "cc", "cr", "cs")}
_BASES = [TRANSFORMS[name] for name in ("bs", "cc", "cr", "hashed", "poly")]


def is_stock(name: str, value: object) -> bool:
    """Whether the caller's `name` is only an import of a transform, from formulaic or patsy."""
    if name not in FORMULAIC_TRANSFORMS or name not in TRANSFORMS:
        return False
    package = str(getattr(value, "__module__", "")).partition(".")[0]
    return value is FORMULAIC_TRANSFORMS[name] or package == "patsy"


def call(
    state: dict[str, Any], key: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Any:
    """Call a function of a formula with `args` and `kwargs`.

    A stateful transform, such as center(), learns into ``state[key]`` or reads what is there. A
    basis that would be too wide is refused before it is made.
    """
    if any(function is basis for basis in _BASES):
        given = inspect.signature(function).bind(*args, **kwargs).arguments
        for name in ("df", "degree", "knots", "levels"):
            value = given.get(name)
            size = len(value) if isinstance(value, Sized) else value
            if isinstance(size, Real) and abs(float(size)) > MAX_DESIGN_COLUMNS:
                raise too_many_columns(f"A basis has {name} of size {size}", "Make it smaller.")
    for name, spline in SPLINES.items():
        if function is spline and not state.get(key):
            arguments = inspect.signature(function).bind(*args, **kwargs)
            return learn_spline(name, function, arguments, state.setdefault(key, {}))
    if getattr(function, "__is_stateful_transform__", False):
        return function(*args, _state=state.setdefault(key, {}), **kwargs)
    return function(*args, **kwargs)


@dataclass(frozen=True)
class Evaluated:
    """What an expression gave, without formulaic's wrapper."""

    columns: dict[str, Any]  # the suffix of each column's name -> its values
    declared_categorical: bool = False
    spans_intercept: bool = False
    redundant: str | None = None  # the column of a basis to leave out beside an intercept
    encoder: Callable[..., Any] | None = None

    def equals(self, other: "Evaluated", tolerance: float = 1e-7) -> bool:
        """Whether `other` has the same columns, with the same values."""
        return self.columns.keys() == other.columns.keys() and all(
            same_values(values, other.columns[k], tolerance) for k, values in self.columns.items()
        )


def unwrap(result: Any) -> Evaluated:
    """Split an expression's result into columns, named as formulaic names them."""
    metadata = FactorValues(result).__formulaic_metadata__
    values = result.__wrapped__ if isinstance(result, FactorValues) else result
    if metadata.kind is types.Factor.Kind.CATEGORICAL:
        return Evaluated({"": values}, True, metadata.spans_intercept, encoder=metadata.encoder)
    if isinstance(values, np.ndarray) and values.ndim == 2:
        fields = metadata.column_names or range(values.shape[1])
        values = dict(zip(fields, values.T, strict=True))
    if not isinstance(values, dict | pd.DataFrame):
        return Evaluated({"": values})
    columns = {f"[{field}]": column for field, column in values.items()}
    return Evaluated(columns, False, metadata.spans_intercept, f"[{metadata.drop_field}]")


def contrast_columns(
    evaluated: Evaluated, levels: Sequence[Any], reduced: bool
) -> dict[str, FloatArray]:
    """The suffix of each column that codes a categorical factor, and its value at every level.

    The `reduced` coding is the factor's contrasts, and the full one has an indicator for each
    level.
    """
    encoder = evaluated.encoder or C([]).__formulaic_metadata__.encoder
    assert encoder is not None
    one_each = pd.Categorical.from_codes(np.arange(len(levels)), pd.Index(levels, dtype=object))
    coded = encoder(one_each, reduced, [], {}, ModelSpec(formula=[], output="numpy"))
    metadata = coded.__formulaic_metadata__
    suffixes = [metadata.format.format(name="", field=field) for field in metadata.column_names]
    return dict(zip(suffixes, np.asarray(coded.__wrapped__, dtype=float).T, strict=True))


@lru_cache(maxsize=256)
def full_rank_blocks(
    terms: tuple[tuple[int, ...], ...], spans_intercept: tuple[bool, ...]
) -> tuple[tuple[tuple[tuple[int, bool], ...], ...], ...]:
    """Decide where each categorical factor loses a level, so that the design has full rank.

    Terms of lower order are coded first, across all clocks at once, so that no block repeats what
    another spans.

    Parameters
    ----------
    terms
        Each term's factors, by number.
    spans_intercept
        For each factor, whether its columns add up to a constant.

    Returns
    -------
    For each term, its blocks of columns. A block is a product of (factor, whether it is reduced).
    """
    # formulaic's choice needs no values, so one row of stand-ins will do.
    stand_ins = {
        f"f{i}": FactorValues(np.zeros(1), kind="numerical", spans_intercept=spans)
        for i, spans in enumerate(spans_intercept)
    }
    one = [types.Factor("1", eval_method="literal")]
    order = sorted(terms, key=len)
    formula = [
        types.Term([types.Factor(f"f{i}", eval_method="lookup") for i in term] or one)
        for term in order
    ]
    matrix = model_matrix(formula, pd.DataFrame(index=[0]), context=stand_ins, output="numpy")

    def factors_of(block: Any) -> tuple[tuple[int, bool], ...]:
        return tuple((int(p.factor.expr.removeprefix("f")), p.reduced) for p in block.factors)

    blocks = {}
    for term, coded in zip(order, matrix.model_spec.structure, strict=True):
        blocks[term] = tuple(map(factors_of, coded.scoped_terms))
    return tuple(blocks[term] for term in terms)


def linear_constraints(text: str, names: list[str]) -> tuple[FloatArray, FloatArray] | None:
    """R and q of equations Rθ = q in the `names`, or None if `text` holds no such equations."""
    from formulaic.utils.constraints import LinearConstraints

    try:
        found = LinearConstraints.from_spec(text, variable_names=names)
    except Exception:  # its parser raises all kinds
        return None
    return np.asarray(found.constraint_matrix, float), np.asarray(found.constraint_values, float)
