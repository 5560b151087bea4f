"""A broad user's program, written against the first release with public names only.

Its figures, and the objects that it stores, were recorded with that release, and are never
written again: ``python program.py FOLDER``, in an environment with the lowest supported
dependencies, whose pickles every later one reads. All data are synthetic.
"""

import contextlib
import io
import json
import lzma
import pickle
import re
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special  # noqa: F401 (a formula uses it)

import vcasync as vc
from vcasync.cli import main

GRID = [0.2, 0.35, 0.5, 0.65, 0.8]
MIXED = "y ~ tv(x) + C(group) + tv(async(z))"
METHODS = (
    *("one-step", "two-step-centering", "two-step-vcm", "calibrated"),
    *("last-value", "weighted-last-value", "half-kernel"),
)
NEW_ROWS = pd.DataFrame(
    {
        "time": [0.3, 0.42, 0.7],
        "x": [-1.0, 0.5, 2.0],
        "z": [0.3, -0.8, 1.1],
        "w": [0.0, 0.4, -0.6],
        "group": ["a", "c", "b"],
        "exposure": [0.0, 0.1, -0.2],
    }
)


def frames(n=160):
    """Three clocks and a baseline. The last six subjects have no scan."""
    rng = np.random.default_rng(11)
    level, slope = rng.normal(size=(2, 2, n))

    def visits(low, high):
        subject = np.repeat(np.arange(n), rng.integers(low, high, n))
        time = rng.random(len(subject))
        truth = level[:, subject] + slope[:, subject] * (time - 0.5)
        return pd.DataFrame({"id": subject, "time": time}), truth

    sync, (z, w) = visits(4, 9)
    sync["x"] = rng.normal(size=len(sync))
    eta = sync["time"] * sync["x"] + 0.5 * z - 0.2 * w
    sync["y"] = eta + rng.normal(size=n)[sync["id"]] + rng.normal(size=len(sync))
    sync["event"] = (rng.random(len(sync)) < 1 / (1 + np.exp(-eta))).astype(int)
    sync["exposure"] = rng.uniform(-0.3, 0.3, len(sync))
    sync["count"] = rng.poisson(np.exp(0.5 * eta + sync["exposure"]))
    sync["cost"] = np.exp(0.3 * sync["y"])
    sync.loc[::40, "x"] = np.nan
    scans, (z, _) = visits(3, 8)
    scans["z"] = z + 0.3 * rng.normal(size=len(z))
    labs, (_, w) = visits(3, 8)
    labs["w"] = w + 0.3 * rng.normal(size=len(w))
    baseline = pd.DataFrame(
        {"id": range(n), "group": np.resize(["a", "b", "c"], n), "weight": rng.uniform(1, 2, n)}
    )
    return sync, {"scans": scans[scans["id"] < n - 6], "labs": labs}, baseline


@cache
def cohort():
    return vc.LongitudinalData(*frames(), time_unit="years")


