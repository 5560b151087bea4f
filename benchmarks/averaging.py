"""How often the bands of profiles that are averaged over the cohort cover the population's curve.

``python -m benchmarks.averaging`` rewrites its table in docs/evidence.md.
"""

from functools import partial

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, ndtr

import vcasync as vc
from benchmarks.profiles import covers, fit
from benchmarks.record import record_parts
from benchmarks.validation import share
from vcasync.studies.replicates import replicates
from vcasync.studies.simulate import ou_process, visit_times

N_SUBJECTS = 300


def predictor(arm, time, w, z):
    return -0.8 + 0.8 * time + arm * np.sin(np.pi * time) + (1.2 - 0.6 * arm) * w + z


def truth(link, gamma, arm, times):
    """The population's mean, by quadrature over the standard normal w and z."""
    nodes, weights = hermegauss(30)
    linear = predictor(arm, times[:, None, None], nodes[:, None], gamma * nodes)
    means = expit(linear) if link == "logit" else linear
    return means @ weights @ weights / weights.sum() ** 2


def trial(link, gamma, rng):
    """Two arms, a baseline covariate w, and a process z that is read with error at other times."""
    subject, time = visit_times(N_SUBJECTS, rng)
    scanned, scan_time = visit_times(N_SUBJECTS, rng)
    z = ou_process(np.append(subject, scanned), np.append(time, scan_time), 1.0, rng)
    arm = np.arange(N_SUBJECTS) % 2
    w = rng.normal(size=N_SUBJECTS)
    linear = predictor(arm[subject], time, w[subject], gamma * z[: len(time)])
    noise = ou_process(subject, time, 1.5, rng)
    y = (ndtr(noise) < expit(linear)).astype(float) if link == "logit" else linear + noise
    readings = z[len(time) :] + 0.3 * rng.normal(size=len(scan_time))
    return vc.LongitudinalData(
        pd.DataFrame({"id": subject, "time": time, "y": y}),
        pd.DataFrame({"id": scanned, "time": scan_time, "z": readings}),
        pd.DataFrame({"id": np.arange(N_SUBJECTS), "arm": arm, "w": w}),
    )


def one(link, gamma, rng):
    formula = "y ~ tv(arm) + w + arm:w" + (" + async(z)" if gamma else "")
    family = "binomial" if link == "logit" else "gaussian"
    res = fit(formula, trial(link, gamma, rng), "spline", rng, family)
    arms = res.profiles({"treated": {"arm": 1}, "control": {"arm": 0}}, average=True)
    mean = partial(truth, link, gamma)
    middle = arms.to_frame(times=[0.5]).iloc[-1]
    return (
        covers(arms, partial(mean, 0)),
        middle["ci_lower"] <= mean(0, np.array([0.5]))[0] <= middle["ci_upper"],
        covers(arms.difference("treated", "control"), lambda t: mean(1, t) - mean(0, t)),
    )


def coverage(run):
    columns = ("control's band, %", "its interval at t = 0.5, %", "difference's band, %")
    for gamma, over in ((0.0, "w"), (0.7, "w, `async(z)`")):
        for link in ("identity", "logit"):
            found = replicates(partial(one, link, gamma), run["replicates"], n_jobs=run["n_jobs"])
            shares = dict(zip(columns, map(share, np.array(found).T), strict=True))
            yield {"link": link, "averaged over": over, **shares}


if __name__ == "__main__":
    record_parts("averaging", {"coverage": coverage}, __doc__)
