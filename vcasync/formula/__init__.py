"""From a formula and tables to the design, and from new rows to its columns. Start at `build`."""

from vcasync.formula.build import ModelFrame, build_design
from vcasync.formula.context import capture_context, used_context, variable_names
from vcasync.formula.encoding import (
    encoding_of_columns,
    encoding_with_factors,
    smooth_basis_of,
    summary_definitions,
)
from vcasync.formula.expression import quote
from vcasync.formula.frame_summaries import Courses
from vcasync.formula.new_design import NewDesign, new_design
from vcasync.formula.parser import sides
from vcasync.formula.prediction import NewRows, encode_rows
from vcasync.formula.smooth import SmoothBasis
from vcasync.formula.survival import has_surv
from vcasync.formula.terms import rewrite
from vcasync.formula.typical import Typical, typical_summaries, typical_values

__all__ = [
    "Courses",
    "ModelFrame",
    "NewDesign",
    "NewRows",
    "SmoothBasis",
    "Typical",
    "build_design",
    "capture_context",
    "encode_rows",
    "encoding_of_columns",
    "encoding_with_factors",
    "has_surv",
    "new_design",
    "quote",
    "rewrite",
    "sides",
    "smooth_basis_of",
    "summary_definitions",
    "typical_summaries",
    "typical_values",
    "used_context",
    "variable_names",
]
