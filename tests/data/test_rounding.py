"""Times that differ only by rounding are one time, and no others are. All data are synthetic."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vcasync as vc


def digits(values, count=15):
    return np.array([float(f"{value:.{count}g}") for value in values])


# Each takes exact times, and returns them as some program would pass them on.
NOISE = {
    "15 digits": lambda time, rng: digits(time),
    "float32": lambda time, rng: time.astype(np.float32),
    "float32 as text": lambda time, rng: time.astype(np.float32).astype(str).astype(float),
    "calendar years less the entry": lambda time, rng: (
        digits(time + (entry := rng.uniform(1995, 2020, len(time)))) - digits(entry)
    ),
}


def times_of(data):
    tables = [data.sync, *data.asynchronous.values()]
    return [table["time"].to_numpy() for table in tables]


def ranks(times):
    """All that the order of times and their ties can decide."""
    return np.unique(np.concatenate(times), return_inverse=True)[1]


def clock(subject, time, **columns):
    return pd.DataFrame({"id": subject, "time": time, **columns})


@cache
def cohort(seed, n=150):
    """Visits in whole weeks, counted in years. Most have a reading of z at the same time."""
    rng = np.random.default_rng(seed)
    weeks = np.sort(rng.permuted(np.tile(np.arange(1, 200, 2), (n, 1)), axis=1)[:, :5], axis=1)
    weeks[:, 0] = 0
    subject = np.repeat(np.arange(n), 5)
    years = weeks.ravel() * 7 / 365.25
    z = rng.normal(size=n)[subject] + years + rng.normal(size=5 * n)
    visits = clock(subject, years, y=z + rng.normal(size=5 * n))
    later = np.where(rng.random(5 * n) < 0.3, 26, 0)
    labs = clock(subject, (weeks.ravel() + later) * 7 / 365.25, z=z)
    left = rng.random(n) < 0.4
    end = np.where(left, weeks[:, -1] + 2 * rng.integers(0, 3, n), 231) * 7 / 365.25
    return visits, labs, pd.DataFrame({"id": np.arange(n), "end": end, "left": left.astype(int)})


def results(visits, labs, subjects):
    data = vc.LongitudinalData(visits, labs, subjects)
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vc.VcasyncWarning)  # about the size of the cohort
        for source in (
            vc.InverseIntensity("previous(z)", end="end"),
            vc.InverseDropout("previous(z)", end="end", dropped="left"),
        ):
            model = vc.VaryingCoefficientModel("y ~ 1", data, visit_weights=source)
            found[type(source).__name__] = np.asarray(model.visit_weights)
        options = {"grid": [1, 2, 3], "n_boot": 20, "seed": 0}
        fits = {"spline": vc.VaryingCoefficientModel("y ~ async(z)", data).fit("spline", **options)}
        for lag in (0, 26 * 7 / 365.25):
            model = vc.VaryingCoefficientModel(f"y ~ async(z, lag={lag!r})", data)
            for method in ("last-value", "weighted-last-value", "half-kernel"):
                fits[method, lag] = model.fit(method, bandwidth=0.9, **options)
    for name, fit in fits.items():
        found[name] = np.concatenate([np.ravel(fit.curves[part]) for part in ("estimate", "se")])
        found[name, "constants"] = np.concatenate([fit.params, fit.bse])
    found["calibration"] = fits["spline"].calibration().select_dtypes("number").to_numpy(float)
    found["fitted"] = fits["spline"].predict(visits.assign(z=1.0)).to_numpy()
    return found


@cache
def exact_results(seed):
    return results(*cohort(seed))


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("noise", NOISE)
def test_rounding_noise_in_times_changes_no_result(noise, seed):
    rng = np.random.default_rng(seed)
    visits, labs, subjects = cohort(seed)

    def noisy(frame, column="time"):
        return frame.assign(**{column: NOISE[noise](frame[column].to_numpy(), rng)})

    if seed:
        found = results(noisy(visits), labs, subjects)
    else:
        found = results(visits, noisy(labs), noisy(subjects, "end"))
    for name, expected in exact_results(seed).items():
        assert_allclose(found[name], expected, rtol=1e-4, atol=1e-6, err_msg=str(name))


@pytest.mark.parametrize("noise", NOISE)
def test_noise_keeps_the_order_and_the_ties_of_times_on_any_schedule(noise):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        subject = np.repeat(np.arange(rng.integers(10, 60)), 4)
        exact = rng.integers(0, rng.choice([12, 100, 1500]), len(subject)) / rng.uniform(50, 400)
        if seed % 4 == 0:
            exact = rng.uniform(0, 5, len(subject))
        rows = np.arange(len(subject))
        labs = clock(subject, NOISE[noise](exact, rng), z=rows).sample(frac=1, random_state=seed)
        data = vc.LongitudinalData(clock(subject, exact, y=rows), labs)
        assert_array_equal(data.sync["time"], exact)
        assert_array_equal(data.asynchronous["asynchronous"].sort_index()["time"], exact)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_visits_on_one_day_of_follow_up_are_tied_after_the_origin_is_subtracted(precision):
    rng = np.random.default_rng(0)
    entry = rng.uniform(50, 90, 200)
    subject = np.repeat(np.arange(200), 4)
    months = rng.integers(0, 60, 800)
    visits = clock(subject, (entry[subject] + months / 12).astype(precision), y=np.arange(800))
    subjects = pd.DataFrame({"id": np.arange(200), "entry": entry.astype(precision)})
    data = vc.LongitudinalData(visits, baseline=subjects, origin="entry")
    assert_array_equal(ranks(times_of(data)), ranks([months]))
    assert "only by rounding" in repr(data)


def test_the_round_number_is_the_one_that_is_kept():
    data = vc.LongitudinalData(clock([1, 1, 2], [0.1 + 0.2, 1, 0.1 + 0.2]), clock(1, [0.3, 0.9]))
    assert [times.tolist() for times in times_of(data)] == [[0.3, 1, 0.3], [0.3, 0.9]]


def test_epoch_seconds_in_single_precision_find_their_visits():
    exact = 1.7e9 + np.random.default_rng(0).integers(0, 10**8, 40)
    subject = np.arange(40) // 4
    data = vc.LongitudinalData(clock(subject, exact), clock(subject, exact.astype(np.float32)))
    assert_array_equal(times_of(data), [exact, exact])


def test_durations_that_were_made_from_rounded_numbers_are_one_time():
    days = np.arange(1, 40) / 10
    spans = [pd.to_timedelta(days, unit="D"), pd.to_timedelta(days - 1e-13, unit="D")]
    first, second = times_of(vc.LongitudinalData(*(clock(1, span) for span in spans)))
    assert_array_equal(first, second)


def test_a_long_table_joins_variables_whose_times_differ_by_rounding():
    exact = np.arange(1, 30) / 365.25
    parts = {"sbp": exact, "pulse": digits(exact), "hdl": exact.astype(np.float32)}
    frame = pd.concat([clock(1, time, test=name, value=1.0) for name, time in parts.items()])
    data = vc.LongitudinalData.from_long(
        frame, id="id", time="time", variable="test", value="value", sync=["sbp", "pulse"]
    )
    assert_array_equal(times_of(data), [exact, exact])
    assert data.sync.notna().all(axis=None)


@pytest.mark.parametrize("suffix", ["csv", "dta", "parquet"])
def test_a_file_in_single_precision_matches_one_in_double(tmp_path, suffix):
    visits = cohort(0)[0]
    visits.to_csv(tmp_path / "visits.csv", index=False)
    labs = clock(visits["id"], visits["time"].astype(np.float32), z=visits["y"])
    path = tmp_path / f"labs.{suffix}"
    if suffix == "dta":
        labs.to_stata(path, write_index=False)
    else:
        getattr(labs, f"to_{suffix}")(path, index=False)
    data = vc.LongitudinalData.from_files(tmp_path / "visits.csv", path)
    assert_array_equal(times_of(data), [visits["time"], visits["time"]])


@pytest.mark.parametrize(
    ("start", "second", "apart"),
    [(1.7e9, 1, 1), (1.7e9, 1, 0.001), (1.7e15, 1e6, 1), (0, 1, 1), (0, 1 / 31_557_600, 3e-8)],
)
def test_readings_just_after_each_visit_stay_distinct(start, second, apart):
    subject = np.arange(400) // 4
    time = start + second * np.random.default_rng(0).integers(0, 1.5e8, 400)
    data = vc.LongitudinalData(clock(subject, time), clock(subject, time + apart))
    assert_array_equal(times_of(data), [time, time + apart])
    assert "rounding" not in repr(data)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("start", [0, 2015])
def test_dense_continuous_times_keep_their_exact_numbers(precision, start):
    rng = np.random.default_rng(0)
    subject = np.arange(150_000) // 3
    first = start + rng.uniform(0, 5, len(subject))
    second = (start + rng.uniform(0, 5, len(subject))).astype(precision)
    data = vc.LongitudinalData(clock(subject, first), clock(subject, second, z=np.arange(150_000)))
    assert_array_equal(times_of(data), [first, second])


@pytest.mark.parametrize("time", [[0.25, 0.5, 0.75, 1.25, 1.5, 1e15], [-1e12, 0, 0.5]])
def test_a_stray_huge_time_does_not_make_the_others_one(time):
    assert vc.LongitudinalData(clock(1, time)).sync["time"].tolist() == time


@pytest.mark.parametrize("method", ["one-step", "half-kernel"])
def test_a_schedule_in_single_precision_gets_the_same_grid_and_predictions(method):
    rng = np.random.default_rng(0)
    schedule = np.arange(6) * 182 / 365.25
    rows = clock(np.arange(1200) // 6, np.tile(schedule, 200), y=rng.normal(size=1200))
    rows["z"] = rng.normal(size=1200)

    def fitted(rows):
        data = vc.LongitudinalData(rows.drop(columns="z"), rows.drop(columns="y"))
        model = vc.VaryingCoefficientModel("y ~ async(z)", data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", vc.VcasyncWarning)  # about the gaps between visits
            default, given = (model.fit(method, grid=grid, n_boot=20) for grid in (None, schedule))
            return np.concatenate([default.curves["time"], given.predict(rows)])

    assert_allclose(fitted(rows.astype({"time": np.float32})), fitted(rows), atol=1e-5)
