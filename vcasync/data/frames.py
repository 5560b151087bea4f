"""Convert any accepted table to a pandas frame, and any column to a plain NumPy dtype.

Users bring pandas, Polars and Arrow tables, with nullable, sparse and Arrow dtypes. The rest of
the package sees only float64, int64, bool, object, category, datetime and timedelta.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from vcasync.data.arrow import as_categorical, has_chosen_order, is_dictionary
from vcasync.data.levels import Tidied, sorted_levels, tidy_levels
from vcasync.errors import DataError
from vcasync.support.arrays import BoolArray
from vcasync.support.wording import listing, nearest

EXACT_INTEGERS = 2**53  # past this, neighbouring integers share a float64
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def as_names(names: object) -> tuple[str, ...]:
    """One name or several, as a tuple without repeats."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        return tuple(dict.fromkeys(map(str, names)))
    return (str(names),)


def no_such_column(column: object, where: str, columns: Iterable[str], fix: str = "") -> DataError:
    """The error for a `column` that is not among the `columns` of the place called `where`.

    It suggests the nearest name, lists the others, and ends with the sentence `fix`.
    """
    names = list(columns)
    near = nearest(str(column), names)
    hint = f" Did you mean {near!r}?" if near else ""
    known = f" The columns are {listing(names, 15)}." if names else ""
    return DataError(f"There is no column {column!r} in {where}.{hint}{known} {fix}".rstrip())


def _from_polars(table: Any) -> pd.DataFrame:
    try:
        # Arrow dtypes keep large integers exact beside missing values.
        frame = pd.DataFrame(table.to_pandas(use_pyarrow_extension_array=True))
    except ImportError:
        frame = pd.DataFrame(table.to_dict(as_series=False), dtype=object)
    for name, dtype in table.schema.items():
        if type(dtype).__name__ == "Enum":  # whose order not every release of Polars passes on
            frame[name] = pd.Categorical(table[name].to_list(), dtype.categories.to_list())
    return frame


def _from_arrow(table: Any) -> pd.DataFrame:
    """An Arrow table as a frame. Categories keep their order where someone chose it."""
    frame = pd.DataFrame(table.to_pandas(types_mapper=pd.ArrowDtype))
    if not frame.columns.is_unique:  # which `as_pandas` refuses
        return frame
    for field in table.schema:
        name = field.name
        if is_dictionary(field.type) and name in frame and has_chosen_order(table.schema, name):
            frame[name] = as_categorical(table[name]).array
    return frame


def _from_other_library(obj: Any, name: str) -> pd.DataFrame:
    """A Polars frame, an Arrow table or a mapping of columns as a pandas frame."""
    library = type(obj).__module__.partition(".")[0]
    if library == "polars" and hasattr(obj, "to_pandas") and hasattr(obj, "columns"):
        return _from_polars(obj)
    if library == "pyarrow" and hasattr(obj, "column_names"):
        return _from_arrow(obj)
    if isinstance(obj, Mapping):
        try:
            return pd.DataFrame(dict(obj))
        except (TypeError, ValueError) as error:
            raise DataError(f"The columns of {name!r} do not make a table: {error}.") from None
    fix = ""
    if isinstance(obj, str | os.PathLike):
        fix = " To read files, use LongitudinalData.from_files."
    elif hasattr(obj, "collect"):
        fix = " Call its collect() method first."
    raise DataError(
        f"{name!r} must be a pandas or Polars DataFrame, not {type(obj).__name__}.{fix}"
    )


def as_pandas(obj: Any, name: str) -> pd.DataFrame:
    """`obj` with text for column names and its named index levels as columns too.

    The result may share memory with `obj`, and its index has no names.
    """
    source = obj if isinstance(obj, pd.DataFrame) else _from_other_library(obj, name)
    if isinstance(source.columns, pd.MultiIndex):
        raise DataError(f"Table {name!r} has several levels of column names. Flatten them first.")
    names = pd.Index([str(column) for column in source.columns])
    if names.has_duplicates:
        repeated = listing(names[names.duplicated()].unique())
        raise DataError(f"Table {name!r} has several columns named {repeated}. Rename or drop one.")
    frame = source.copy(deep=False)
    frame.columns = names
    frame.index = source.index.set_names([None] * source.index.nlevels)
    for level, label in enumerate(source.index.names):
        if label is not None and str(label) not in frame.columns:
            frame[str(label)] = source.index.get_level_values(level).array
    return frame


