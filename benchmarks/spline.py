"""The spline estimator's error, coverage and tests, on real and synthetic cohorts.

``python -m benchmarks.spline [PART ...]`` rewrites its tables in the docs.
"""

from functools import partial

import numpy as np
import pandas as pd

import vcasync as vc
from benchmarks import cohorts
from benchmarks import method_scenarios as scenarios
from benchmarks.record import record_parts
from benchmarks.validation import percent, share
from vcasync.studies.replicates import replicates
from vcasync.studies.simulate import (
    cohort,
    ou_process,
    paper_process,
    paper_response,
    visit_times,
)
from vcasync.support.warning_filters import collecting_warnings

CURVES = "y ~ tv(x) + tv(async(z))"
SPLINE, SERIAL = {"method": "spline"}, {"method": "spline", "correlation": "serial"}
WEAK = {
    "x": lambda t: 0.5 + 0.1 * np.sin(2 * np.pi * t),
    "z": lambda t: 0.25 * np.exp(-(((t - 0.5) / 0.15) ** 2)),
}
SHARP = {"x": lambda t: 1 - np.exp(-t / 0.08), "z": lambda t: np.exp(-(((t - 0.4) / 0.07) ** 2))}
HARD_CASES = ("noisy", "rough", "growing", "scheduled", "skewed", "cyclic", "selective")


def study(generate, truth, formula, fits, run, **options):
    with collecting_warnings():
        return vc.simulation.monte_carlo(generate, truth, formula, fits, **run, **options)


def each(run, function):
    """`function(rng)` for every replicate, as an array."""
    return np.array(replicates(function, run["replicates"], n_jobs=run["n_jobs"]))


def scored(one):
    return {
        "RASE β, γ": ", ".join(f"{float(value):.3f}" for value in one["rase"]),
        "intervals, %": ", ".join(map(percent, one["mean_coverage"].values)),
        "bands, %": ", ".join(map(percent, one["band_coverage"].values)),
        "warned, %": percent(float(one["n_warned"]) / one.sizes["replicate"]),
        "failed": int(one["n_failed"]),
    }


def real(run):
    for name in cohorts.SOURCES:
        fits = {"spline": SPLINE, "one-step": {}}
        found = study(partial(cohorts.planted, name), cohorts.TRUTH, CURVES, fits, run)
        ours, theirs = found["rase"].sel(term="z").values
        for fit in fits:
            ratio = f"{ours / theirs:.2f}" if fit == "spline" else ""
            yield {
                "cohort": name,
                "method": fit,
                **scored(found.sel(fit=fit)),
                "γ's RASE ratio": ratio,
            }


def synthetic(run):
    paper = scenarios.CURVES
    designs = {
        "setting i": (partial(cohort, 400), paper),
        "setting i, n = 60": (partial(cohort, 60), paper),
        "weak curves": (partial(cohort, 400, beta=WEAK["x"], gamma=WEAK["z"]), WEAK),
        "sharp curves": (partial(cohort, 400, beta=SHARP["x"], gamma=SHARP["z"]), SHARP),
        **{
            name: (partial((scenarios.SUITED | scenarios.AWKWARD)[name], 400), paper)
            for name in HARD_CASES
        },
    }
    for name, (generate, truth) in designs.items():
        fits = {name: SPLINE} | ({'setting i, `"serial"`': SERIAL} if name == "setting i" else {})
        found = study(generate, truth, CURVES, fits, run)
        for label in fits:
            yield {"design": label, **scored(found.sel(fit=label))}


RIVALS = {  # the intercept, γ, and the median integrated squared error of their own estimator
    "I": (lambda t: 0.2 * t + 0.5, lambda t: np.sin(np.pi * t / 10), 0.282),
    "II": (np.sqrt, lambda t: np.sin(np.pi * t / 5), 0.589),
}


def chang_li_li(setting, rng):
    intercept, gamma, _ = RIVALS[setting]
    subject, time = np.repeat(np.arange(200), 5), rng.uniform(0, 10, (2, 1000))
    scores = rng.normal(size=(200, 3))[subject] * np.sqrt([4, 2, 1])
    z = (
        time
        + np.sin(time)
        + (scores * np.sin(np.pi * time[..., None] * [1, 2, 3] / 10)).sum(-1) / 5**0.5
    )
    y = (
        intercept(time[0])
        + gamma(time[0]) * z[0]
        + ou_process(subject, time[0], np.log(2) / 5, rng)
    )
    data = vc.LongitudinalData(
        pd.DataFrame({"id": subject, "time": time[0], "y": y}),
        pd.DataFrame({"id": subject, "time": time[1], "z": z[1] + rng.normal(size=1000)}),
    )
    grid = np.linspace(0.25, 9.75, 96)
    with collecting_warnings():
        res = vc.VaryingCoefficientModel("y ~ tv(async(z))", data).fit("spline", grid=grid)
    bands = [res.bands(kind=kind).sel(term="z") for kind in ("pointwise", "studentized")]
    inside = [((band.lower <= gamma(grid)) & (gamma(grid) <= band.upper)).values for band in bands]
    squares = (bands[0].estimate.values - gamma(grid)) ** 2
    return 9.5 * np.mean(squares[1:] + squares[:-1]) / 2, inside[0].mean(), inside[1].all()


def rivals(run):
    for setting, (*_, theirs) in RIVALS.items():
        error, intervals, bands = each(run, partial(chang_li_li, setting)).T
        yield {
            "setting": setting,
            "median integrated squared error": f"{np.median(error):.3f}",
            "theirs": theirs,
            "intervals, %": share(intervals),
            "bands, %": share(bands),
        }


