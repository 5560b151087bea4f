"""A user's program, written against the second release with public names only.

Its figures, pickles and result files were recorded with that release, and are never written
again: ``python program_fea7221.py FOLDER``, with that release as `vcasync`, in an
environment with the lowest supported dependencies, whose pickles every later one reads.

All data are synthetic. The asynchronous covariates are Gaussian processes with one law for
everyone, as the calibration assumes. Only numbers are recorded, and no wording.
"""

import json
import lzma
import pickle
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import vcasync as vc

GRID = np.linspace(0.15, 0.85, 8)
MIXED = "y ~ tv(x) + C(group) + tv(async(z))"
NEW_ROWS = pd.DataFrame(
    {
        "time": [0.3, 0.42, 0.7],
        "x": [-1.0, 0.5, 2.0],
        "dose": [0.2, -0.4, 0.9],
        "z": [0.3, -0.8, 1.1],
        "w": [0.0, 0.4, -0.6],
        "marker": [0.5, 1.0, 2.5],
        "group": ["a", "c", "b"],
    }
)
PROFILES = {"low": {"x": -1}, "rising": {"x": np.sqrt}}


def frames(n, visits):
    """Three clocks and a baseline. Subjects have from `visits[0]` to `visits[1]` rows on each."""
    rng = np.random.default_rng(22)
    level = rng.normal(size=(3, n))
    frequency = rng.normal(scale=3, size=(3, n, 12))
    phase = rng.uniform(0, 2 * np.pi, size=(3, n, 12))

    def clock():
        subject = np.repeat(np.arange(n), rng.integers(visits[0], visits[1] + 1, n))
        time = rng.random(len(subject))
        waves = np.cos(frequency[:, subject] * time[:, None] + phase[:, subject])
        truth = 0.7 * level[:, subject] + 0.3 * waves.sum(axis=2)
        return pd.DataFrame({"id": subject, "time": time}), truth

    sync, (z, w, dose) = clock()
    subject, time = sync["id"], sync["time"]
    sync["x"], sync["dose"] = rng.normal(size=len(sync)), dose
    eta = np.sin(3 * time) * sync["x"] + (0.3 + time**2) * z - 0.2 * w
    sync["y"] = eta + 0.7 * rng.normal(size=n)[subject] + 0.7 * rng.normal(size=len(sync))
    sync["event"] = (rng.random(len(sync)) < 1 / (1 + np.exp(-eta))).astype(int)
    sync["count"] = rng.poisson(np.exp(0.4 * eta))
    sync["visit_weight"] = rng.uniform(0.5, 2, len(sync))
    scans, (z, _, _) = clock()
    scans["z"] = z + 0.3 * rng.normal(size=len(z))
    scans["marker"] = np.exp(scans["z"] / 2)
    labs, (_, w, _) = clock()
    labs["w"] = w + 0.3 * rng.normal(size=len(w))
    left = rng.random(n) < 0.4
    baseline = pd.DataFrame(
        {
            "id": range(n),
            "group": np.resize(["a", "b", "c"], n),
            "weight": rng.uniform(1, 2, n),
            "left": left.astype(int),
            "end": np.where(left, (time.groupby(subject).max() + 1) / 2, 1.0),
        }
    )
    return sync, {"scans": scans, "labs": labs}, baseline


@cache
def cohort(n=120, visits=(4, 7)):
    return vc.LongitudinalData(*frames(n, visits), time_unit="years")


