"""The kernel methods across the scenarios of docs/evidence.md.

Name parts to run only those: ``python -m benchmarks.methods rates links``. An interrupted run
resumes from benchmarks/.checkpoints/methods; delete that folder to start afresh.
"""

import argparse
import time
from functools import cache, partial
from pathlib import Path

import numpy as np

import vcasync as vc
from benchmarks import method_scenarios as scenarios
from benchmarks.record import record
from vcasync.studies.simulate import cohort

CHECKPOINTS = Path(__file__).parent / ".checkpoints" / "methods"
N = 400
CURVES = "y ~ tv(x) + tv(async(z))"
CONSTANTS = "y ~ const(1) + x + async(z)"
SCENARIOS = scenarios.SUITED | scenarios.AWKWARD
COARSE = 26  # grid times, where the default 101 would only cost time
CALIBRATED = {"method": "calibrated"}
FIXED = "one-step, h = n^-0.45"
OTHERS = (
    *("one-step", "two-step-centering", "two-step-vcm"),
    *("half-kernel", "weighted-last-value", "last-value"),
)


def study(name, generate, fits, replicates, formula=CURVES, truth=scenarios.CURVES, **options):
    start = time.process_time()
    result = vc.simulation.monte_carlo(
        generate,
        truth,
        formula,
        fits,
        replicates=replicates,
        n_jobs=1,
        checkpoint=CHECKPOINTS / name.replace(" ", "-"),
        **options,
    )
    print(f"{name}: {replicates} replicates, {time.process_time() - start:.0f} s", flush=True)
    if failed := int(result["n_failed"].sum()):
        raise RuntimeError(f"{failed} fits of '{name}' failed, and the tables would hide them.")
    return result


def in_scenario(name, group, fits, replicates):
    formula = CURVES + " + tv(async(w))" * (name == "two clocks")
    return study(f"{name} {group}", partial(SCENARIOS[name], N), fits, replicates, formula)


@cache
def head_to_head(name):
    fits = {"calibrated": CALIBRATED, FIXED: {"bandwidth": N**-0.45}}
    return in_scenario(name, "main", fits, 500 if name in scenarios.SUITED else 150)


def percent(share):
    return f"{100 * float(share):.1f}"


def largest_bias(term):
    """Over the times at which at least half of the replicates have an estimate."""
    usual = term["n_estimates"] >= term["n_estimates"].max() / 2
    return f"{float(abs(term['bias'].where(usual)).max()):.3f}"


def calibrated():
    rows = []
    for name in SCENARIOS:
        result = head_to_head(name)
        ours, theirs = result.sel(fit="calibrated"), result.sel(fit=FIXED, term="z")
        beta, gamma = ours.sel(term="x"), ours.sel(term="z")
        rows.append(
            {
                "scenario": name,
                "replicates": result.sizes["replicate"],
                "RASE β, γ": f"{float(beta['rase']):.3f}, {float(gamma['rase']):.3f}",
                "γ's RASE over one-step's": f"{float(gamma['rase'] / theirs['rase']):.2f}",
                "γ's largest bias (one-step's)": f"{largest_bias(gamma)} ({largest_bias(theirs)})",
                "intervals β, γ": ", ".join(map(percent, ours["mean_coverage"])),
                "bands β, γ": ", ".join(map(percent, ours["band_coverage"])),
                "warned": percent(ours["n_warned"] / result.sizes["replicate"]),
            }
        )
    record("methods-calibrated", rows)


def methods():
    fits = {name: {"method": name, "grid": COARSE, "check_dependence": False} for name in OTHERS}
    rows, replicates = [], 30
    for name in SCENARIOS:
        row = {"scenario": name}
        for result in head_to_head(name), in_scenario(name, "others", fits, replicates):
            for label in result["fit"].values:
                gamma = result.sel(fit=label, term="z")
                row[label] = f"{float(gamma['rase']):.3f} ({float(gamma['mean_coverage']):.0%})"
        rows.append(row)
    record("methods-compared", rows)


