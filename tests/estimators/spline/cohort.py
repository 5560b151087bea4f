"""A small synthetic cohort on one clock, with bursts and ties, and a quick spline fit."""

import numpy as np
import pandas as pd

import vcasync as vc
from vcasync.studies.simulate import ou_process

GRID = np.linspace(0.1, 0.9, 5)


def rows(n=100, seed=0):
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), rng.integers(1, 9, n))
    time = rng.random(len(subject)).round(2)
    time = time[np.lexsort([time, subject])]
    x = 1 + ou_process(subject, time, 2.0, rng) + rng.normal(0, 0.1, len(time))
    w, group = rng.normal(size=n)[subject], np.array(["a", "b", "c"])[subject % 3]
    mean = np.sin(5 * time) + np.cos(4 * time) * x + 0.5 * w + (group == "b") * time**2
    noise = 0.4 * ou_process(subject, time, 1.0, rng) + 0.2 * rng.normal(size=len(time))
    columns = {"id": subject, "time": time, "x": x, "w": w, "group": group}
    return pd.DataFrame({**columns, "mean": mean, "y": mean + noise * (0.5 + abs(x - 1))})


def fit(formula, table, *, family="gaussian", weights=None, offset=None, **options):
    data = table if isinstance(table, vc.LongitudinalData) else vc.LongitudinalData(table)
    model = vc.VaryingCoefficientModel(formula, data, family=family, weights=weights, offset=offset)
    return model.fit("spline", **{"grid": GRID, "n_boot": 99, **options})


def figures(results):
    """The estimates and their errors: each curve at each time, then the constants."""
    curves = results.curves
    return np.array(
        [
            np.r_[curves["estimate"].values.ravel(), results.params],
            np.r_[curves["se"].values.ravel(), results.bse],
        ]
    )
