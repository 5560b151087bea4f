"""Visit weights and the check of visits, on synthetic cohorts and on NAFLD.

``python -m benchmarks.visits [PART ...]`` rewrites its tables in the docs.
"""

import time
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import vcasync as vc
from benchmarks import cohorts
from benchmarks.record import record_parts
from benchmarks.validation import percent, share
from vcasync.studies.replicates import replicates
from vcasync.support.warning_filters import collecting_warnings

GRID = np.linspace(0.05, 0.95, 19)


def follow(rng, visit_effect=0.0, dropout_effect=0.0, hazard=0.0, n=400):
    """y = t + 0.5 z + e on [0, 1]. The last y sets the rates of the next visit and of leaving."""
    subject, now = np.arange(n), np.zeros(n)
    (z, e), last = rng.normal(size=(2, n)), np.zeros(n)
    end, dropped, events = np.ones(n), np.zeros(n, int), []
    kind = np.zeros(n, int)  # of the latest event: a visit, a measurement of z, or leaving
    while len(subject):
        last = np.where(kind == 0, now + 0.5 * z + e, last)
        events.append((subject, now, last, z, kind))
        rates = [
            5 * np.exp(visit_effect * (last - 0.6)),
            np.full(len(last), 5.0),
            hazard * np.exp(dropout_effect * (last - 0.5)) + 1e-300,
        ]
        waits = rng.exponential(size=(3, len(last))) / rates
        kind, wait = waits.argmin(axis=0), waits.min(axis=0)
        now = now + wait
        z, e = (
            np.exp(-rate * wait) * x
            + np.sqrt(-np.expm1(-2 * rate * wait)) * rng.normal(size=len(x))
            for x, rate in ((z, 1.0), (e, 0.5))
        )
        leaves = (kind == 2) & (now < 1)
        end[subject[leaves]], dropped[subject[leaves]] = now[leaves], 1
        stays = (kind != 2) & (now < 1)
        subject, now, z, e, last, kind = (x[stays] for x in (subject, now, z, e, last, kind))
    subjects = pd.DataFrame({"id": np.arange(n), "end": end, "dropped": dropped})
    *columns, kind = map(np.concatenate, zip(*events, strict=True))
    rows = pd.DataFrame(dict(zip(("id", "time", "y", "z"), columns, strict=True)))
    visits, scans = rows[kind == 0].drop(columns="z"), rows[kind == 1].drop(columns="y")
    return vc.LongitudinalData(visits, scans, subjects)


DESIGNS = {
    "visits": (partial(follow, visit_effect=0.5), vc.InverseIntensity("previous(y)", end="end")),
    "dropout": (
        partial(follow, dropout_effect=0.8, hazard=0.5),
        vc.InverseDropout("previous(y)", end="end", dropped="dropped"),
    ),
}
SPLINE = {"method": "spline"}
FITS = {  # by whether they are weighted
    True: {"spline, weighted": SPLINE, "one-step, weighted": {}},
    False: {"spline, unweighted": SPLINE, 'spline, `"serial"`': SPLINE | {"correlation": "serial"}},
}


def each(run, function):
    return np.array(replicates(function, run["replicates"], n_jobs=run["n_jobs"]))


def errors(design, weighted, rng):
    """For each fit and curve, the errors on the grid, and whether the intervals cover."""
    generate, weights = DESIGNS[design]
    truth, found = np.array([GRID, 0.5 + 0 * GRID]), []
    with collecting_warnings():
        model = vc.VaryingCoefficientModel(
            "y ~ tv(async(z))", generate(rng), visit_weights=weights if weighted else None
        )
        for options in FITS[weighted].values():
            band = model.fit(**options, grid=GRID, n_boot=20).bands(kind="pointwise")
            inside = (band.lower.values <= truth) & (truth <= band.upper.values)
            found.append([band.estimate.values - truth, inside])
    return found


def bias(run):
    for design, weighted in product(DESIGNS, FITS):
        size = run if weighted else run | {"replicates": run["replicates"] // 5}  # for comparison
        means = np.nanmean(each(size, partial(errors, design, weighted)), axis=0)
        for label, (error, coverage) in zip(FITS[weighted], means, strict=True):
            yield {
                "design": design,
                "fit": label,
                "bias: intercept, γ": ", ".join(f"{value:z.3f}" for value in error.mean(axis=1)),
                "at its worst time": ", ".join(f"{max(row, key=abs):z.3f}" for row in error),
                "intervals, %": ", ".join(map(percent, coverage.mean(axis=1))),
                "replicates": size["replicates"],
            }


def rejections(generate, formula, rng):
    with collecting_warnings():
        found = vc.VaryingCoefficientModel(formula, generate(rng)).check_visits()
    return [*(found["pvalue"] <= 0.05), (found["adjusted_pvalue"] <= 0.05).any()]


def check(run):
    own, paper = "y ~ tv(async(z))", "y ~ tv(x) + tv(async(z))"
    many = run | {"replicates": 4 * run["replicates"]}  # a size of 5% needs them
    designs = {
        "unrelated visits, no dropout": (follow, own, many),
        "unrelated visits and dropout": (partial(follow, hazard=0.5), own, many),
        "the paper's design": (lambda rng: vc.simulate(400, seed=rng), paper, many),
        **{name: (generate, own, run) for name, (generate, _) in DESIGNS.items()},
    }
    for name, (generate, formula, size) in designs.items():
        rates = map(share, each(size, partial(rejections, generate, formula)).T)
        yield {
            "design": name,
            **dict(zip(("next visit, %", "leaving, %", "either, adjusted, %"), rates, strict=True)),
            "replicates": size["replicates"],
        }


def seconds(function):
    """The least processor time of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        with collecting_warnings():
            function()
        times.append(time.process_time() - start)
    return min(times)


def speed(_):
    source, fates = vc.datasets.nafld(), cohorts.table("survival", "nafld1").set_index("id")
    subjects, visits = source.baseline, source.sync
    subjects["end"] = subjects["id"].map(fates["futime"]) / 365.25
    subjects["died"] = subjects["id"].map(fates["status"])
    visits = visits[visits["time"] <= visits["id"].map(fates["futime"]) / 365.25]
    with collecting_warnings():
        data = vc.LongitudinalData(visits, source.asynchronous, subjects)
    history = "previous(sbp) + previous(hdl) + age + male"
    weights = [
        vc.InverseIntensity(history, end="end"),
        vc.InverseDropout(history, end="end", dropped="died"),
    ]
    formula = "sbp ~ tv(center(age)) + tv(male) + tv(center(bmi)) + tv(async(center(hdl)))"
    build = partial(vc.VaryingCoefficientModel, formula, data)
    with collecting_warnings():
        model, small = build(), vc.VaryingCoefficientModel("y ~ tv(x)", vc.simulate(400, seed=1))
    steps = {
        "NAFLD: the model without weights": build,
        "NAFLD: the model with intensity weights": partial(build, visit_weights=weights[0]),
        "NAFLD: the model with both weight models": partial(build, visit_weights=weights),
        # A model keeps its calibration, so each run needs a new one.
        'NAFLD: the model and `fit("spline")`': lambda: build().fit("spline"),
        "NAFLD: the model and `fit()`": lambda: build().fit(),
        "NAFLD: `check_visits()`": model.check_visits,
        "400 synthetic subjects: `check_visits()`": small.check_visits,
    }
    for step, function in steps.items():
        yield {"step": step, "seconds": f"{seconds(function):.3f}"}


PARTS = {part.__name__: part for part in (bias, check, speed)}


if __name__ == "__main__":
    record_parts("visits", PARTS, __doc__)