def rates():
    rows, errors = [], []
    sizes = {400: 100, 1600: 50, 6400: 25}
    for n, replicates in sizes.items():
        fits = {"calibrated": {**CALIBRATED, "grid": COARSE}, "one-step": {"grid": COARSE}}
        gamma = study(f"rate {n}", partial(cohort, n), fits, replicates).sel(term="z")
        errors.append(gamma["rase"].values)
        rows.append({"n": f"{n:,}", "replicates": replicates})
        for label in fits:
            one = gamma.sel(fit=label)
            rows[-1][label] = f"{float(one['rase']):.3f} ({float(one['mean_coverage']):.0%})"
    slopes = np.polyfit(np.log(list(sizes)), np.log(errors), 1)[0]
    by_fit = {label: f"{slope:.2f}" for label, slope in zip(fits, slopes, strict=True)}
    rows.append({"n": "slope of log RASE on log n", "replicates": "", **by_fit})
    record("methods-rates", rows)


def constants():
    fits = {
        "calibrated": CALIBRATED,
        "calibrated, sandwich": {**CALIBRATED, "cov_type": "sandwich"},
        "one-step": {},
    }
    cases = {
        "paper": {},
        "noisy, precise Y": {**scenarios.CONFOUNDED, "response": scenarios.quiet_response},
    }
    rows = []
    for name, parts in cases.items():
        generate = partial(cohort, N, beta=0.5, gamma=1.0, **parts)
        result = study(f"constants {name}", generate, fits, 200, CONSTANTS, {"x": 0.5, "z": 1.0})
        for label in fits:
            one = result.sel(fit=label)
            rows.append({"scenario": name, "fit": label, "replicates": result.sizes["replicate"]})
            for title, measure in {"bias": "bias", "SD": "sd", "mean SE": "mean_se"}.items():
                values = one[f"param_{measure}"].values
                rows[-1][f"{title} β, γ"] = ", ".join(f"{value:.3f}" for value in values)
            rows[-1]["intervals β, γ"] = ", ".join(map(percent, one["param_coverage"]))
    record("methods-constants", rows)


def links():
    responses = {"binomial": scenarios.binary_response, "poisson": scenarios.count_response}
    cases = [
        *(("binomial", "paper", gamma) for gamma in (1.0, 2.0)),
        *(("binomial", "rough", gamma) for gamma in (1.0, 2.0)),
        ("poisson", "rough", 1.0),
    ]
    fits, rows = {"calibrated": CALIBRATED, "one-step": {}}, []
    for family, name, gamma in cases:
        generate = partial(SCENARIOS[name], N, beta=0.5, gamma=gamma, response=responses[family])
        result = study(
            f"{family} {name} {gamma:g}",
            generate,
            fits,
            100,
            CONSTANTS,
            {"z": gamma},
            family=family,
        ).sel(param="z")
        row = {"family": family, "scenario": name, "γ": f"{gamma:g}"}
        rows.append({**row, "replicates": result.sizes["replicate"]})
        for label in fits:
            one = result.sel(fit=label)
            bias, coverage = float(one["param_bias"]) / gamma, float(one["param_coverage"])
            rows[-1][label] = f"{bias:+.1%} ({coverage:.0%})"
    record("methods-links", rows)

    rows = []
    for family, response in responses.items():
        generate = partial(cohort, N, response=response)
        fits = {"calibrated": {**CALIBRATED, "grid": COARSE}}
        result = study(f"{family} curves", generate, fits, 50, family=family)
        gamma = result.sel(fit="calibrated", term="z")
        rows.append(
            {
                "family": family,
                "replicates": result.sizes["replicate"],
                "RASE": f"{float(gamma['rase']):.3f}",
                "largest bias": largest_bias(gamma),
                "intervals": percent(gamma["mean_coverage"]),
                "band": percent(gamma["band_coverage"]),
            }
        )
    record("methods-link-curves", rows)


def main():
    parts = {part.__name__: part for part in (calibrated, rates, constants, links, methods)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {min(unknown)!r}")
    CHECKPOINTS.mkdir(parents=True, exist_ok=True)
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
