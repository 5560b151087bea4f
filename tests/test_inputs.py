"""Awkward input, from the caller's frames through the model and the fit to what is printed."""

import csv
import html
import io
import re
from functools import cache
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import vcasync as vc
from tests.results.outputs import AWKWARD
from vcasync.document.files import write_csv

FORMULA = "y ~ tv(x) + g + flag + tv(async(z))"
GRID = np.array([0.25, 0.5, 0.75])
N, VISITS = 110, 6
ROWS = N * VISITS
YEAR = pd.Timedelta(days=365.25)
START = pd.Timestamp("2020-01-01")


def frames():
    """A clean synthetic cohort. Every number is exact in float32."""
    rng, ids = np.random.default_rng(0), np.arange(1, N + 1)

    def clock(*names):
        values = {name: np.round(rng.normal(size=ROWS) * 1024) / 1024 for name in names}
        time = rng.permutation(1024)[:ROWS] / 1024
        return pd.DataFrame({"id": np.repeat(ids, VISITS), "time": time, **values})

    baseline = pd.DataFrame({"id": ids, "g": np.resize(["a", "b"], N), "flag": ids % 3 == 0})
    return clock("y", "x"), clock("z"), baseline


def fit(tables=None, formula=FORMULA, data=(), missing="drop", **options):
    container = vc.LongitudinalData(*(tables or frames()), **dict(data))
    model = vc.VaryingCoefficientModel(formula, container, missing=missing)
    return model.fit(**{"bandwidth": 0.3, "grid": GRID, "n_boot": 39, **options})


clean = cache(fit)


def printed(res):
    return " ".join(res.summary().as_text().split())


def assert_same(res, expected):
    for name in ("estimate", "se"):
        assert_allclose(res.curves[name], expected.curves[name], rtol=1e-6, atol=1e-9)
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-6)
    assert (res.nobs, res.n_subjects) == (expected.nobs, expected.n_subjects)


def each(change):
    return [change(frame) for frame in frames()]


