"""The synthetic ADNI-like cohort over many seeds: python -m benchmarks.adni [--seeds N]"""

import argparse
from collections import Counter

import numpy as np

import vcasync as vc
from benchmarks.record import record
from vcasync.datasets.synthetic_adni import APOE4_EFFECT, FA_EFFECT, draw_tables
from vcasync.support.warning_filters import collecting_warnings

FULL = "MMSE ~ tv(Age) + tv(Edu) + tv(APOE4) + tv(async(FA))"
FINAL = "MMSE ~ tv(Age) + APOE4 + async(FA)"
EVENTS = {
    "Age is kept as a curve": lambda terms: "tv(Age)" in terms,
    "Edu is dropped": lambda terms: not {"Edu", "tv(Edu)"} & terms,
    "APOE4 is kept as a constant": lambda terms: "APOE4" in terms,
    "FA is kept as a constant": lambda terms: "async(FA)" in terms,
    "**All four: the paper's final model**": lambda terms: (
        terms == {"tv(Age)", "APOE4", "async(FA)"}
    ),
}


def default_fit(data):
    with collecting_warnings() as warned:
        result = vc.VaryingCoefficientModel(FINAL, data).fit()
    figures = [result.bands().to_dataarray(), result.curves["se"], result.params, result.bse]
    limits = result.conf_int()
    outcome = {
        "No warning": not warned,
        "No NaN in curves, bands, constants or errors": all(
            np.isfinite(np.asarray(values)).all() for values in figures
        ),
    }
    for term, truth in (("APOE4", APOE4_EFFECT), ("FA", FA_EFFECT)):
        low, high = limits.loc[term]
        outcome[f"The 95% interval of {term} holds {truth:g}"] = low <= truth <= high
    return outcome, warned


def findings(formula, dependence_pvalue, warned):
    terms = set(formula.partition(" ~ ")[2].split(" + "))
    return {
        "Table 3 finds FA related to Age": dependence_pvalue <= 0.05,
        **{name: happened(terms) for name, happened in EVENTS.items()},
        "A warning is issued": bool(warned),
    }


def by_analyze(data, **options):
    with collecting_warnings() as warned:
        analysis = vc.adni.analyze(data, **options)
    pvalue = analysis.table3.loc[("separately", "Age"), ("these data", "pvalue")]
    return findings(analysis.suggested_formula, pvalue, warned)


def in_points(data):
    """Steps 3 and 4 with MMSE as it is, where the paper's final model is the truth."""
    scaled, width = data.standardize(["Age", "Edu", "FA"], 0.108 * 5), 4 * 256**-0.6 * 5
    with collecting_warnings() as warned:
        model = vc.VaryingCoefficientModel(FULL, scaled)
        formula = model.fit(bandwidth=width).simplify()
        pvalue = model.check_dependence(width).loc[("FA", "Age"), ("separately", "pvalue")]
    return findings(formula, pvalue, warned)


WAYS = {
    "default": by_analyze,
    '`"spline"`': lambda data: by_analyze(data, method="spline"),
    "`paper=True`": lambda data: by_analyze(data, paper=True),
    "MMSE in points": in_points,
}


def population():
    """Least squares at each yearly visit of 200,000 subjects, on the scan made near it."""
    visits, scans, subjects = draw_tables(np.random.default_rng(0), 200_000)
    for year in range(6):
        seen, scanned = (table[(table["years"] - year).abs() < 0.12] for table in (visits, scans))
        rows = seen.merge(scanned.drop(columns="years")).merge(subjects)
        columns = rows[["Age", "APOE4", "FA"]]
        slopes = np.linalg.lstsq(columns - columns.mean(), rows["MMSE"], rcond=None)[0]
        scaled = slopes * [rows["Age"].std(), 1, rows["FA"].std()] / rows["MMSE"].std()
        yield {
            "year": year,
            "MMSE, mean (SD)": f"{rows['MMSE'].mean():.1f} ({rows['MMSE'].std():.1f})",
            "at 30": f"{(rows['MMSE'] == 30).mean():.0%}",
            **{name: f"{value:.2f}" for name, value in zip(columns, scaled, strict=True)},
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    n = parser.parse_args().seeds
    fits, chosen = Counter(), {way: Counter() for way in WAYS}
    for seed in range(n):
        data = vc.datasets.adni_like(seed)
        outcome, warned = default_fit(data)
        fits.update({name: int(happened) for name, happened in outcome.items()})
        for message in warned:
            print(f"seed {seed}: {message}")
        for way, counts in chosen.items():
            counts.update({name: int(found) for name, found in WAYS[way](data).items()})

    record("adni-population", list(population()))
    rows = [{"outcome": name, f"of {n} seeds": count} for name, count in fits.items()]
    record("adni-defaults", rows)
    rows = [
        {f"of {n} seeds": name, **{way: counts[name] for way, counts in chosen.items()}}
        for name in chosen["default"]
    ]
    record("adni-selection", rows)


if __name__ == "__main__":
    main()
