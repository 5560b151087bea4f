"""Pooling the fits to imputed data sets, against statsmodels and Rubin's rules written out."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation.mice import MICE, MICEData

import vcasync as vc
from vcasync.results.storage.pooled import merged_messages

N = 120
M = 4
FORMULA = "y ~ tv(w) + x + g + async(z)"
QUICK = {"n_boot": 199, "grid": 11}


def completed(seed, m=M):
    """Synthetic cohorts that differ in a third of the values of w and of the factor g."""
    rng = np.random.default_rng(seed)
    data = vc.simulate(N, seed=seed)
    ids = data.sync["id"].unique()
    w = rng.normal(3, 1, N)
    g = rng.choice(list("abc"), N)
    visits = data.sync
    visits["y"] += visits["id"].map(dict(zip(ids, w, strict=True))) * (1 + visits["time"])
    is_missing = rng.random(N) < 0.33
    cohorts = []
    for _ in range(m):
        filled = {
            "id": ids,
            "w": np.where(is_missing, w + rng.normal(0, 0.7, N), w),
            "g": np.where(is_missing, rng.choice(list("abc"), N), g),
        }
        cohorts.append(vc.LongitudinalData(visits, data.asynchronous, pd.DataFrame(filled)))
    return cohorts


def with_baseline(data, **columns):
    return vc.LongitudinalData(data.sync, data.asynchronous, data.baseline.assign(**columns))


def rubin(estimates, errors, complete_df):
    """The estimate, its error and its df, by the formulas of Barnard and Rubin (1999)."""
    m = len(estimates)
    between = np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + (1 + 1 / m) * between
    share = (1 + 1 / m) * between / total
    old = (m - 1) / share**2
    nu = stats.hmean(complete_df, axis=0)
    observed = (nu + 1) / (nu + 3) * nu * (1 - share)
    return np.mean(estimates, axis=0), np.sqrt(total), old * observed / (old + observed)


def assert_follows_rubin(pooled, tables, df_tolerance=1e-6):
    """Compare a table of estimate, se and df with the rules applied to each imputation's."""
    names = ("estimate", "se", "df")
    expected = rubin(*([np.asarray(table[name]) for table in tables] for name in names))
    for name, values, tolerance in zip(names, expected, (1e-8, 1e-8, df_tolerance), strict=True):
        assert_allclose(pooled[name], values, rtol=tolerance, atol=1e-10, err_msg=name)


@pytest.fixture(scope="module")
def cohorts():
    return completed(1)


@pytest.fixture(scope="module", params=["spline", "one-step"])
def pooled(request, cohorts):
    options = {} if request.param == "spline" else {"bandwidth": 0.2}
    return vc.fit(FORMULA, cohorts, method=request.param, **QUICK, **options)


def quick(formula, data, **options):
    return vc.fit(formula, data, **QUICK | options)


def test_constants_match_the_pooling_of_statsmodels_mice():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=150), "b": rng.normal(size=150)})
    frame["y"] = frame["a"] - frame["b"] + rng.normal(size=150)
    frame.loc[rng.random(150) < 0.3, "a"] = np.nan
    imputed = []

    class Recording(MICEData):
        def update_all(self, n_iter=1):
            super().update_all(n_iter)
            imputed.append(self.data.assign(id=range(150), time=0.0))

    # Before version 0.15, statsmodels draws from NumPy's global state.
    if "rng" in inspect.signature(MICEData).parameters:
        imputer = Recording(frame, rng=np.random.default_rng(1))
    else:
        np.random.seed(1)  # noqa: NPY002
        imputer = Recording(frame)
    peer = MICE("y ~ a + b", sm.OLS, imputer, n_skip=1, fit_kwds={"cov_type": "HC0"}).fit(0, 5)
    with pytest.warns(vc.VcasyncWarning, match="likewise in the others: The sandwich") as caught:
        ours = vc.fit("y ~ const(1) + a + b", imputed[-5:], cov_type="sandwich")
    assert len(caught) == 1
    assert_allclose(ours.params, peer.params, rtol=1e-9)
    assert_allclose(ours.cov_params(), peer.cov_params(), rtol=1e-8)
    assert_allclose(ours.frac_miss_info, peer.frac_miss_info, rtol=1e-8)
    # With normal quantiles for complete data, the degrees of freedom are Rubin's (m − 1) / λ².
    assert_allclose(ours.to_frame()["df"], 4 / peer.frac_miss_info**2, rtol=1e-7)
    assert "P>|t|" in str(ours.summary())


