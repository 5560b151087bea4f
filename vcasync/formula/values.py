"""What a column holds: numbers, levels, or text and dates that pass for neither."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vcasync.data.levels import score_advice
from vcasync.data.numbers import beyond_limit, detection_limit_advice
from vcasync.errors import DataError
from vcasync.support.arrays import FloatArray

Column: TypeAlias = "NDArray[Any] | pd.Categorical"

_MOST_NUMBERED_LEVELS = 10  # of a factor such as "<1", "1", "2" and ">2"
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def plain_values(column: "pd.Series[Any]") -> Column:
    """Floats, booleans, a categorical, or whatever else the column holds.

    Whole numbers become floats, whose arithmetic cannot wrap around.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column)
    values = column.to_numpy()
    if values.dtype == object and pd.api.types.infer_dtype(values) in _NUMBER_KINDS:
        return np.where(pd.isna(values), np.nan, values).astype(float)
    return values.astype(float, copy=False) if values.dtype.kind in "iuf" else values


def without_objects(values: Column) -> Column:
    """Booleans or numbers that were objects only because of the gaps among them."""
    if values.dtype != object:
        return values
    if pd.api.types.infer_dtype(values, skipna=False) == "boolean":
        return np.asarray(values, dtype=bool)
    return plain_values(pd.Series(values, dtype=object))


def is_numeric(values: Column) -> bool:
    return values.dtype.kind in "biuf"


def refuse_numbers_as_text(values: Column, name: str) -> None:
    """Refuse a text column that is mostly numbers, and a column of dates."""
    if values.dtype.kind in "mM" or (
        values.dtype == object
        and pd.api.types.infer_dtype(values) in ("date", "datetime", "timedelta")
    ):
        raise DataError(
            f"{name!r} holds dates or durations, which have no unit as a variable. Turn it into "
            "a number first, such as years since baseline."
        )
    if values.dtype != object:
        return
    codes, distinct = pd.factorize(np.asarray(values))
    text = pd.Series([str(value).strip().replace(",", ".") for value in distinct], dtype=object)
    is_number = pd.to_numeric(text, errors="coerce").notna().to_numpy()
    is_result = is_number.copy()
    if is_number.sum() > _MOST_NUMBERED_LEVELS:  # then most rows may be below a limit of detection
        is_result[~is_number] = [bool(beyond_limit(value)) for value in distinct[~is_number]]
    if is_result[codes].mean() <= 0.5:
        return
    if is_number.all():
        raise DataError(
            f"{name!r} holds numbers stored as text, such as {distinct[0]!r}. Convert it with "
            "pandas.to_numeric, or put it in C() if the numbers are categories."
        )
    words = sorted(map(repr, distinct[~is_number]))
    limit_advice = detection_limit_advice(distinct[~is_number])
    if limit_advice:
        fix = f"{limit_advice} If the column is categorical, put it in C()."
    else:
        fix = (
            " Replace the text with numbers or missing values, or put the column in C() if it is "
            "categorical."
        )
    raise DataError(
        f"{name!r} holds numbers, but also text in {np.count_nonzero(~is_number[codes]):,} of its "
        f"rows: {', '.join(words[:5])}{', ...' if len(words) > 5 else ''}.{fix}"
    )


def numbers(values: Column, name: str, what: str) -> FloatArray:
    """The values of a column that cannot be categorical, such as weights.

    An error calls the column `name`, and begins with `what`, such as "An offset".
    """
    values = without_objects(values)
    if not is_numeric(values):
        refuse_numbers_as_text(values, name)
        raise DataError(
            f"{what} must be numbers, but {name!r} holds {values[0]!r}. Convert it."
            + score_advice({name: values})
        )
    return np.asarray(values, dtype=float)


def as_levels(values: Column) -> tuple[Any, list[Any]]:
    """Each row's position among the levels that occur (-1 if missing), and those levels.

    Whole numbers are integers, so a level has one name whether or not its column has gaps.
    """
    if isinstance(values, pd.Categorical):
        values = values.remove_unused_categories()
        codes = values.codes
        found = values.categories.tolist()
    else:
        codes, distinct = pd.factorize(values)
        found = pd.Index(distinct).tolist()
        try:
            order = sorted(range(len(found)), key=found.__getitem__)
        except TypeError:
            order = sorted(range(len(found)), key=lambda i: repr(found[i]))
        rank = np.append(np.argsort(order), -1)  # so that a missing value's -1 stays -1
        codes = rank[codes]
        found = [found[i] for i in order]
    found = [level.item() if isinstance(level, np.generic) else level for level in found]
    return codes, [int(v) if isinstance(v, float) and v.is_integer() else v for v in found]


def same_values(a: Column, b: Column, tolerance: float = 1e-7) -> bool:
    """Whether two columns agree, numbers to within `tolerance` of the largest."""
    if is_numeric(a) and is_numeric(b):
        x = np.asarray(a, dtype=float)
        y = np.asarray(b, dtype=float)
        size = np.abs(x[np.isfinite(x)]).max(initial=0)
        return bool(np.allclose(x, y, rtol=0, atol=tolerance * size, equal_nan=True))
    equal = np.asarray(a, object) == np.asarray(b, object)
    both_missing = pd.isna(a) & pd.isna(b)
    return bool((equal | both_missing).all())
