"""How often the spline's tests of shape reject a true shape when events are rare.

``python -m benchmarks.rare_events`` rewrites its table in docs/evidence.md.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

import vcasync as vc
from benchmarks.record import record_parts
from benchmarks.validation import share
from vcasync.studies.replicates import replicates
from vcasync.support.warning_filters import collecting_warnings

N_SUBJECTS = 200
N_VISITS = 5
# The family, the rate of events, and the latent correlation of a subject's binary responses.
DESIGNS = [
    ("binomial", 0.03, 0.25),
    ("poisson", 0.05, None),
    ("binomial", 0.12, 0.25),
    ("binomial", 0.12, 0.9),
    ("binomial", 0.25, 0.25),
]


def rejections(family, rate, correlation, rng):
    """The number of events, and whether each test rejects the true shape."""
    subject = np.repeat(np.arange(N_SUBJECTS), N_VISITS)
    time = rng.uniform(0, 5, len(subject))
    x = rng.normal(size=len(subject))
    shift = 0.3 * x + 0.1 * (time - 2.5)
    if family == "binomial":
        latent = correlation**0.5 * rng.normal(size=N_SUBJECTS)[subject]
        latent += (1 - correlation) ** 0.5 * rng.normal(size=len(x))
        y = 1 * (ndtr(latent) < expit(logit(rate) + shift))
    else:
        y = rng.poisson(rate * np.exp(shift) * rng.gamma(2, 0.5, N_SUBJECTS)[subject])
    visits = pd.DataFrame({"id": subject, "time": time, "x": x, "arm": subject % 2, "y": y})
    with collecting_warnings():
        data = vc.LongitudinalData(visits)
        model = vc.VaryingCoefficientModel("y ~ tv(x) + tv(arm)", data, family=family)
        try:
            res = model.fit("spline", n_boot=199, grid=11, seed=int(rng.integers(2**31)))
        except vc.EstimationError:
            return [np.nan] * 4
        linear = res.test_linear(["x", "arm"])
        pvalues = [*linear["pvalue"], res.test_constant("x")["pvalue"].item()]
    return [np.count_nonzero(y), *(p <= 0.05 for p in pvalues)]


def sizes(run):
    for family, rate, correlation in DESIGNS:
        one = partial(rejections, family, rate, correlation)
        found = np.array(replicates(one, run["replicates"], n_jobs=run["n_jobs"]), float)
        events, *flags = found[~np.isnan(found[:, 0])].T
        columns = ("linear x, %", "linear arm, %", "constant x, %")
        yield {
            "family": family,
            "latent correlation": correlation or "gamma frailty",
            "fits": len(events),
            "visits with an event": f"{events.mean():.0f}",
            **dict(zip(columns, map(share, flags), strict=True)),
        }


if __name__ == "__main__":
    record_parts("rare-events", {"size": sizes}, __doc__)
