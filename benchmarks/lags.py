"""Bias, coverage and size with lags and windows, on synthetic cohorts.

``python -m benchmarks.lags [PART ...]`` rewrites its tables in the docs.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import vcasync as vc
from benchmarks.record import record_parts
from benchmarks.validation import percent
from vcasync.studies.replicates import replicates
from vcasync.studies.simulate import ou_process, paper_response, visit_times
from vcasync.support.warning_filters import collecting_warnings

RATE, ERROR_SD, N_SUBJECTS = 2.0, 0.3, 400
_STEPS = 60  # of the midpoint rule for a window's true mean


def cohort(n, effects, rng, family="gaussian"):
    """y depends on Z at the lags of `effects`. Z has covariance exp(-2 |s - t|), and is noisy."""
    (subject, time), (scanned, scan_time) = visit_times(n, rng), visit_times(n, rng)
    lags, weights = [], []
    for lag, effect in effects.items():
        steps = (np.arange(_STEPS) + 0.5) / _STEPS
        own = lag[0] + (lag[1] - lag[0]) * steps if isinstance(lag, tuple) else [lag]
        lags += list(own)
        weights += [effect / len(own)] * len(own)
    subjects = np.concatenate([scanned, np.repeat(subject, len(lags))])
    path = ou_process(subjects, np.append(scan_time, time[:, None] - lags), RATE, rng)
    z = path[: len(scanned)] + rng.normal(0, ERROR_SD, len(scanned))
    mean = path[len(scanned) :].reshape(len(time), -1) @ weights
    y = {
        "gaussian": lambda: paper_response(mean, subject, time, rng),
        "binomial": lambda: rng.binomial(1, expit(mean)),
    }[family]()
    return vc.LongitudinalData(
        pd.DataFrame({"id": subject, "time": time, "y": y}),
        pd.DataFrame({"id": scanned, "time": scan_time, "z": z}),
    )


def formula(effects):
    return "y ~ " + " + ".join(f"async(z, lag={lag})" for lag in effects)


def _replicate(effects, family, methods, rng):
    """(method; estimate, error, lower, upper, whether it warned; lag)."""
    data = cohort(N_SUBJECTS, effects, rng, family)
    model, found = vc.VaryingCoefficientModel(formula(effects), data, family=family), []
    for method in methods:
        with collecting_warnings() as issued:
            res = model.fit(method, n_boot=1, progress=False)
        found.append([res.params, res.bse, *res.conf_int().values.T, [len(issued)] * len(effects)])
    return found


def study(label, effects, methods, run, family="gaussian"):
    one = partial(_replicate, effects, family, methods)
    found = np.array(replicates(one, run["replicates"], n_jobs=run["n_jobs"]))
    for m, method in enumerate(methods):
        for k, (lag, truth) in enumerate(effects.items()):
            estimate, se, lower, upper, warned = found[:, m, :, k].T
            yield {
                "design": label,
                "method": method,
                "lag": lag,
                "truth": truth,
                "bias": f"{estimate.mean() - truth:z.3f}",
                "SD": f"{estimate.std(ddof=1):.3f}",
                "mean SE": f"{se.mean():.3f}",
                "covered, %": percent(np.mean((lower <= truth) & (truth <= upper))),
                "rejected, %": percent(np.mean((lower > 0) | (upper < 0))),
                "warned, %": percent(np.mean(warned > 0)),
            }


def linear(run):
    calibrating = ["spline", "calibrated"]
    yield from study("lag", {0: 0.3, 0.3: 0.7}, [*calibrating, "one-step"], run)
    yield from study("window", {0: 0.3, (0, 0.6): 0.7}, calibrating, run)
    yield from study("no effect", {0: 1.0, 0.3: 0.0}, [*calibrating, "one-step"], run)
    yield from study("control", {-0.3: 0.0, 0: 0.3, 0.3: 0.7}, calibrating, run)


def logistic(run):
    yield from study("lag", {0: 1.0, 0.3: 1.0}, ["spline"], run, "binomial")
    yield from study("window", {0: 1.0, (0, 0.6): 1.0}, ["spline"], run, "binomial")


PARTS = {part.__name__: part for part in (linear, logistic)}


if __name__ == "__main__":
    record_parts("lags", PARTS, __doc__)
