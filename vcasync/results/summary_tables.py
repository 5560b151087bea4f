"""The part of a summary that shows the constants, the curves and their tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from vcasync.results.document.blocks import Notes, Table
from vcasync.results.ratios import ratio_base
from vcasync.support.wording import (
    MISSING,
    counted,
    percent,
    pvalue,
    times,
    with_error,
)

if TYPE_CHECKING:
    from vcasync.results.results import VaryingCoefficientResults
    from vcasync.support.arrays import IntArray

SHAPES = ("zero", "constant", "linear")
_N_TIMES = 5


def has_bands(results: VaryingCoefficientResults, alpha: float) -> bool:
    """Whether the fit has curves, and enough draws for simultaneous bands at this level."""
    reach = alpha * (results._dataset.sizes["draw"] + 1)
    return bool(results._names.curves) and reach > 1 - 1e-9


def too_few_draws(results: VaryingCoefficientResults, alpha: float) -> Notes:
    draws = counted(results._dataset.sizes["draw"], "bootstrap draw")
    text = (
        f"There are no simultaneous bands or tests of the curves: {draws} cannot give them at "
        f"the {percent(alpha)} level. Fit again with more draws."
    )
    return Notes([text], "Bands and tests", warning=True)


def _estimate_header(results: VaryingCoefficientResults, exponentiate: bool) -> list[str]:
    if exponentiate:
        return [f"{ratio_base(results._metadata['family'])} ratio", "SE of log"]
    return ["coef", "std err"]


def _scale_note(results: VaryingCoefficientResults, names: list[str], exponentiate: bool) -> str:
    if not exponentiate or "Intercept" not in names:
        return ""
    base = ratio_base(results._metadata["family"])
    return f"The intercept is not a ratio, but the {base} when every covariate is zero."


def _figures(values: Sequence[float], se: float, exponentiate: bool) -> list[str]:
    """An estimate, its error and then its limits, given the estimate and the limits."""
    if exponentiate:
        # A ratio's limits can be orders of magnitude apart, or all but equal to one.
        relative = min(max(se, 2e-5), 1.0)
        estimate, *limits = (with_error([value], value * relative)[0] for value in values)
        return [estimate, *with_error([se], se), *limits]
    return with_error([values[0], se, *values[1:]], se)


def constants_table(results: VaryingCoefficientResults, alpha: float, exponentiate: bool) -> Table:
    """The constant coefficients, laid out as statsmodels does."""
    limits = results.conf_int(alpha, exponentiate=exponentiate).to_numpy().tolist()
    estimates = results._scaled(results._dataset["params"].values, exponentiate).tolist()
    student = results._metadata["cov_type"] != "sandwich"
    rows = []
    for name, estimate, interval, se, t, df, p in zip(
        results._names.constants,
        estimates,
        limits,
        results.bse,
        results.tvalues,
        results._dataset["param_df"].values,
        results.pvalues,
        strict=True,
    ):
        shown = _figures([estimate, *interval], se, exponentiate)
        test = [_statistic(t, 3), *([_statistic(df, 1)] if student else []), pvalue(p)]
        rows.append([name, *shown[:2], *test, *shown[2:]])
    header = [
        "",
        *_estimate_header(results, exponentiate),
        *(["t", "df", "P>|t|"] if student else ["z", "P>|z|"]),
        f"[{alpha / 2:.10g}",
        f"{1 - alpha / 2:.10g}]",
    ]
    note = _scale_note(results, results._names.constants, exponentiate)
    caption = "Constant coefficients" + (", exponentiated" if exponentiate else "")
    return Table(header, rows, caption, note)


def _statistic(value: float, decimals: int) -> str:
    if np.isnan(value):
        return MISSING
    return f"{value:z.{decimals}f}" if abs(value) < 1e6 else f"{value:.1e}"


def _few_times(results: VaryingCoefficientResults) -> IntArray:
    """The grid times nearest to evenly spaced ones, among those with an estimate."""
    grid = results._dataset["time"].values
    usable = np.flatnonzero(np.isfinite(results._dataset["estimate"].values).any(axis=0))
    if len(grid) <= _N_TIMES or not len(usable):
        return np.arange(min(len(grid), _N_TIMES))
    targets = np.linspace(grid[usable[0]], grid[usable[-1]], _N_TIMES)
    return np.unique(usable[np.abs(grid[usable] - targets[:, None]).argmin(axis=1)])


def curves_table(results: VaryingCoefficientResults, alpha: float, exponentiate: bool) -> Table:
    """Each curve at a few of its grid times."""
    kinds = {"pointwise": "pointwise"}
    if has_bands(results, alpha):
        kinds["studentized"] = "simultaneous"
    bands = [results.bands(alpha, kind, exponentiate=exponentiate) for kind in kinds]
    limits = [band[side].values for band in bands for side in ("lower", "upper")]
    values = np.stack([bands[0]["estimate"].values, *limits], axis=-1)
    se, n_subjects = results._dataset["se"].values, results._dataset["n_subjects"].values
    chosen = _few_times(results)
    labels = times(results._dataset["time"].values[chosen])
    rows = [
        [
            name if k == chosen[0] else "",
            label,
            *_figures(values[j, k].tolist(), float(se[j, k]), exponentiate),
            MISSING if np.isnan(n_subjects[j, k]) else f"{n_subjects[j, k]:,.0f}",
        ]
        for j, name in enumerate(results._names.curves)
        for k, label in zip(chosen, labels, strict=True)
    ]
    header = ["", "time", *_estimate_header(results, exponentiate)]
    groups = [f"{percent(1 - alpha)} {name}" for name in kinds.values() for _ in range(2)]
    notes = [
        "The simultaneous (studentized) band covers a whole curve at once." * (len(kinds) > 1),
        "n counts the subjects behind an estimate.",
        _scale_note(results, results._names.curves, exponentiate),
    ]
    return Table(
        [*header, *["lower", "upper"] * len(kinds), "n"],
        rows,
        "Curves at a few times" + (", exponentiated" if exponentiate else ""),
        " ".join(filter(None, notes)),
        groups=[""] * len(header) + groups + [""],
    )


def joint_terms(results: VaryingCoefficientResults) -> dict[str, list[str]]:
    """The varying factors and splines that have several columns."""
    return {
        label: columns
        for label, columns in results._names.groups.items()
        if len(columns) > 1 and columns[0] in results._names.curves
    }


def curve_tests(results: VaryingCoefficientResults, alpha: float) -> dict[str, pd.DataFrame]:
    """By shape, the tests of every curve and every varying factor that has enough times."""
    tests = {}
    for shape in SHAPES:
        testable = results._testable(shape)
        joint = [name for name, parts in joint_terms(results).items() if {*parts} <= {*testable}]
        tests[shape] = getattr(results, f"test_{shape}")([*testable, *joint], alpha=alpha)
    return tests


def tests_table(
    results: VaryingCoefficientResults, tests: Mapping[str, pd.DataFrame], alpha: float
) -> Table:
    """The outcome of `curve_tests`, a row for each term."""
    n_draws = results._dataset.sizes["draw"]
    labels = {name: name for name in results._names.curves}
    labels |= {name: f"{name}, jointly" for name in joint_terms(results)}
    rows = []
    for name, label in labels.items():
        row = [label]
        for frame in tests.values():
            if name in frame.index:
                inside = "yes" if frame["inside_band"][name] else "no"
                row += [pvalue(frame["pvalue"][name], n_draws), inside]
            else:
                row += [MISSING, MISSING]
        rows.append(row)

    note = (
        "A small p is evidence against that shape. In band: whether some curve of that shape "
        f"fits inside the {percent(1 - alpha)} simultaneous band."
    )
    if any((frame["pvalue"] < 1.5 / (n_draws + 1)).any() for frame in tests.values()):
        note += f" With {n_draws:,} draws, no p-value can be below 1/{n_draws + 1:,}."
    if any(MISSING in row[1:] for row in rows):
        note += f" {MISSING}: the curve has too few times for that test."
    return Table(
        ["", *["p", "in band"] * len(tests)],
        rows,
        "Tests of each curve's shape",
        note,
        groups=["", *(shape for shape in tests for _ in range(2))],
    )
