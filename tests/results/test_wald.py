import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import vcasync as vc
from tests.results.cohort import cohort, fitted

FAMILIES = {"y": "gaussian", "event": "binomial", "count": "poisson"}


@pytest.mark.parametrize("options", [{"method": "spline", "balance": False}, {}], ids=str)
@pytest.mark.parametrize("response", FAMILIES)
def test_under_the_sandwich_the_tests_are_those_of_a_gee(response, options):
    data, terms = cohort(), "C(g) * noise + w"
    family = getattr(sm.families, FAMILIES[response].title())()
    rows = data.sync.merge(data.baseline, on="id")
    peer = smf.gee(f"{response} ~ {terms}", "id", rows, family=family).fit()
    expected = peer.wald_test_terms(scalar=True).table
    model = vc.VaryingCoefficientModel(f"{response} ~ const(1) + {terms}", data, family=family)
    ours = model.fit(**options, cov_type="sandwich").wald_test_terms().table
    assert list(ours.columns) == list(expected.columns)
    assert sorted(ours.index) == sorted(expected.index)
    np.testing.assert_allclose(ours.loc[expected.index], expected.astype(float), rtol=1e-4)


def test_under_the_jackknife_a_single_column_has_its_t_test_and_curves_no_row():
    res = fitted()
    table = res.wald_test_terms()
    assert table.index.tolist() == ["w"]
    np.testing.assert_allclose(table["statistic"], res.tvalues**2)
    np.testing.assert_allclose(table["pvalue"], res.pvalues)
    assert fitted("y ~ tv(x)").wald_test_terms().empty
