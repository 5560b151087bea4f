"""Blocks as HTML."""

import base64
import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from vcasync._version import __version__
from vcasync.document.blocks import Block, Section
from vcasync.support.atomic import replacing
from vcasync.support.file_formats import REPORT

if TYPE_CHECKING:
    from jinja2 import Environment


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment


def as_html(title: str, blocks: Sequence[Block]) -> str:
    """A fragment for a notebook or another page, with styles that reach only itself."""
    return _templates().get_template("fragment.html").render(title=title, blocks=blocks)


def write_page(
    path: str | os.PathLike[str], title: str, sections: Sequence[Section], subtitle: str = ""
) -> Path:
    """Write one self-contained HTML file. A failure leaves an existing file as it was."""
    page = _templates().get_template("page.html")
    text = page.render(title=title, subtitle=subtitle, sections=sections, version=__version__)
    with replacing(path, REPORT) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")
    return Path(path).expanduser()
