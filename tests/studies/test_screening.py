import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

import vcasync as vc
from vcasync.studies.screening.candidates import ColumnFit
from vcasync.studies.screening.dataset import collect

FORMULA = "y ~ x + tv(async({}))"
CURVES = "y ~ tv(x) + tv(async({}))"
OPTIONS = {"bandwidth": 0.15, "grid": np.linspace(0.1, 0.9, 9), "n_boot": 199}
ODD = ["a `b` {}", "_$x$ & 5%", "tv"]


def with_null_columns(names, n=200, seed=0):
    """The paper's cohort, with noise beside its real covariate z."""
    rng = np.random.default_rng(seed)
    data = vc.simulate(n, seed=rng)
    scans = data.asynchronous["asynchronous"]
    for name in names:
        scans[name] = rng.normal(size=len(scans))
    return vc.LongitudinalData(data.sync, scans)


@pytest.fixture(scope="module")
def data():
    return with_null_columns(["a", "b", *ODD])


@pytest.fixture(scope="module")
def found(data):
    return vc.screen(FORMULA, data, ["a", "z", "b"], **OPTIONS)


def test_each_column_gets_the_fit_and_tests_that_it_would_get_alone(data, found):
    for column in ("a", "z"):
        ours = found.sel(column=column)
        options = {**OPTIONS, "n_boot": int(ours["n_boot"])}
        alone = vc.VaryingCoefficientModel(FORMULA.format(column), data).fit(**options)
        for name in ("estimate", "se"):
            np.testing.assert_allclose(ours[name], alone.curves[name])
        for test in ("zero", "constant", "linear"):
            expected = getattr(alone, f"test_{test}")()
            for name in ("statistic", "pvalue"):
                np.testing.assert_allclose(ours[name].sel(test=test), expected[name])
        for name, expected in {"params": alone.params, "param_pvalue": alone.pvalues}.items():
            np.testing.assert_allclose(ours[name], expected)
        assert ours["nobs"] == alone.nobs
    assert found["term"].values.tolist() == ["Intercept", "{}"]


@given(st.lists(st.none() | st.floats(0, 1), min_size=1, max_size=12))
def test_the_adjustment_is_statsmodels_over_the_columns_that_did_not_fail(pvalues):
    fits = [
        ColumnFit("No.") if p is None else ColumnFit(params={"{}": np.array([0, 1, p])})
        for p in pvalues
    ]
    fits.append(ColumnFit(params={"{}": np.array([0, 1, 0.01])}))
    adjusted = collect({str(i): fit for i, fit in enumerate(fits)})["param_adjusted_pvalue"]
    known = [p for p in [*pvalues, 0.01] if p is not None]
    np.testing.assert_allclose(
        adjusted.dropna("column")[:, 0], multipletests(known, 0.05, "fdr_bh")[1]
    )


def test_the_levels_of_a_factor_are_one_family():
    def fit(level, pvalue):
        name = f"C({{}})[T.{level}]"
        return ColumnFit(params={name: np.array([0, 1, pvalue])}, labels={name: "C({})"})

    adjusted = collect({"a": fit("yes", 0.03), "b": fit("high", 0.9)})["param_adjusted_pvalue"]
    np.testing.assert_allclose(adjusted, [[0.06, np.nan], [np.nan, 0.9]])


def test_one_strong_curve_gets_the_draws_that_its_discovery_needs():
    nulls = [f"null {i}" for i in range(9)]
    options = {**OPTIONS, "n_boot": 99}  # whose least adjusted p-value among 10 is 0.1
    found = vc.screen(CURVES, with_null_columns(nulls), [*nulls, "z"], **options)
    tests = found.sel(term="{}", test="zero")
    assert tests["adjusted_pvalue"].sel(column="z") == pytest.approx(10 / 2001)
    assert found["n_boot"].median() == 99
    expected = multipletests(tests["pvalue"].values, method="fdr_bh")[1]
    np.testing.assert_allclose(tests["adjusted_pvalue"], expected)


