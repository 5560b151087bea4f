"""A small synthetic cohort in which y follows z at a lag."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import vcasync as vc
from vcasync.studies.simulate import ou_process, visit_times

QUICK = {"grid": [0.4, 0.55, 0.7], "n_boot": 39}


@cache
def frames(n=150, seed=0):
    """y = x + 0.3 Z(t) + 0.7 Z(t - 0.3) + e. x is related to Z, and `event` has a logit link."""
    rng = np.random.default_rng(seed)
    (subject, time), (scanned, when) = visit_times(n, rng), visit_times(n, rng)
    path = ou_process(np.r_[subject, subject, scanned], np.r_[time, time - 0.3, when], 2.0, rng)
    now, before, z = np.split(path, [len(time), 2 * len(time)])
    x = 0.5 * now + ou_process(subject, time, 1.0, rng)
    visits = pd.DataFrame({"id": subject, "time": time, "x": x})
    visits["y"] = x + 0.3 * now + 0.7 * before + rng.normal(0, 0.5, len(time))
    visits["event"] = rng.binomial(1, expit(1.5 * (now + before)))
    scans = pd.DataFrame({"id": scanned, "time": when, "z": z + rng.normal(0, 0.3, len(z))})
    scans["w"] = np.sin(6 * when) + ou_process(scanned, when, 1.0, rng)
    scans["stage"] = np.where(scans["w"] > 0, "late", "early")
    return visits, scans, pd.DataFrame({"id": range(n), "g": np.arange(n) % 2})


@cache
def cohort():
    return vc.LongitudinalData(*frames(), time_unit="years")


def fit(formula, method="spline", data=None, *, family="gaussian", **options):
    """A quick fit. Its warnings stay in the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vc.VcasyncWarning)
        model = vc.VaryingCoefficientModel(formula, data or cohort(), family=family)
        return model.fit(method, **QUICK | options)


def said(results, kind):
    """The "notes" or the "warnings" of a fit, as one text."""
    return " ".join(json.loads(results.to_xarray().attrs["vcasync"])[kind])
