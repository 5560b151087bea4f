"""What the commands share: messages on the terminal, and the folder for their files."""

import argparse
import io
import os
import re
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TypeAlias

from vcasync.document.blocks import printable
from vcasync.errors import VcasyncError
from vcasync.support.file_formats import names_a_format
from vcasync.support.warning_filters import diverting

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

# The ways in which a message writes the name of a Python argument.
_ARGUMENT = re.compile(
    r"""
    `(?P<quoted>\w+)`                       # Lower `n_boot`.
    | (?<=^Unknown\ ) (?P<unknown>\w+)      # Unknown kernel 'box'.
    | ^ (?P<subject>\w+) (?=\ must\ )       # alpha must be ...
    | (?<!\w)'[^']*' | `[^`]*`              # the user's own names, which are passed over
    | (?<![\w(-]) (?P<name>[a-z]\w*) =      # Set decimal=','.
      (?P<value>'[^']*' | "[^"]*" | \[[^]]*] | [\w.]*\w | )
    """,
    re.VERBOSE,
)


def _folder_name(text: str) -> str:
    """Refuse to make a folder whose name reads as a file's, such as ``report.pdf``."""
    if names_a_format(text) and not Path(text).expanduser().exists():
        raise argparse.ArgumentTypeError(
            f"{text!r} is named as a file, but this command writes several files into a folder. "
            "Leave out the ending"
        )
    return text


def add_output_option(parser: argparse.ArgumentParser, default: str) -> None:
    """Add ``--output``, whose value `output_folder` takes. `default` is only for the help."""
    parser.add_argument(
        "--output",
        type=_folder_name,
        metavar="FOLDER",
        help=f"where to write the files (default: ./{default})",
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
    """Spell each Python argument in `message` as its flag: ``n_boot=50`` as ``--n-boot 50``.

    `flags` maps the arguments' names to their flags. Only the spelling changes. Advice that is
    different on the command line is chosen where the message is made, by `on_command_line`.
    """

    def as_flag(match: re.Match[str]) -> str:
        name = match["name"] or match["quoted"] or match["unknown"] or match["subject"]
        if name not in flags:
            return match[0]
        flag = flags[name]
        # A plain word needs no quotes in a shell.
        value = re.sub(r"""^['"]([\w-]+)['"]$""", r"\1", match["value"] or "")
        if value == "False":
            return f"--no-{flag.removeprefix('--')}"
        return flag if value in ("", "True") else f"{flag} {value}"

    return _ARGUMENT.sub(as_flag, message)


def plain_warnings(flags: Mapping[str, str]) -> AbstractContextManager[None]:
    """Print each warning once, as a sentence without a file name or a line of source."""
    seen = set()

    def show(message: str) -> None:
        if message not in seen:
            seen.add(message)
            tell(f"Warning: {with_flags(message, flags)}")

    return diverting(show)


def escape_unencodable() -> None:
    """Let a terminal that lacks a character show its escape rather than fail."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
