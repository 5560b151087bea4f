"""The study's tables, laid out for a terminal, a report or the docs."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from vcasync.document.blocks import Notes, Table
from vcasync.studies.paper.study import COVERAGES, PaperStudy

_METHODS = {"one-step": "one-step", "two-step-centering": "centering", "two-step-vcm": "VCM"}
_CURVES = {"beta": "β", "gamma": "γ"}
_MEASURES = {
    "bias": "bias",
    "sd": "SD",
    "se": "SE",
    "coverage": "CP",
    "rase": "RASE",
    "rase_sd": "SD of RASE",
    "pointwise_joint_coverage": "CI",
    "mean_coverage": "intervals",
    "band_coverage": "band",
}
_FIT = ["setting", "n", "method", "h_exponent", "h12_exponent", "term"]
_KEY = (
    "Each cell is vcasync / the paper, and * marks a disagreement. Centering and VCM are the "
    "two-step methods. A number after the method is the exponent of n in its bandwidth; for two "
    "steps that of h, with h1 = h2 = n^-0.5."
)
_POINTWISE_KEY = "SE is the mean standard error, and CP the 95% intervals' coverage in per cent."
_BAND_KEY = (
    "CI and band: how often, in per cent, the 95% intervals and the 95% band hold the curve at "
    "all 181 times. The band column is not judged. Here a subject has one multiplier for all "
    "times, as the paper's Section 2.2 asks; the authors' code draws new ones at each time, which "
    "widens the band."
)
_TITLES = {
    "1": "Table 1: setting i",
    "S.1": "Table S.1: setting i, a varying-coefficient first step",
    "S.2": "Table S.2: setting ii",
}


def _number(value: float, measure: str) -> str:
    """A figure with as many decimals as the paper gives that measure."""
    if math.isnan(value):
        return "none"
    return f"{value:z.1f}" if measure in COVERAGES else f"{value:z.3f}"


def _row_labels(row: Mapping[Any, Any]) -> list[str]:
    """The cells that name a row: its method and bandwidth, its sample size and its curve."""
    exponent = row["h_exponent"] or row["h12_exponent"]
    method = f"{_METHODS[row['method']]} {exponent.replace('cv', 'auto')}"
    return [method, str(row["n"]), _CURVES[row["term"]]]


def _ours_and_published(row: Mapping[Any, Any]) -> str:
    """One cell, as ours / the paper's, with an asterisk if they disagree."""
    ours, theirs = (_number(row[source], row["measure"]) for source in ("vcasync", "paper"))
    mark = "*" if row["judged"] and not row["agrees"] else ""
    return f"{mark}{ours}/{theirs}"


def _side_by_side(figures: pd.DataFrame, caption: str, note: str) -> Table:
    """Lay out one table's `figures`, with a row for each fit and time and a column for each
    measure.
    """
    by_time = bool(figures["time"].notna().all())
    rows = []
    for _, group in figures.groupby([*_FIT, "time"] if by_time else _FIT, sort=False):
        cells = group.to_dict("records")
        time = [f"{cells[0]['time']:g}"] if by_time else []
        rows.append([*_row_labels(cells[0]), *time, *map(_ours_and_published, cells)])
    labels = ["fit", "n", "curve", "t"] if by_time else ["fit", "n", "curve"]
    measures = [_MEASURES[name] for name in figures["measure"].unique()]
    return Table([*labels, *measures], rows, caption, f"{_KEY} {note}")


def paper_tables(study: PaperStudy) -> dict[str, Table]:
    """Each of the paper's tables by its number, with our figures beside the published ones."""
    tables = {}
    for name, figures in study.figures.groupby("table"):
        if name == "2":
            tables["2"] = _side_by_side(figures, "Table 2: setting i, whole curves", _BAND_KEY)
        else:
            tables[str(name)] = _side_by_side(figures, _TITLES[str(name)], _POINTWISE_KEY)
    return tables


def defaults_table(study: PaperStudy) -> Table:
    """Our default bandwidths, errors and bands on the paper's data sets."""
    rows = []
    for _, group in study.defaults.groupby(["setting", "n", "method", "term"], sort=False):
        cells = group.to_dict("records")
        first = cells[0]
        rows.append(
            [first["method"], first["setting"], str(first["n"]), _CURVES[first["term"]]]
            + [
                f"{_number(c['vcasync'], c['measure'])} ({_number(c['mcse'], c['measure'])})"
                for c in cells
            ]
        )
    measures = [_MEASURES[name] for name in study.defaults["measure"].unique()]
    return Table(
        ["method", "setting", "n", "curve", *measures],
        rows,
        "vcasync's defaults on the same data sets",
        "Coverage at a nominal 95%, in per cent: of the intervals on average over the default "
        "grid, and of the band at all its times. Monte Carlo standard errors are in brackets.",
    )


def disagreements(study: PaperStudy) -> Table:
    """The judged figures that lie outside their tolerance."""
    judged = study.figures[study.figures["judged"]]
    rows = [
        [
            *_row_labels(row),
            "all" if math.isnan(row["time"]) else f"{row['time']:g}",
            row["table"],
            _MEASURES[row["measure"]],
            *(_number(row[source], row["measure"]) for source in ("vcasync", "mcse", "paper")),
        ]
        for row in judged[~judged["agrees"]].to_dict("records")
    ]
    header = ["fit", "n", "curve", "t", "table", "measure", "vcasync", "MC error", "paper"]
    return Table(header, rows, "Figures that disagree")


def verdict(study: PaperStudy) -> Notes:
    """How many figures agree, and what the count rests on."""
    judged = int(study.figures["judged"].sum())
    agree = int(study.figures["agrees"].sum())
    sentences = [
        f"{agree} of the {judged} figures in the rows with fixed bandwidths agree with the paper "
        f"({agree / judged:.1%}): bias within 0.02, SD and SE within 10%, coverage within 4 "
        "points, RASE within 5%. The count leaves out the paper's band column.",
        f"{study.replicates:,} synthetic data sets for each setting and size, seed {study.seed}. "
        f"Of {study.n_fits:,} fits, {study.n_failed:,} failed and {study.n_warned:,} warned.",
    ]
    if study.n_warned:
        sentences.append("The paper's sandwich errors warn wherever a window holds few subjects.")
    if study.replicates < 1000:
        sentences.append(
            "The tolerances are meant for 1,000 replicates. With fewer, Monte Carlo error alone "
            "puts many figures outside them."
        )
    return Notes(sentences)