def flat(value, most=12):
    """The numbers in a table or an array, evenly thinned if they are many, and their sum.

    Tables are taken column by column, so that a later release may add columns.
    """
    if hasattr(value, "data_vars"):
        return {str(name): flat(array.values, most) for name, array in value.data_vars.items()}
    if isinstance(value, pd.DataFrame):
        numbers = value.select_dtypes(["number", "bool"])
        return {str(name): flat(column, most) for name, column in numbers.items()}
    values = np.asarray(value).ravel()
    if values.dtype.kind not in "biuf":
        return []
    values = values.astype(float)
    total = np.abs(values[np.isfinite(values)]).sum()
    return [len(values), total, *values[:: 1 + len(values) // most].tolist()]


def of_curves(curves):
    """What a result, a contrast, profiles, a difference and a derivative all give."""
    return {
        "to_frame": flat(curves.to_frame()),
        "at": flat(curves.at([0.31, 0.6])),
        "flat bands": flat(curves.bands(0.1, "flat"), 4),
        "test_zero": flat(curves.test_zero()),
        "test_constant": flat(curves.test_constant()),
        "test_linear": flat(curves.test_linear()),
    }


def of_file(res):
    """What a result gives even when it was loaded from a file."""
    found = {
        "counts": [res.nobs, res.n_subjects],
        "params": flat(res.params),
        "bse": flat(res.bse),
        "pvalues": flat(res.pvalues),
        "conf_int": flat(res.conf_int(0.1).to_numpy()),
        "cov_params": flat(res.cov_params().to_numpy()),
        "wald_test_terms": flat(res.wald_test_terms()),
        "weight_models": flat(res.weight_models),
    }
    if res.curves.sizes["term"]:
        found["curves"] = of_curves(res)
    if res.method == "spline":
        found["smoothness"] = flat(res.smoothness)
    if res.method in ("spline", "calibrated") and "async" in res.formula:
        found["calibration"] = flat(res.calibration())
    if "lag" not in res.formula:  # new rows have no history
        found["get_prediction"] = flat(res.get_prediction(NEW_ROWS).summary_frame(0.1))
    return found


def of_fit(res):
    """What a result gives while it has its data."""
    return of_file(res) | {
        "fittedvalues": flat(res.fittedvalues),
        "resid": flat(res.resid),
        "predict a cohort": flat(res.predict(res.model.data)),
        "influence": flat(res.get_influence()),
    }


def derived(res):
    """The curves that are made from a result's own."""
    profiles = res.profiles(PROFILES)
    found = {
        "contrast": res.contrast({"x": np.sqrt, "Intercept": 2}),
        "profiles": profiles,
        "difference": profiles.difference("rising", "low"),
    }
    if res.method == "spline":
        found["derivative"] = res.derivative("x")
    return found


def of_derived(res):
    return {name: of_curves(curves) for name, curves in derived(res).items()}


def quickly(model, method="spline", **options):
    return model.fit(method, **{"grid": GRID, "n_boot": 39} | options)


def fitted(formula, model=None, method="spline", **options):
    model = vc.VaryingCoefficientModel(formula, cohort(), **(model or {}))
    return quickly(model, method, **options)


def fit(formula, model=None, method="spline", **options):
    return of_fit(fitted(formula, model, method, **options))


def defaults():
    res = vc.VaryingCoefficientModel(MIXED, cohort()).fit("spline")
    return of_fit(res) | of_derived(res) | {"periods": flat(res.derivative("x").periods())}


def ratios():
    res = fitted("event ~ tv(x) + async(z)", {"family": "binomial"})
    return of_fit(res) | of_derived(res) | {"ratios": flat(res.to_frame(exponentiate=True))}


def intensity():
    return vc.InverseIntensity("previous(y) + previous(z, 0) + weight", end="end", cap=5)


def dropout():
    return vc.InverseDropout("previous(y, 0)", end="end", dropped="left")


def visit_weighted(weights, formula="y ~ tv(x) + async(z)", method="spline", **options):
    model = vc.VaryingCoefficientModel(formula, cohort(), visit_weights=weights)
    return of_fit(quickly(model, method, **options)) | {"weights": flat(model.visit_weights)}


def check_visits():
    return flat(vc.VaryingCoefficientModel(MIXED, cohort()).check_visits())


def held_out():
    fits = {"curve": fitted("y ~ tv(x) + async(z)"), "constant": fitted("y ~ x + async(z)")}
    comparison = vc.compare(fits)
    return {"constants": flat(comparison.constants), "error": flat(comparison.held_out(3, seed=1))}


def large_cohort(method, **options):
    """A fit to just over 4,000 subjects, where the calibration starts from a subsample."""
    model = vc.VaryingCoefficientModel("y ~ x + tv(async(z))", cohort(4050, (2, 3)))
    res = quickly(model, method, **options)
    return {
        "estimate": [*res.curves["estimate"].values.ravel().tolist(), *res.params],
        "se": [*res.curves["se"].values.ravel().tolist(), *res.bse],
    }


WEIGHTED = {"weights": "weight"}
SYNCHRONOUS = "y ~ tv(x) + tv(dose) + C(group)"
LAGGED = "y ~ tv(x) + tv(async(z)) + async(z, lag=0.3)"
WINDOW = "y ~ tv(x) + async(z, lag=(0, 0.3))"
CASES = {
    "defaults": defaults,
    "constants": partial(fit, "y ~ const(1) + x + async(z)"),
    "serial": partial(fit, MIXED, correlation="serial"),
    "df": partial(fit, MIXED, df=4),
    "df by name": partial(fit, MIXED, df={"x": 5, "z": 3}),
    "unbalanced": partial(fit, MIXED, balance=False),
    "sandwich": partial(fit, MIXED, cov_type="sandwich", multiplier="rademacher", seed=5),
    "binomial": ratios,
    "poisson": partial(fit, "count ~ tv(x) + tv(async(z))", {"family": "poisson"}),
    "synchronous": partial(fit, SYNCHRONOUS),
    "synchronous, df": partial(fit, SYNCHRONOUS, df=4),
    "synchronous, constants": partial(fit, "y ~ const(1) + x + C(group)"),
    "synchronous, serial": partial(fit, SYNCHRONOUS, correlation="serial"),
    "a factor's curves": partial(fit, "y ~ x + tv(group) + async(z)"),
    "interaction across clocks": partial(fit, "y ~ tv(x) + async(z) + x:async(z)"),
    "two asynchronous covariates": partial(fit, "y ~ tv(x) + tv(async(z)) + async(w)"),
    "a synchronous process": partial(fit, "y ~ x + tv(dose) + tv(async(z))"),
    "logarithm": partial(fit, "y ~ tv(x) + tv(async(np.log(marker)))"),
    "sampling weights": partial(fit, MIXED, WEIGHTED),
    "a column of visit weights": partial(visit_weighted, "visit_weight"),
    "inverse intensity": lambda: visit_weighted(intensity()),
    "inverse dropout": lambda: visit_weighted(dropout()),
    "both weights, one-step": lambda: visit_weighted(
        [intensity(), dropout()], method="one-step", bandwidth=0.3
    ),
    "lag": partial(fit, LAGGED),
    "lag, one-step": partial(fit, "y ~ tv(x) + async(z, lag=0.1)", None, "one-step", bandwidth=0.3),
    "window": partial(fit, WINDOW),
    "window, calibrated": partial(fit, WINDOW, None, "calibrated", bandwidth=0.3),
    "cross-validated bandwidth": partial(
        fit, MIXED, None, "one-step", bandwidth=vc.CrossValidation(3, [0.2, 0.3, 0.4])
    ),
    "profiles, one-step": lambda: of_derived(fitted(MIXED, None, "one-step", bandwidth=0.3)),
    "held out": held_out,
    "check_visits": check_visits,
    "large cohort, calibrated": partial(large_cohort, "calibrated", bandwidth=0.2),
}
SAVED = {
    "spline": partial(fitted, MIXED, WEIGHTED),
    "binomial": partial(fitted, "event ~ tv(x) + async(z)", {"family": "binomial"}),
    "weighted-lags": lambda: fitted(LAGGED, {"visit_weights": [intensity(), dropout()]}),
    "one-step": partial(fitted, MIXED, None, "one-step"),
}


def of_saved(res):
    return of_file(res) | ({} if "lag" in res.formula else of_derived(res))


def objects():
    """One of each kind of object that a user may pickle."""
    data = cohort(60)
    formula = "y ~ tv(x) + C(group) + tv(async(np.log(marker)))"
    model = vc.VaryingCoefficientModel(formula, data, weights="weight")
    weights = [intensity(), dropout(), "visit_weight"]
    weighted = vc.VaryingCoefficientModel("y ~ tv(x) + async(z)", data, visit_weights=weights)
    binary = vc.VaryingCoefficientModel("event ~ x + async(z)", data, family="binomial")
    lagged = vc.VaryingCoefficientModel(WINDOW + " + async(w, lag=0.1)", data)
    spline, kernel = quickly(model), quickly(model, "one-step")
    with tempfile.TemporaryDirectory() as folder:
        loaded = vc.load(spline.save(Path(folder) / "fit.nc"))
    return {
        "data": data,
        "standardized data": data.standardize(["x", "z"]),
        "models": {
            "never fitted": vc.VaryingCoefficientModel("count ~ tv(x)", data, family="poisson"),
            "fitted": model,
            "visit weights": weighted,
            "lags": lagged,
        },
        "results": {
            "spline": spline,
            "serial": quickly(model, correlation="serial", df={"x": 4}),
            "binomial": quickly(binary),
            "visit weights": quickly(weighted),
            "lags": quickly(lagged),
            "one-step": kernel,
            "two-step": quickly(model, "two-step-centering", bandwidth=0.3),
            "calibrated": quickly(model, "calibrated", bandwidth=0.3),
        },
        "loaded": loaded,
        "derived": derived(spline),
        "prediction": spline.get_prediction(NEW_ROWS),
        "comparison": vc.compare({"spline": spline, "kernel": kernel}),
        "summary": spline.summary(),
        "weight models": [intensity(), dropout()],
        "bandwidth": vc.Bandwidth(h1=0.3, h2={"scans": 0.35}),
        "search": vc.CrossValidation(3, [vc.Bandwidth(h1=0.25, h2=0.3), 0.4]),
    }


def _reweighted(stored):
    weights = stored["weight models"]
    model = vc.VaryingCoefficientModel("y ~ x", stored["data"], visit_weights=weights)
    return flat(model.visit_weights)


# The figures that `objects` give, whether fresh or unpickled.
USES = {
    "data": lambda s: {
        name: of_fit(quickly(vc.VaryingCoefficientModel(MIXED, s[name])))
        for name in ("data", "standardized data")
    },
    "models": lambda s: {name: of_fit(quickly(model)) for name, model in s["models"].items()},
    "check_visits": lambda s: flat(s["models"]["fitted"].check_visits()),
    "results": lambda s: {name: of_fit(res) for name, res in s["results"].items()},
    "a result's model": lambda s: of_fit(quickly(s["results"]["spline"].model, df=3)),
    "new curves": lambda s: {
        name: of_derived(s["results"][name]) for name in ("spline", "one-step")
    },
    "loaded": lambda s: of_saved(s["loaded"]),
    "derived": lambda s: {name: of_curves(curves) for name, curves in s["derived"].items()},
    "new difference": lambda s: of_curves(s["derived"]["profiles"].difference("low", "rising")),
    "periods": lambda s: flat(s["derived"]["derivative"].periods(0.2)),
    "prediction": lambda s: flat(s["prediction"].summary_frame()),
    "comparison": lambda s: flat(s["comparison"].constants),
    "held out": lambda s: flat(s["comparison"].held_out(2)),
    "held out, visit weights": lambda s: flat(
        vc.compare({"only": s["results"]["visit weights"]}).held_out(2)
    ),
    "weight models": _reweighted,
    "options": lambda s: {
        name: of_fit(quickly(s["models"]["fitted"], "one-step", bandwidth=s[name]))
        for name in ("bandwidth", "search")
    },
}


def rounded(figures):
    """The figures to twelve digits, which keeps their file small."""
    if isinstance(figures, dict):
        return {name: rounded(value) for name, value in figures.items()}
    return [float(f"{number:.12g}") for number in figures]


def record(folder):
    warnings.simplefilter("ignore", vc.VcasyncWarning)
    stored = objects()
    (folder / "objects.pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored)))
    figures = {
        "cases": {name: case() for name, case in CASES.items()},
        "large cohort": large_cohort("spline"),
        "pickles": {name: use(stored) for name, use in USES.items()},
        "files": {},
    }
    for name, make in SAVED.items():
        res = make()
        res.save(folder / f"{name}.nc")
        figures["files"][name] = of_saved(res)
    text = json.dumps(rounded(figures))
    (folder / "figures.json.xz").write_bytes(lzma.compress(text.encode()))


if __name__ == "__main__":
    record(Path(sys.argv[1]))
