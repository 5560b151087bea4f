"""Links that allow means outside the family's range, such as Gamma's default."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import vcasync as vc

families = sm.families
links = sm.families.links
N_ROWS = 750


def every_family():
    """Each statsmodels family, with each link that statsmodels allows it."""
    parameters = {"NegativeBinomial": {"alpha": 0.3}, "Tweedie": {"var_power": 1.5}}
    for name in ("Gaussian", "Binomial", "Poisson", "Gamma", "InverseGaussian", *parameters):
        kind = getattr(families, name)
        for link in kind.links:
            for power in [(-1,), (0.5,)] if link is links.Power else [()]:
                family = kind(link(*power), **parameters.get(name, {}))
                yield pytest.param(family, id=f"{name}-{link.__name__}{''.join(map(str, power))}")


def cohort(family, least=1.0):
    """Rows that follow `family`, with means that span 50-fold, and the true coefficients."""
    rng = np.random.default_rng(0)
    if isinstance(family, families.Binomial) or isinstance(family.link, links.CLogLog):
        least = 0.018
    first, last = family.link(np.array([least, 50.0 * least]))
    x = rng.random(N_ROWS)
    mean = family.link.inverse(first + (last - first) * x)
    draw = {
        "Gaussian": lambda: rng.normal(mean, 0.3 * least),
        "Binomial": lambda: rng.binomial(1, mean),
        "Poisson": lambda: rng.poisson(mean),
        "Gamma": lambda: rng.gamma(2, mean / 2),
        "InverseGaussian": lambda: rng.wald(mean, 30 * least),
        "NegativeBinomial": lambda: rng.poisson(mean * rng.gamma(3, 1 / 3, N_ROWS)),
        "Tweedie": lambda: rng.gamma(rng.poisson(3 * mean**0.5), mean**0.5 / 3),
    }
    subject, time = np.divmod(np.arange(N_ROWS), 5)
    rows = pd.DataFrame({"id": subject, "time": time, "x": x, "y": draw[type(family).__name__]()})
    return rows, np.array([first, last - first])


# A formula and options under which the fit is a GLM, and that GLM's columns besides 1 and x.
WHOLE = {"kernel": "uniform", "bandwidth": 10, "grid": [0, 2]}
FITS = {
    "spline constants": ("y ~ const(1) + x", {"method": "spline"}, []),
    "spline curves": ("y ~ tv(x)", {"method": "spline", "df": 2, "grid": [0, 2]}, ["time", "xt"]),
    "kernel constants": ("y ~ const(1) + x", {"bandwidth": 1}, []),
    "kernel curves": ("y ~ tv(x)", WHOLE, ["time", "xt"]),
    "kernel both": ("y ~ x", WHOLE, ["time"]),
}


def fitted(family, rows, how="spline constants"):
    formula, options, _ = FITS[how]
    model = vc.VaryingCoefficientModel(formula, vc.LongitudinalData(rows), family=family)
    return model.fit(n_boot=20, **options)


def peer(family, rows, truth, others=()):
    """statsmodels' fit. It has false solutions too, so it starts from the truth."""
    columns = rows.assign(one=1.0, xt=rows["x"] * rows["time"])[["one", "x", *others]]
    start = np.append(truth, np.zeros(len(others)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the link's domain
        glm = sm.GLM(rows["y"], columns, family=family)
        return glm.fit(start, tol_criterion="params", atol=0, rtol=1e-10, maxiter=300)


def assert_agrees(results, family, rows, truth, how):
    want = peer(family, rows, truth, FITS[how][2])
    is_constant = "x" in results.params
    slope = results.params["x"] if is_constant else results.at([0])["estimate"].sel(term="x").item()
    assert slope == pytest.approx(want.params["x"], abs=1e-3 * want.bse["x"])
    on_grid = rows["time"] <= 2
    assert_allclose(results.predict(rows[on_grid]), want.mu[on_grid], rtol=1e-3, atol=1e-6)


@pytest.mark.filterwarnings("ignore:A few subjects decide")
@pytest.mark.parametrize("family", list(every_family()))
def test_every_family_and_link_gives_statsmodels_answer_or_names_the_log_link(family):
    rows, truth = cohort(family)
    refusals = {}
    for how in FITS:
        try:
            results = fitted(family, rows, how)
        except vc.EstimationError as error:
            refusals[how] = str(error)
        else:
            assert_agrees(results, family, rows, truth, how)
    assert all("log link" in message for message in refusals.values())
    # The constants may be refused only if statsmodels finds no fit inside the range either.
    want = peer(family, rows, truth)
    greatest = 1 if isinstance(family, families.Binomial) else np.inf
    if want.converged and 1e-6 < want.mu.min() <= want.mu.max() < greatest - 1e-6:
        assert not refusals.keys() & {"spline constants", "kernel constants"}
    if isinstance(family.link, tuple(family.safe_links)):
        assert not refusals


@pytest.mark.filterwarnings("ignore:A few subjects decide")
@pytest.mark.parametrize("how", FITS)
@pytest.mark.parametrize(
    ("family", "least"), [(families.Gamma(), 1.0), (families.InverseGaussian(), 1e4)]
)
def test_the_default_inverse_links_are_fitted_in_any_unit(family, least, how):
    rows, truth = cohort(family, least)
    assert_agrees(fitted(family, rows, how), family, rows, truth, how)


@pytest.mark.parametrize("how", FITS)
def test_a_line_that_must_pass_below_zero_is_refused(how):
    rows, _ = cohort(families.Poisson())
    rows["y"] = np.where(rows["x"] < 0.5, 0, rows["y"])
    with pytest.raises(vc.EstimationError, match="identity link allows means that are negative"):
        fitted(families.Poisson(links.Identity()), rows, how)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    ("family", "beyond"),
    [
        (families.Gamma(), 2),
        (families.Gamma(links.Identity()), -1),
        (families.InverseGaussian(), 2),
    ],
)
def test_an_impossible_mean_is_nan_in_predictions_and_profiles(family, beyond, saved, tmp_path):
    rows, truth = cohort(family)
    results = fitted(family, rows)
    if saved:
        results.save(tmp_path / "fit.nc")
        results = vc.load(tmp_path / "fit.nc")
    mean = peer(family, rows, truth).predict([1, 0.5]).item()

    new = pd.DataFrame({"time": 1, "x": [0.5, beyond]})
    with pytest.warns(vc.VcasyncWarning, match=r"impossible mean for 1 of 2 rows.*log link"):
        predicted = results.predict(new)
    assert_allclose(predicted, [mean, np.nan], rtol=1e-5)
    with pytest.warns(vc.VcasyncWarning, match="impossible mean"):
        frame = results.get_prediction(new).summary_frame()
    assert frame.isna().to_numpy().tolist() == [[False] * 4, [True] * 4]

    with pytest.warns(vc.VcasyncWarning, match=r"impossible mean.*profiles"):
        profiles = results.profiles({"inside": {"x": 0.5}, "beyond": {"x": beyond}})
    assert_allclose(profiles.at([1])["estimate"].values.ravel(), [mean, np.nan], rtol=1e-5)
    with pytest.raises(vc.VcasyncError, match="no time at which both"):
        profiles.difference("inside", "beyond")


@pytest.mark.parametrize(
    ("link", "limit", "end"),
    [(links.Identity(), "mean_ci_lower", 0), (links.InversePower(), "mean_ci_upper", np.inf)],
)
def test_an_interval_stops_at_the_end_of_the_range(link, limit, end):
    family = families.Gamma(link)
    rows, _ = cohort(family)
    results = fitted(family, rows)
    intercept, slope = results.params
    near_zero = pd.DataFrame({"time": [1], "x": (1e-4 - intercept) / slope})
    assert results.get_prediction(near_zero).summary_frame()[limit].item() == end


def test_the_spline_does_not_average_a_calibrated_covariate_across_a_pole():
    data = vc.simulate(200, seed=1)
    (scans,) = data.asynchronous.values()
    visits = data.sync[["id", "time"]].reset_index(drop=True)
    z = visits["id"].map(np.tanh(scans.groupby("id")["z"].mean())).fillna(0)
    visits["y"] = np.random.default_rng(0).gamma(4, 1 / (1.05 + z) / 4)
    data = vc.LongitudinalData(visits, scans.assign(z=np.tanh(scans["z"])))
    model = vc.VaryingCoefficientModel("y ~ const(1) + async(z)", data, family=families.Gamma())
    with pytest.raises(vc.EstimationError, match=r"negative or infinite.*log link"):
        model.fit("spline")
