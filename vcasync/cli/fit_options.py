"""The flags of ``vcasync fit``, in the groups of its help, and the parsers of their values."""

import argparse
import re

import numpy as np

from vcasync.support.limits import MAX_GRID_TIMES


def _numbers(text: str) -> list[float]:
    """Parse numbers with commas between them."""
    try:
        return [float(part) for part in text.rstrip(",").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers with commas between them, such as 0.5,1,2, not {text!r}"
        ) from None


def _bandwidth(text: str) -> str | float:
    """Parse ``cv`` or a number."""
    try:
        return text if text == "cv" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected cv or a number, not {text!r}") from None


def _df(text: str) -> tuple[str, float]:
    """Parse ``[CURVE=]DF``. The curve's name is empty if the number is for every curve."""
    curve, _, value = text.rpartition("=")
    try:
        return curve, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number or CURVE=NUMBER, such as 6 or Age=4, not {text!r}"
        ) from None


def _label(text: str) -> tuple[str, str]:
    """Parse ``NAME=TEXT``. An equals sign inside brackets, as in bs(x, df=4), is of the name."""
    depth = 0
    for i, char in enumerate(text):
        if char in "([":
            depth += 1
        elif char in ")]":
            depth -= 1
        elif char == "=" and depth == 0:
            return text[:i].strip(), text[i + 1 :]
    raise argparse.ArgumentTypeError(
        f'expected NAME=TEXT, such as "time=Years since entry", not {text!r}'
    )


def _profile(text: str) -> tuple[str, dict[str, str]]:
    """Parse ``LABEL:COL=VALUE,...`` into the label and each column's value, still as text."""
    found = re.fullmatch(r"(.+?):([^:=]+=.*)", text)
    if not found:
        raise argparse.ArgumentTypeError(
            f'expected LABEL:COL=VALUE,..., such as "Placebo:arm=0,age=60", not {text!r}'
        )
    label, settings = found.groups()
    values = {}
    # A comma that no other COL= follows is part of a value.
    for setting in re.split(r",(?=[^,=]+=)", settings):
        column, _, value = setting.partition("=")
        values[column.strip()] = value.strip()
    return label.strip(), values


def _column_or_number(text: str) -> str | float:
    """Parse a number, or else take the text for a column's name."""
    try:
        return float(text)
    except ValueError:
        return text


