import math
import warnings

import numpy as np
import pytest
import xarray as xr

import vcasync as vc
from vcasync.simulation import monte_carlo, true_curves
from vcasync.studies.simulate import cohort

FORMULA = "y ~ 0 + tv(x) + tv(async(z))"
GRID = [0.3, 0.5, 0.7]
FIT = {"bandwidth": 0.25, "grid": GRID, "n_boot": 99, "seed": 1}
FITS = {"wide": FIT}
TRUTH = true_curves()


def generate(rng):
    return vc.simulate(120, seed=rng)


def study(**changes):
    arguments = {"generate": generate, "truth": TRUTH, "formula": FORMULA, "fits": FITS}
    return monte_carlo(**{**arguments, "replicates": 3, **changes})


def test_every_measure_equals_a_plain_loop_over_fits():
    formula, truth, n = "y ~ x + tv(async(z))", {"x": 0.5, "z": np.cos}, 6

    def make(rng):
        return cohort(120, rng, beta=0.5, gamma=np.cos)

    fits = {"a": FIT, "b": {**FIT, "cov_type": "sandwich", "bandwidth": 0.3}}
    kinds = {"a": "studentized", "b": "flat"}
    found = monte_carlo(make, truth, formula, fits, replicates=n, alpha=0.5, kind=kinds, seed=4)
    models = [
        vc.VaryingCoefficientModel(formula, make(r)) for r in np.random.default_rng(4).spawn(n)
    ]
    true = np.cos(GRID)
    for label, options in fits.items():
        results = [model.fit(**options) for model in models]
        error = np.array([r.curves["estimate"].sel(term="z") for r in results]) - true
        se = np.array([r.curves["se"].sel(term="z") for r in results])
        inside = {}
        for kind in ("pointwise", kinds[label]):
            bands = [r.bands(0.5, kind).sel(term="z") for r in results]
            inside[kind] = np.array([(b["lower"] <= true) & (true <= b["upper"]) for b in bands])
        rase = np.sqrt((error**2).mean(axis=1))
        limits = np.array([r.conf_int(0.5).loc["x"] for r in results])
        means = {
            "bias": error,
            "mean_se": se,
            "coverage": inside["pointwise"],
            "rase": rase,
            "mean_coverage": inside["pointwise"].mean(axis=1),
            "pointwise_joint_coverage": inside["pointwise"].all(axis=1),
            "band_coverage": inside[kinds[label]].all(axis=1),
            "param_bias": np.array([r.params["x"] - 0.5 for r in results]),
            "param_mean_se": np.array([r.bse["x"] for r in results]),
            "param_coverage": (limits[:, 0] <= 0.5) & (limits[:, 1] >= 0.5),
        }
        ours = found.sel(fit=label, term="z", param="x")
        for name, values in means.items():
            np.testing.assert_allclose(ours[name], values.mean(axis=0), err_msg=name)
            np.testing.assert_allclose(ours[f"{name}_mcse"], values.std(axis=0, ddof=1) / n**0.5)
        for name, values in {"sd": error, "rase_sd": rase, "param_sd": means["param_bias"]}.items():
            np.testing.assert_allclose(ours[name], values.std(axis=0, ddof=1))


def test_constants_alone_in_another_family_with_the_callers_function():
    def twice(values):
        return 2 * values

    def counts(rng):
        return cohort(
            300, rng, beta=0.4, gamma=0.0, response=lambda eta, _, __, r: r.poisson(np.exp(eta))
        )

    found = monte_carlo(
        counts, {"twice(x)": 0.2}, "y ~ const(1) + twice(x)", family="poisson", replicates=3
    )
    assert abs(found["param_bias"].item()) < 0.03
    assert found.sizes["term"] == found.sizes["time"] == 0


def test_default_grids_share_one_axis_and_the_study_saves_as_netcdf(tmp_path):
    found = study(fits={"default grid": {"bandwidth": 0.25, "n_boot": 99}})
    assert found.sizes["time"] == 101
    assert (found["n_estimates"].sel(time=slice(0.2, 0.8)) == 3).all()
    found.to_netcdf(tmp_path / "study.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "study.nc", engine="h5netcdf"), found)


def test_failures_and_warnings_are_counted_and_left_out():
    calls = []

    def flaky(rng):
        calls.append(None)
        if len(calls) == 1:
            warnings.warn("An odd cohort.", vc.VcasyncWarning, stacklevel=1)
        if len(calls) == 4:
            raise vc.DataError("Nobody came.")
        return generate(rng)

    with pytest.warns(vc.VcasyncWarning, match="'wide' failed on 1 of 4 data sets.*Nobody came"):
        found = study(generate=flaky, replicates=4).sel(fit="wide")
    assert found["failure"].values.tolist() == ["", "", "", "Nobody came."]
    assert found["warning"].values.tolist() == ["An odd cohort.", "", "", ""]
    assert found["n_failed"] == found["n_warned"] == 1
    xr.testing.assert_allclose(found["bias"], study().sel(fit="wide")["bias"])


def test_a_checkpoint_extends_to_the_same_numbers_and_refuses_other_studies(tmp_path):
    path = tmp_path / "study.sqlite"
    study(replicates=2, checkpoint=path)
    xr.testing.assert_identical(study(checkpoint=path), study())
    others = {
        "seed": {"seed": 1},
        "fits": {"fits": {"wide": {**FIT, "bandwidth": vc.Bandwidth(h1=0.25, h2=0.3)}}},
        "other numbers": {"generate": lambda rng: vc.simulate(121, seed=rng)},
    }
    for reason, changes in others.items():
        with pytest.raises(vc.VcasyncError, match=f"different study.*{reason}"):
            study(checkpoint=path, **changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"generate": lambda rng: vc.simulate(120)}, "ignores the generator"),
        ({"generate": 400}, "function of a random generator"),
        ({"generate": lambda rng: generate(rng).sync}, "return a LongitudinalData"),
        ({"truth": {}}, "truth must map"),
        ({"truth": {"beta": 1}}, "'beta'. Choose from 'x', 'z'"),
        ({"truth": {"x": math.sin}}, "np.sin"),
        ({"truth": {"x": np.nan}}, "not finite"),
        ({"formula": "y ~ const(1) + x + async(z)", "fits": None}, "must be a number"),
        ({"formula": "y ~ tv(xx)"}, "xx"),
        ({"fits": FIT}, "fits must map labels"),
        ({"fits": {"a": {"bandwith": 1}}}, "'bandwith'.*'bandwidth'"),
        ({"fits": {**FITS, "b": {"method": "no"}}}, "'b' failed on each.*'one-step'"),
        ({"kind": "wide"}, "'flat'"),
        ({"kind": {"narrow": "flat"}}, "'narrow'"),
        ({"replicates": 1}, "2 or more"),
        ({"times": ["noon"]}, "times must be"),
        ({"alpha": 95}, "between 0 and 1"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_mistakes_in_the_call_are_named(changes, message):
    with pytest.raises(vc.VcasyncError, match=message):
        study(**{"replicates": 2, **changes})
