"""Run the README's example, and rewrite its output and its figure."""

import contextlib
import io
import re

from benchmarks.record import DOCS, record
from vcasync.plotting.style import offscreen
from vcasync.support.atomic import replacing


def main():
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)
    namespace = {}
    with offscreen(), contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(example, namespace)
    with replacing(DOCS / "images" / "mmse.png") as scratch:
        namespace["figure"].savefig(scratch, format="png", dpi=120)
    record("example", f"```text\n{printed.getvalue()}```")


if __name__ == "__main__":
    main()
