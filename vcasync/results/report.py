"""The HTML report of a fit, and the parts that other reports are made of."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from vcasync.plotting.style import offscreen
from vcasync.results import report_sections as sections
from vcasync.results import summary_facts as facts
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
from vcasync.support.atomic import check_writable

if TYPE_CHECKING:
    from vcasync.results.results import VaryingCoefficientResults

__all__ = [
    "Block",
    "Code",
    "Facts",
    "Notes",
    "Paragraph",
    "Picture",
    "Section",
    "Table",
    "result_sections",
    "write_page",
    "write_report",
]


def result_sections(results: VaryingCoefficientResults, *, rows: bool = True) -> list[Section]:
    """The sections of a fit's report, less those that it has nothing for.

    The figures of visits and residuals need the data: they are left out of a loaded result's
    report, and whenever `rows` is false.
    """
    fit = results._metadata
    with offscreen():
        parts: dict[str, Sequence[Block | Section]] = {
            "Warnings": [Notes(fit["warnings"], warning=True)] if fit["warnings"] else [],
            "Data": sections.data(results, rows),
            "Model": sections.model(results),
            "Bandwidth": sections.bandwidth(results),
            "Curves": sections.curves(results),
            "Constants": sections.constants(results),
            "Tests": sections.tests(results),
            "Diagnostics": sections.diagnostics(results, rows),
            "Methods": sections.methods(results),
            "Reproducing this fit": sections.reproduction(results),
        }
    return [Section(title, blocks) for title, blocks in parts.items() if blocks]


def write_report(
    results: VaryingCoefficientResults, path: str | os.PathLike[str], command: str | None = None
) -> Path:
    """Write the report of a fit as one HTML file, with the shell `command` that made it."""
    check_writable(path)
    parts = result_sections(results)
    if command is not None:
        blocks = [Paragraph("This command made the report:"), Code(command), *parts[-1].blocks]
        parts[-1] = Section(parts[-1].title, blocks)
    return write_page(path, facts.title(results._metadata), parts, subtitle=results.formula)
