"""statsmodels' family objects can be changed, and its own fits change them."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import vcasync as vc

families, links, varfuncs = sm.families, sm.families.links, sm.families.varfuncs

rng = np.random.default_rng(0)
ROWS = pd.DataFrame({"id": np.arange(480) // 4, "time": rng.random(480), "x": rng.random(480)})
ROWS["y"] = rng.beta(1 + 4 * ROWS["x"] ** 2, 3)
DATA = vc.LongitudinalData(ROWS)
X = sm.add_constant(ROWS["x"])


def model(family, formula="y ~ const(1) + x"):
    return vc.VaryingCoefficientModel(formula, DATA, family=family)


def fit(family):
    return model(family).fit(bandwidth=0.3, n_boot=5)


def changed(thing, **attributes):
    vars(thing).update(attributes)
    return thing


def call(results):
    return json.loads(results.to_xarray().attrs["vcasync"])["call"]


def repeated(results, **names):
    scope = {"data": DATA, **names}
    exec(call(results), scope)
    return scope["res"]


class Gaussian(families.Gaussian):
    def __init__(self):
        super().__init__()
        self.variance = varfuncs.mu


CHANGED = {
    "gaussian variance": lambda: changed(families.Gaussian(), variance=varfuncs.mu_cubed),
    "own variance": lambda: changed(families.Binomial(), variance=lambda m: (m * (1 - m)) ** 2),
    "subclass of the same name": Gaussian,
    "probit of another distribution": lambda: families.Binomial(links.Probit(stats.t(2))),
    "identity of another power": lambda: families.Gaussian(changed(links.Identity(), power=0.5)),
}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("make", CHANGED.values(), ids=CHANGED)
def test_a_changed_family_is_honoured_and_the_record_says_so(make):
    expected = sm.GLM(ROWS["y"], X, family=make()).fit(tol=1e-13).params
    results = fit(make())
    assert_allclose(results.params, expected, rtol=1e-4)
    assert_allclose(model(make()).fit("spline", balance=False).params, expected, rtol=1e-4)
    assert "modified" in results.summary().as_text()
    assert "This call is not complete" in call(results)
    with pytest.raises(NameError, match="family"):
        repeated(results)
    assert_allclose(repeated(results, family=make()).params, results.params)


@pytest.mark.parametrize("name", ["Binomial", "Poisson", "Gamma", "InverseGaussian", "Gaussian"])
def test_a_family_as_statsmodels_makes_it_is_not_called_modified(name):
    results = fit(getattr(families, name)(links.Log()))
    assert "modified" not in results.summary().as_text()
    assert_allclose(repeated(results).params, results.params)


def test_a_change_to_the_variance_that_all_poisson_families_share_is_seen(monkeypatch):
    monkeypatch.setattr(families.Poisson().variance, "power", 1.5)
    assert "This call is not complete" in call(fit(families.Poisson()))


@pytest.mark.filterwarnings("ignore:The nbinom link alias:FutureWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: families.Poisson(links.Logit(), check_link=False),
        lambda: families.Tweedie(links.Power(0.3), var_power=1.4),
        lambda: families.NegativeBinomial(links.nbinom(0.5), alpha=0.5),
        lambda: pickle.loads(pickle.dumps(families.Binomial(links.Cauchy()))),
        lambda: changed(families.Binomial(), _link=links.Probit()),
    ],
)
def test_the_recorded_call_and_the_saved_file_repeat_a_fit(make, tmp_path):
    results = fit(make())
    assert_allclose(repeated(results).params, results.params)
    loaded = vc.load(results.save(tmp_path / "fit.nc"))
    assert_allclose(loaded.predict(ROWS), make().link.inverse(X @ results.params.to_numpy()))


def test_a_saved_result_does_not_predict_with_the_link_of_the_same_name(tmp_path):
    path = fit(CHANGED["probit of another distribution"]()).save(tmp_path / "fit.nc")
    with pytest.raises(vc.EstimationError, match="cannot apply it"):
        vc.load(path).predict(ROWS)


def test_trials_left_by_an_earlier_fit_are_ignored_and_kept():
    used = families.Binomial()
    used.initialize(np.arange(1, 15).reshape(7, 2), None)
    found, expected = (model(f, "y ~ tv(x)").fit(n_boot=5) for f in (used, "binomial"))
    assert found.bandwidth == expected.bandwidth
    assert_allclose(found.curves["estimate"], expected.curves["estimate"])
    assert len(used.n) == 7


def test_changing_a_family_later_leaves_the_model_as_it_was():
    family = families.Tweedie(links.Power(0.3), var_power=1.4)
    expected = sm.GLM(ROWS["y"], X, family=family).fit(tol=1e-13).params
    made = model(family)
    family.link.power, family.variance.power = 1, 0
    assert_allclose(made.fit(bandwidth=0.3, n_boot=5).params, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (changed(families.NegativeBinomial(alpha=1), alpha=3), r"NegativeBinomial\(alpha=3\)"),
        (changed(families.Tweedie(), var_power=1.5), r"Tweedie\(var_power=1.5\)"),
        (changed(families.Gamma(), variance=varfuncs.Power), "function of the mean alone"),
        (changed(families.Gaussian(), variance=2.0), "function of the mean alone"),
        (changed(families.Binomial(), variance=varfuncs.Binomial(np.ones(480))), "mean alone"),
    ],
)
def test_a_family_that_contradicts_itself_is_refused(family, message):
    with pytest.raises(vc.EstimationError, match=message):
        model(family)
