"""How often the bands of profiles, of their differences and of derivatives cover the truth.

``python -m benchmarks.profiles`` rewrites its table in docs/evidence.md.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import vcasync as vc
from benchmarks import cohorts
from benchmarks.method_scenarios import CURVES
from benchmarks.record import record
from benchmarks.validation import share
from vcasync.studies.replicates import replicates
from vcasync.studies.simulate import cohort, ou_process, visit_times
from vcasync.support.warning_filters import collecting_warnings

TRIAL = {"Intercept": lambda t: -1 + 0.8 * t, "x": lambda t: 1.2 * np.sin(np.pi * t), "w": 0.5}


def every_visit(n, rng):
    """Six scheduled visits, of which a later one is missed in 15%."""
    times = np.array([0, 1, 2, 4, 6, 8]) / 8
    subject, visit = np.nonzero((rng.random((n, len(times))) > 0.15) | (times == 0))
    return subject, times[visit]


def trial(n, visits, rng):
    """Two arms x. A subject's binary responses are tied by a Gaussian process."""
    subject, time = visits(n, rng)
    x, w = subject % 2, rng.normal(size=n)[subject]
    risk = expit(TRIAL["Intercept"](time) + TRIAL["x"](time) * x + TRIAL["w"] * w)
    y = (ndtr(ou_process(subject, time, 1.5, rng)) < risk).astype(float)
    return vc.LongitudinalData(pd.DataFrame({"id": subject, "time": time, "y": y, "x": x, "w": w}))


def covers(curves, truth):
    band = curves.bands().isel(term=-1).dropna("time")
    true = truth(band["time"].values)
    return bool(((band["lower"] <= true) & (true <= band["upper"])).all())


def slope_covers(res, term, truth):
    return covers(res.derivative(term), lambda t: (truth(t + 1e-6) - truth(t - 1e-6)) / 2e-6)


def fit(formula, data, method, rng, family="gaussian"):
    with collecting_warnings():
        model = vc.VaryingCoefficientModel(formula, data, family=family)
        return model.fit(method, seed=int(rng.integers(2**31)))


def binary(n, visits, method, rng):
    def risk(x, t):
        return expit(TRIAL["Intercept"](t) + TRIAL["x"](t) * x + TRIAL["w"])

    res = fit("y ~ tv(x) + w", trial(n, visits, rng), method, rng, "binomial")
    arms = res.profiles({"control": {"x": 0, "w": 1}, "treated": {"x": 1, "w": 1}})
    return (
        covers(arms, partial(risk, 1)),
        covers(arms.difference("treated", "control"), lambda t: risk(1, t) - risk(0, t)),
        slope_covers(res, "x", TRIAL["x"]),
    )


def asynchronous(generate, intercept, truth, method, rng):
    def mean(t):
        return intercept * t + truth["x"](t) + truth["z"](t)

    res = fit("y ~ tv(x) + tv(async(z))", generate(rng), method, rng)
    both = res.profiles({"low": {"x": 0, "z": 0}, "high": {"x": 1, "z": 1}})
    return (
        covers(both, mean),
        covers(both.difference("high", "low"), lambda t: truth["x"](t) + truth["z"](t)),
        slope_covers(res, "z", truth["z"]),
    )


PAPER = partial(asynchronous, partial(cohort, 400), 0, CURVES)
DESIGNS = [
    ("binary, irregular visits, n = 400", partial(binary, 400, visit_times), "spline"),
    ("binary, six scheduled visits, n = 150", partial(binary, 150, every_visit), "spline"),
    ("setting i, n = 400", PAPER, "spline"),
    (
        "`pbcseq`, planted",
        partial(asynchronous, partial(cohorts.planted, "pbcseq"), 1, cohorts.TRUTH),
        "spline",
    ),
    ("setting i, n = 400", PAPER, "one-step"),
]


def row(design, run, method, count, jobs):
    found = np.array(replicates(partial(run, method), count, n_jobs=jobs)).T
    columns = ("profile, %", "difference, %", "derivative, %")
    return {
        "design": design,
        "method": method,
        **dict(zip(columns, map(share, found), strict=True)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    rows = [row(*design, arguments.replicates, arguments.jobs) for design in DESIGNS]
    record("profiles-coverage", rows)


if __name__ == "__main__":
    main()
