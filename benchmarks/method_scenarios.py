"""Synthetic cohorts for comparing methods. Each is the paper's setting i with one part changed."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import vcasync as vc
from vcasync.studies.simulate import (
    cohort,
    ou_process,
    paper_process,
    paper_response,
    visit_times,
)

CURVES = vc.simulation.true_curves("i")
MONTHS = np.array([0, 6, 12, 24, 36, 48, 60])


def each_subject(subject, draw):
    return draw(size=subject.max() + 1)[subject]


def lines(subject, time, rng):
    level, slope = each_subject(subject, rng.normal), each_subject(subject, rng.normal)
    return 0.8 * level + 1.5 * slope * (time - 0.5) + 0.3 * paper_process(subject, time, rng)


def rough(subject, time, rng):
    return ou_process(subject, time, 4.0, rng)


def binary(subject, time, rng):
    return 2.0 * (paper_process(subject, time, rng) + 2 * (time - 0.5) ** 2 > 0.2)


def skewed(subject, time, rng):
    """Lognormal, with mean 0, variance 1 and skewness 6.2."""
    return (np.exp(paper_process(subject, time, rng)) - np.e**0.5) / np.sqrt(np.e**2 - np.e)


def jumps(subject, time, rng):
    """A level, and one step of SD 1.5 at a uniform time."""
    level, step = each_subject(subject, rng.normal), each_subject(subject, rng.normal)
    return 0.6 * level + 1.5 * step * (time > each_subject(subject, rng.random))


def growing(subject, time, rng):
    return (0.3 + 1.7 * time) * paper_process(subject, time, rng)


def cyclic(subject, time, rng):
    """Three cycles, with a random phase and amplitude."""
    sine, cosine = each_subject(subject, rng.normal), each_subject(subject, rng.normal)
    return sine * np.sin(6 * np.pi * time) + cosine * np.cos(6 * np.pi * time)


def scheduled(n, rng):
    """Seven visits over five years, each give or take a week; a later one is missed in 15%."""
    kept = (rng.random((n, len(MONTHS))) > 0.15) | (MONTHS == 0)
    subject, visit = np.nonzero(kept)
    return subject, (MONTHS[visit] + rng.uniform(-0.23, 0.23, len(visit))) / MONTHS[-1]


def selective(n, rng):
    """Z is read with error, and a reading is more likely to be kept when it is high."""
    data = cohort(n, rng, measurement_error=0.5)
    (readings,) = data.asynchronous.values()
    kept = rng.random(len(readings)) < expit(1 + 2 * readings["z"])
    return vc.LongitudinalData(data.sync, readings[kept])


def two_clocks(n, rng):
    """Z and W have correlation 0.6 and a clock each. W's coefficient is 0.5."""
    clocks = [visit_times(n, rng) for _ in range(3)]
    subject, time = (np.concatenate(part) for part in zip(*clocks, strict=True))
    x, z, own = (paper_process(subject, time, rng) for _ in range(3))
    w = 0.6 * z + 0.8 * own
    z = z + 2 * (time - 0.5) ** 2
    y = paper_response(x * CURVES["x"](time) + z * CURVES["z"](time) + 0.5 * w, subject, time, rng)
    rows = pd.DataFrame({"id": subject, "time": time, "y": y, "x": x, "z": z, "w": w})
    clock = np.repeat(range(3), [len(times) for _, times in clocks])
    visits, first, second = (
        rows.loc[clock == c, ["id", "time", *names]] for c, names in enumerate(["yx", "z", "w"])
    )
    return vc.LongitudinalData(visits, {"first": first, "second": second})


def quiet_response(mean, subject, time, rng):
    return mean + rng.normal(0, 0.1, len(mean))


def binary_response(mean, subject, time, rng):
    return rng.binomial(1, expit(mean)).astype(float)


def count_response(mean, subject, time, rng):
    return rng.poisson(np.exp(mean)).astype(float)


CONFOUNDED = {"correlation": 0.6, "measurement_error": 0.5}
SUITED = {
    "paper": cohort,
    "lines": partial(cohort, z_process=lines),
    "rough": partial(cohort, z_process=rough),
    "noisy": partial(cohort, **CONFOUNDED),
    "binary": partial(cohort, z_process=binary, z_mean=0.0),
}
AWKWARD = {
    "skewed": partial(cohort, z_process=skewed),
    "jumps": partial(cohort, z_process=jumps),
    "growing": partial(cohort, z_process=growing),
    "scheduled": partial(cohort, visits=scheduled),
    "two clocks": two_clocks,
    "cyclic": partial(cohort, z_process=cyclic, measurement_error=0.2),
    "selective": selective,
}
