"""The estimators written out slowly, on listed pairs, for the tests to compare with.

A term is (name, columns, varying): the product of `columns`, whose names start with "z" on the
second clock and with "w" on the third.
"""

import numpy as np
import pandas as pd

KERNELS = {
    "epanechnikov": lambda u: 0.75 * np.clip(1 - u**2, 0, None),
    "uniform": lambda u: 0.5 * (np.abs(u) <= 1),
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "triangular": lambda u: np.clip(1 - np.abs(u), 0, None),
}
LINKS = {  # mean, and its derivative, which is also the variance for these links
    "gaussian": (lambda e: e, lambda e: np.ones_like(e)),
    "binomial": (lambda e: 1 / (1 + np.exp(-e)), lambda e: np.exp(-e) / (1 + np.exp(-e)) ** 2),
    "poisson": (np.exp, np.exp),
}


def merge(sync, *others):
    """Every tuple of one subject's rows, with the times in t0, t1, ..."""
    rows = sync.rename(columns={"time": "t0"})
    for c, other in enumerate(others, start=1):
        rows = rows.merge(other.rename(columns={"time": f"t{c}"}), on="id")
    return rows


def column(rows, term):
    return np.prod([np.ones(len(rows)), *(rows[name].to_numpy() for name in term[1])], axis=0)


def lag_clock(term):
    return max([{"z": 1, "w": 2}.get(name[0], 0) for name in term[1]], default=0)


def least_squares(design, weight, response):
    root = np.sqrt(weight)
    return np.linalg.lstsq(design * root[:, None], (response.T * root).T, rcond=None)[0]


def newton(design, weight, response, offset, family):
    """The estimate, with the weights and the working response that it ends on."""
    mean, slope = LINKS[family]
    theta = np.zeros(design.shape[1])
    for _ in range(50):
        eta = design @ theta + offset
        working = eta - offset + (response - mean(eta)) / slope(eta)
        before, theta = theta, least_squares(design, weight * slope(eta), working)
        if np.abs(theta - before).max() < 1e-11:
            break
    return theta, weight * slope(eta), working


def errors(ids, design, weight, response, jackknife):
    """Each subject's influence (a frame), and each coefficient's degrees of freedom."""
    theta = least_squares(design, weight, response)
    gram = design.T @ (design * weight[:, None])
    inverse = np.linalg.inv(gram)
    influence, leverage = {}, []
    for subject in np.unique(ids):
        own = ids == subject
        own_gram = design[own].T @ (design[own] * weight[own, None])
        if jackknife:
            influence[subject] = theta - least_squares(design[~own], weight[~own], response[~own])
        else:
            residual = response[own] - design[own] @ theta
            influence[subject] = inverse @ design[own].T @ (weight[own] * residual)
        leverage.append(np.diag(inverse @ own_gram @ inverse))
    df = np.sum(leverage, axis=0) ** 2 / np.sum(np.square(leverage), axis=0)
    return pd.DataFrame.from_dict(influence, orient="index"), df


class Literal:
    """Profile least squares on `rows`. `prior` is a weight for each row."""

    def __init__(self, rows, response, terms, widths, kernel="epanechnikov", degree=1, **more):
        self.ids, self.y = rows["id"].to_numpy(), rows[response].to_numpy(float)
        self.times = [rows[f"t{c}"].to_numpy() for c in range(len(widths))]
        self.widths, self.kernel, self.degree = widths, KERNELS[kernel], degree
        self.family, self.prior = more.get("family", "gaussian"), more.get("prior", 1.0)
        self.curve_terms = [term for term in terms if term[2]]
        self.constant_terms = [term for term in terms if not term[2]]
        self.v, self.u = (
            np.array([column(rows, term) for term in group]).reshape(-1, len(rows)).T
            for group in (self.curve_terms, self.constant_terms)
        )
        self.theta = np.zeros(len(self.constant_terms))
        if self.constant_terms:
            self._fit_constants()

    def window(self, t):
        lags = [times - t for times in self.times]
        weight = self.prior * np.prod(
            [self.kernel(lag / h) for lag, h in zip(lags, self.widths, strict=True)], axis=0
        )
        inside = weight > 0
        lag = np.column_stack(
            [lags[min(lag_clock(term), len(lags) - 1)][inside] for term in self.curve_terms]
        )
        design = np.hstack([self.v[inside] * lag**power for power in range(self.degree + 1)])
        return inside, design, weight[inside]

    def local(self, t):
        """The curves at t, and the local fit of each constant column."""
        inside, design, weight = self.window(t)
        p, offset = len(self.curve_terms), self.u[inside] @ self.theta
        curves, weight, working = newton(design, weight, self.y[inside], offset, self.family)
        of_constants = least_squares(design, weight, self.u[inside])[:p] if offset.size else None
        return curves[:p], of_constants, (self.ids[inside], design, weight, working)

    def _fit_constants(self):
        weight = self.prior * np.ones(len(self.y))
        for times, h in zip(self.times[1:], self.widths[1:], strict=True):
            weight = weight * self.kernel((times - self.times[0]) / h)
        use = weight > 0
        for _ in range(50):
            design, offset = self.u.copy(), np.zeros(len(self.y))
            for t in np.unique(self.times[0][use]) if self.curve_terms else ():
                at = self.times[0] == t
                curves, of_constants, _ = self.local(t)
                design[at] -= self.v[at] @ of_constants
                offset[at] = self.v[at] @ (curves + of_constants @ self.theta)
            before = self.theta
            self.theta, *last = newton(
                design[use], weight[use], self.y[use], offset[use], self.family
            )
            if self.family == "gaussian" or np.abs(self.theta - before).max() < 1e-9:
                break
        self.problem = (self.ids[use], design[use], *last)

    def constants(self, jackknife):
        influence, df = errors(*self.problem, jackknife)
        return self.theta, np.sqrt((influence**2).sum()).to_numpy(), df

    def curve(self, t, jackknife):
        """Estimates, degrees of freedom and influence (subject, curve) at t."""
        curves, of_constants, problem = self.local(t)
        influence, df = errors(*problem, jackknife)
        influence = influence.iloc[:, : len(curves)]
        if jackknife and self.constant_terms:
            carried = errors(*self.problem, True)[0] @ of_constants.T
            influence = influence.sub(carried, fill_value=0)
        return curves, df[: len(curves)], influence


def assert_same(res, literal, jackknife=True, tolerance=1e-8):
    """`res` has the literal fit's estimates, errors and degrees of freedom."""

    def close(found, expected):
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)

    if names := [term[0] for term in literal.constant_terms]:
        theta, se, df = literal.constants(jackknife)
        close(res.params[names], theta)
        close(res.bse[names], se)
        close(res.to_xarray()["param_df"].sel(param=names), df if jackknife else np.inf)
    names = [term[0] for term in literal.curve_terms]
    for t in res.curves["time"].to_numpy() if names else ():
        estimate, df, influence = literal.curve(t, jackknife)
        found = res.curves.sel(term=names, time=t)
        close(found["estimate"], estimate)
        close(found["se"], np.sqrt((influence**2).sum()))
        close(found["df"], df if jackknife else np.inf)
        joint = res.to_xarray()["covariance"].sel(time=t, coefficient=names, coefficient_2=names)
        close(joint, influence.T @ influence)
