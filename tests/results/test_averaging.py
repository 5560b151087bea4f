"""Averaged profiles, against literal averages of predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import vcasync as vc

ARMS = {"a": {"arm": "a"}, "b": {"arm": "b"}}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(2)
    subject = np.repeat(np.arange(200), rng.integers(2, 6, 200))
    time = rng.random(len(subject))
    x = rng.normal(size=len(subject))
    w = rng.normal(size=200)[subject]
    linear = time * (subject % 2) + w + 0.5 * x
    columns = {"id": subject, "time": time, "x": x, "w": w, "weight": 1.0 + subject % 3}
    columns |= {"arm": np.where(subject % 2, "b", "a"), "shift": rng.normal(0, 0.3, len(x))}
    columns |= {
        "y": linear + rng.normal(size=len(x)),
        "ill": 1 * (rng.random(len(x)) < expit(linear)),
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


def subject_means(res, frame, **values):
    return res.predict(frame.assign(**values)).groupby(frame["id"]).mean()


def test_a_profile_is_the_weighted_mean_of_the_subjects_own_predictions(frame):
    formula = "ill ~ tv(arm) + w + arm:w + x + x:time"
    res = vc.fit(formula, frame, family="binomial", weights="weight", offset="shift")
    arms = res.profiles({"a": {"arm": "a"}, "b": {"arm": "b", "x": lambda t: t}}, average=True)
    weights = frame.groupby("id")["weight"].first()
    a = np.average(subject_means(res, frame, arm="a", time=0.4), weights=weights)
    b = np.average(subject_means(res, frame, arm="b", time=0.4, x=0.4), weights=weights)
    np.testing.assert_allclose(arms.at([0.4])["estimate"].values.ravel(), [a, b])
    assert arms.difference("b", "a").at([0.4])["estimate"].item() == pytest.approx(b - a)
    bands = pickle.loads(pickle.dumps(res.profiles(ARMS, average=True))).bands()
    assert 0 < bands["lower"].min() < bands["upper"].max() < 1
    assert "200 subjects' own values of w, x and shift, from all" in bands.attrs["note"]


def test_the_variance_is_the_delta_methods_plus_that_of_the_subjects(frame):
    terms = "arm * w"
    options = {"family": "binomial", "cov_type": "sandwich", "balance": False}
    res = vc.fit(f"ill ~ const(1) + {terms}", frame, **options)
    gee = smf.gee(f"ill ~ {terms}", "id", frame, family=sm.families.Binomial()).fit()
    w = frame.groupby("id")["w"].first().to_numpy()
    columns = np.column_stack([np.ones(200), np.ones(200), w, w])
    risk = expit(columns @ gee.params.to_numpy())
    gradient = (risk * (1 - risk)) @ columns / 200
    variance = gradient @ gee.cov_params().to_numpy() @ gradient + risk.var(ddof=1) / 200
    found = res.profiles({"b": ARMS["b"]}, average=True).at([0.5])
    assert found["estimate"].item() == pytest.approx(risk.mean(), rel=1e-4)
    assert found["se"].item() == pytest.approx(np.sqrt(variance), rel=1e-4)


def test_the_cohorts_sampling_cancels_in_an_additive_difference(frame):
    res = vc.fit("y ~ tv(arm) + w", frame)
    averaged = res.profiles(ARMS, average=True).difference("b", "a")
    held = res.profiles(ARMS).difference("b", "a")
    pd.testing.assert_frame_equal(averaged.to_frame(), held.to_frame())
    pd.testing.assert_frame_equal(averaged.test_zero(), held.test_zero())


@pytest.mark.parametrize("options", [{}, {"method": "one-step", "bandwidth": 0.2}])
def test_an_asynchronous_covariate_is_interpolated(options):
    data = vc.simulate(200, seed=1)
    res = vc.fit("y ~ const(1) + x + async(z)", data, **options)
    given = vc.LongitudinalData(data.sync.assign(x=1.0), data.asynchronous)
    expected = res.predict(given).groupby(data.sync["id"]).mean().mean()
    found = res.profiles({"one": {"x": 1}}, average=True).at([0.5])["estimate"].item()
    assert found == pytest.approx(expected)


def test_what_cannot_be_averaged_is_refused(frame, tmp_path):
    res = vc.fit("y ~ I(x * w)", frame)
    with pytest.raises(vc.VcasyncError, match="mixes 'x', which a profile sets, with 'w'"):
        res.profiles({"one": {"x": 1}}, average=True)
    with pytest.raises(vc.VcasyncError, match="loaded from a file"):
        vc.load(res.save(tmp_path / "fit.nc")).profiles({"all": {}}, average=True)


@pytest.mark.parametrize("given", [{"x": 1}, {"z": 1}, {"within(x)": 0.5}, {"z (lag 0.1)": 2}])
def test_under_the_identity_link_lags_and_summaries_differ_as_when_held(given):
    formula = "y ~ between(x) + within(x) + async(z) + async(z, lag=0.1)"
    res = vc.fit(formula, vc.simulate(300, seed=1))
    both = {"low": {name: value - 1 for name, value in given.items()}, "high": given}
    averaged, held = (
        res.profiles(both, average=average).difference("high", "low") for average in (True, False)
    )
    pd.testing.assert_frame_equal(averaged.to_frame(), held.to_frame())


def test_with_clusters_it_is_they_that_were_sampled(frame):
    table = frame.assign(site=frame["id"] // 4)
    res = vc.fit("y ~ const(1) + arm + w", table, cluster="site")
    subjects = table.groupby("id")[["w", "site"]].first()
    at_mean = res.profiles({"a": {"arm": "a", "w": subjects["w"].mean()}}).at([0.5])["se"].item()
    by_site = (subjects["w"] - subjects["w"].mean()).groupby(subjects["site"]).sum()
    of_sites = res.params["w"] ** 2 * by_site.var() * 50 / 200**2
    found = res.profiles({"a": ARMS["a"]}, average=True).at([0.5])["se"].item()
    assert found**2 == pytest.approx(at_mean**2 + of_sites)