def is_float32(values: pd.Series | pd.Index) -> bool:
    """Whether `values` are in single precision, with a NumPy, nullable or Arrow dtype."""
    return str(values.dtype).lower().startswith(("float32", "float["))


def _plain_numbers(column: pd.Series) -> pd.Series:
    """Numbers as int64, bool or float64. Integers that those would round stay Python objects."""
    whole = types.is_integer_dtype(column) or types.infer_dtype(column) == "integer"
    if whole and column.notna().any():
        present = column.dropna()
        limit = EXACT_INTEGERS if column.hasnans else np.iinfo(np.int64).max
        if max(int(present.max()), -int(present.min())) > limit:
            return column.astype(object).where(column.notna(), np.nan)
        if not column.hasnans:
            return column.astype(np.int64)
    if not column.hasnans and types.infer_dtype(column) == "boolean":
        return column.astype(bool)
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    return pd.Series(column.to_numpy(dtype=np.float64, na_value=np.nan), index=column.index)


def _plain_objects(column: pd.Series) -> pd.Series:
    """A column of Python objects as the numbers, dates or durations that they are, or as text."""
    kind = types.infer_dtype(column)
    if column.hasnans:
        kind = types.infer_dtype(column.dropna())
        column = column.where(column.notna(), np.nan).astype(object)
    if kind in _NUMBERS:
        return _plain_numbers(column)
    if kind == "bytes":  # as pandas.read_sas leaves text
        return column.str.decode("utf-8", "backslashreplace").astype(object)
    if kind in {"timedelta", "timedelta64"}:
        return pd.to_timedelta(column)
    if kind in {"date", "datetime", "datetime64"}:
        if len({getattr(value, "tzinfo", None) for value in column.dropna()}) > 1:
            return column  # no dtype keeps both the moments and their local clocks
        try:
            return pd.to_datetime(column)
        except (ValueError, TypeError):
            return column
    return column


def plain_dtype(column: pd.Series) -> pd.Series:
    """`column` as float64, int64, bool, object, category, datetime or timedelta; maybe a view."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.DatetimeTZDtype):
        return column
    if isinstance(dtype, np.dtype):
        if dtype in (np.float64, np.int64, np.bool_) or dtype.kind in "mMc":
            return column
    elif isinstance(dtype, pd.PeriodDtype):
        return pd.Series(column.dt.to_timestamp())
    elif isinstance(dtype, pd.SparseDtype):
        return plain_dtype(pd.Series(column.to_numpy(), index=column.index))
    elif isinstance(dtype, pd.ArrowDtype) and is_dictionary(dtype.pyarrow_dtype):
        levels = as_categorical(column.array.__arrow_array__()).set_axis(column.index)
        return levels if levels.cat.ordered else sorted_levels(levels)
    elif isinstance(dtype, pd.ArrowDtype) and dtype.kind in "mM":
        arrow = column.array.__arrow_array__()
        return pd.Series(arrow.to_pandas(date_as_object=False).array, index=column.index)
    if dtype.kind in "iufb":
        return _plain_numbers(column)
    return _plain_objects(column.astype(object))


def tidied(column: pd.Series) -> Tidied:
    """`column` with a plain dtype and tidy levels, and what had to change in the levels."""
    result = tidy_levels(plain_dtype(column))
    # Blanks may be all that kept a column of numbers or dates from being one.
    return result._replace(column=plain_dtype(result.column)) if result.had_blanks else result


def plain_column(column: pd.Series) -> pd.Series:
    """`column` as a cohort's tables hold it; maybe a view."""
    return tidied(column).column


def repeated_rows(frame: pd.DataFrame) -> BoolArray:
    """Which rows equal an earlier one."""
    try:
        return frame.duplicated().to_numpy()
    except TypeError:  # cells that cannot be hashed, such as lists
        return frame.astype(str).duplicated().to_numpy()