def flat(value, most=40):
    """The numbers in a table or an array, evenly thinned if they are many, and their sum."""
    if hasattr(value, "data_vars"):
        return [x for array in value.data_vars.values() for x in flat(array, most // 2)]
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes(["number", "bool"])
    values = np.asarray(value).ravel()
    if values.dtype.kind not in "biuf" and not isinstance(value, pd.DataFrame):
        return []
    values = values.astype(float)
    finite = values[np.isfinite(values)]
    return [len(values), np.abs(finite).sum(), *values[:: 1 + len(values) // most].tolist()]


def printed(text):
    return [float(number) for number in re.findall(r"-?\d+\.\d{3,}", text)]


def everything(res):
    """What each method of a result gives."""
    found = {
        "counts": [res.nobs, res.n_subjects],
        "constants": pd.concat([res.params, res.bse, res.tvalues, res.pvalues], axis=1),
        "conf_int": res.conf_int(0.1),
        "cov_params": res.cov_params(),
        "to_frame": res.to_frame(),
        "predict": res.predict(NEW_ROWS),
        "get_prediction": res.get_prediction(NEW_ROWS).summary_frame(0.1),
        "predict a cohort": res.predict(res.model.data),
        "fittedvalues": res.fittedvalues,
        "resid": res.resid,
        "bandwidth": printed(repr(res.bandwidth)),
    }
    dataset = res.to_xarray()
    for name in ("cv_loss", "cv_bandwidth", "draws", "param_draws", "covariance"):
        if name in dataset:
            found[name] = dataset[name]
    if res.method == "calibrated":
        # The eight columns of that release, in their order. Later ones are added after them.
        found["calibration"] = res.calibration().iloc[:, :8]
    if res.curves.sizes["term"]:
        first = res.curves["term"].values[0]
        weights = {first: lambda time: time} | dict.fromkeys(res.params.index, 2)
        contrast = res.contrast(weights)
        found |= {
            "times": res.curves["time"],
            "curves": res.curves,
            "at": res.at([0.31, 0.6]),
            "contrast": contrast.bands(),
            "contrast's test": contrast.test_linear(),
            **{kind: res.bands(0.1, kind) for kind in ("studentized", "flat", "pointwise")},
            **{shape: getattr(res, f"test_{shape}")() for shape in ("zero", "constant", "linear")},
        }
    figures = {name: flat(value) for name, value in found.items()}
    return figures | {"simplify": res.simplify(), "printed": printed(str(res.summary()))}


def fitted(formula, model=None, **options):
    data = cohort()
    return vc.VaryingCoefficientModel(formula, data, **(model or {})).fit(n_boot=99, **options)


def fit(formula, model=None, **options):
    return everything(fitted(formula, model, **options))


def gamma_family():
    import statsmodels.api as sm

    family = sm.families.Gamma(sm.families.links.Log())
    return fit("cost ~ tv(x) + async(z)", {"family": family}, bandwidth=0.3, grid=GRID)


def ratios():
    res = fitted("event ~ tv(x) + async(z)", {"family": "binomial"}, bandwidth=0.3, grid=GRID)
    return {
        "bands": flat(res.bands(exponentiate=True)),
        "conf_int": flat(res.conf_int(exponentiate=True)),
        "to_frame": flat(res.to_frame(exponentiate=True)),
        "printed": printed(str(res.summary(exponentiate=True))),
    }


def standardized():
    data = cohort().standardize(["x", "z", "weight"])
    res = vc.VaryingCoefficientModel("y ~ tv(x) + weight + async(z)", data).fit(n_boot=99)
    return {"to_frame": flat(res.to_frame()), "resid": flat(res.resid)}


def large_cohort():
    """Enough subjects for the shortcuts that full windows and the bootstrap take."""
    model = vc.VaryingCoefficientModel("y ~ tv(x) + async(z)", vc.simulate(6000, seed=2))
    fits = (model.fit(method, bandwidth=0.1, grid=GRID) for method in METHODS[:4])
    return {res.method: flat(res.to_frame(kind="pointwise")) for res in fits}


def scheduled_visits():
    model = vc.VaryingCoefficientModel(
        "MMSE ~ tv(Age) + APOE4 + async(FA)", vc.datasets.adni_like()
    )
    fits = (model.fit(method, n_boot=99) for method in METHODS[:4])
    return {res.method: flat(res.to_frame(), 100) for res in fits}


def dependence():
    model = vc.VaryingCoefficientModel(MIXED + " + async(w)", cohort(), weights="weight")
    return {
        "default": flat(model.check_dependence()),
        "the paper's": flat(model.check_dependence(0.2, "constant", cov_type="sandwich")),
    }


def comparison():
    fits = {method: fitted(MIXED, method=method, grid=GRID) for method in METHODS[:2]}
    return {"constants": flat(vc.compare(fits, alpha=0.1).constants)}


def screening():
    found = vc.screen("y ~ x + tv(async({}))", cohort(), ["z", "w"], bandwidth=0.2, n_boot=99)
    return {name: flat(array) for name, array in found.data_vars.items()}


def generate(rng):
    return vc.simulate(120, seed=rng)


def study(checkpoint=None, replicates=4):
    found = vc.simulation.monte_carlo(
        generate,
        vc.simulation.true_curves("i"),
        "y ~ 0 + tv(x) + tv(async(z))",
        {
            "cv": {"bandwidth": vc.CrossValidation(candidates=[0.15, 0.2]), "grid": GRID},
            "two": {"method": "two-step-vcm", "bandwidth": 0.2, "grid": GRID, "n_boot": 99},
        },
        replicates=replicates,
        checkpoint=checkpoint,
    )
    return {name: flat(array) for name, array in found.data_vars.items()}


def adni(paper):
    analysis = vc.adni.analyze(vc.datasets.adni_like(seed=1), paper=paper)
    tables = {name: flat(getattr(analysis, name)) for name in ("table3", "table4", "tests")}
    text = str(analysis.summary())
    return tables | {"suggested": analysis.suggested_formula, "printed": printed(text)}


def command_line():
    sync, clocks, baseline = frames()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, frame in {"sync": sync, "baseline": baseline, **clocks}.items():
            frame.to_csv(f"{name}.csv", index=False)
        flags = (
            "--sync sync.csv --async scans.csv --async labs.csv --baseline baseline.csv "
            "--weights weight --h1 0.3 --h2 scans=0.3 --h2 labs=0.4 --kernel triangular "
            "--grid 0.2:0.8:7 --n-boot 99 --seed 3 --alpha 0.1 --csv out.csv --save out.nc"
        )
        output = io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(io.StringIO()):
            status = main(["fit", MIXED + " + async(w)", *flags.split()])
        return {
            "status": [status],
            "printed": printed(output.getvalue()),
            "csv": flat(pd.read_csv("out.csv"), 100),
            "saved": flat(vc.load("out.nc").bands()),
        }


WEIGHTED = {"weights": "weight"}
BINARY, COUNTS = {"family": "binomial"}, {"family": "poisson", "offset": "exposure"}
CASES = {
    **{method: partial(fit, MIXED, method=method) for method in METHODS},
    **{
        f"{method}, weighted sandwich": partial(
            fit, MIXED, WEIGHTED, method=method, bandwidth=0.25, grid=GRID, cov_type="sandwich"
        )
        for method in METHODS
    },
    **{
        f"{method}, constants": partial(fit, "y ~ const(1) + x + async(z)", method=method)
        for method in METHODS
    },
    **{
        f"{method}, {model['family']}": partial(
            fit, f"{response} ~ tv(x) + async(z)", model, method=method, bandwidth=0.3, grid=GRID
        )
        for method in ("one-step", "calibrated", "last-value")
        for response, model in (("event", BINARY), ("count", COUNTS))
    },
    **{
        f"{kernel} kernel": partial(fit, MIXED, kernel=kernel, degree=degree, grid=11)
        for kernel, degree in (("uniform", 0), ("gaussian", 2), ("triangular", 1))
    },
    "one clock": partial(fit, "y ~ tv(x) + tv(group)", multiplier="rademacher", seed=5),
    "cross-validated link": partial(fit, "event ~ tv(x) + tv(async(z))", BINARY, grid=GRID),
    "three clocks": partial(
        fit,
        "y ~ tv(x) + tv(async(z)) + async(np.exp(w / 3))",
        bandwidth=vc.Bandwidth(h1=0.3, h2={"scans": 0.3, "labs": 0.4}),
    ),
    "three clocks, calibrated": partial(
        fit, "y ~ tv(x) + tv(async(z)) + x:async(w)", WEIGHTED, method="calibrated"
    ),
    "transforms": partial(
        fit, "y ~ bs(x, df=4) + group * async(center(z)) + I(x > 1)", bandwidth=0.3
    ),
    "pointwise search": partial(
        fit, MIXED, bandwidth=vc.CrossValidation(3, [0.2, 0.3], pointwise=True), grid=GRID
    ),
    "two steps, constants first": partial(fit, "y ~ x + tv(async(z))", method="two-step-vcm"),
    "gamma family": gamma_family,
    "ratios": ratios,
    "standardized": standardized,
    "large cohort": large_cohort,
    "scheduled visits": scheduled_visits,
    "dependence": dependence,
    "comparison": comparison,
    "screening": screening,
    "study": study,
    "adni": partial(adni, False),
    "adni, the paper's choices": partial(adni, True),
    "command line": command_line,
}


def objects():
    """One of each kind of object that a user may pickle."""
    data = cohort().standardize(["x"])
    formula = "y ~ tv(x) + C(group) + tv(async(special.expit(z)))"
    model = vc.VaryingCoefficientModel(formula, data, weights="weight")
    res = model.fit("two-step-vcm", grid=GRID, n_boot=39)
    binary = vc.VaryingCoefficientModel("event ~ x + async(z)", data, family="binomial")
    return {
        "model": model,
        "results": res,
        "binary results": binary.fit("calibrated", bandwidth=0.4, grid=GRID, n_boot=39),
        "contrast": res.contrast({"x": 1, "Intercept": 2}),
        "prediction": res.get_prediction(NEW_ROWS),
        "summary": res.summary(),
        "comparison": vc.compare({"only": res}),
        "search": vc.CrossValidation(candidates=[vc.Bandwidth(h1=0.2, h2=0.3), 0.25]),
        "cohort": data,
    }


def used(stored):
    """The figures that `objects` give, whether fresh or unpickled."""
    model = stored["model"]
    return {
        **{
            f"{name}: {key}": value
            for name in ("results", "binary results")
            for key, value in everything(stored[name]).items()
        },
        "one-step": flat(model.fit(bandwidth=stored["search"], n_boot=39).to_frame()),
        "calibrated": flat(model.fit("calibrated", n_boot=39).to_frame()),
        "dependence": flat(model.check_dependence()),
        "contrast": flat(stored["contrast"].bands()),
        "prediction": flat(stored["prediction"].summary_frame()),
        "summary: printed": printed(stored["summary"].as_text()),
        "comparison": flat(stored["comparison"].constants),
        "cohort": flat(stored["cohort"].sync),
    }


def record(folder):
    warnings.simplefilter("ignore", vc.VcasyncWarning)
    stored = objects()
    figures = {name: case() for name, case in CASES.items()} | {"pickles": used(stored)}
    lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in figures.items())
    (folder / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "objects.pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored)))
    study(folder / "study.checkpoint", replicates=3)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