NULLS = {"zero": 0.0, "constant": 0.5, "linear": lambda t: 0.5 + 0.4 * t}


def rejections(shape, rng):
    data = cohort(
        400, rng, beta=NULLS[shape], gamma=NULLS[shape], intercept=lambda t: np.sin(2 * np.pi * t)
    )
    with collecting_warnings():
        res = vc.VaryingCoefficientModel(CURVES, data).fit("spline", seed=int(rng.integers(2**31)))
    return getattr(res, f"test_{shape}")(["x", "z"])["pvalue"].to_numpy() <= 0.05


def age_varies(rng):
    data = vc.datasets.adni_like(int(rng.integers(2**31)))
    with collecting_warnings():
        res = vc.VaryingCoefficientModel("MMSE ~ tv(Age) + APOE4 + async(FA)", data).fit("spline")
    return res.test_constant("Age")["pvalue"].item() <= 0.05


def within_and_between(between, rng):
    """x is a subject's level plus a process, whose effect is 0.5."""
    subject, time = visit_times(400, rng)
    level, moving = rng.normal(size=400)[subject], paper_process(subject, time, rng)
    moving -= (np.bincount(subject, moving) / np.bincount(subject))[subject]
    y = paper_response(between * level + 0.5 * moving, subject, time, rng)
    data = vc.LongitudinalData(
        pd.DataFrame({"id": subject, "time": time, "y": y, "x": level + moving})
    )
    with collecting_warnings() as issued:
        vc.VaryingCoefficientModel("y ~ tv(x)", data).fit(**SERIAL, n_boot=20)
    return any("disagrees" in text for text in issued)


def same_visits(n, carried, rng):
    """y and z at the same visits, and no lagged effect. y has `carried` times z's error in it."""
    subject, time = visit_times(n, rng)
    signal, error = ou_process(subject, time, 2.0, rng), rng.normal(0, 0.3, len(time))
    rows = pd.DataFrame({"id": subject, "time": time})
    y = signal + carried * error + ou_process(subject, time, 1.0, rng)
    return vc.LongitudinalData(rows.assign(y=y), rows.assign(z=signal + error))


def follows_error(carried, rng):
    model = vc.VaryingCoefficientModel("y ~ async(z)", same_visits(400, carried, rng))
    with collecting_warnings() as issued:
        model.fit("spline", n_boot=20)
    return any("takes for measurement error" in text for text in issued)


def tests(run):
    many = run | {"replicates": 4 * run["replicates"]}  # a size of 5% needs them
    for shape in NULLS:
        rates = ", ".join(map(share, each(many, partial(rejections, shape)).T))
        yield {
            "question": f"`test_{shape}` rejects a true shape: β, γ",
            "%": rates,
            "replicates": many["replicates"],
        }
    questions = {
        "`test_constant` finds that Age varies in `adni_like`": age_varies,
        '`"serial"` warns; effects are 0.5 within subjects and 1 between': partial(
            within_and_between, 1.0
        ),
        '`"serial"` warns; both are 0.5': partial(within_and_between, 0.5),
        "a warning that y follows z's measurement error, when it does": partial(follows_error, 1),
        "the same, when it does not": partial(follows_error, 0),
    }
    for question, function in questions.items():
        yield {
            "question": question,
            "%": share(each(run, function)),
            "replicates": run["replicates"],
        }


def links(run):
    designs = {
        "binomial": (scenarios.binary_response, 2.0),
        "poisson": (scenarios.count_response, 1.0),
    }
    for family, (response, gamma) in designs.items():
        generate = partial(
            cohort, 400, beta=0.5, gamma=gamma, z_process=scenarios.rough, response=response
        )
        fits = {"spline": SPLINE, "calibrated": {"method": "calibrated"}}
        found = study(
            generate, {"z": gamma}, "y ~ const(1) + x + async(z)", fits, run, family=family
        )
        curve = study(generate, {"z": gamma}, CURVES, {"spline": SPLINE}, run, family=family)
        rows = [
            (fit, "a constant", found.sel(fit=fit), "param_bias", "param_coverage") for fit in fits
        ]
        rows.append(("spline", "a curve", curve.sel(fit="spline"), "bias", "mean_coverage"))
        for fit, kind, one, bias, coverage in rows:
            yield {
                "family, γ": f"{family}, {gamma:g}",
                "method": fit,
                "fitted as": kind,
                "bias, %": percent(float(one[bias].mean()) / gamma),
                "intervals, %": percent(float(one[coverage].mean())),
                "failed": int(one["n_failed"]),
            }


def nafld(run):
    formula = "sbp ~ tv(center(age)) + tv(male) + tv(center(bmi)) + tv(async(center(hdl)))"
    with collecting_warnings():
        model = vc.VaryingCoefficientModel(formula, vc.datasets.nafld())
        fits = {
            "spline": SPLINE,
            "spline, `balance=False`": SPLINE | {"balance": False},
            "one-step": {},
        }
        for label, options in fits.items():
            se = model.fit(**options).curves["se"].sel(term="center(hdl)")
            yield {
                "method": label,
                "median": f"{float(se.median()):.3f}",
                "largest": f"{float(se.max()):.3f}",
            }


PARTS = {part.__name__: part for part in (real, synthetic, rivals, tests, links, nafld)}


if __name__ == "__main__":
    record_parts("spline", PARTS, __doc__)
