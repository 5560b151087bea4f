"""A small synthetic cohort with the time to an event, for the tests of Surv()."""

import numpy as np

import vcasync as vc
from benchmarks.events import cohort

SURV = "Surv(end, event) ~ "


def tables(n=300, seed=0, gamma=0.6):
    """The readings and the subjects. The readings also have `u`, which is related to `z`."""
    rng = np.random.default_rng(seed)
    readings, subjects = cohort(rng, n, gamma)
    level = rng.normal(size=n)[readings["id"]]
    readings["u"] = 0.4 * readings["z"] + level + rng.normal(0, 0.3, len(readings))
    subjects["age"] = rng.normal(60, 8, n)
    return readings, subjects


def fit(formula, readings, subjects, **options):
    """The fit of a right-hand side, or of a whole formula, with few draws."""
    whole = formula if "~" in formula else SURV + formula
    data = vc.LongitudinalData(None, readings, subjects)
    return vc.fit(whole, data, n_boot=99, **options)