def test_curves_and_constants_follow_rubins_rules(pooled):
    assert_follows_rubin(pooled.to_frame(), [one.to_frame() for one in pooled.imputations])


def test_a_contrast_a_profile_and_a_prediction_have_their_own_degrees_of_freedom(pooled):
    # The intercept and w's curve err in opposite ways, so their sum at w's mean misses little.
    for derive in (
        lambda res: res.contrast({"Intercept": 1, "w": 3}),
        lambda res: res.profiles({"p": {"w": 3, "x": 0, "z": 0, "g": "b"}}),
    ):
        tables = [derive(one).to_frame() for one in pooled.imputations]
        assert_follows_rubin(derive(pooled).to_frame(), tables, df_tolerance=0.05)
    profile = derive(pooled).to_frame()
    rows = profile[["time"]].assign(w=3, x=0, z=0, g="b")
    predicted = pooled.get_prediction(rows).summary_frame()
    assert_allclose(predicted["mean_ci_upper"], profile["ci_upper"])


def test_a_hypothesis_on_constants_follows_rubins_rules(pooled):
    def table(res):
        test = res.t_test("g[T.b] = g[T.c]")
        return {"estimate": test.effect, "se": test.sd, "df": [test.df_denom]}

    assert_follows_rubin(table(pooled), list(map(table, pooled.imputations)), df_tolerance=0.05)
    assert pooled.wald_test("x = 0").pvalue == pytest.approx(pooled.pvalues["x"])


def test_a_joint_test_is_the_d1_of_li_raghunathan_and_rubin(cohorts):
    with pytest.warns(vc.VcasyncWarning, match="sandwich errors rest on few"):
        res = quick("y ~ w + g", cohorts, cov_type="sandwich")
    names = ["g[T.b]", "g[T.c]"]
    estimates = np.array([one.params[names] for one in res.imputations])
    within = np.mean([one.cov_params().loc[names, names] for one in res.imputations], axis=0)
    r = (1 + 1 / M) * np.trace(np.cov(estimates.T) @ np.linalg.inv(within)) / 2
    mean = estimates.mean(axis=0)
    statistic = mean @ np.linalg.solve(within, mean) / (2 * (1 + r))
    t = 2 * (M - 1)
    expected = stats.f.sf(statistic, 2, 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2)
    assert res.wald_test_terms().loc["g", "pvalue"] == pytest.approx(expected)
    redundant = "g[T.b] = 0, g[T.c] = 0, g[T.b] = g[T.c]"
    assert res.wald_test(redundant).pvalue == pytest.approx(expected)


def test_the_draws_have_the_total_variance_although_the_fits_share_a_seed(cohorts):
    stored = vc.fit("y ~ tv(w) + g", cohorts, n_boot=6000, grid=5).to_xarray()
    assert_allclose(stored["draws"].std("draw"), stored["se"], rtol=0.04)
    assert_allclose(stored["param_draws"].std("draw"), stored["bse"], rtol=0.04)


def test_splines_on_different_knots_are_pooled_exactly(cohorts):
    fits = [
        quick("y ~ tv(w) + x", data, df={"w": df})
        for data, df in zip(cohorts, (4, 15, 4), strict=False)
    ]
    assert len({fit.to_xarray().sizes["spline_knot"] for fit in fits}) == 2
    res = vc.pool(fits)
    times = [0.123, 0.456, 0.789]
    assert_follows_rubin(res.at(times), [fit.at(times) for fit in fits], df_tolerance=0.05)
    slopes = [fit.derivative("w").at(times) for fit in fits]
    assert_follows_rubin(res.derivative("w").at(times), slopes, df_tolerance=0.05)


