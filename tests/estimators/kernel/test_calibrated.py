from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import vcasync as vc
from tests.calibration.cohorts import process_on, timelines
from vcasync.calibration.calibrate import calibrate
from vcasync.estimators.fit import Options
from vcasync.estimators.kernel.bandwidth import KernelOptions
from vcasync.estimators.kernel.calibrated import Calibrated
from vcasync.results.curves import fitted
from vcasync.studies.simulate import cohort, ou_process
from vcasync.support.warning_filters import collecting_warnings

CURVES = "y ~ tv(x) + tv(async(z))"
CONSTANTS = "y ~ const(1) + x + async(z)"


def fit(formula, data, **options):
    return vc.VaryingCoefficientModel(formula, data).fit("calibrated", n_boot=20, **options)


def quiet(mean, subject, time, rng):
    return mean + rng.normal(0, 0.1, len(mean))


def every_part(subject, time, rng):
    """No variance is at its bound, where the influence is on purpose larger than a refit's."""
    level, slope = rng.normal(size=(2, subject.max() + 1))[:, subject]
    return 0.7 * level + 1.5 * slope * (time - 0.4) + ou_process(subject, time, 6.0, rng)


def measurements(data):
    return data.asynchronous["asynchronous"]


@pytest.fixture(scope="module")
def paper():
    return vc.simulate(200, seed=0)


def test_the_defaults_recover_the_papers_curves_without_a_warning():
    data = vc.simulate(400, seed=0)
    results = fit(CURVES, data)
    curves = results.curves
    for term, truth in vc.simulation.true_curves().items():
        error = curves["estimate"].sel(term=term) - truth(curves["time"])
        assert (abs(error) < 4 * curves["se"].sel(term=term)).all()
        assert np.sqrt(np.mean(error**2)) < 0.12
    times = [data.sync["time"], measurements(data)["time"]]
    span = 2 * np.ptp(np.quantile(np.concatenate(times), [0.25, 0.75]))
    candidates = results.to_xarray()["cv_bandwidth"].values[0]
    np.testing.assert_allclose(candidates, span * 400 ** np.linspace(-0.35, -0.2, 5))


def test_the_grid_keeps_to_the_times_of_the_measurements(paper):
    early = measurements(paper).query("time < 0.85")
    times = fit(CURVES, vc.LongitudinalData(paper.sync, early), grid=5).curves["time"].values
    assert times[-1] == pytest.approx(early["time"].quantile(0.95))


def test_the_sandwich_is_clustered_least_squares_on_the_predictions(paper):
    model = vc.VaryingCoefficientModel(CONSTANTS, paper)
    design = model._frame.design
    peer = sm.OLS(design.response, calibrate(design, 0).design.columns().T).fit(
        cov_type="cluster", cov_kwds={"groups": design.clocks[0].subject, "use_correction": False}
    )
    results = model.fit("calibrated", cov_type="sandwich")
    np.testing.assert_allclose([results.params, results.bse], [peer.params, peer.bse])


def test_measurement_error_and_confounding_are_corrected():
    options = {"correlation": 0.6, "measurement_error": 0.5, "response": quiet}
    data = cohort(1000, np.random.default_rng(1), beta=0.5, gamma=1.0, **options)
    # With so precise a response, the little bias that is left is about a standard error.
    with pytest.warns(vc.VcasyncWarning, match="'z' moves with 'x'"):
        results = fit(CONSTANTS, data)
    assert (abs(results.params - [0, 0.5, 1]) < 3 * results.bse).all()
    assert results.bse.max() < 0.04


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (CONSTANTS, "gaussian"),
        ("y ~ x + tv(async(z)) + x:async(z)", "gaussian"),
        ("y ~ tv(x) + async(z)", "poisson"),
    ],
)
def test_influence_follows_a_refit_of_both_stages(monkeypatch, formula, family):
    monkeypatch.setattr("vcasync.calibration.model._TOLERANCE", 1e-6)
    rng = np.random.default_rng(2)
    response = quiet if family == "gaussian" else lambda mean, *_: np.exp(2 + mean / 4)
    data = cohort(
        400,
        rng,
        beta=0.5,
        gamma=2.0,
        z_process=every_part,
        measurement_error=0.7,
        response=response,
    )
    model = vc.VaryingCoefficientModel(formula, data, family=family)
    design = model._frame.design
    options = KernelOptions.of(
        Options(family=model._family, grid=np.array([0.3, 0.7])), 0.3, degree=2
    )

    def estimates(found):
        return np.r_[found.curves.ravel(), found.constants]

    def predicted(found, lowered):
        influence = found.influence
        shared = influence.parameters @ lowered
        curves = [
            local @ lowered + loading @ shared
            for local, loading in zip(influence.local, influence.loading, strict=True)
        ]
        return np.r_[np.ravel(curves), shared]

    full = Calibrated().estimate(design, options)
    fixed = Calibrated().estimate(design, replace(options, jackknife=False))
    misses = []
    for lowered in rng.uniform(-0.3, 0.3, (3, 400)):
        weighted = replace(design, weights=1 - lowered[design.clocks[0].subject])
        refit = Calibrated().estimate(weighted, replace(options, jackknife=False))
        change = estimates(full) - estimates(refit)
        misses.append([change, *(change - predicted(one, lowered) for one in (full, fixed))])
    size, carried, ignored = np.sqrt(np.mean(np.square(misses), axis=(0, 2)))
    assert carried < 0.25 * size
    assert carried < 0.5 * ignored


