"""What the commands share: messages on the terminal, and the folder for their files."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from vcasync.errors import VcasyncError
from vcasync.report.document.blocks import printable

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

_ARGUMENT = re.compile(
    r"""
    `(?P<quoted>\w+)` | (?<=^Unknown\ ) (?P<unknown>\w+) | ^ (?P<subject>\w+) (?=\ must\ )
    | (?<!\w)'[^']*' | `[^`]*`  # the user's own names, which are passed over
    | (?<![\w(-]) (?P<name>[a-z]\w*) = (?P<value>'[^']*' | "[^"]*" | \[[^]]*] | [\w.]*\w | )
    """,
    re.VERBOSE,
)
_ADVICE = {
    "also takes a mapping by table": "also takes TABLE=COL for one table",
    "Define it, or pass it in context=.": "Use formulaic's transforms, or NumPy as np.",
}


def add_output_option(parser: argparse.ArgumentParser, default: str) -> None:
    """Add ``--output``, whose value `output_folder` takes. `default` is only for the help."""
    parser.add_argument(
        "--output", metavar="FOLDER", help=f"where to write the files (default: ./{default})"
    )


def output_folder(given: str | None, name: str) -> Path:
    """Make the folder that ``--output`` gave, by default ``./vcasync-<name>``."""
    folder = Path(given or f"vcasync-{name}").expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise VcasyncError(
            f"Cannot make the folder '{folder}': {cause}. Choose another with --output."
        ) from error
    return folder


def announce(path: str | os.PathLike[str]) -> None:
    """Say that a file was written, on stderr so that stdout holds only results."""
    tell(f"Wrote {path}")


def tell(message: str) -> None:
    """Print a message on stderr."""
    print("\n".join(map(printable, message.splitlines())), file=sys.stderr)


def with_flags(message: str, flags: Mapping[str, str]) -> str:
    """`message` with each Python argument, such as ``name=value``, as its flag in `flags`."""

    def flag(match: re.Match[str]) -> str:
        name = match["name"] or match["quoted"] or match["unknown"] or match["subject"]
        if name not in flags:
            return match[0]
        option, value = flags[name], re.sub(r"""^['"]([\w-]+)['"]$""", r"\1", match["value"] or "")
        if value == "False":
            return f"--no-{option[2:]}"
        return option if value in ("", "True") else f"{option} {value}"

    for in_python, here in _ADVICE.items():
        message = message.replace(in_python, here)
    return _ARGUMENT.sub(flag, message)


@contextmanager
def plain_warnings(flags: Mapping[str, str]) -> Iterator[None]:
    """Print each warning once, as a sentence without a file name or a line of source."""
    seen = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if (text := str(message)) not in seen:
            seen.add(text)
            tell(f"Warning: {with_flags(text, flags)}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield


def escape_unencodable() -> None:
    """Let a terminal that lacks a character show its escape rather than fail."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
