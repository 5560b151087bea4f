"""The paper's fits, and their results beside the published ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from vcasync.data.container import LongitudinalData
from vcasync.errors import whole_number
from vcasync.estimators.kernel.bandwidth import Bandwidth, CrossValidation
from vcasync.studies.monte_carlo import monte_carlo
from vcasync.studies.simulate import simulate, true_curves

FORMULA = "y ~ 0 + tv(x) + tv(async(z))"
GRID = np.linspace(0.05, 0.95, 181)
TIMES = (0.3, 0.6, 0.9)
TERMS = {"beta": "x", "gamma": "z"}
METHODS = ("one-step", "two-step-centering", "two-step-vcm")
CELLS = (("i", 400), ("i", 900), ("ii", 400), ("ii", 900))
DEFAULT_CELLS = CELLS[:1]  # where vcasync's defaults are fitted too
COVERAGES = ("coverage", "mean_coverage", "pointwise_joint_coverage", "band_coverage")

_FIT = ["method", "h_exponent", "h12_exponent"]
_ROW = ["table", "setting", "n", *_FIT, "term", "time"]
_OUR_NAMES = {"se": "mean_se"}
# How far from the paper a figure may lie and still agree: (distance, share of the paper's).
TOLERANCES = {
    "bias": (0.02, 0.0),
    "sd": (0.0, 0.1),
    "se": (0.0, 0.1),
    "coverage": (4.0, 0.0),
    "rase": (0.0, 0.05),
    "rase_sd": (0.0, 0.1),
    "pointwise_joint_coverage": (4.0, 0.0),
}


@dataclass(frozen=True)
class PaperStudy:
    """`figures` has a row for each published number, and `defaults` one for each default fit."""

    figures: pd.DataFrame
    defaults: pd.DataFrame
    replicates: int
    seed: int
    n_fits: int
    n_failed: int
    n_warned: int


def published() -> pd.DataFrame:
    """The paper's tables with one number to a row, in `paper`."""
    tables = []
    for name in ("paper_pointwise.csv", "paper_bands.csv"):
        with files("vcasync.studies.paper").joinpath(name).open("rb") as source:
            text = dict.fromkeys(["table", *_FIT], str)
            wide = pd.read_csv(source, dtype=text, keep_default_na=False)
        keys = [key for key in _ROW if key in wide]
        long = wide.melt(keys, var_name="measure", value_name="paper", ignore_index=False)
        tables.append(long.sort_index(kind="stable"))
    return pd.concat(tables, ignore_index=True)[[*_ROW, "measure", "paper"]]


def _widths(n: int, first: float | None, pair: float) -> Bandwidth:
    """Bandwidths from exponents of n: `first` for a first step's h, and `pair` for h1 and h2."""
    return Bandwidth(h=None if first is None else n**first, h1=n**pair, h2=n**pair)


def paper_options(n: int, method: str, h: str, h12: str, *, bands: bool) -> dict[str, Any]:
    """The arguments of `fit` for a row of the paper's tables.

    `h` and `h12` are the row's exponents of n, as text. `h` is empty for the one-step method, and
    `h12` is ``"cv"`` for cross-validation. With `bands`, the fit has the whole grid and a
    bootstrap; without, only the three times of the pointwise tables.
    """
    bandwidth: Bandwidth | CrossValidation
    grid = np.array(TIMES)
    if h12 == "cv":
        exponents = zip(np.linspace(-0.8, -0.6, 5), np.linspace(-0.5, -0.4, 5), strict=True)
        candidates = [_widths(n, first if h else None, pair) for first, pair in exponents]
        # The loss is integrated over the whole range: at one time alone it is mostly noise.
        bandwidth = CrossValidation(candidates=candidates)
        grid = GRID[::10]
    else:
        bandwidth = _widths(n, float(h) if h else None, float(h12))
    return {
        "method": method,
        "bandwidth": bandwidth,
        "cov_type": "sandwich",
        "multiplier": "rademacher",
        "grid": GRID if bands else grid,
        "n_boot": 1000 if bands else 1,
        "check_dependence": False,
    }


def _generate(setting: str, n: int, rng: np.random.Generator) -> LongitudinalData:
    """Draw one data set. Unlike a lambda, this can be sent to any worker."""
    return simulate(n, setting, seed=rng)


