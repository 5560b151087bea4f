"""A tilde inside a term or a name does not part a formula, in a model with visit weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vcasync as vc
from benchmarks.visits import follow


@pytest.fixture(scope="module")
def data():
    cohort = follow(np.random.default_rng(0), visit_effect=0.4, hazard=0.6, n=150)
    visits = cohort.sync.reset_index(drop=True)
    visits["well"] = visits["y"] > 0
    visits["y~raw"] = visits["y"]
    visits["w~"] = 1.0 + visits["id"] % 2
    visits["sometimes"] = visits["well"].astype("boolean").mask(visits.index % 7 == 3)
    subjects = cohort.baseline.assign(old=lambda frame: frame["id"] % 3 == 0)
    subjects["arm"] = np.where(subjects["old"], "<1", "~1")
    subjects["end~"] = subjects["end"]
    return vc.LongitudinalData(visits, baseline=subjects)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("I(~old)", "I(1 - old)"),
        ("~ I(~old) + previous(y)", "I(1 - old) + previous(y)"),
        ("{~old}", "I(1 - old)"),
        ("I(~previous(well))", "I(1 - previous(well))"),
        ("I(~previous(well, 0))", "I(1 - previous(well, 0))"),
        ("I(~previous(sometimes))", "I(1 - previous(sometimes))"),
        ("I(~(previous(y) > 0))", "I(previous(y) <= 0)"),
        ("previous(`y~raw`)", "previous(y)"),
        ("I(arm == '~1')", "I(1 - old)"),
    ],
)
def test_a_weight_model_may_have_a_tilde_in_a_term(data, written, plain):
    found = []
    for formula, end in ((written, "end~"), (plain, "end")):
        weights = vc.InverseIntensity(formula, end=end)
        model = vc.VaryingCoefficientModel("y ~ const(1)", data, visit_weights=weights)
        found.append((model.visit_weights, model.fit(n_boot=5).weight_models["estimate"]))
    assert_allclose(found[0][0], found[1][0])
    assert_allclose(found[0][1], found[1][1])


@pytest.mark.parametrize(
    ("response", "values"),
    [("I(~well)", lambda rows: rows["y"] <= 0), ("`y~raw`", lambda rows: rows["y"])],
)
def test_a_weighted_response_may_have_a_tilde(data, response, values):
    model = vc.VaryingCoefficientModel(f"{response} ~ const(1)", data, visit_weights="w~")
    mean = np.average(values(data.sync), weights=data.sync["w~"])
    assert model.fit(n_boot=5).params.item() == pytest.approx(mean)


@pytest.mark.parametrize("formula", ["I(~well) ~ old", "~ old ~ arm"])
def test_a_weight_model_still_takes_no_response(formula):
    with pytest.raises(vc.FormulaError, match="right-hand side alone"):
        vc.InverseIntensity(formula, end="end")