@pytest.mark.parametrize(
    "term",
    ["center(w)", "scale(w)", "bs(w, df=2, degree=1)", "poly(w, 2)", "s(w)", "I(w > np.median(w))"],
)
def test_what_a_transform_learns_is_shared_by_fit_and_refused_by_pool(cohorts, term):
    formula = f"y ~ {term}"
    with pytest.raises(vc.VcasyncError, match=r"learnt from the data.*Give vc.fit the list"):
        vc.pool([quick(formula, data) for data in cohorts[:2]])
    res = quick(formula, cohorts)
    rows = pd.DataFrame({"time": 0.5, "w": [2.0, 3.0, 4.0]})
    assert_allclose(res.predict(rows), np.mean([one.predict(rows) for one in res.imputations], 0))
    assert "learnt once" in " ".join(str(res.summary()).split())


def test_the_shared_centre_is_the_mean_over_all_imputations(cohorts):
    centre = np.mean([data.baseline["w"] for data in cohorts])
    centred = quick("y ~ const(1) + x * center(w)", cohorts)
    by_hand = quick(f"y ~ const(1) + x * I(w - {centre:.17g})", cohorts)
    assert_allclose(centred.params, by_hand.params)
    assert_allclose(centred.bse, by_hand.bse)


def test_a_smooth_effect_is_pooled_and_tested(cohorts):
    res = quick("y ~ s(w)", cohorts)
    effects = [one.effect("w", [2, 4], 3)["estimate"] for one in res.imputations]
    assert_allclose(res.effect("w", [2, 4], 3)["estimate"], np.mean(effects, axis=0))
    assert res.test_zero("w")["pvalue"].item() < 0.01
    assert res.test_linear("w")["pvalue"].item() > 0.05


def test_a_straight_line_cannot_be_tested_against_one(cohorts):
    res = quick("y ~ tv(w)", cohorts, df={"w": 2})
    with pytest.raises(vc.VcasyncError, match="no other shape"):
        res.test_linear("w")


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        ("y ~ w + x", {}, "formula: 'y ~ w' and 'y ~ w \\+ x'"),
        ("y ~ tv(w)", {}, "formula"),
        ("y ~ w", {"method": "one-step", "bandwidth": 0.2}, "method: 'spline' and 'one-step'"),
        ("y ~ w", {"cov_type": "sandwich"}, "cov_type: 'jackknife' and 'sandwich'"),
        ("y ~ w", {"offset": "x"}, "offset: None and 'x'"),
        ("y ~ w", {"correlation": "serial"}, "correlation"),
        ("y ~ w", {"grid": 21}, "grid: 11 times .* and 21 times"),
    ],
)
def test_another_model_is_refused_with_the_difference_named(cohorts, formula, options, named):
    with pytest.raises(vc.VcasyncError, match=f"Imputations 1 and 2 .* {named}"):
        vc.pool([quick("y ~ w", cohorts[0]), quick(formula, cohorts[1], **options)])


def test_other_levels_other_rows_and_another_standardization_are_refused(cohorts):
    first, second = cohorts[:2]
    merged = with_baseline(second, g=second.baseline["g"].replace("c", "b"))
    with pytest.raises(vc.VcasyncError, match=r"columns of the term g: .*'g\[T.c\]' against"):
        quick("y ~ g", [first, merged])
    incomplete = with_baseline(second, w=second.baseline["w"].mask(np.arange(N) < 9))
    with pytest.raises(vc.VcasyncError, match="number of subjects used: 111 and 120"):
        quick("y ~ w", [incomplete, first])
    with pytest.raises(vc.VcasyncError, match="how 'w' was standardized"):
        quick("y ~ w", [data.standardize(["w"]) for data in (first, second)])
    with pytest.raises(vc.FormulaError, match="In imputation 2: "):
        quick("y ~ w", [first, vc.LongitudinalData(second.sync)])


def test_repeats_are_refused_or_warned_of(cohorts):
    a, b, again = (quick("y ~ w", cohorts[i]) for i in (0, 1, 0))
    with pytest.raises(vc.VcasyncError, match="given twice, as imputations 1 and 3"):
        vc.pool([a, b, a])
    with pytest.raises(vc.VcasyncError, match="All 2 imputations give identical estimates"):
        vc.pool([a, again])
    with pytest.warns(vc.VcasyncWarning, match="identical estimates: 1 and 3"):
        vc.pool([a, b, again])
    frame = cohorts[0].sync
    with pytest.raises(vc.DataError, match="MICEData changes its frame in place"):
        vc.fit("y ~ x", [frame, frame])
    with pytest.raises(vc.VcasyncError, match="pooled already"):
        vc.pool([vc.pool([a, b]), again])
    for wrong in ([], [a], a, [a, "b.nc"]):
        with pytest.raises(vc.VcasyncError, match=r"two imputations or more|list of|not a result"):
            vc.pool(wrong)


