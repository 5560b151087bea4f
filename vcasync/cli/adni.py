"""``vcasync adni``: the paper's Section 4, from a download to a report."""

import argparse
from pathlib import Path

from vcasync.cli import console
from vcasync.datasets.synthetic_adni import adni_like
from vcasync.document.files import write_csv
from vcasync.inference import sandwich
from vcasync.model.arguments import DEFAULT_METHOD
from vcasync.studies.adni import report
from vcasync.studies.adni.analysis import Analysis, findings
from vcasync.studies.adni.loader import WHOLE_WHITE_MATTER, load
from vcasync.studies.adni.steps import METHODS, analyze
from vcasync.support.atomic import check_writable, replacing


def add_parser(subparsers: console.Subparsers) -> None:
    """Add the subcommand and its flags."""
    parser = subparsers.add_parser(
        "adni",
        help="run the paper's ADNI analysis on your own download",
        description="Print Tables 3 and 4 beside the paper's, and write them with the figures and "
        "a report. To try it on synthetic data, run: vcasync demo adni",
    )
    parser.add_argument("source", nargs="+", metavar="FOLDER", help="or the CSV files themselves")
    parser.add_argument("--region", help=f"the FA column to use (default: {WHOLE_WHITE_MATTER})")
    parser.add_argument(
        "--versions", nargs="+", type=int, metavar="N", help="keep these DTI processing versions"
    )
    parser.add_argument(
        "--max-years", type=float, metavar="YEARS", help="cut the follow-up (the paper has 5)"
    )
    parser.add_argument(
        "--drop-flagged",
        action="store_true",
        help="leave out scans with a QC note, and MMSE scores with a QC error",
    )
    parser.add_argument(
        "--columns",
        nargs="*",
        type=_column,
        metavar="KEY=HEADER",
        help="read prepared tables; the keys are id, time, MMSE, Age, FA, Edu and APOE4, and one "
        "may be repeated if the files differ",
    )
    parser.add_argument(
        "--method",
        choices=METHODS,
        default=DEFAULT_METHOD,
        help="spline is recommended, and shows the paper's estimator beside it (default: one-step)",
    )
    parser.add_argument(
        "--paper", action="store_true", help="use the paper's errors, bands and other choices"
    )
    parser.add_argument(
        "--bandwidth",
        type=float,
        metavar="WIDTH",
        help="of the kernel fits (default: the paper's rule)",
    )
    parser.add_argument(
        "--standardize-bandwidth",
        type=float,
        metavar="WIDTH",
        help="of the standardization (default: 0.108 of the follow-up)",
    )
    parser.add_argument("--seed", type=int, default=0, help="for the bootstrap (default: 0)")
    console.add_output_option(parser, "vcasync-adni")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Read the user's ADNI files, analyze them, and write the results."""
    columns: dict[str, list[str]] = {}
    for key, header in arguments.columns or ():
        columns.setdefault(key, []).append(header)
    data = load(
        arguments.source,
        region=arguments.region,
        versions=arguments.versions,
        max_years=arguments.max_years,
        columns=None if arguments.columns is None else columns,
        drop_flagged=arguments.drop_flagged,
    )
    analysis = analyze(
        data,
        method=arguments.method,
        paper=arguments.paper,
        bandwidth=arguments.bandwidth,
        standardize_bandwidth=arguments.standardize_bandwidth,
        seed=arguments.seed,
    )
    _write_outputs(analysis, console.output_folder(arguments.output, "adni"))


def demo(folder: Path) -> None:
    """Analyze the synthetic cohort, and write into `folder`."""
    _write_outputs(analyze(adni_like(), method="spline"), folder)


def _column(text: str) -> tuple[str, str]:
    """Parse one ``KEY=HEADER`` of ``--columns``."""
    key, _, header = text.partition("=")
    if not header:
        raise argparse.ArgumentTypeError(f"write KEY=HEADER, such as FA=fa35, not {text!r}")
    return key, header


def _write_outputs(analysis: Analysis, folder: Path) -> None:
    """Print the summary, and write the tables, the figures and the report into `folder`."""
    print(analysis.summary(), flush=True)
    found = findings(analysis)
    # The name keeps a synthetic table from passing for, or replacing, a real one.
    prefix = "synthetic-" if found.synthetic else ""
    frames = {"table3": analysis.table3, "table4": analysis.table4, "tests": analysis.tests}
    warnings = {
        "table3": " ".join(found.table3_warnings),
        "table4": sandwich.caveat() if found.table4_is_anticonservative else "",
        "tests": sandwich.caveat() if found.full.record.sandwich_too_small else "",
    }
    tables = {}
    for name, frame in frames.items():
        flat = frame.set_axis([": ".join(column) for column in frame.columns], axis=1)
        if warnings[name]:
            flat = flat.assign(warning=warnings[name])
        tables[folder / f"{prefix}{name}.csv"] = flat
    drawn = report.pictures(found)
    images = {folder / f"{prefix}{name}.png": picture for name, picture in drawn.items()}
    page = folder / f"{prefix}report.html"
    for path in [*tables, *images, page]:
        check_writable(path)
    for path, frame in tables.items():
        console.announce(write_csv(frame, path))
    for path, picture in images.items():
        with replacing(path) as scratch:
            scratch.write_bytes(picture.png)
        console.announce(path)
    console.announce(report.write_report(found, page, drawn))
