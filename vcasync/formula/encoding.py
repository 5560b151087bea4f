"""The JSON description of a design, from which new rows can be encoded."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from vcasync.data.tables import Table, Tables
from vcasync.formula.factors import Coded
from vcasync.formula.layout import DesignColumn
from vcasync.formula.state import level_to_json, to_json


def describe_encoding(
    coded: Sequence[Coded],
    columns: Sequence[DesignColumn],
    tables: Tables,
    offset: str | None,
    read: Sequence[tuple[Table, Sequence[str]]],
) -> dict[str, Any]:
    """All that `encode_rows` needs. `read` holds the columns that it reads from each table."""
    return {
        "time": tables.sync.time_column,
        "offset": offset,
        "factors": [_describe_factor(factor) for factor in coded],
        "columns": [[[part.factor, part.piece] for part in column.parts] for column in columns],
        "standardized": [
            {"table": table.name, **asdict(scaling)}
            for table, names in read
            for scaling in table.standardized
            if scaling.column in names
        ],
    }


def _describe_factor(factor: Coded) -> dict[str, Any]:
    source = factor.source
    # The caller's numbers and short lists, such as a cut-off or knots, are part of the model.
    constants, callers = {}, []
    for alias, value in source.callers.items():
        name = source.expression.references[alias].name
        try:
            constants[name] = to_json(value)
        except TypeError:
            callers.append(name)
    state = None
    with suppress(TypeError):
        state = to_json(factor.state)
    levels = factor.levels
    return {
        "code": source.expression.code,
        "table": source.table.name,
        "columns": dict(source.columns),
        "constants": constants,
        "callers": callers,
        "state": state,
        "row_by_row": factor.row_by_row,
        "levels": None if levels is None else [level_to_json(level) for level in levels],
        "contrasts": None if levels is None else [piece.tolist() for piece in factor.pieces],
    }