def test_a_stack_of_imputations_is_not_fitted_as_one_cohort(cohorts):
    frames = [data.sync.merge(data.baseline) for data in cohorts]
    stack = pd.concat([frame.assign(**{".imp": i + 1}) for i, frame in enumerate(frames)])
    with pytest.raises(vc.DataError, match="several imputations"):
        vc.fit("y ~ w", stack)
    from_frames = quick("y ~ w", [rows for _, rows in stack.groupby(".imp")])
    assert_allclose(from_frames.bse, quick("y ~ w", cohorts).bse)


def test_kernel_fits_are_pooled_at_the_times_that_all_have(cohorts):
    grids = ([0.2, 0.3, 0.4, 0.5, 0.6], [0.2, 0.3, 0.5, 0.6])
    fits = [
        quick("y ~ tv(w)", data, method="one-step", bandwidth=width, grid=grid)
        for data, grid, width in zip(cohorts, grids, (0.1, 0.2), strict=False)
    ]
    res = vc.pool(fits)
    assert res.curves["segment"].values.tolist() == [0, 0, 1, 1]
    assert res.bandwidth.h == pytest.approx(0.15)
    assert_follows_rubin(res.curves, [fit.curves.sel(time=grids[1]) for fit in fits])


def test_loaded_fits_pool_alike_and_a_pooled_result_is_saved_whole(pooled, tmp_path):
    paths = [one.save(tmp_path / f"{i}.nc") for i, one in enumerate(pooled.imputations)]
    loaded = vc.load(pooled.save(tmp_path / "pooled.nc"))
    weights = {"Intercept": 1, "w": 3}
    for twin in (vc.pool(map(vc.load, paths)), loaded, pickle.loads(pickle.dumps(pooled))):
        assert str(twin.summary()) == str(pooled.summary())
        pd.testing.assert_frame_equal(
            twin.contrast(weights).to_frame(), pooled.contrast(weights).to_frame()
        )
    with pytest.raises(vc.VcasyncError, match="does not keep the separate fits"):
        _ = loaded.imputations


def test_no_imputations_calibration_is_passed_off_as_the_pooled_one(cohorts):
    res = quick("y ~ w + async(z)", cohorts)
    with pytest.raises(vc.VcasyncError, match="each imputation has its own"):
        res.predict(cohorts[0], covariates="calibrated")
    each = [one.calibration()["held_out_r2"] for one in res.imputations]
    assert_allclose(res.calibration()["held_out_r2"], np.mean(each, axis=0))
    # Where no covariate is imputed, all the fits have one calibration.
    visits = cohorts[0].sync
    shifted = [visits.assign(y=visits["y"] + i * (visits["id"] % 3)) for i in range(2)]
    data = [vc.LongitudinalData(sync, cohorts[0].asynchronous) for sync in shifted]
    res = quick("y ~ x + async(z)", data)
    each = [one.predict(data[0], covariates="calibrated") for one in res.imputations]
    assert_allclose(res.predict(data[0], covariates="calibrated"), np.mean(each, axis=0))


def test_every_method_without_arguments_works_or_refuses_in_words(pooled):
    refused = set()
    for name in (name for name in dir(pooled) if not name.startswith("_")):
        try:
            member = getattr(pooled, name)
            if inspect.ismethod(member):
                parameters = inspect.signature(member).parameters.values()
                if all(parameter.default is not parameter.empty for parameter in parameters):
                    member()
        except vc.VcasyncError as error:
            if "pooled" in str(error):
                refused.add(name)
    assert refused - {"plot_bandwidth"} == {
        *("model", "fittedvalues", "predict", "get_prediction", "resid", "plot_residuals"),
        *("get_influence", "plot_influence"),
    }
    with pytest.raises(vc.VcasyncError, match="pools several imputations"):
        vc.compare({"pooled": pooled}).held_out()