def test_levels_interactions_baseline_and_two_clocks_together():
    rng = np.random.default_rng(3)
    clocks = timelines(600, 3, rng)
    arm = np.arange(600) % 2
    z = process_on(clocks, 1.0, rng)
    grade = [np.digitize(path, [-0.5, 0.5]) for path in process_on(clocks, 1.0, rng)]
    y = (1 + arm[clocks[0].subject]) * z[0] + np.array([0, 1, -1])[grade[0]]
    values = {"y": y}, {"z": z[1]}, {"grade": np.array(["a", "b", "c"])[grade[2]]}
    visits, scans, grades = (
        pd.DataFrame({"id": clock.subject, "time": clock.time, **columns})
        for clock, columns in zip(clocks, values, strict=True)
    )
    baseline = pd.DataFrame({"id": range(600), "arm": arm})
    data = vc.LongitudinalData(visits, {"scans": scans, "grades": grades}, baseline)
    results = fit("y ~ const(1) + arm * async(z) + async(grade)", data)
    truth = pd.Series({"arm": 0, "z": 1, "arm:z": 1, "grade[T.b]": 1, "grade[T.c]": -1})
    assert ((results.params - truth) / results.bse)[truth.index].abs().lt(3.5).all()
    assert results.bse.max() < 0.15
    assert len(results.calibration()) == 3


def test_row_order_and_ids_change_nothing(paper):
    tables = [
        table.sample(frac=1, random_state=0).assign(id=lambda rows: -rows["id"])
        for table in (paper.sync, measurements(paper))
    ]
    first, second = (fit(CURVES, data, grid=7) for data in (paper, vc.LongitudinalData(*tables)))
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())


def test_subjects_without_measurements_are_kept_and_counted(paper):
    data = vc.LongitudinalData(paper.sync, measurements(paper).query("id > 30"))
    results = fit(CONSTANTS, data)
    assert results.n_subjects == 200
    assert any("For 30 of 200 subjects" in note for note in fitted(results).record.notes)


@pytest.mark.parametrize("jitter", [0.0, 0.003])
def test_scheduled_visits_give_curves_only_where_they_are_determined(jitter):
    def visits(n, rng):
        time = np.tile([0, 0.1, 0.2, 0.4, 0.6, 0.8, 1], n) + rng.uniform(-jitter, jitter, 7 * n)
        return np.repeat(np.arange(n), 7), time

    data = cohort(
        300, np.random.default_rng(4), gamma=lambda t: 3 * t, visits=visits, response=quiet
    )
    results = fit(CURVES, data, bandwidth=0.27)
    curve = results.curves.sel(term="z")
    assert np.abs(curve["time"] - 0.5).min() > 0.02
    assert curve["time"].max() > 0.99
    assert np.abs(curve["estimate"] - 3 * curve["time"]).max() < 0.15
    assert any("between bunches" in note for note in fitted(results).record.notes)


def test_pointwise_cross_validation_scores_every_time(paper):
    results = fit(CURVES, paper, grid=40, bandwidth=vc.CrossValidation(pointwise=True))
    assert len(results.bandwidth.h) == 40


def test_a_link_is_called_an_approximation(paper):
    data = vc.LongitudinalData(paper.sync.eval("y = y > 0"), measurements(paper))
    results = vc.VaryingCoefficientModel(CONSTANTS, data, family="binomial").fit("calibrated")
    assert any("approximation" in note for note in fitted(results).record.notes)


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (lambda s, t, rng: ou_process(s, t, 300.0, rng), "'z' is barely predictable"),
        (lambda s, t, rng: np.sin(20 * t + s) + rng.normal(0, 0.2, len(s)), "fits 'z' poorly"),
    ],
)
def test_a_covariate_that_defeats_the_model_gets_a_warning(process, message):
    with pytest.warns(vc.VcasyncWarning, match=message):
        fit(CONSTANTS, cohort(300, np.random.default_rng(5), z_process=process))


def test_few_repeated_measurements_get_a_warning(paper):
    rows = measurements(paper)
    data = vc.LongitudinalData(paper.sync, rows[(rows["id"] <= 20) | ~rows["id"].duplicated()])
    with pytest.warns(vc.VcasyncWarning, match=r"Only \d+ subjects were measured at two times"):
        fit(CONSTANTS, data)


def test_visits_beyond_the_measurements_get_a_warning(paper):
    data = vc.LongitudinalData(paper.sync, measurements(paper).query("time < 0.6"))
    with pytest.warns(vc.VcasyncWarning, match="extrapolated"):
        fit(CONSTANTS, data)


def test_collinear_measurements_are_named(paper):
    rows = measurements(paper).assign(u=lambda r: np.cos(r["z"]), v=lambda r: r["z"] + r["u"])
    with pytest.raises(vc.EstimationError, match="'z', 'u', 'v' are collinear"):
        fit("y ~ async(z + u + v)", vc.LongitudinalData(paper.sync, rows))


def test_a_model_on_one_clock_is_sent_to_one_step(paper):
    with pytest.raises(vc.EstimationError, match="one-step"):
        fit("y ~ tv(x)", paper)


@pytest.mark.parametrize(("gamma", "warned"), [(0.5, False), (2.5, True)])
def test_a_strong_effect_through_a_link_is_warned_of(gamma, warned):
    def events(predictor, subject, time, rng):
        return (rng.logistic(size=len(time)) < predictor).astype(float)

    data = cohort(300, np.random.default_rng(0), gamma=gamma, response=events)
    model = vc.VaryingCoefficientModel("y ~ const(1) + async(z)", data, family="binomial")
    with collecting_warnings() as issued:
        model.fit("calibrated", n_boot=1)
    assert any("too strong" in message for message in issued) == warned
