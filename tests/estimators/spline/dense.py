"""The spline estimator for ``y ~ tv(x) + w``, written out with dense matrices."""

import numpy as np
from scipy.integrate import quad_vec
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from scipy.optimize import minimize


def balance(subject, time):
    gaps = {i: np.diff(np.unique(time[subject == i])) for i in np.unique(subject)}
    delta = np.median([np.median(gap) for gap in gaps.values() if len(gap)]) / 2
    weights = []
    for i, t in zip(subject, time, strict=True):
        own = time[subject == i]
        gap = t - own[own < t].max(initial=-np.inf)
        weights.append(min(1, gap / delta) / np.sum(own == t))
    return np.array(weights)


def serial_matrix(subject, time, level, serial, nugget, range):
    decay = np.exp(-np.abs(time[:, None] - time) / range)
    return (subject[:, None] == subject) * (level + serial * decay) + nugget * np.eye(len(time))


class DenseFit:
    """The parameters are the intercept's B-splines, those of the centred x, and then w's."""

    def __init__(self, rows, knots, covariance, weights):
        subject, time, x, w, y = (rows[name].to_numpy() for name in ("id", "time", "x", "w", "y"))
        self.size = k = len(knots) + 2
        self.splines = BSpline(np.pad(knots, 3, "edge"), np.eye(k), 3)
        self.roughness = quad_vec(
            lambda t: np.outer(self.splines(t, 2), self.splines(t, 2)),
            knots[0],
            knots[-1],
            points=knots,
        )[0]
        self.x_mean, self.w_mean = (np.average(v, weights=weights) for v in (x, w))
        basis, x, w = self.splines(time), x - self.x_mean, w - self.w_mean
        design = np.column_stack([basis, basis * x[:, None], w])
        weighted = design.T * weights
        gram, score = weighted @ design, weighted @ y

        lines = np.column_stack([time**0, time, x, x * time, w])
        root = np.sqrt(weights)
        left = y - lines @ np.linalg.lstsq(lines * root[:, None], y * root, rcond=None)[0]
        variance = np.average(left**2, weights=weights) * weights.mean() * gram
        pilot = y - design @ self.solve(gram, score, variance)
        by_subject = (weighted * pilot) @ (subject[:, None] == np.unique(subject))

        variance = weighted @ serial_matrix(subject, time, **covariance) @ weighted.T
        self.solve(gram, score, variance)
        seen = np.diag(self.gain @ by_subject @ by_subject.T @ self.weighting.T)
        precision, self.excess = np.linalg.inv(variance), []
        for own in (slice(0, k), slice(k, 2 * k)):
            self.excess.append(max(1, seen[own].sum() / self.edf[own].sum()))
            variance[own, own] += (self.excess[-1] - 1) * np.linalg.inv(precision[own, own])
        self.theta = self.solve(gram, score, variance)

        self.covariance = self.inverse @ self.penalty @ self.inverse
        for i in np.unique(subject):
            rest = weighted * (subject != i)
            without = np.linalg.solve(
                self.weighting @ rest @ design + self.penalty, self.weighting @ rest @ y
            )
            self.covariance += np.outer(self.theta - without, self.theta - without)

    def solve(self, gram, score, variance):
        self.weighting = gram @ np.linalg.inv(variance)
        information, target = self.weighting @ gram, self.weighting @ score

        def penalty(log_lambda):
            return block_diag(*(np.exp(v) * self.roughness for v in log_lambda), 0)

        def criterion(log_lambda):
            total = information + penalty(log_lambda)
            fit = target @ np.linalg.solve(total, target)
            return np.linalg.slogdet(total)[1] - (self.size - 3) * log_lambda.sum() - fit

        best = minimize(criterion, [-4, -4], method="Nelder-Mead", options={"xatol": 1e-6}).x
        self.penalty = penalty(best) / 2
        self.inverse = np.linalg.inv(information + self.penalty)
        self.gain, self.edf = self.inverse @ self.weighting, np.diag(self.inverse @ information)
        return self.inverse @ target

    def at(self, times):
        """The estimates and errors of the intercept and of x at `times`, and then of w."""
        basis, ones = self.splines(times), np.ones((len(times), 1))
        readout = np.vstack(
            [
                np.hstack([basis, -self.x_mean * basis, -self.w_mean * ones]),
                np.hstack([0 * basis, basis, 0 * ones]),
                np.eye(len(self.theta))[-1],
            ]
        )
        return readout @ self.theta, np.sqrt(np.diag(readout @ self.covariance @ readout.T))
