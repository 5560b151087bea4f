"""From a formula and tables to the design, and from new rows to its columns. Start at `build`."""

from vcasync.formula.build import ModelFrame, build_design
from vcasync.formula.context import capture_context, used_context, variable_names
from vcasync.formula.expression import quote
from vcasync.formula.prediction import NewRows, encode_rows
from vcasync.formula.terms import rewrite
from vcasync.formula.typical import Typical, typical_values

__all__ = [
    "ModelFrame",
    "NewRows",
    "Typical",
    "build_design",
    "capture_context",
    "encode_rows",
    "quote",
    "rewrite",
    "typical_values",
    "used_context",
    "variable_names",
]
