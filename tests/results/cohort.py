"""A synthetic cohort with a known truth, and fits to it that the tests share."""

from functools import cache

import numpy as np
import pandas as pd

import vcasync as vc

GRID = np.linspace(0.1, 0.9, 17)
MIXED = "y ~ tv(x) + tv(C(g)) + w + tv(async(z))"


@cache
def cohort(gap=False):
    """The paper's setting i, plus constant effects of w and g and none of noise.

    `event` and `count` depend on x and w. With `gap`, nobody is seen from 0.35 to 0.65.
    """
    n, rng = 400, np.random.default_rng(0)
    paper = vc.simulate(n, seed=0)
    visits, scans = paper.sync, paper.asynchronous["asynchronous"]
    subjects = pd.DataFrame({"id": visits["id"].unique(), "g": rng.choice(list("abc"), n)})
    w, noise, exposure = rng.normal(size=(3, len(visits)))
    level = visits["id"].map(subjects.set_index("id")["g"].map({"a": 0, "b": 1, "c": -1}))
    eta = 0.5 * visits["x"] - 0.3 * w
    visits = visits.assign(
        y=visits["y"] + 0.5 * w + level,
        w=w,
        noise=noise,
        exposure=0.2 * exposure,
        event=rng.binomial(1, 1 / (1 + np.exp(-eta))),
        count=rng.poisson(np.exp(eta + 0.2 * exposure)),
    )
    if gap:
        visits = visits[abs(visits["time"] - 0.5) > 0.15]
    return vc.LongitudinalData(visits, scans, subjects)


@cache
def fitted(formula=MIXED, family="gaussian", cov_type="jackknife", grid=tuple(GRID)):
    model = vc.VaryingCoefficientModel(formula, cohort(), family=family)
    return model.fit(bandwidth=0.12, grid=list(grid), cov_type=cov_type, n_boot=399)


@cache
def spline(formula=MIXED, family="gaussian", offset=None):
    model = vc.VaryingCoefficientModel(formula, cohort(), family=family, offset=offset)
    return model.fit("spline", grid=GRID, n_boot=399)


@cache
def with_gap():
    """A fit on the default grid, which has one gap in the middle."""
    model = vc.VaryingCoefficientModel("y ~ tv(x)", cohort(gap=True))
    return model.fit(bandwidth=0.08, n_boot=99)
