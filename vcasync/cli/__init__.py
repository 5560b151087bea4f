"""The ``vcasync`` command: it parses the arguments, runs a subcommand and reports any error."""

import argparse
import os
import shlex
import sys
from collections.abc import Sequence

from vcasync._version import __version__
from vcasync.cli import adni, console, demo, fit, pool, study
from vcasync.errors import VcasyncError
from vcasync.support.interface import command_line

# Each has add_parser(subparsers), which sets the default `run`: a function of the parsed
# arguments that returns an exit status, or None for success.
COMMANDS = (demo, fit, pool, adni, study)

# The statuses by which a shell reports SIGINT and SIGPIPE.
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    console.escape_unencodable()
    try:
        status = _run(sys.argv[1:] if argv is None else argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        console.tell("Interrupted.")
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes stdout once more as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    return status


def _run(argv: Sequence[str]) -> int:
    """Run the subcommand. An error in the input is printed as a sentence, with the status 1."""
    parser = argparse.ArgumentParser(
        prog="vcasync",
        description="Regression on longitudinal data with asynchronous covariates.",
        epilog="vcasync COMMAND --help describes a command.",
    )
    parser.add_argument("--version", action="version", version=f"vcasync {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for command in COMMANDS:
        command.add_parser(commands)
    try:
        arguments = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)

    arguments.command_line = shlex.join(["vcasync", *argv])
    flags = {
        action.dest: action.option_strings[0]
        for action in commands.choices[arguments.command]._actions
        if action.option_strings
    }
    try:
        with command_line(), console.plain_warnings(flags):
            return int(arguments.run(arguments) or 0)
    except BrokenPipeError:
        raise
    except VcasyncError as error:
        message = console.with_flags(str(error), flags)
    except OSError as error:
        message = f"{error.strerror}: '{error.filename}'." if error.filename else str(error)
    except MemoryError:
        message = "There is not enough memory for this."
    console.tell(f"Error: {message}")
    return 1
