"""Sites in place of subjects as the units, given through the options and nowhere else."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import vcasync as vc
from vcasync.core.design import Term
from vcasync.estimators.fit import Options
from vcasync.estimators.registry import BACKENDS
from vcasync.inference.units import Units
from vcasync.inference.variance import uncertainty

GRID = np.array([0.25, 0.5, 0.75])
N_SUBJECTS = 150
# Unequal, so that some have fewer rows than a spline has parameters and some have more.
SIZES = [1, 1, 2, 3, 8, 10, 15, 20, 20, 30, 40]
SITE = np.random.default_rng(0).permutation(np.repeat(np.arange(len(SIZES)), SIZES))
SITES = Units(SITE)
ARGUMENTS = {
    "one-step": {"bandwidth": 0.3, "kernel": "epanechnikov", "degree": None},
    "spline": {"correlation": "independence", "balance": False, "df": 2},
}


def design_of(formula):
    """A synthetic design, in which the response's level differs by site."""
    design = vc.VaryingCoefficientModel(formula, vc.simulate(N_SUBJECTS, seed=2))._frame.design
    assert design.n_subjects == N_SUBJECTS
    terms = tuple(Term(name, (j,), frozenset([name])) for j, name in enumerate(design.names))
    response = design.response + np.cos(SITE)[design.clocks[0].subject]
    return replace(design, response=response, terms=terms)


def fit(method, design, arguments=None, **options):
    options = Options(**{"grid": GRID, "n_boot": 1, **options})
    found = BACKENDS[method].fit(design, options, ARGUMENTS[method] | (arguments or {}))
    return found, uncertainty(found, options)


def estimates(found):
    return np.append(found.curves, found.constants)


def errors(found, variance):
    curves = np.einsum("tjj->jt", variance.covariance.by_time)[: len(found.curves)]
    return np.sqrt(np.append(curves, np.diag(variance.covariance.constants)))


@pytest.mark.parametrize(
    ("method", "formula"),
    [
        ("one-step", "y ~ tv(x) + tv(async(z))"),
        ("one-step", "y ~ const(1) + x + async(z)"),
        ("spline", "y ~ tv(x)"),
    ],
)
def test_the_jackknife_is_that_of_refitting_without_each_site(method, formula):
    design = design_of(formula)
    found, variance = fit(method, design, units=SITES)
    refits = [fit(method, design.of_subjects(site != SITE))[0] for site in range(len(SIZES))]
    changes = np.array([estimates(refit) for refit in refits]) - estimates(found)
    np.testing.assert_allclose(errors(found, variance), np.linalg.norm(changes, axis=0), rtol=1e-6)


@pytest.mark.parametrize("method", ARGUMENTS)
def test_the_sandwich_is_statsmodels_cluster_robust_covariance(method):
    design = design_of("y ~ const(1) + x")
    _, variance = fit(method, design, {"df": None}, units=SITES, jackknife=False)
    groups = SITE[design.clocks[0].subject]
    peer = sm.OLS(design.response, design.columns().T).fit(
        cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
    )
    np.testing.assert_allclose(variance.covariance.constants, peer.cov_params(), rtol=1e-6)


@pytest.mark.parametrize("method", ARGUMENTS)
def test_degrees_of_freedom_come_from_the_leverage_of_the_sites(method):
    design = design_of("y ~ const(1) + x")
    _, variance = fit(method, design, {"df": None}, units=SITES)
    by_row = pd.DataFrame(np.linalg.pinv(design.columns()) ** 2)
    leverage = by_row.groupby(SITE[design.clocks[0].subject]).sum()
    expected = leverage.sum() ** 2 / (leverage**2).sum()
    np.testing.assert_allclose(1 / np.diag(variance.leverage.constants), expected, rtol=1e-6)


@pytest.mark.parametrize("method", ARGUMENTS)
def test_a_site_has_one_multiplier(method):
    three = Units(np.arange(N_SUBJECTS) % 3)
    options = {"units": three, "multiplier": "rademacher", "n_boot": 200}
    _, variance = fit(method, design_of("y ~ tv(x)"), **options)
    assert len(np.unique(variance.curve_draws.round(9), axis=0)) == 2**3


def merged(design):
    """The design on one clock in which each site is a single subject."""
    clock = design.clocks[0]
    order = np.lexsort([clock.time, SITE[clock.subject]])
    timeline = replace(clock.timeline, subject=SITE[clock.subject][order], time=clock.time[order])
    clock = replace(clock, timeline=timeline, values=clock.values[:, order])
    return replace(design, n_subjects=len(SIZES), clocks=(clock,), response=design.response[order])


def test_cross_validation_holds_out_whole_sites():
    design = design_of("y ~ tv(x)")
    search = {"bandwidth": vc.CrossValidation(folds=3, candidates=[0.2, 0.4])}
    by_site, _ = fit("one-step", design, search, units=SITES)
    as_subjects, _ = fit("one-step", merged(design), search)
    np.testing.assert_allclose(by_site.arrays["cv_loss"][1], as_subjects.arrays["cv_loss"][1])


@pytest.mark.parametrize("method", ["one-step", "spline"])
def test_sites_of_one_subject_change_nothing(method):
    design = design_of("y ~ tv(x) + async(z)")
    singles = Units(np.arange(N_SUBJECTS)[::-1])
    by_site = fit(method, design, {"df": None}, units=singles)
    by_subject = fit(method, design, {"df": None})
    np.testing.assert_allclose(errors(*by_site), errors(*by_subject), rtol=1e-6)


def test_units_are_numbered_anew_without_some_subjects():
    units = Units(np.array([2, 0, 1, 2])).restricted(np.array([True, True, False, True]))
    assert units.of(np.arange(3)).tolist() == [1, 0, 1]
    assert units.count(3) == 2
