"""Do intervals cover, and do tests hold their level? Monte Carlo on synthetic cohorts.

``python -m benchmarks.validation [PART ...]`` rewrites its tables in the docs.
"""

import argparse
from functools import partial

import numpy as np
from scipy.special import expit

import vcasync as vc
from benchmarks.record import markdown_table, record
from vcasync.studies.replicates import replicates
from vcasync.studies.simulate import cohort, true_curves, visit_times
from vcasync.support.warning_filters import collecting_warnings

PAPER = true_curves("i")
CURVES = "y ~ 0 + tv(x) + tv(async(z))"
WITH_INTERCEPT = "y ~ tv(x) + tv(async(z))"
SYMBOLS = {"x": "β", "z": "γ"}


def scheduled_visits(n, rng):
    """Months 0, 6, 12, 24, 36, 48 and 60, give or take a week, with 60 months as one unit."""
    months = np.array([0, 6, 12, 24, 36, 48, 60]) + rng.uniform(-7, 7, (n, 7)) / 30.4375
    return np.repeat(np.arange(n), 7), months.ravel() / 60


def lognormal_visits(n, rng):
    """As many visits as in the paper, at times with a median of 0.3 and a log SD of 0.75."""
    subject, _ = visit_times(n, rng)
    time = rng.lognormal(np.log(0.3), 0.75, len(subject))
    return subject, time[np.lexsort((time, subject))]


def percent(value, error=None):
    return f"{100 * value:.1f}" + ("" if error is None else f" ({100 * error:.1f})")


def share(flags):
    flags = np.asarray(flags, dtype=float)
    return percent(flags.mean(), flags.std() / np.sqrt(len(flags)))


def curve_rows(label, study, fit=0):
    for term, symbol in SYMBOLS.items():
        one = study.isel(fit=fit).sel(term=term)
        yield {
            "design": label,
            "curve": symbol,
            "RASE": f"{float(one.rase):.3f}",
            "intervals, %": percent(float(one.mean_coverage), float(one.mean_coverage_mcse)),
            "band, %": percent(float(one.band_coverage), float(one.band_coverage_mcse)),
            "grid times": f"{float(one.mean_n_times):.0f}",
            "warned": int(one.n_warned),
            "failed": int(one.n_failed),
        }


def curves(run):
    designs = {
        "uniform visits, n = 400": partial(cohort, 400),
        "scheduled visits, n = 256": partial(cohort, 256, visits=scheduled_visits),
        "lognormal visits, n = 256": partial(cohort, 256, visits=lognormal_visits),
    }
    for label, generate in designs.items():
        yield from curve_rows(label, vc.simulation.monte_carlo(generate, PAPER, CURVES, **run))


def small(run):
    for n in (60, 100):
        study = vc.simulation.monte_carlo(partial(cohort, n), PAPER, CURVES, **run)
        yield from curve_rows(f"uniform visits, n = {n}", study)


def widths(run):
    fits = {f"h1 = h2 = {h}": {"bandwidth": h} for h in (0.07, 0.12, 0.2)}
    study = vc.simulation.monte_carlo(partial(cohort, 400), PAPER, CURVES, fits, **run)
    for fit, label in enumerate(fits):
        for row in curve_rows(label, study, fit):
            yield {"bandwidth": label} | {key: row[key] for key in list(row)[1:5]}


def bend(time):
    return np.sin(2 * np.pi * time)


def constants(run):
    generate = partial(cohort, 256, beta=0.5, gamma=0.5, intercept=bend)
    study = vc.simulation.monte_carlo(generate, {"x": 0.5, "z": 0.5}, "y ~ x + async(z)", **run)
    for term in SYMBOLS:
        one = study.isel(fit=0).sel(param=term)
        yield {
            "constant": term,
            "bias": f"{float(one.param_bias):.3f}",
            "SD": f"{float(one.param_sd):.3f}",
            "mean SE": f"{float(one.param_mean_se):.3f}",
            "intervals, %": percent(float(one.param_coverage), float(one.param_coverage_mcse)),
        }


def rising(time):
    return 0.5 + 0.4 * time


def rejections(test, truth, rng):
    with collecting_warnings():
        res = vc.VaryingCoefficientModel(WITH_INTERCEPT, cohort(400, rng, **truth)).fit()
        return (getattr(res, test)(list(SYMBOLS))["pvalue"] < 0.05).tolist()


def tests(run):
    cases = [
        ("test_zero", "both zero", {"beta": 0.0, "gamma": 0.0}),
        ("test_constant", "both 0.5", {"beta": 0.5, "gamma": 0.5}),
        ("test_linear", "both 0.5 + 0.4t", {"beta": rising, "gamma": rising}),
        ("test_constant", "setting i (power)", {}),
    ]
    for test, label, truth in cases:
        work = partial(rejections, test, truth)
        x, z = np.transpose(replicates(work, run["replicates"], n_jobs=run["n_jobs"]))
        yield {"test": f"`{test}`", "truth": label, "β, %": share(x), "γ, %": share(z)}


def dependence_warned(design, rng):
    with collecting_warnings() as issued:
        model = vc.VaryingCoefficientModel(CURVES, cohort(400, rng, **design))
        model.fit("two-step-centering", bandwidth=0.1, grid=[0.5], cov_type="sandwich", n_boot=1)
    return any("depends on" in str(message) for message in issued)


def dependence(run):
    designs = {
        "correlated at 0.6": {"correlation": 0.6},
        "independent": {},
        "independent, both means 2t": {"x_mean": drift, "z_mean": drift},
    }
    for label, design in designs.items():
        work = partial(dependence_warned, design)
        warned = replicates(work, run["replicates"], n_jobs=run["n_jobs"])
        yield {"X and Z": label, "warned, %": share(warned)}


def drift(time):
    return 2 * time


def events(predictor, subject, time, rng):
    return rng.binomial(1, expit(predictor)).astype(float)


def counts(predictor, subject, time, rng):
    return rng.poisson(np.exp(predictor)).astype(float)


def halved(curve, time):
    return curve(time) / 2


def links(run):
    half = {term: partial(halved, curve) for term, curve in PAPER.items()}
    for family, response, truth in (("binomial", events, PAPER), ("poisson", counts, half)):
        generate = partial(cohort, 900, beta=truth["x"], gamma=truth["z"], response=response)
        study = vc.simulation.monte_carlo(generate, truth, WITH_INTERCEPT, family=family, **run)
        yield from curve_rows(f"{family}, n = 900", study)


PARTS = {
    part.__name__: (part, count)
    for part, count in [
        (curves, 1000),
        (small, 500),
        (widths, 300),
        (constants, 1000),
        (tests, 1000),
        (dependence, 500),
        (links, 500),
    ]
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--trial", type=int, help="print this many replicates; leave the docs")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for name in arguments.parts or PARTS:
        part, count = PARTS[name]
        run = {"replicates": arguments.trial or count, "n_jobs": arguments.jobs}
        rows = [row | {"replicates": run["replicates"]} for row in part(run)]
        if arguments.trial:
            print(markdown_table(rows), flush=True)
        else:
            record(f"validation-{name}", rows)


if __name__ == "__main__":
    main()
