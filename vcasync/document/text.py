"""Blocks as text for a terminal."""

import textwrap
import unicodedata
from collections.abc import Sequence

from vcasync.document.blocks import Facts, Notes, Table, TextBlock, printable

WIDTH = 88
_GAP = 2


def as_text(title: str, blocks: Sequence[TextBlock], *, may_widen: bool = False) -> str:
    """The blocks under a title, if there is one, in lines of `WIDTH` columns.

    With `may_widen`, a table is as wide as it must be to keep each row on one line.
    """
    parts = []
    for block in blocks:
        match block:
            case Facts():
                parts.append(_facts(block))
            case Notes():
                parts.append(_notes(block))
            case Table():
                parts.append(_table(block, may_widen=may_widen))
    if not title:
        return "\n".join(line.rstrip() for part in parts for line in part)
    head = [*(line.center(WIDTH) for line in _wrap(title)), "=" * WIDTH]
    body = [line for part in parts for line in ["", *part]][1:]
    return "\n".join(line.rstrip() for line in [*head, *body, "=" * WIDTH])


def _width(text: str) -> int:
    """Columns on a terminal: East Asian letters take two, and accents none."""
    return sum(
        0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )


def _wrap(text: str, lead: str = "") -> list[str]:
    """`text` in lines that start under each other, the first one after `lead`."""
    text = printable(text)
    indent = _width(lead)
    # textwrap counts characters, so wide letters need a narrower wrap.
    for room in range(max(WIDTH - indent, 2), 0, -1):
        lines = textwrap.wrap(text, room, break_on_hyphens=False) or [""]
        if indent + max(map(_width, lines)) <= WIDTH:
            break
    return [lead + lines[0], *(" " * indent + line for line in lines[1:])]


def _facts(block: Facts) -> list[str]:
    labels = [f"{printable(label)}:" if label else "" for label, _ in block.items]
    width = max(map(_width, labels), default=0) + _GAP
    return [
        line
        for label, (_, value) in zip(labels, block.items, strict=True)
        for line in _wrap(value, label + " " * (width - _width(label)))
    ]


def _notes(block: Notes) -> list[str]:
    lines = _wrap(f"{block.title}:") if block.title else []
    for item in block.items:
        lines += _wrap(item, "! " if block.warning else "- ")
    return lines


def _table(block: Table, *, may_widen: bool) -> list[str]:
    """A table between rules, with its labels to the left and its figures to the right."""
    header, *rows = ([printable(cell) for cell in row] for row in [block.header, *block.rows])
    widths = [max(map(_width, column)) for column in zip(header, *rows, strict=True)]
    for name, start, count in block.spans:
        short = _width(name) + _GAP - sum(widths[start : start + count]) - _GAP * count
        widths[start] += max(short, 0)

    # The first column gets what the others leave; a name too long for it has a line of its own.
    line_width = max(WIDTH, sum(widths) + _GAP * (len(widths) - 1)) if may_widen else WIDTH
    room = max(line_width - sum(widths[1:]) - _GAP * (len(widths) - 1), 0)
    label_widths = [_width(row[0]) for row in [header, *rows]]
    widths[0] = max((width for width in label_widths if width <= room), default=0)
    # Spare room spreads the figures out a little, and the rest goes to the first column.
    tight = widths.copy()
    spare = room - widths[0]
    n_figures = max(len(widths) - block.n_labels, 1)
    extra = min(spare // n_figures, 4)
    widths[block.n_labels :] = [width + extra for width in widths[block.n_labels :]]
    if len(widths) > 1:
        widths[0] += spare - extra * n_figures

    def lay_out(row: list[str]) -> list[str]:
        if _width(row[0]) > widths[0]:
            return [*_wrap(row[0]), *lay_out(["", *row[1:]])]
        cells = []
        for j, (cell, width) in enumerate(zip(row, widths, strict=True)):
            padding = " " * (width - _width(cell))
            cells.append(cell + padding if j < block.n_labels else padding + cell)
        return [(" " * _GAP).join(cells)]

    lines = _wrap(block.caption) if block.caption else []
    lines.append("-" * line_width)
    if block.groups:
        headings = []
        for name, start, count in block.spans:
            full = sum(widths[start : start + count]) + _GAP * (count - 1)
            filled = full - widths[start] + tight[start]
            headings.append(printable(name).center(filled).rjust(full))
        lines.append((" " * _GAP).join(headings))
    lines += [*lay_out(header), "-" * line_width]
    lines += [line for row in rows for line in lay_out(row)]
    lines.append("-" * line_width)
    return lines + (_wrap(block.note) if block.note else [])
