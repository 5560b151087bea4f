"""Convert Arrow's categories to pandas categoricals, for a table in memory or from a file."""

from typing import Any

import numpy as np
import pandas as pd


def is_dictionary(arrow_type: Any) -> bool:
    """Whether this is Arrow's type for categories."""
    return hasattr(arrow_type, "index_type")


def as_categorical(column: Any) -> pd.Series:
    """A chunked dictionary array, with its levels in the stored order.

    pyarrow's own conversion fails on a null among the levels and, in older releases, on the
    unsigned codes that Polars writes.
    """
    stored: list[Any] = []
    positions = [np.empty(0, np.int64)]
    for chunk in column.chunks:
        codes = chunk.indices.cast("int64").fill_null(-1).to_numpy()
        positions.append(np.where(codes < 0, -1, codes + len(stored)))
        stored += chunk.dictionary.to_pylist()
    merged, levels = pd.factorize(pd.Series(stored, dtype=object))
    codes = np.append(merged, -1)[np.concatenate(positions)]
    dtype = pd.CategoricalDtype(pd.Index(levels.tolist()), column.type.ordered)
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))


def has_chosen_order(schema: Any, name: str) -> bool:
    """Whether someone chose the order of a column's levels. Arrow's own is that of the rows."""
    field = schema.field(name)
    from_pandas = any(
        column.get("field_name") == name and column.get("numpy_type") in {"int8", "int16", "int32"}
        for column in (schema.pandas_metadata or {}).get("columns", ())
        if column.get("pandas_type") == "categorical"
    )
    from_polars = any(b"ENUM" in key + value for key, value in (field.metadata or {}).items())
    from_r = b"r" in (schema.metadata or {})
    return field.type.ordered or from_pandas or from_polars or from_r
