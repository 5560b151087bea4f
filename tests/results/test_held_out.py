import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import vcasync as vc
from tests.results.cohort import fitted
from vcasync.results.curves import predictor_of

pytestmark = pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")  # of small cohorts

DATA = vc.simulate(80, seed=2)
VISITS, (SCANS,) = DATA.sync, DATA.asynchronous.values()


def fit(formula, visits=VISITS, scans=SCANS, family="gaussian", **options):
    model = vc.VaryingCoefficientModel(formula, vc.LongitudinalData(visits, scans), family=family)
    return model.fit(**(options or {"method": "spline", "balance": False}), n_boot=1)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_leaving_each_subject_out_gives_the_errors_of_a_loop_over_statsmodels(family):
    rows = VISITS[VISITS["id"] <= 14].copy()
    rows["y"] = rows["y"] if family == "gaussian" else 1.0 * (rows["y"] > 0)
    rows["w"] = np.sin(np.arange(len(rows)))
    rows.loc[rows.index[::7], "w"] = np.nan
    peer, losses = getattr(sm.families, family.title())(), {}
    for term in ("x", "w"):
        for subject, own in rows.dropna().groupby("id"):
            others = smf.glm(f"y ~ {term}", rows[rows["id"] != subject], family=peer).fit()
            losses[term, subject] = np.mean(peer.resid_dev(own["y"], others.predict(own)) ** 2)
    losses = pd.Series(losses).unstack(0)[["x", "w"]]
    excess = losses.sub(losses[losses.mean().idxmin()], axis=0)

    # The order of a table's rows must not matter to which of them are paired.
    tables = {"x": rows, "w": rows[::-1]}
    fits = {k: fit(f"y ~ const(1) + {k}", table, None, family) for k, table in tables.items()}
    table = vc.compare(fits).held_out(folds=100)
    expected = np.array([losses.mean(), losses.sem(), excess.mean(), excess.sem()]).T
    np.testing.assert_allclose(table.iloc[:, :4], expected, rtol=1e-5)
    assert table["nobs"].tolist() == [len(rows.dropna())] * 2
    assert table["loss"]["x"] == {"gaussian": "squared error", "binomial": "deviance"}[family]


@pytest.mark.parametrize("method", ["spline", "one-step", "calibrated"])
def test_held_out_responses_reach_neither_the_smoothing_nor_the_weights(method):
    held_out, predicted = pd.Index(range(1, 21)), []
    for change in (0, 5):
        visits = VISITS.assign(y=VISITS["y"] + change * VISITS["id"].isin(held_out) * VISITS["x"])
        model = vc.VaryingCoefficientModel(
            "y ~ tv(x) + async(z)",
            vc.LongitudinalData(visits, SCANS),
            visit_weights=vc.InverseIntensity("previous(y)", end=1),
        )
        predictor = predictor_of(pickle.loads(pickle.dumps(model.fit(method, n_boot=1))))
        without = predictor.sample.refit(held_out, predictor.context)
        columns = predictor.fitted_rows("")[0].columns
        predicted.append(np.concatenate([without["estimate"], without["params"], columns], None))
    np.testing.assert_allclose(*predicted, atol=1e-4)


def test_a_covariate_that_matters_lowers_the_error_by_several_standard_errors():
    fits = {"with": fit("y ~ tv(x) + tv(async(z))"), "without": fit("y ~ tv(x)")}
    table = vc.compare(fits).held_out(3)
    assert table["difference"]["with"] == table["difference_se"]["with"] == 0
    assert table["difference"]["without"] > 2 * table["difference_se"]["without"]


def test_a_response_among_the_covariates_is_refused():
    own = VISITS[["id", "time"]].assign(copy=VISITS["y"])[::2]
    visits = VISITS.sort_values(["id", "time"])
    visits["last"] = visits.groupby("id")["y"].shift()
    fits = {
        "'copy'": fit("y ~ async(copy)", scans=own, bandwidth=0.2),
        "'last'": fit("y ~ last + async(z)", visits),
    }
    for name, res in fits.items():
        with pytest.raises(vc.VcasyncError, match=f"{name} holds the response itself"):
            vc.compare({"a": res}).held_out()


def test_what_cannot_be_scored_is_refused(tmp_path):
    res = fit("y ~ tv(x)")
    others = {
        "loaded from a file": vc.load(res.save(tmp_path / "fit.nc")),
        "differ in their response": fit("I(2 * y) ~ tv(x)"),
        "share no visit": fit("y ~ tv(x)", VISITS.assign(id=-VISITS["id"]), None),
        "Only whole models": fitted().contrast({"x": 1}),
    }
    for message, other in others.items():
        with pytest.raises(vc.VcasyncError, match=message):
            vc.compare({"a": res, "b": other}).held_out()
    with pytest.raises(vc.VcasyncError, match="`folds` must be a whole number, 2 or more"):
        vc.compare({"a": res}).held_out(1)
