"""s(): its spellings, its basis, and where it cannot stand."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad_vec
from scipy.interpolate import CubicSpline

import vcasync as vc
from tests.estimators.spline.cohort import rows
from vcasync.formula.parser import parse
from vcasync.formula.smooth import SmoothBasis, smooth_columns

RNG = np.random.default_rng(0)
COVARIATES = {
    "normal": RNG.normal(size=500),
    "very skewed": RNG.lognormal(0, 3, 500),
    "mostly zero": RNG.exponential(size=500) * (RNG.random(500) < 0.1),
    "two clumps": RNG.normal(size=500) + 1e5 * (RNG.random(500) < 0.5),
    "three values": RNG.integers(0, 3, 500).astype(float),
    "far from zero": 1e9 + RNG.normal(size=500),
}


@pytest.mark.parametrize(
    ("inside", "outside"),
    [
        ("s(async(z))", "async(s(z))"),
        ("s( async( np.log(z) ), k=5)", "async(s(np.log(z), k=5))"),
        ("s(async(`a b`, lag=(0, 2)), k=5)", "async(s(`a b`, k=5), lag=(0, 2))"),
    ],
)
def test_async_may_stand_inside_or_outside(inside, outside):
    assert parse(f"y ~ x + {inside} + w") == parse(f"y ~ x + {outside} + w")


@pytest.mark.parametrize("x", COVARIATES.values(), ids=COVARIATES)
def test_the_columns_are_centred_and_of_full_rank_with_a_diagonal_penalty(x):
    state = {}
    columns = smooth_columns(pd.Series(x), _state=state).to_numpy()
    np.testing.assert_allclose(columns.mean(axis=0), 0, atol=1e-6)
    assert np.linalg.matrix_rank(columns) == columns.shape[1]
    assert np.corrcoef(columns[:, 0], x)[0, 1] == pytest.approx(1)

    basis = SmoothBasis(**state)
    knots = np.array(basis.knots)
    scaled = (knots - knots[0]) / np.ptp(knots)
    spline = CubicSpline(scaled, basis(knots), bc_type="natural")
    penalty, _ = quad_vec(lambda u: np.outer(spline(u, 2), spline(u, 2)), 0, 1, points=scaled)
    np.testing.assert_allclose(
        penalty, np.diag(basis.roughness), rtol=1e-6, atol=1e-9 * penalty.max()
    )


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("tv(s(x))", r"tv\(\) cannot go around s\(\)"),
        ("group:s(x)", r"group:s\(x\) puts s\(\) in an interaction"),
        ("between(s(x))", "inside a summary"),
        ("I(2 * s(x))", "is a whole term"),
        ("s(group)", "'group' is not one"),
        ("s(x > 1)", "has 2 in the rows"),
        ("s(x, k=2)", "from 3 to 40"),
        ("s(x, w)", "takes one covariate"),
        ("s(np.log(w))", "undefined where 'w' is"),
        ("s(time)", "already a curve in time"),
        ("I(x * s)", "No table has a column 's'"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(terms, message):
    with pytest.raises(vc.VcasyncError, match=message):
        vc.VaryingCoefficientModel(f"y ~ {terms}", vc.LongitudinalData(rows()))


def test_a_weight_model_refuses_it():
    weights = vc.InverseIntensity("s(previous(y))", end=1.0)
    data = vc.LongitudinalData(rows().drop_duplicates(["id", "time"]))
    with pytest.raises(vc.FormulaError, match=r"cannot fit s\(\)"):
        vc.VaryingCoefficientModel("y ~ x", data, visit_weights=weights)


def test_the_users_own_s_keeps_its_meaning():
    data = vc.LongitudinalData(rows().eval("s = w"))

    def params(formula, **context):
        model = vc.VaryingCoefficientModel(formula, data, context=context)
        return model.fit("spline", n_boot=1, df=2).params.to_numpy()

    expected = params("y ~ w")
    np.testing.assert_allclose(params("y ~ s"), expected)
    np.testing.assert_allclose(params("y ~ s(w)", s=lambda w: 2 * w), expected / 2)
    np.testing.assert_allclose(params("y ~ w + s(x)", s=3), params("y ~ s + s(x)"))
