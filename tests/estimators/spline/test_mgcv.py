"""Penalized fits against stored figures from R's mgcv, which mgcv/figures.R writes.

mgcv solves D'Wr = Pθ, and the spline solves A M⁻¹ D'Wr = Pθ. The two must agree when M is a
multiple of A. With one visit for each subject it is, but for two things that are removed here: the
allowance for overdispersed scores, and that under a link M is held at an earlier estimate. Only the
knots and the degrees of freedom are shared.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.estimators.spline.cohort import figures, fit
from vcasync.estimates.effects import basis_of
from vcasync.estimators.spline import estimator
from vcasync.estimators.spline.equations import Equations
from vcasync.results.curves import fitted

FOLDER = Path(__file__).parent / "mgcv"
DATA = pd.read_csv(FOLDER / "synthetic.csv")
KNOTS = pd.read_csv(FOLDER / "knots.csv").groupby("covariate")["knot"]
FIGURES = pd.read_csv(FOLDER / "figures.csv").groupby(["model", "family"])["estimate"]
FAMILIES = ["gaussian", "binomial", "poisson"]


@pytest.fixture(autouse=True)
def _meat_is_a_multiple_of_the_gram_matrix(monkeypatch):
    sums = Equations.sums
    refit = estimator._refit_with_covariance

    def without_empirical_meat(*arguments):
        found = sums(*arguments)
        return found._replace(empirical_meat=np.zeros_like(found.gram))

    def until_settled(fit, df, serial):
        for _ in range(8):
            fit = refit(fit, df, serial=serial)
        return fit

    monkeypatch.setattr(estimator, "_refit_with_covariance", until_settled)
    monkeypatch.setattr(Equations, "sums", without_empirical_meat)


@pytest.mark.parametrize("family", FAMILIES)
def test_curves_in_time_match_mgcv(family):
    results = fit(f"{family} ~ tv(x) + w", DATA, family=family, df={"Intercept": 6, "x": 4})
    np.testing.assert_allclose(results.to_xarray()["spline_knots"], KNOTS.get_group("time"))
    expected = FIGURES.get_group(("curves", family))
    np.testing.assert_allclose(figures(results)[0], expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_smooth_effect_matches_mgcv_within_its_knots_and_beyond_them(family):
    results = fit(f"{family} ~ s(dose) + w", DATA, family=family, df={"Intercept": 6, "s(dose)": 4})
    np.testing.assert_allclose(basis_of(fitted(results), "s(dose)").knots, KNOTS.get_group("dose"))
    effect = results.effect("dose", [0.05, 0.5, 1.5, 3, 8], reference=1)
    expected = FIGURES.get_group(("smooth", family))
    np.testing.assert_allclose(effect["estimate"], expected, atol=1e-7, rtol=0)
