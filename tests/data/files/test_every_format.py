"""One random cohort, saved in every format, gives one fit."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vcasync as vc
from tests.data.formats import FORMATS, LABELLED, PACKERS, save

N, START, NO_DATE, NO_VALUE = 130, dt.date(2015, 1, 1), dt.date(1901, 1, 1), -99
ARMS = {1: "EU", 2: "NA", 3: "South Asia", NO_VALUE: "refused"}
PAIN = {0: "none", 1: "mild", 2: "bad", NO_VALUE: "refused"}
TEXT_DATES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d%b%Y"]
# The day that a package counts from, its units in a day, and some display formats.
CALENDARS = {
    "dta": (dt.date(1960, 1, 1), 1, ["%tdDD/NN/CCYY", "%-td", "%dM_d,_CY"]),
    "xpt": (dt.date(1960, 1, 1), 86_400, ["DTDATE9.", "E8601DN10.", "DATETIME20."]),
    "sav": (dt.date(1582, 10, 14), 86_400, ["EDATE10", "MOYR8", "WKYR10"]),
}


def cohort(rng):
    """Three clean tables, with time in days since START. Each lacks a few subjects and values."""

    def table(visits, **columns):
        ids = np.repeat(rng.permutation(N)[3:], visits)
        frame = pd.DataFrame({"id": [f"P{i}" for i in ids]})
        for name, draw in columns.items():
            frame[name] = np.where(rng.random(len(ids)) < 0.05, np.nan, draw(len(ids)))
        return frame.sample(frac=1, random_state=rng).reset_index(drop=True)

    def normal(n):
        return rng.normal(size=n).round(4)

    def day(n):
        return rng.choice(1_000, n, replace=False)

    return (
        table(4, time=day, y=normal, pain=lambda n: rng.integers(0, 3, n)),
        table(3, time=day, z=normal),
        table(1, arm=lambda n: rng.integers(1, 4, n)),
    )


def saved(clean, path, rng):
    """`clean` with codes for its gaps, and labels and dates as the format would hold them."""
    suffix, frame = path.suffix[1:], clean.fillna(NO_VALUE)
    options = {}
    if "time" in frame:
        dates = [NO_DATE if np.isnan(d) else START + dt.timedelta(d) for d in clean["time"]]
        frame["time"] = pd.Series(dates, dtype=object)
        if suffix in CALENDARS:
            zero, per_day, displays = CALENDARS[suffix]
            frame["time"] = [float((date - zero).days * per_day) for date in dates]
            options["variable_format"] = {"time": str(rng.choice(displays))}
        elif suffix == "csv":
            form = rng.choice(TEXT_DATES)
            frame["time"] = [date.strftime(form) for date in dates]
            options = [{}, {"sep": ";", "decimal": ","}, {"encoding": "utf-16"}][rng.integers(3)]
    if suffix in LABELLED:
        frame["id"], names = pd.factorize(frame["id"])
        labels = {"id": dict(enumerate(names)), "arm": ARMS, "pain": PAIN}
        options["variable_value_labels"] = {name: labels[name] for name in frame if name in labels}
    elif "arm" in frame:
        frame["arm"] = frame["arm"].map(ARMS)
        if suffix in ("parquet", "feather"):
            frame["arm"] = pd.Categorical(frame["arm"], list(ARMS.values()))
    save(frame, path, **options)
    if suffix != "por" and rng.random() < 0.5:
        path.write_bytes(PACKERS[rng.choice(list(PACKERS))](path.read_bytes()))
    return path


def fit(data):
    model = vc.VaryingCoefficientModel("y ~ tv(pain) + arm + async(z)", data)
    return model.fit(bandwidth=500, grid=[300, 700], n_boot=39)


@pytest.mark.parametrize("seed", range(3))
def test_every_format_and_a_mixture_of_them_give_the_fit_of_the_frames(tmp_path, seed):
    rng = np.random.default_rng(seed)
    visits, scans, subjects = tables = cohort(rng)
    expected = fit(
        vc.LongitudinalData(visits, scans, subjects.assign(arm=subjects["arm"].map(ARMS)))
    )
    files = {
        suffix: [saved(table, tmp_path / f"{i}.{suffix}", rng) for i, table in enumerate(tables)]
        for suffix in FORMATS
    }
    files["mixed"] = [files[suffix][i] for i, suffix in enumerate(rng.permutation(FORMATS)[:3])]
    for suffix, paths in files.items():
        data = vc.LongitudinalData.from_files(
            *paths,
            origin=START,
            time_unit="days",
            na_values=[NO_VALUE, NO_DATE, "refused"],
            verbatim=["pain", "arm"] if paths[2].suffix in (".csv", ".xlsx") else "pain",
        )
        res = fit(data)
        assert list(res.params.index) == ["arm[T.NA]", "arm[T.South Asia]", "z"], suffix
        assert (res.nobs, res.n_subjects) == (expected.nobs, expected.n_subjects), suffix
        assert_allclose([res.params, res.bse], [expected.params, expected.bse], err_msg=suffix)
        for name in ("estimate", "se"):
            assert_allclose(res.curves[name], expected.curves[name], err_msg=suffix)
