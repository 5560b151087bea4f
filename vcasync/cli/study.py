"""``vcasync study``: the paper's simulation tables and Figure 2."""

import argparse

from vcasync.cli import console

# Replicates for each setting and size.
_FULL = 1000
_QUICK = 30


def add_parser(subparsers: console.Subparsers) -> None:
    """Add the subcommand and its flags."""
    parser = subparsers.add_parser(
        "study",
        help="run the paper's simulation study",
        description=(
            "Regenerate Tables 1, 2, S.1 and S.2 and Figure 2 of Liu, Sun and Cao "
            "(arXiv:2305.17662), beside the published figures. After an interruption, the same "
            "command resumes."
        ),
    )
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--replicates",
        type=int,
        default=_FULL,
        metavar="N",
        help=f"data sets for each setting and size (default: {_FULL})",
    )
    size.add_argument(
        "--quick", action="store_true", help=f"{_QUICK} replicates: about a minute on one core"
    )
    parser.add_argument(
        "--n-jobs", type=int, default=-1, metavar="N", help="workers (default: one per core)"
    )
    parser.add_argument("--seed", type=int, default=0, help="for the data sets (default: 0)")
    console.add_output_option(parser, "vcasync-study")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Run or resume the study, print its tables, and write them with the figure and a report."""
    from vcasync.document.blocks import Picture, Section
    from vcasync.document.files import write_csv
    from vcasync.document.html import write_page
    from vcasync.document.text import as_text
    from vcasync.plotting import style
    from vcasync.studies.paper import figure, tables
    from vcasync.studies.paper.study import run_study
    from vcasync.support.atomic import check_writable, replacing

    folder = console.output_folder(arguments.output, "study")
    paths = [folder / name for name in ("tables.csv", "defaults.csv", "figure2.png", "report.html")]
    tables_path, defaults_path, figure_path, report_path = paths
    for path in paths:
        check_writable(path)
    study = run_study(
        _QUICK if arguments.quick else arguments.replicates,
        seed=arguments.seed,
        n_jobs=arguments.n_jobs,
        checkpoints=console.output_folder(str(folder / "checkpoints"), "study"),
        announce=console.tell,
    )
    title = "The simulation study of Liu, Sun and Cao, run with vcasync"
    verdict = tables.verdict(study)
    disagreements = tables.disagreements(study)
    published = list(tables.paper_tables(study).values())
    defaults = tables.defaults_table(study)
    with style.offscreen():
        picture = Picture.from_figure(figure.figure_2(arguments.seed), figure.CAPTION)

    write_csv(study.figures, tables_path)
    write_csv(study.defaults, defaults_path)
    with replacing(figure_path) as scratch:
        scratch.write_bytes(picture.png)
    sections = [
        Section("Agreement", [verdict]),
        Section("Default intervals and bands", [defaults]),
        Section("The paper's figure and tables", [picture, *published]),
        Section("Disagreements", [disagreements]),
    ]
    write_page(report_path, title, sections, subtitle="Published figures: arXiv:2305.17662")
    print(as_text(title, [*published, disagreements, defaults, verdict]))
    for path in paths:
        console.announce(path)
