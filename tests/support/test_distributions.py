import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from vcasync.errors import VcasyncError
from vcasync.support.distributions import check_alpha, t_pvalue, t_quantile, t_to_z, wald_pvalue

DF = np.array([1.0, 3.5, 40.0, 1e12, np.inf, np.nan])


def test_quantiles_and_pvalues_are_students_and_normal_at_infinity():
    df = np.where(DF > 1e9, np.inf, DF)
    np.testing.assert_allclose(t_quantile(0.01, DF), stats.t.isf(0.01, df), rtol=1e-7)
    np.testing.assert_allclose(t_pvalue(np.full(6, -2.5), DF), 2 * stats.t.sf(2.5, df))
    np.testing.assert_allclose(t_to_z(np.full(6, -4.0), DF), stats.norm.isf(stats.t.sf(4, df)))


def test_z_keeps_rising_where_the_tail_underflows():
    t = np.geomspace(20, 1e4, 400)
    z = t_to_z(t, np.full(400, 500.0))
    assert (np.diff(z) > 0).all()
    assert np.diff(z).max() < 0.5
    assert t_to_z(np.array([1e3]), np.array([np.inf])) == 1e3


def test_the_wald_test_is_statsmodels_f_test():
    rng = np.random.default_rng(0)
    fit = sm.OLS(rng.normal(size=30), rng.normal(size=(30, 3)) * [1, 100, 0.1]).fit()
    expected = fit.f_test(np.eye(3)).pvalue
    assert wald_pvalue(fit.params, fit.cov_params(), 27.0) == pytest.approx(expected)
    normal = fit.wald_test(np.eye(3), use_f=False, scalar=True).pvalue
    assert wald_pvalue(fit.params, fit.cov_params(), np.inf) == pytest.approx(normal)


@pytest.mark.parametrize("alpha", [0, 1, 95, -0.1, np.nan, "0.05", None, True])
def test_a_level_outside_the_unit_interval_is_refused(alpha):
    with pytest.raises(VcasyncError, match="between 0 and 1"):
        check_alpha(alpha)
