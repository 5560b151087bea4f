"""Synthetic curves whose errors are Gaussian with a known covariance."""

import numpy as np

from vcasync.inference.curve import Curve


def errors(rng, n, time, scale=0.15):
    """`n` draws of a process with correlation exp(-|s - t| / scale), and its standard deviation."""
    se = 0.1 + 0.2 * np.linspace(0, 1, len(time)) ** 2
    root = np.linalg.cholesky(np.exp(-np.abs(time[:, None] - time) / scale))
    return rng.standard_normal((n, len(time))) @ root.T * se, se


def make_curve(seed=0, truth=0.0, n_times=12, n_draws=199, df=np.inf):
    rng = np.random.default_rng(seed)
    time = np.linspace(0, 1, n_times)
    draws, se = errors(rng, n_draws + 1, time)
    mean = truth(time) if callable(truth) else truth
    return Curve(time, mean + draws[0], se, np.broadcast_to(df, se.shape).astype(float), draws[1:])