def with_ids(*kinds):
    pairs = zip(frames(), kinds * (3 // len(kinds)), strict=True)
    return [frame.assign(id=kind(frame["id"])) for frame, kind in pairs]


def with_time(change, other=None):
    sync, scans, baseline = frames()
    sync["time"], scans["time"] = change(sync["time"]), (other or change)(scans["time"])
    return sync, scans, baseline


def with_cells(table, column, value, rows=(7,)):
    tables = frames()
    values = tables[table][column].astype(object if isinstance(value, str) else float)
    tables[table][column] = values.mask(values.index.isin(rows), value)
    return tables


def narrowed(frame):
    return frame.astype(dict.fromkeys(frame.select_dtypes("float"), "float32"))


SAME = {
    "shuffled rows": lambda: each(lambda f: f.sample(frac=1, random_state=1)),
    "repeated index": lambda: each(lambda f: f.set_axis([0] * len(f))),
    "string index": lambda: each(lambda f: f.rename(index="r{}".format)),
    "multi-level index": lambda: each(lambda f: f.set_index([f.index // 2, f.index % 2])),
    "id and time in the index": lambda: each(lambda f: f.set_index(list(f.filter(["id", "time"])))),
    "string ids": lambda: with_ids(lambda i: i.map("s{}".format)),
    "categorical ids": lambda: with_ids(lambda i: i.astype("category")),
    "ids past 2^53": lambda: with_ids(lambda i: i + 2**53),
    "ids of three types": lambda: with_ids(lambda i: i, lambda i: i * 1.0, lambda i: i.astype(str)),
    "ids with spaces": lambda: with_ids(
        *(lambda i, s=s: i.map(s.format) for s in ("s{}", " s{}", "s{} "))
    ),
    "007 beside 7": lambda: with_ids(lambda i: i.astype(str).replace("8", "007")),
    "NaN in an unused column": lambda: each(lambda f: f.assign(unused=np.nan)),
    "nullable dtypes": lambda: each(lambda f: f.convert_dtypes()),
    "Arrow dtypes": lambda: each(lambda f: f.convert_dtypes(dtype_backend="pyarrow")),
    "float32": lambda: each(narrowed),
    "Polars": lambda: each(pl.from_pandas),
    "a level with no rows": lambda: each(
        lambda f: f.astype(dict.fromkeys(f.filter(["g"]), pd.CategoricalDtype(["none", "a", "b"])))
    ),
}


@pytest.mark.parametrize("kind", SAME)
def test_it_prints_what_a_clean_frame_does(kind):
    res = fit(SAME[kind]())
    assert_same(res, clean())
    assert printed(res) == printed(clean())


@pytest.mark.parametrize(("scale", "shift"), [(365.25, 0), (1, 2015), (31_557_600, 1.6e9), (1, -5)])
def test_numeric_time_gives_the_same_curves_on_its_own_scale(scale, shift):
    grid = GRID * scale + shift
    res = fit(with_time(lambda t: t * scale + shift), bandwidth=0.3 * scale, grid=grid)
    assert_same(res, clean())
    assert_allclose(res.curves["time"], grid)
    assert "Time: 'time', in its own unit Smoothing" in printed(res)


@pytest.mark.parametrize(
    ("zero", "origin", "said"),
    [
        (START, "2020-01-01", "in years since 2020-01-01"),
        (START.tz_localize("Asia/Tokyo"), START.tz_localize("Asia/Tokyo"), "in years since 2020"),
        (pd.Timedelta(0), None, "'time', in years"),
    ],
)
def test_dates_and_durations_become_years(zero, origin, said):
    res = fit(with_time(lambda t: zero + t * YEAR), data={"origin": origin})
    assert_same(res, clean())
    assert f"Time: {said}" in printed(res)


def test_a_bandwidth_of_one_unit_is_singular():
    assert "h1 = h2 = 1 year, as given" in printed(fit(data={"time_unit": "years"}, bandwidth=1))


def test_dates_count_from_the_first_visit_by_default():
    sync, scans, baseline = frames()
    first = sync.groupby("id")["time"].min()
    since = [f.assign(time=f["time"] - f["id"].map(first)) for f in (sync, scans)]
    res = fit(with_time(lambda t: START + t * YEAR))
    assert_same(res, fit([*since, baseline]))
    assert "Time: in years since each subject's first response visit" in printed(res)


@pytest.mark.parametrize(
    ("table", "column", "rows", "said"),
    [
        (0, "id", [7, 20], r"'sync' left out: 2 \(missing id\)"),
        (1, "time", [7, 20], r"'asynchronous' left out: 2 \(missing time\)"),
        (0, "y", [7], r"'sync' left out: 1 \(missing y\)"),
        (0, "x", range(VISITS), r"Subjects left out: 1 .*'sync' left out: 6 \(missing x\)"),
        (1, "z", range(VISITS), r"Subjects left out: 1 .*left out: 6 \(missing z\)"),
    ],
)
def test_rows_with_gaps_are_left_out_and_counted(table, column, rows, said):
    tables = with_cells(table, column, np.nan, rows)
    res = fit(tables)
    assert_same(res, fit([frame.dropna() for frame in tables]))
    assert re.search(said, printed(res))


@pytest.mark.parametrize("table", range(3))
def test_a_subject_who_is_absent_from_a_table_is_counted(table):
    tables = list(frames())
    tables[table] = tables[table].query("id > 1")
    res = fit(tables)
    assert_same(res, fit(each(lambda f: f.query("id > 1"))))
    assert f"Subjects {N} {N - 1} 1 " in printed(res)


def test_single_visits_ties_and_repeats_are_all_kept():
    sync, scans, baseline = with_time(lambda t: np.round(t * 8) / 8)
    sync = pd.concat([sync[VISITS - 1 :], sync[-2:]])
    with pytest.warns(vc.VcasyncWarning, match="repeat another row exactly") as caught:
        res = fit([sync, scans, baseline])
    assert (len(caught), res.nobs, res.n_subjects) == (1, len(sync), N)
    assert "repeat another row exactly (2 in 'sync')" in printed(res)


def test_clocks_in_different_units_are_warned_of_in_the_summary_too():
    with pytest.warns(vc.VcasyncWarning, match="mixed units"):
        res = fit(with_time(lambda t: t, lambda t: 21 * t), "y ~ tv(x)")
    assert "21-fold" in printed(res)


@pytest.mark.parametrize(
    "name", ["body mass", "a.b", "größe", "w[kg]", "time", "term", "tv", "async"]
)
@pytest.mark.parametrize("column", ["x", "z"])
def test_any_name_works(column, name):
    tables = each(lambda f: f.rename(columns={"time": "t", column: name}))
    res = fit(tables, FORMULA.replace(column, f"`{name}`"), data={"time": "t"})
    assert_same(res, clean())
    assert name in res.test_zero().index
    assert name in printed(res)


def with_column(**columns):
    sync, *others = frames()
    return sync.assign(**columns), *others


def two_baselines():
    *timed, baseline = frames()
    return *timed, pd.concat([baseline, baseline[16:17].assign(g="b")])


DATA, FORMULAS, FIT = vc.DataError, vc.FormulaError, vc.EstimationError
REFUSED = [
    (lambda: fit(with_ids(lambda i: i, lambda i: i + 500, lambda i: i)), DATA, "1, 2.*501, 502"),
    (lambda: fit(with_cells(1, "z", np.nan), missing="raise"), DATA, "'z'.*row 7"),
    (lambda: fit(with_cells(1, "z", np.inf)), DATA, "z.*row 7"),
    (lambda: fit(with_cells(0, "y", -np.inf)), DATA, "y.*row 7"),
    (lambda: fit(with_cells(0, "x", 0), "y ~ np.log(np.abs(x))"), DATA, r"x\)\).*row 7"),
    (lambda: fit(two_baselines()), DATA, "Subject 17 "),
    (lambda: fit(with_time(lambda t: START + t * YEAR, lambda t: t)), DATA, "dates.*numbers"),
    (lambda: fit(with_cells(1, "z", "<5")), DATA, "'<5'"),
    (lambda: fit(with_column(x=2.0)), DATA, "x is constant"),
    (lambda: fit(with_column(w=lambda f: f["x"]), "y ~ x + w"), DATA, "x and w are the same"),
    *(
        (lambda h=h: fit(bandwidth=h), FIT, r"from about [\d.]+ to [\d.]+")
        for h in (0, -1, np.nan, 1e-6)
    ),
    (lambda: fit(each(lambda f: f.query("id <= 2")), "y ~ tv(x)"), DATA, "Only 2 subjects"),
    (lambda: fit(each(lambda f: f[:0])), DATA, "'sync' is empty"),
    (lambda: fit(method="onestep"), FIT, "Choose from 'spline', 'one-step'"),
    (lambda: fit(kernel="box"), FIT, "Choose from .*'uniform'"),
    (lambda: fit(missing="none"), DATA, "Choose from 'drop', 'raise'"),
    (lambda: fit(data={"time_unit": "yrs"}), DATA, "Choose from 'years'"),
    (lambda: fit(grid=5_001), FIT, "5,000"),
    (lambda: fit(grid=np.linspace(0, 1, 5_001)), FIT, "5,000"),
    (lambda: fit(n_boot=100_001), FIT, "100,000"),
    (lambda: fit(formula="y ~ C(x)"), FORMULAS, "200"),
    (lambda: fit(formula="y ~ bs(x, df=10**9)"), FORMULAS, "200"),
    (lambda: fit(formula="y ~ x" + " + x" * 2_500), FORMULAS, "10,000"),
    (lambda: fit(formula="y ~ tv(bs(x, df=190))", grid=5_000, n_boot=100_000), FIT, "GB.*limit"),
]


@pytest.mark.parametrize(("attempt", "error", "message"), REFUSED, ids=[row[2] for row in REFUSED])
def test_what_cannot_be_fitted_is_refused_with_a_public_error(attempt, error, message):
    with pytest.raises(error, match=message) as caught:
        attempt()
    assert caught.type is error


def test_sas_transport_files_give_the_fit_of_clean_frames(tmp_path):
    paths = [tmp_path / f"{name}.xpt" for name in ("visits", "scans", "subjects")]
    for frame, path in zip(frames(), paths, strict=True):
        frame = frame.astype(dict.fromkeys(frame.filter(["flag"]), int)).rename(columns=str.upper)
        pyreadstat.write_xport(frame, str(path), file_format_version=5)
    model = vc.VaryingCoefficientModel(FORMULA, vc.LongitudinalData.from_files(*paths))
    assert_same(model.fit(bandwidth=0.3, grid=GRID, n_boot=39), clean())


def drawn(figure):
    """The strings that a figure draws. Mathematics would come out as separate glyphs."""
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.BytesIO(), format="svg")
    return " ".join(node.text or "" for node in ElementTree.fromstring(svg.getvalue()).iter())


def test_users_names_are_drawn_as_text_in_every_plot():
    response, time, covariate, label = "$y$", "$t$", "$x$", "_$a$"
    names = {"y": response, "time": time, "z": covariate}
    sync, scans, _ = each(lambda f: f.rename(columns=names).assign(id=f["id"].map("_${}$".format)))
    sync[AWKWARD[0]], sync[AWKWARD[1]], sync[AWKWARD[3]] = np.random.default_rng(1).normal(
        size=(3, ROWS)
    )
    sync["level"] = np.resize(AWKWARD, ROWS)
    scans[covariate] += np.repeat(np.linspace(-4, 4, N), VISITS)  # something to calibrate
    data = vc.LongitudinalData(sync, {label: scans}, time=time)
    terms = " + ".join(f"async(`{n}`)" if n == covariate else f"`{n}`" for n in AWKWARD)
    model = vc.VaryingCoefficientModel(f"`{response}` ~ tv({terms})", data)
    search = vc.CrossValidation(candidates=[0.3, 0.4])
    res = model.fit("calibrated", bandwidth=search, grid=GRID, n_boot=39)
    for figure, texts in [
        (res.plot_bands(), AWKWARD),
        (res.contrast({covariate: 1}, name=label).plot_bands(), [label]),
        (
            vc.compare(dict.fromkeys([*AWKWARD, label], res)).plot_bands("Intercept"),
            [*AWKWARD, label],
        ),
        (res.plot_bandwidth(), []),
        (res.plot_residuals(), [response]),
        (res.plot_calibration(), [covariate]),
        (data.plot_visits(), [label]),
        (data.plot_trajectories([response, "level"], ["_$1$"]), [response, "_$1$", *AWKWARD]),
    ]:
        text = drawn(figure)
        assert [name for name in [time, *texts] if name not in text] == []


def test_users_names_and_levels_stay_text_in_every_file(tmp_path):
    sync, *others = frames()
    sync[AWKWARD] = np.random.default_rng(1).normal(size=(ROWS, 4))
    sync["level"] = pd.Categorical(np.resize(["a", *AWKWARD], ROWS), ["a", *AWKWARD])
    res = fit([sync, *others], "y ~ level + " + " + ".join(f"`{name}`" for name in AWKWARD))
    names = [*(f"level[T.{name}]" for name in AWKWARD), *AWKWARD]

    for page in (res.summary().as_html(), vc.compare({"a": res})._repr_html_()):
        assert "<script>" not in page
        assert all(html.escape(name) in page for name in names)
    latex = res.summary().as_latex()
    assert all(text in latex for text in (r"\textless{}script", r"a\_b \& 5\%", r"\$x\$"))
    assert not any(name in latex for name in AWKWARD[:3])
    with xr.open_dataset(res.save(tmp_path / "fit.nc"), engine="h5netcdf") as saved:
        assert saved["param"].values.tolist() == names
    write_csv(res.to_frame(), tmp_path / "fit.csv")
    rows = csv.DictReader((tmp_path / "fit.csv").read_text().splitlines())
    assert [row["term"] for row in rows][-8:] == [*names[:-1], "'=1+1"]
