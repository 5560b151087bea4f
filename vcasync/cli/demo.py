"""``vcasync demo``: a whole analysis, on data that need no download."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from vcasync.cli import adni, console
from vcasync.datasets.health_records import nafld, pbc
from vcasync.document.blocks import Picture
from vcasync.model.model import VaryingCoefficientModel
from vcasync.plotting.style import offscreen
from vcasync.results.comparison import compare
from vcasync.results.results import write_report
from vcasync.support.atomic import check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Centring makes the intercept the mean blood pressure of a woman with average covariates.
_NAFLD = "sbp ~ tv(center(age)) + tv(male) + tv(center(bmi)) + tv(async(center(hdl)))"
_LABELS = {
    "sbp": "systolic pressure (mmHg)",
    "time": "Years from the index date",
    "Intercept": "An average woman",
    "center(age)": "Age (years)",
    "male": "Male sex",
    "center(bmi)": "Body mass index (kg/m²)",
    "center(hdl)": "HDL cholesterol (mg/dL)",
}
_PBC = "Surv(years, status == 2) ~ center(age) + sex + tv(async(np.log2(bili)))"
_PBC_LABELS = {
    "response": "death",
    "time": "Years from enrolment",
    "Intercept": "Baseline hazard",
    "center(age)": "Age (years)",
    "sex": "Sex",
    "np.log2(bili)": "Bilirubin (doublings)",
}
_PBC_PROFILES = {f"Bilirubin {level} mg/dL": {"bili": level} for level in (1, 3, 6)}


def add_parser(subparsers: console.Subparsers) -> None:
    """Add the subcommand and its flags."""
    parser = subparsers.add_parser(
        "demo",
        help="run an example from start to finish",
        description="nafld: blood pressure and HDL cholesterol in real health records (needs the "
        "extra 'datasets'). pbc: bilirubin and death in a real trial (the same extra). adni: "
        "the paper's ADNI analysis, on a synthetic cohort.",
    )
    parser.add_argument("name", choices=["nafld", "pbc", "adni"], help="which example")
    console.add_output_option(parser, "vcasync-NAME")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Run the chosen example, print its summary, and write its figures and report."""
    if arguments.name == "adni":
        adni.demo(console.output_folder(arguments.output, "adni"))
    elif arguments.name == "pbc":
        _pbc(arguments)
    else:
        _nafld(arguments)


def _save_figure(path: Path, draw: Callable[[], Figure]) -> None:
    with offscreen(), replacing(path) as scratch:
        scratch.write_bytes(Picture.from_figure(draw(), "").png)
    console.announce(path)


def _pbc(arguments: argparse.Namespace) -> None:
    """The hazard of death against bilirubin, with survival curves at three of its levels."""
    data = pbc()
    folder = console.output_folder(arguments.output, "pbc")
    bands_path = folder / "bands.png"
    survival_path = folder / "survival.png"
    report = folder / "report.html"
    for path in (bands_path, survival_path, report):
        check_writable(path)
    results = VaryingCoefficientModel(_PBC, data).fit("spline")
    print(results.summary(labels=_PBC_LABELS), flush=True)
    profiles = results.profiles(_PBC_PROFILES)
    _save_figure(bands_path, partial(results.plot_bands, exponentiate=True, labels=_PBC_LABELS))
    _save_figure(survival_path, partial(profiles.plot_bands, labels=_PBC_LABELS))
    command = arguments.command_line
    console.announce(write_report(results, report, command, profiles=profiles, labels=_PBC_LABELS))


def _nafld(arguments: argparse.Namespace) -> None:
    """Blood pressure against HDL cholesterol, by the spline and by the paper's method."""
    data = nafld()
    folder = console.output_folder(arguments.output, "nafld")
    bands_path = folder / "bands.png"
    comparison_path = folder / "comparison.png"
    report = folder / "report.html"
    for path in (bands_path, comparison_path, report):
        check_writable(path)
    model = VaryingCoefficientModel(_NAFLD, data)
    results = model.fit("spline")
    print(results.summary(labels=_LABELS), flush=True)
    both = compare({"spline": results, "one-step (Liu, Sun and Cao)": model.fit()})
    for path, drawn in ((bands_path, results), (comparison_path, both)):
        _save_figure(path, partial(drawn.plot_bands, labels=_LABELS))
    console.announce(write_report(results, report, arguments.command_line, labels=_LABELS))
