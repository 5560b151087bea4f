"""Put a benchmark's figures into the one place in the docs where they stand."""

import argparse
import csv
import io
import re
from pathlib import Path

from vcasync.support.atomic import replacing

DOCS = Path(__file__).resolve().parent.parent / "docs"
PAGES = (DOCS / "evidence.md", DOCS.parent / "README.md")
TABLES = DOCS / "tables"


def markdown_table(rows):
    """A Markdown table from a list of dicts that share their keys."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def csv_table(rows):
    """The same table as CSV, without the Markdown for code and bold."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [re.sub(r"\*\*(.+?)\*\*", r"\1", str(cell)).replace("`", "") for cell in line]
        for line in [list(rows[0]), *(row.values() for row in rows)]
    )
    return text.getvalue()


def record(name, content):
    """Print `content`, a list of row dicts or a text, and put it in the place called `name`.

    That place must exist, once. It is either the block of a page from ``<!-- measured: name -->``
    to ``<!-- end -->``, or, for rows, the file docs/tables/name.csv.
    """
    is_text = isinstance(content, str)
    text = content if is_text else markdown_table(content)
    print(text, end="\n\n", flush=True)

    block = re.compile(rf"(<!-- measured: {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    updates = []
    for page in PAGES:
        updated, found = block.subn(
            lambda match: f"{match[1]}\n{text}\n\n{match[2]}", page.read_text(encoding="utf-8")
        )
        updates += [(page, updated)] * found
    if not is_text and (table := TABLES / f"{name}.csv").exists():
        updates.append((table, csv_table(content)))
    if len(updates) != 1:
        raise LookupError(
            f"'{name}' has {len(updates)} places, and needs one: a block '<!-- measured: {name} "
            f"-->' in docs/evidence.md or README.md, or for a table docs/tables/{name}.csv."
        )
    ((path, updated),) = updates
    with replacing(path) as scratch:
        scratch.write_text(updated, encoding="utf-8", newline="\n")


def record_parts(benchmark, parts, description):
    """The command of a Monte Carlo benchmark: run parts, and record each as ``benchmark-part``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    run = {"replicates": arguments.replicates, "n_jobs": arguments.jobs}
    for name in arguments.parts or parts:
        record(f"{benchmark}-{name}", list(parts[name](run)))
