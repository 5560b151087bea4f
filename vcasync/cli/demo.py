"""``vcasync demo``: a whole analysis, on data that need no download."""

import argparse

from vcasync.cli import adni, console
from vcasync.datasets.health_records import nafld
from vcasync.document.blocks import Picture
from vcasync.model.model import VaryingCoefficientModel
from vcasync.plotting.style import offscreen
from vcasync.results.comparison import compare
from vcasync.results.results import write_report
from vcasync.support.atomic import check_writable, replacing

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


def add_parser(subparsers: console.Subparsers) -> None:
    """Add the subcommand and its flags."""
    parser = subparsers.add_parser(
        "demo",
        help="run an example from start to finish",
        description="nafld: blood pressure and HDL cholesterol in real health records (needs the "
        "extra 'datasets'). adni: the paper's ADNI analysis, on a synthetic cohort.",
    )
    parser.add_argument("name", choices=["nafld", "adni"], help="which example")
    console.add_output_option(parser, "vcasync-NAME")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Run the chosen example, print its summary, and write its figures and report."""
    if arguments.name == "adni":
        adni.demo(console.output_folder(arguments.output, "adni"))
        return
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
        with offscreen(), replacing(path) as scratch:
            scratch.write_bytes(Picture.from_figure(drawn.plot_bands(labels=_LABELS), "").png)
        console.announce(path)
    console.announce(write_report(results, report, arguments.command_line, labels=_LABELS))
