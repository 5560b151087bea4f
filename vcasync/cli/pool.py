"""``vcasync pool``: the saved fits to several imputations in, and one result out."""

import argparse
from pathlib import Path

from vcasync.cli import console
from vcasync.cli.fit import check_outputs, show_results
from vcasync.cli.fit_options import add_output
from vcasync.model.imputations import pool
from vcasync.results.results import load


def add_parser(subparsers: console.Subparsers) -> None:
    """Add the subcommand and its flags."""
    parser = subparsers.add_parser(
        "pool",
        help="pool the saved fits to several imputed data sets",
        description="Combine saved fits by Rubin's rules, and print the summary. For one long file "
        "of imputations, use vcasync fit --imputation instead.",
        allow_abbrev=False,
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="what vcasync fit --save wrote")
    add_output(parser, from_rows=False)
    parser.set_defaults(run=run, table_one=None, by=None, average=False)


def run(arguments: argparse.Namespace) -> None:
    """Check the flags, load and pool the fits, and print and write the results."""
    check_outputs(arguments, arguments.files)
    paths = [Path(path).expanduser().resolve() for path in arguments.files]
    # A file that is named twice is loaded once, so that `pool` sees the repeat.
    loaded = {path: load(given) for path, given in zip(paths, arguments.files, strict=True)}
    show_results(arguments, pool([loaded[path] for path in paths]), None)
