"""Fits of a small synthetic cohort, shared by the tests of what vcasync prints and writes."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd

import vcasync as vc

AWKWARD = ["<script>", "a_b & 5%", "$x$", "=1+1"]
ID_PREFIX = "patient-"
GRID = [0.2, 0.35, 0.5, 0.65, 0.8]


def frames(n=150, seed=3):
    """The response's table, two other clocks and the baseline, with an outcome of each family."""
    rng = np.random.default_rng(seed)
    ids = np.array([f"{ID_PREFIX}{i:04d}" for i in range(n)])
    level = rng.normal(size=(2, n))

    def visits(count):
        subject = np.repeat(np.arange(n), count)
        return subject, pd.DataFrame({"id": ids[subject], "time": rng.random(len(subject))})

    subject, sync = visits(6)
    sync["x"] = rng.normal(size=len(sync))
    eta = sync["time"] * sync["x"] + 0.5 * level[0, subject]
    sync["y"] = eta + rng.normal(size=len(sync))
    sync["event"] = rng.binomial(1, 1 / (1 + np.exp(-eta)))
    sync["exposure"] = rng.uniform(-0.3, 0.3, len(sync))
    sync["count"] = rng.poisson(np.exp(0.5 * eta + sync["exposure"]))
    clocks = {}
    for table, column, mean in zip(["scans", "labs"], "zw", level, strict=True):
        subject, clocks[table] = visits(5)
        clocks[table][column] = mean[subject] + 0.3 * rng.normal(size=len(subject))
    baseline = pd.DataFrame(
        {"id": ids, "group": np.resize(["a", "b", "c"], n), "weight": rng.uniform(1, 2, n)}
    )
    for name in AWKWARD:
        baseline[name] = rng.normal(size=n)
    baseline["left"] = rng.random(n) < 0.3
    baseline["end"] = np.where(baseline["left"], sync.groupby("id")["time"].max(), 1.0)
    return sync, clocks, baseline


@cache
def cohort():
    return vc.LongitudinalData(*frames(), time_unit="years")


def fit(formula, data=None, *, family="gaussian", **options):
    """A quick fit. Its warnings stay in the result, where the tests look for them."""
    given = {name: options.pop(name, None) for name in ("weights", "offset", "visit_weights")}
    options = {"grid": GRID, "n_boot": 199, **options}
    if options.get("method") != "spline":
        options.setdefault("bandwidth", 0.25)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vc.VcasyncWarning)
        model = vc.VaryingCoefficientModel(formula, data or cohort(), family=family, **given)
        return model.fit(**options)


@cache
def mixed():
    return fit("y ~ tv(x) + C(group) + tv(async(z)) + async(w)")


@cache
def awkward():
    script, ampersand, dollars, formula = (f"`{name}`" for name in AWKWARD)
    return fit(f"y ~ tv({script}) + {ampersand} + tv({dollars}) + {formula}", bandwidth="cv")


def altered(results, arrays=(), **fields):
    """A result like `results`, with other values in some arrays and other metadata."""
    dataset = results.to_xarray()
    for name, values in dict(arrays).items():
        dataset[name].values[...] = values
    dataset.attrs["vcasync"] = json.dumps(json.loads(dataset.attrs["vcasync"]) | fields)
    return vc.VaryingCoefficientResults(dataset)