def test_failed_columns_are_reported_and_change_nothing_else(data, found):
    scans = data.asynchronous["asynchronous"].assign(empty=np.nan, infinite=np.inf)
    bad = ["empty", "infinite", "absent", "y"]
    with pytest.warns(vc.VcasyncWarning, match="4 of 7 columns failed"):
        spoilt = vc.screen(
            FORMULA, vc.LongitudinalData(data.sync, scans), [*bad, "a", "z", "b"], **OPTIONS
        )
    xr.testing.assert_equal(spoilt.sel(column=found["column"].values), found)
    for column in bad:
        assert column in spoilt["failure"].sel(column=column).item()
    assert spoilt["adjusted_pvalue"].sel(column=bad).isnull().all()


def test_columns_with_different_grids_share_an_axis_without_extrapolation(data):
    scans = data.asynchronous["asynchronous"]
    scans["early"] = scans["a"].where(scans["time"] < 0.5)
    data = vc.LongitudinalData(data.sync, scans)
    found = vc.screen(CURVES, data, ["early", "b"], bandwidth=0.15, n_boot=999).sel(term="{}")
    alone = vc.VaryingCoefficientModel(CURVES.format("early"), data).fit(bandwidth=0.15, n_boot=999)
    early = found["estimate"].sel(column="early").dropna("time")
    assert 0.4 < early["time"].max() < 0.5 < 0.9 < found["time"].max()
    np.testing.assert_allclose(early, alone.at(early["time"].values)["estimate"].sel(term="early"))
    assert found["pvalue"].sel(column="early", test="zero") == alone.test_zero()["pvalue"]["early"]


def test_the_column_may_be_the_response_or_have_a_constant_coefficient(data):
    doubled = vc.LongitudinalData(data.sync.eval("twice = 2 * y"), data.asynchronous)
    found = vc.screen("{} ~ tv(async(z))", doubled, ["y", "twice"], **OPTIONS)
    np.testing.assert_allclose(found["estimate"][1], 2 * found["estimate"][0])
    assert vc.plot_screen(found).axes[0].get_title() == "Coefficient of z"

    found = vc.screen("y ~ const(1) + async(np.abs({}))", data, ["a", "b"])
    assert found["param"].values.tolist() == ["Intercept", "np.abs({})"]
    with pytest.raises(vc.VcasyncError, match="no curve"):
        vc.plot_screen(found)


def test_a_tilde_inside_the_response_does_not_hide_that_it_is_screened(data):
    found = vc.screen("I(~({} > 0)) ~ tv(async(z))", data, ["y"], **OPTIONS)
    assert vc.plot_screen(found).axes[0].get_title() == "Coefficient of z"


def test_any_name_is_screened_drawn_and_saved_as_text(data, tmp_path):
    found = vc.screen(CURVES, data, ODD, **OPTIONS)
    assert found["estimate"].notnull().all()
    figure = vc.plot_screen(found)
    svg = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    assert "_$x$ &amp; 5%" in svg.getvalue()
    found.to_netcdf(tmp_path / "screen.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "screen.nc", engine="h5netcdf"), found)


def test_the_heat_map_shows_t_values_and_marks_the_discovery(found):
    _, ax = plt.subplots()
    assert vc.plot_screen(found, axes=ax) is ax.figure
    curves = found.sel(term="{}")
    np.testing.assert_allclose(ax.collections[0].get_array(), curves["estimate"] / curves["se"])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "z", "b"]
    assert ax.lines[0].get_ydata().tolist() == [1]


def test_the_heat_map_says_so_only_if_the_data_are_synthetic(found):
    simulated = vc.screen(CURVES, vc.simulate(200), ["z"], **OPTIONS)
    assert "Synthetic" in vc.plot_screen(simulated).get_suptitle()
    assert not vc.plot_screen(found).get_suptitle()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "y ~ tv(x)"}, "needs {}"),
        ({"formula": "y ~ tv({})"}, r"No column could be fitted.*async\(a\)"),
        ({"data": None}, "LongitudinalData"),
        ({"columns": "a"}, "must list"),
        ({"columns": []}, "must list"),
        ({"columns": ["a", "a"]}, "more than once"),
        ({"method": "no"}, "'one-step'"),
        ({"alpha": 5}, "between 0 and 1"),
    ],
)
def test_mistakes_in_the_call_are_named(data, changes, message):
    with pytest.raises(vc.VcasyncError, match=message):
        vc.screen(**{"formula": CURVES, "data": data, "columns": ["a"], **changes})
