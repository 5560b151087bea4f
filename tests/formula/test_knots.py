"""The knots of bs(), cr() and cc()."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

import vcasync as vc
from tests.formula.cohort import build, encode, frames


@pytest.mark.parametrize("knots", [[2.5, 1.5, 2], (2, 2.5, 2), np.array([2.5, 2.0])])
def test_knots_in_any_order_give_scipys_basis(knots):
    sync = frames()["sync"]
    every_knot = np.r_[[sync.x.min()] * 4, np.sort(knots), [sync.x.max()] * 4]
    expected = BSpline.design_matrix(sync.x, every_knot, 3).toarray()[:, 1:]
    encoding = build("y ~ bs(x, knots=cuts)", context={"cuts": knots}).encoding
    np.testing.assert_allclose(encode(encoding, sync).columns[1:].T, expected, atol=1e-12)


@pytest.mark.parametrize("limits", [(None, 1.8), (2.2, None)])
def test_knots_that_coincide_at_a_ceiling_or_a_floor_are_refused(limits):
    tables = frames()
    tables["sync"]["x"] = tables["sync"].x.clip(*limits)
    with pytest.raises(vc.FormulaError, match=r"knots of bs\(x\) coincide at (1.8|2.2).*Lower df"):
        build("y ~ bs(x, df=5)", tables)


@pytest.mark.parametrize("spline", ["bs", "cr", "cc"])
@pytest.mark.parametrize("knot", [0, 2.5, 9])
def test_a_knot_at_or_beyond_an_end_is_refused(spline, knot):
    tables = frames()
    tables["sync"]["x"] = tables["sync"].x.clip(upper=2.5)
    with pytest.raises(vc.FormulaError, match=rf"knots of {spline}\(x\) must lie strictly between"):
        build(f"y ~ {spline}(x, knots=[2, {knot}])", tables)


def test_more_columns_than_distinct_values_are_refused():
    with pytest.raises(vc.FormulaError, match="too many knots for a covariate with 3 distinct"):
        build("y ~ cr(np.round(x), df=4, constraints='center')")


def test_an_earlier_releases_fit_with_knots_out_of_order_warns():
    encoding = build("y ~ bs(x, knots=[1.5, 2.5])").encoding
    ((_, learnt),) = encoding["factors"][0]["state"]["dict"]
    dict(learnt["dict"])["knots"][4:6] = [2.5, 1.5]
    with pytest.warns(vc.VcasyncWarning, match="knots out of order"):
        encode(encoding, frames()["sync"])
