"""The part of a summary that says what was fitted, and to which data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from vcasync.results.document.blocks import Notes, Table
from vcasync.support.wording import counted, number, times

Metadata = Mapping[str, Any]

_INTERCEPTS = {"varying": "a curve in time", "constant": "a constant", "none": "none"}
_ERRORS = {
    "jackknife": "jackknife over subjects, with Student's t quantiles",
    "sandwich": "sandwich, clustered by subject, with normal quantiles",
}
_DEGREES = ("local constant", "local linear", "local quadratic")
_SOURCES = {"given": "as given", "rule": "by a rule, not cross-validated"}


def title(fit: Metadata) -> str:
    varies = fit["intercept"] == "varying" or any(term["varying"] for term in fit["terms"])
    return f"{'Varying-coefficient' if varies else 'Longitudinal'} regression of {fit['response']}"


def is_asynchronous(fit: Metadata) -> bool:
    return any(term["asynchronous"] for term in fit["terms"])


def kernel_name(fit: Metadata) -> str:
    name = str(fit["kernel"])
    return f"{name.title() if name in ('epanechnikov', 'gaussian') else name} kernel"


def degree_name(fit: Metadata) -> str:
    return _DEGREES[fit["degree"]]


def multiplier_name(fit: Metadata) -> str:
    return f"{'Rademacher' if fit['multiplier'] == 'rademacher' else 'normal'} multipliers"


def time_unit(fit: Metadata, length: str = "") -> str:
    """The unit of time, in the singular after a `length` of 1."""
    unit = str(fit["time_scale"]["unit"] or "time units")
    return unit.removesuffix("s") if length == "1" else unit


def widths(fit: Metadata) -> list[tuple[str, str, str]]:
    """Each bandwidth that the fit used: its symbol, its value or range, and how it was chosen."""
    found = []
    for symbol in ("h", "h1", "h2"):
        given = fit["bandwidth"].get(symbol)
        for table, value in (given if isinstance(given, Mapping) else {None: given}).items():
            if value is None:
                continue
            low, high = number(np.nanmin(value)), number(np.nanmax(value))
            source = fit["bandwidth_source"].get(symbol, "given")
            found.append(
                (
                    symbol if table is None else f"{symbol} for {table}",
                    low if low == high else f"{low} to {high}",
                    _SOURCES.get(source, f"by {source}"),
                )
            )
    return found


def bandwidth_phrases(fit: Metadata) -> list[str]:
    """Such as ``h1 = h2 = 0.5 years, by cross-validation``, for each distinct width."""
    symbols: dict[tuple[str, str], list[str]] = {}
    for symbol, value, source in widths(fit):
        symbols.setdefault((value, source), []).append(symbol)
    return [
        f"{' = '.join(names)} = {value} {time_unit(fit, value)}, {source}"
        for (value, source), names in symbols.items()
    ]


def settings(dataset: xr.Dataset, fit: Metadata) -> list[tuple[str, str]]:
    """The model and the options, as labelled lines."""
    has_curves, phrases = bool(dataset.sizes["term"]), bandwidth_phrases(fit)
    method, description = fit["method"], fit["method_description"]
    lines = [
        ("Formula", " ".join(fit["formula"].split())),
        ("Intercept", _INTERCEPTS[fit["intercept"]]),
        ("Family", f"{fit['family']['name']}, {fit['family']['link']} link"),
        *((key.title(), fit[key]) for key in ("weights", "offset") if fit[key] is not None),
        ("Method", description if method in description else f"{method} ({description})"),
        ("Time", fit["time_scale"]["description"].removeprefix("Time is ").removesuffix(".")),
    ]
    if phrases:
        degree = f", {degree_name(fit)}" if has_curves else ""
        lines.append(("Smoothing", kernel_name(fit) + degree))
        lines += [("" if i else "Bandwidth", phrase) for i, phrase in enumerate(phrases)]
    if has_curves:
        lines.append(("Grid", describe_grid(dataset)))
    lines.append(("Std. errors", _ERRORS[fit["cov_type"]]))
    if has_curves:
        draws = counted(fit["n_boot"], "wild bootstrap draw")
        lines.append(("Bands, tests", f"{draws}, {multiplier_name(fit)}, seed {fit['seed']}"))
    return lines


def describe_grid(dataset: xr.Dataset) -> str:
    grid = dataset["time"].to_numpy()
    first, last = times([grid[0], grid[-1]])
    text = f"1 time, {first}" if len(grid) == 1 else f"{len(grid):,} times from {first} to {last}"
    if gaps := int(np.count_nonzero(np.diff(dataset["segment"].to_numpy()))):
        text += f", with {counted(gaps, 'gap')}"
    if missing := int(dataset["estimate"].isnull().any("term").sum()):
        text += f"; no estimate at {missing:,} of them"
    return text


def usage_table(fit: Metadata) -> Table:
    """The subjects and each table's rows: given, used, and left out for each reason."""
    usage = fit["usage"]
    parts = [("Subjects", usage["subjects"])]
    parts += [(f"Rows of '{name}'", counts) for name, counts in usage["tables"].items()]
    rows, reasons = [], []
    for label, counts in parts:
        given, used = counts["given"], counts["used"]
        rows.append([label, f"{given:,}", f"{used:,}", f"{given - used:,}"])
        if why := [f"{n:,} ({reason})" for reason, n in counts["dropped"].items() if n]:
            reasons.append(f"{label} left out: {', '.join(why)}.")
    return Table(["", "given", "used", "left out"], rows, "Subjects and rows", " ".join(reasons))


def notes(fit: Metadata) -> list[Notes]:
    return [Notes(fit["notes"], "Notes")] if fit["notes"] else []


def warnings(fit: Metadata) -> list[Notes]:
    return [Notes(fit["warnings"], "Warnings", warning=True)] if fit["warnings"] else []
