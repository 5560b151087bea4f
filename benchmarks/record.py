"""Put a benchmark's figures into the one place in the docs where they stand."""

import argparse
import re
from pathlib import Path

from vcasync.support.atomic import replacing

DOCS = Path(__file__).resolve().parent.parent / "docs"


def markdown_table(rows):
    """A Markdown table from a list of dicts that share their keys."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def record(page, name, text):
    """Print `text`, and put it between ``<!-- measured: name -->`` and ``<!-- end -->``."""
    print(text, end="\n\n", flush=True)
    path = DOCS / page
    block = re.compile(rf"(<!-- measured: {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, found = block.subn(
        lambda match: f"{match[1]}\n{text}\n\n{match[2]}", path.read_text(encoding="utf-8")
    )
    if found != 1:
        raise LookupError(f"docs/{page} needs exactly one block '<!-- measured: {name} -->'.")
    with replacing(path) as scratch:
        scratch.write_text(updated, encoding="utf-8")


def record_parts(page, parts, description):
    """The command of a Monte Carlo benchmark: run the parts asked for, and record their tables."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    run = {"replicates": arguments.replicates, "n_jobs": arguments.jobs}
    for name in arguments.parts or parts:
        record(page, name, markdown_table(list(parts[name](run))))