def _run_cell(setting: str, n: int, rows: pd.DataFrame, **study: Any) -> xr.Dataset:
    """Run the Monte Carlo study of one setting and sample size.

    `rows` are the published figures for it, and each fit that they need is made once on every data
    set. `study` holds further arguments of `monte_carlo`.
    """
    fits = {}
    kinds = {}
    for (method, h, h12), group in rows.groupby(_FIT, sort=False):
        label = f"{method} {h} {h12}"
        bands = bool((group["table"] == "2").any())
        fits[label] = paper_options(n, str(method), str(h), str(h12), bands=bands)
        kinds[label] = "flat" if bands else "pointwise"
    if (setting, n) in DEFAULT_CELLS:
        fits |= {method: {"method": method, "check_dependence": False} for method in METHODS}
    generate = partial(_generate, setting, n)
    return monte_carlo(
        generate, true_curves(setting), FORMULA, fits, times=TIMES, kind=kinds, **study
    )


def _measured(study: xr.Dataset, measure: str, **where: object) -> tuple[float, float]:
    """A measure and its Monte Carlo error, with coverage in per cent as the paper has it."""
    name = _OUR_NAMES.get(measure, measure)
    unit = 100 if measure in COVERAGES else 1
    value = study[name]
    error = study[f"{name}_mcse"]
    where = {dimension: where[str(dimension)] for dimension in value.dims}  # type: ignore[misc]
    return unit * float(value.sel(where)), unit * float(error.sel(where))


def judge(figures: pd.DataFrame) -> pd.DataFrame:
    """Add `judged`, for the rows with fixed bandwidths that have a tolerance, and `agrees`."""
    distance, share = np.transpose([TOLERANCES.get(m, (np.nan, 0.0)) for m in figures["measure"]])
    allowed = distance + share * figures["paper"].abs()
    judged = allowed.notna() & (figures["h12_exponent"] != "cv")
    within = (figures["vcasync"] - figures["paper"]).abs() <= allowed + 1e-12
    return figures.assign(judged=judged, agrees=within.astype("boolean").where(judged))


def run_study(
    replicates: int = 1000,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoints: Path | None = None,
    progress: bool | None = None,
    announce: Callable[[str], None] = lambda _: None,
) -> PaperStudy:
    """Compute Tables 1, 2, S.1 and S.2, and fit vcasync's defaults to the same data sets.

    `checkpoints` is a folder, which gets a file for each setting and size. `announce` is called
    with a line of text as each of those begins. The other arguments are as in `monte_carlo`.
    """
    seed = whole_number("seed", seed, 0)
    figures = published()
    studies = {}
    for number, (setting, n) in enumerate(CELLS):
        announce(f"Setting {setting}, n = {n} ({number + 1} of {len(CELLS)})")
        studies[setting, n] = _run_cell(
            setting,
            n,
            figures[(figures["setting"] == setting) & (figures["n"] == n)],
            replicates=replicates,
            seed=len(CELLS) * seed + number,
            n_jobs=n_jobs,
            checkpoint=checkpoints and checkpoints / f"{setting}-{n}-seed-{seed}.sqlite",
            progress=progress,
        )
    figures[["vcasync", "mcse"]] = [
        _measured(
            studies[row["setting"], row["n"]],
            row["measure"],
            fit=" ".join(row[key] for key in _FIT),
            term=TERMS[row["term"]],
            time=row["time"],
        )
        for row in figures.to_dict("records")
    ]
    defaults = []
    measures = ("rase", "mean_coverage", "band_coverage")
    for (setting, n), method, term, measure in product(DEFAULT_CELLS, METHODS, TERMS, measures):
        value, error = _measured(studies[setting, n], measure, fit=method, term=TERMS[term])
        defaults.append((setting, n, method, term, measure, value, error))
    columns = ["setting", "n", "method", "term", "measure", "vcasync", "mcse"]
    return PaperStudy(
        figures=judge(figures),
        defaults=pd.DataFrame(defaults, columns=columns),
        replicates=replicates,
        seed=seed,
        n_fits=sum(study["failure"].size for study in studies.values()),
        n_failed=sum(int(study["n_failed"].sum()) for study in studies.values()),
        n_warned=sum(int(study["n_warned"].sum()) for study in studies.values()),
    )