def _grid(text: str) -> int | list[float]:
    """Parse a number of times, a list of times, or a range ``FIRST:LAST:COUNT``."""
    if text.isdecimal():
        return int(text)
    if ":" not in text:
        return _numbers(text)
    try:
        first, last, count = text.split(":")
        if np.isfinite(float(last) - float(first)) and 0 < int(count) <= MAX_GRID_TIMES:
            return list(map(float, np.linspace(float(first), float(last), int(count))))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"expected FIRST:LAST:COUNT with at most {MAX_GRID_TIMES:,} times, such as 0:5:51, "
        f"not {text!r}"
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add every flag. Each `dest` is the Python argument, and None leaves its default."""
    # Otherwise argparse takes "-5,0,5" for a flag.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument("formula", help='in quotes: "MMSE ~ tv(Age) + APOE4 + async(FA)"')
    _add_tables(parser)
    _add_reading(parser)
    _add_model(parser)
    _add_visit_weights(parser)
    _add_spline(parser)
    _add_kernel(parser)
    add_output(parser)


def _add_tables(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "tables",
        "CSV, TSV, Excel, Parquet, Feather, Stata, SAS or SPSS files. A flag that shows [TABLE=] "
        "applies to every table, or can be repeated for single ones: sync, baseline, or the NAME "
        "of an asynchronous table.",
    ).add_argument
    add("--sync", metavar="FILE", help="a row per response visit; Surv() needs none")
    add(
        "--async",
        dest="asynchronous",
        action="append",
        metavar="[NAME=]FILE",
        help="a row per measurement on another clock; repeat it for several clocks. NAME is by "
        "default 'asynchronous', or with several, the file's name without its ending",
    )
    add("--baseline", metavar="FILE", help="a row per subject")
    add(
        "--imputation",
        metavar="COL",
        help="numbers the imputed data sets in a long file, as .imp does in R's mice: each but 0 "
        "is fitted, and the fits are pooled. A file without the column is used for them all",
    )
    add("--id", action="append", metavar="[TABLE=]COL", help="the subject's id (default: id)")
    add("--time", action="append", metavar="[TABLE=]COL", help="numbers or dates (default: time)")
    add(
        "--origin",
        metavar="COL|DATE",
        help="time zero for dates: a baseline column or a date (default: the first response visit)",
    )
    add("--time-unit", metavar="UNIT", help="days, weeks, months or years (default for dates)")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading files", "Needed only where a file is ambiguous; the error then names the flag."
    ).add_argument
    add(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="03/04/2020 is 3 April, or with --no-dayfirst, 4 March",
    )
    add("--dayfirst-in", action="append", metavar="TABLE", help="--dayfirst for one table")
    add("--decimal", action="append", metavar="[TABLE=]MARK", help="the decimal mark: . or ,")
    add("--separator", action="append", metavar="[TABLE=]CHAR", help="between cells; or tab")
    add("--encoding", action="append", metavar="[TABLE=]NAME", help="such as cp1252")
    add("--sheet", action="append", metavar="[TABLE=]NAME", help="a workbook's sheet")
    add(
        "--na-values",
        action="append",
        metavar="[TABLE=]CODES",
        help="more codes for a missing value, such as -1,-4",
    )
    add(
        "--verbatim",
        action="append",
        metavar="COL",
        help="keep a column's codes although they have value labels, and text such as NA; repeat "
        "it for several columns",
    )


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model and fit").add_argument
    add("--family", help="gaussian (default), binomial or poisson")
    add(
        "--trials",
        type=_column_or_number,
        metavar="N|COL",
        help="with --family binomial, what the response is out of",
    )
    add("--weights", metavar="COL", help="a baseline column of sampling weights")
    add("--offset", metavar="COL", help="a column of the response's table")
    add("--cluster", metavar="COL", help="each subject's site or family, the unit of independence")
    add("--missing", help="what to do with a row that has a missing value: drop (default) or raise")
    add(
        "--method",
        help="spline (recommended, and the default for Surv()); or a kernel method: one-step "
        "(default), two-step-centering, two-step-vcm, calibrated, last-value, "
        "weighted-last-value or half-kernel",
    )
    add("--grid", type=_grid, help="a number of times, 51; the times, 0,1,2; or a range, 0:5:51")
    add("--cov-type", help="jackknife (default) or sandwich")
    add("--multiplier", help="of the bootstrap: normal (default) or rademacher")
    add("--n-boot", type=int, metavar="N", help="bootstrap draws (default: 1000)")
    add("--seed", type=int, help="for the folds and the bootstrap (default: 0)")
    add("--progress", action=argparse.BooleanOptionalAction, help="always or never show a bar")


def _add_visit_weights(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "visit weights",
        "For visits or dropout that follow the response; several multiply. TERMS are baseline "
        'columns and last earlier values, as in "previous(MMSE) + APOE4".',
    ).add_argument
    add("--visit-weights", metavar="COL", help="a column of the response's table")
    add("--inverse-intensity", metavar="TERMS", help="what the rate of visits follows")
    add("--inverse-dropout", metavar="TERMS", help="what leaving follows")
    add(
        "--end",
        type=_column_or_number,
        metavar="COL|TIME",
        help="when follow-up ended, for both; for dropout, when each subject left",
    )
    add(
        "--start",
        type=_column_or_number,
        metavar="COL|TIME",
        help="when it began, for --inverse-intensity (default: at the first visit)",
    )
    add("--dropped", metavar="COL", help="1 for those who left and 0 if not, for --inverse-dropout")
    add("--cap", type=float, metavar="W", help="the most that each model's weight may be")


def _add_spline(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the spline method").add_argument
    add("--correlation", help="independence (default), or serial for generalized least squares")
    add(
        "--balance",
        action=argparse.BooleanOptionalAction,
        help="visits in a burst share a weight (default), or every row counts alike",
    )
    add(
        "--df",
        type=_df,
        action="append",
        metavar="[CURVE=]DF",
        help="the degrees of freedom of every curve, or repeat it for single ones; 2 is a straight "
        "line (default: the data decide)",
    )


def _add_kernel(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "the kernel methods", "Widths are in the unit of time."
    ).add_argument
    add("--kernel", help="epanechnikov (default), uniform, gaussian or triangular")
    add("--degree", type=int, help="0, 1 or 2 (default: the method's own)")
    add("--bandwidth", type=_bandwidth, metavar="cv|H", help="cv (default), or every width")
    add("--h", type=float, metavar="H", help="the width for one clock, or for a first step")
    add("--h1", type=float, metavar="H", help="the width for the response's time in a pair")
    add("--h2", action="append", metavar="[TABLE=]H", help="the width for the other time")
    add("--folds", type=int, metavar="N", help="of the cross-validation (default: 5)")
    add("--candidates", type=_numbers, metavar="H,H,...", help="the widths to cross-validate")
    add("--pointwise", action="store_true", default=None, help="cross-validate at each time")


def add_output(parser: argparse.ArgumentParser, *, from_rows: bool = True) -> None:
    """Add the flags for what is written; without `from_rows`, only those that need no data."""
    add = parser.add_argument_group("output").add_argument
    add("--report", metavar="FILE", help="write a report in one file: .html, or .docx for Word")
    add("--summary", metavar="FILE", help="write the summary: .docx, .html, .tex or .txt")
    add("--save", metavar="FILE", help="write a netCDF file that vcasync.load opens")
    add("--csv", metavar="FILE", help="write the curves, bands and constants as one table")
    add("--alpha", type=float, default=0.05, help="for the summary and the CSV (default: 0.05)")
    add(
        "--exponentiate",
        action="store_true",
        help="odds or rate ratios in the summary and the CSV",
    )
    add("--times", type=_numbers, metavar="T,T,...", help="where to tabulate the curves")
    add(
        "--label",
        type=_label,
        action="append",
        metavar="NAME=TEXT",
        help="your words for a term, a column, the response or time; repeat it for several",
    )
    add(
        "--profile",
        type=_profile,
        action="append",
        metavar="LABEL:COL=VALUE,...",
        help="a mean response for the report to open with; repeat it to compare with the first",
    )
    if not from_rows:
        return
    add(
        "--table-one",
        metavar="FILE",
        help="write Table 1, of the formula's columns at entry: .docx, .html, .tex, .csv or .txt",
    )
    add("--by", metavar="COL", help="the groups of Table 1, which the report then opens with")
    add(
        "--average",
        action="store_true",
        help="average the profiles over the subjects' other covariates",
    )