def test_the_report_describes_the_pooling_and_its_code_repeats_it(cohorts, tmp_path):
    res = quick("y ~ const(1) + w", cohorts)
    text = res.report(tmp_path / "pooled.html").read_text(encoding="utf-8")
    assert "each of 4 imputed data sets" in text
    assert "Fraction of missing information" in text
    assert "Biometrika, 86" in text
    namespace = {"data": cohorts}
    exec(res._fit.record.call, namespace)
    assert_allclose(namespace["res"].bse, res.bse)


def test_messages_that_differ_in_figures_alone_are_given_once():
    messages = [["Same.", "R² of 0.8 for z1.", "Rare."], ["Same.", "R² of 0.71 for z1.", "For z2."]]
    assert merged_messages(messages) == [
        "Same.",
        "In imputation 1, and likewise in the others: R² of 0.8 for z1.",
        "In imputation 1 of 2: Rare.",
        "In imputation 2 of 2: For z2.",
    ]


def test_clusters_give_their_degrees_of_freedom_and_must_be_shared(cohorts):
    sites = [with_baseline(data, site=np.arange(N) % 40) for data in cohorts]
    res = quick("y ~ tv(center(w)) + g", sites, cluster="site")
    assert_follows_rubin(res.to_frame(), [one.to_frame() for one in res.imputations])
    assert res.to_frame()["df"].max() < 39
    with pytest.raises(vc.VcasyncError, match="cluster: 'site' and None"):
        vc.pool([quick("y ~ w", sites[0], cluster="site"), quick("y ~ w", sites[1])])


def test_hazards_are_pooled_unless_the_events_differ(cohorts, tmp_path):
    rng = np.random.default_rng(2)
    follow_up = {"end": rng.uniform(0.2, 1, N), "died": (rng.random(N) < 0.7).astype(int)}
    data = [
        vc.LongitudinalData(None, one.asynchronous, one.baseline.assign(**follow_up))
        for one in cohorts[:3]
    ]
    res = quick("Surv(end, died) ~ center(w) + async(z)", data)
    assert_follows_rubin(res.to_frame(), [one.to_frame() for one in res.imputations])
    assert str(vc.load(res.save(tmp_path / "hazard.nc")).summary()) == str(res.summary())
    with pytest.raises(vc.VcasyncError, match="each imputation has its own"):
        _ = res.resid
    others = data[1].baseline.assign(
        died=np.append(1 - follow_up["died"][:1], follow_up["died"][1:])
    )
    with pytest.raises(vc.VcasyncError, match="differ in their follow-up"):
        quick("Surv(end, died) ~ w", [data[0], vc.LongitudinalData(None, None, others)])


def test_averaged_profiles_follow_rubins_rules(cohorts):
    res = quick("y ~ tv(w) + g", cohorts)

    def averaged(result):
        return result.profiles({"a": {"g": "a"}, "b": {"g": "b"}}, average=True)

    pooled = averaged(res)
    each = [averaged(one) for one in res.imputations]
    assert_follows_rubin(pooled.to_frame(), [one.to_frame() for one in each])
    assert_follows_rubin(pooled.at([0.33]), [one.at([0.33]) for one in each])
    differences = [one.difference("b", "a").to_frame() for one in each]
    assert_follows_rubin(pooled.difference("b", "a").to_frame(), differences)
    curve = pooled._fit.link.estimate
    assert_allclose(curve.draws.std(axis=0), curve.se, rtol=0.2)


def test_a_curve_is_extrapolated_where_it_is_in_any_imputation(cohorts):
    visits = cohorts[0].sync
    last_seen = np.where(visits["id"] % 3 == 0, 0.5, np.where(visits["id"] % 3 == 1, 0.7, 1.0))
    visits = visits[visits["time"] < last_seen]
    frames = [visits.assign(arm=1.0 * (visits["id"] % 3 == group)) for group in (1, 0)]
    res = quick("y ~ tv(arm)", frames, grid=[0.3, 0.6, 0.9])
    assert (res.curves["n_subjects"].sel(term="arm") > 0).values.tolist() == [True, False, False]
