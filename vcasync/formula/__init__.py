"""Markers and design arrays."""

from vcasync.formula.build import ModelFrame, build_design
from vcasync.formula.context import capture_context, variable_names
from vcasync.formula.expression import quote
from vcasync.formula.rewriting import rewrite

__all__ = ["ModelFrame", "build_design", "capture_context", "quote", "rewrite", "variable_names"]
