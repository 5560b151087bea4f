"""Synthetic cohorts that cross kinds of term with ways for the covariate Z to be awkward.

In the plain design each subject has four times on each clock, uniform from 0 to 6. Z is a level of
SD 0.8 plus a serial part of SD 0.6 with correlation exp(−lag / 2), and is read with an error of
SD 0.5. The response's error is a level and a nugget, each of SD 0.5.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

import vcasync as vc
from vcasync.studies.simulate import ou_process

QUARTILES = [-0.6745, 0.0, 0.6745]


def gaussian_path(time, rng):
    """A level and a serial part, of total variance 1, at (subject, time)."""
    subject = np.repeat(np.arange(len(time)), time.shape[1])
    serial = ou_process(subject, time.ravel(), 0.5, rng).reshape(time.shape)
    return rng.normal(0, 0.8, (len(time), 1)) + 0.6 * serial


def lognormal(z):
    """A standard normal value as a lognormal one of mean 0 and variance 1, with skewness 1.75."""
    return (np.exp(0.5 * z) - np.exp(0.125)) / np.sqrt(np.exp(0.5) - np.exp(0.25))


@dataclass(frozen=True)
class Way:
    """How Z departs from the plain design. `group` is 0 or 1, and `dose` is standard normal."""

    path: Callable = lambda z, time, group, dose: z
    error_sd: Callable = lambda group: 0.5
    ceiling: float = np.inf
    scheduled: bool = False
    informative: bool = False
    other_terms: str = "group"  # none of which has any effect


WAYS = {
    "plain": Way(),
    "a group's course": Way(
        path=lambda z, time, group, dose: z + (0.5 - group) * 2 * (0.9 - np.exp(-time / 0.7)),
        other_terms="tv(group)",
    ),
    "a dose's course": Way(
        path=lambda z, time, group, dose: z + 0.5 * dose * np.sin(np.pi * time / 6),
        other_terms="group + tv(dose)",
    ),
    "unequal spread": Way(path=lambda z, time, group, dose: z * (0.7 + 0.6 * group)),
    "unequal error": Way(error_sd=lambda group: 0.2 + 0.7 * group),
    "skew": Way(path=lambda z, time, group, dose: lognormal(z)),
    "a ceiling": Way(ceiling=1.0),
    "a schedule": Way(scheduled=True),
    "a correlated covariate": Way(other_terms="group + async(w)"),
    "more readings when high": Way(informative=True),
}


@dataclass(frozen=True)
class Kind:
    """A kind of term. `effect` takes Z at the visits, Z two units earlier, and the group."""

    terms: str
    effect: Callable
    truth: dict = field(default_factory=dict)  # of the constants
    curve: Callable | None = None  # of an s() term
    family: str = "gaussian"


def subject_mean(z):
    return z.mean(axis=1, keepdims=True)


def smooth(curve):
    return Kind("s(async(z))", lambda z, before, group: curve(z), curve=curve)


KINDS = {
    "interaction": Kind(
        "async(z) + group:async(z)", lambda z, before, group: z, {"z": 1, "group:z": 0}
    ),
    "quartiles": Kind(
        "async(C(quartile))",
        lambda z, before, group: np.digitize(z, QUARTILES),
        {f"C(quartile)[T.{level}]": level for level in (1, 2, 3)},
    ),
    "threshold": Kind(
        "async(I(1 * (z > 0)))", lambda z, before, group: 1.0 * (z > 0), {"I(1 * (z > 0))": 1}
    ),
    "hinges": Kind(
        "async(np.minimum(z, 0)) + async(np.maximum(z, 0))",
        lambda z, before, group: 2 * np.minimum(z, 0),
        {"np.minimum(z, 0)": 2, "np.maximum(z, 0)": 0},
    ),
    "s()": smooth(lambda z: np.maximum(z, 0)),
    "between, within": Kind(
        "between(async(z)) + within(async(z))",
        lambda z, before, group: 0.7 * subject_mean(z) + 0.3 * z,
        {"between(z)": 1, "within(z)": 0.3},
    ),
    "slope": Kind(
        "async(z) + slope(async(z), over=2)",
        lambda z, before, group: z + 0.5 * (z - before) / 2,
        {"z": 1, "slope(z)": 0.5},
    ),
    "between, within, slope": Kind(
        "between(async(z)) + within(async(z)) + slope(async(z), over=2)",
        lambda z, before, group: 0.7 * subject_mean(z) + 0.3 * z + 0.5 * (z - before) / 2,
        {"between(z)": 1, "within(z)": 0.3, "slope(z)": 0.5},
    ),
    "logistic": Kind("async(z)", lambda z, before, group: z, {"z": 1}, family="binomial"),
}


def _long(time, **columns):
    ids = np.repeat(np.arange(len(time)), time.shape[1])
    flat = {name: np.ravel(values) for name, values in columns.items()}
    return pd.DataFrame({"id": ids, "time": time.ravel(), **flat})


def cohort(kind, way, rng, n=400, n_visits=4, noise=0.5):
    """One cohort. `quartile` is that of the true Z, and `w` has correlation 0.6 with Z."""
    visits = rng.uniform(0, 6, (n, n_visits))
    readings = rng.uniform(0, 6, (n, n_visits * (2 if way.informative else 1)))
    if way.scheduled:
        visits = np.linspace(0.5, 5.5, n_visits) + rng.normal(0, 0.05, visits.shape)
        readings = np.linspace(0, 6, n_visits) + rng.normal(0, 0.05, readings.shape)
    group = np.arange(n)[:, None] % 2
    dose = rng.normal(size=(n, 1))
    time = np.hstack([visits, visits - 2, readings])
    z = way.path(gaussian_path(time, rng), time.clip(0), group, dose)
    now, before, read = np.split(z, [n_visits, 2 * n_visits], axis=1)

    mean = kind.effect(now, before, group)
    if kind.family == "binomial":
        y = 1 * (rng.random(mean.shape) < expit(mean))
    else:
        y = mean + rng.normal(0, noise, (n, 1)) + rng.normal(0, noise, mean.shape)
    measured = read + way.error_sd(group) * rng.normal(size=read.shape)
    w = 0.6 * read + 0.8 * gaussian_path(readings, rng) + rng.normal(0, 0.5, read.shape)
    quartile = np.digitize(read.clip(max=way.ceiling), QUARTILES)
    scans = _long(readings, z=measured.clip(max=way.ceiling), w=w, quartile=quartile)
    if way.informative:
        scans = scans[rng.random(len(scans)) < expit(read.ravel())]
    baseline = pd.DataFrame({"id": np.arange(n), "group": group.ravel(), "dose": dose.ravel()})
    return vc.LongitudinalData(_long(visits, y=y), scans, baseline)
