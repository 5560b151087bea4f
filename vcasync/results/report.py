"""The HTML report of a fit, and the parts that other reports are made of."""

from vcasync.results.document.blocks import (
    Block,
    Code,
    Facts,
    Notes,
    Paragraph,
    Picture,
    Section,
    Table,
)
from vcasync.results.document.html import write_page

__all__ = [
    "Block",
    "Code",
    "Facts",
    "Notes",
    "Paragraph",
    "Picture",
    "Section",
    "Table",
    "write_page",
]
