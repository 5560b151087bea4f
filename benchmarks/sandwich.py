"""The size of the test of a zero curve, with sandwich and with jackknife errors."""

import argparse
from functools import partial

import numpy as np

import vcasync as vc
from benchmarks.record import record
from vcasync.results.curves import fitted
from vcasync.studies.replicates import replicates
from vcasync.support.warning_filters import silenced


def adni(rng):
    """The full model of the ADNI analysis, with the paper's choices. Edu has no effect."""
    data = vc.datasets.adni_like(int(rng.integers(2**31)))
    span = max(data.sync["years"].max(), data.asynchronous["asynchronous"]["years"].max())
    data = data.standardize(["MMSE", "Age", "Edu", "FA"], 0.108 * span)
    model = vc.VaryingCoefficientModel("MMSE ~ tv(Age) + tv(Edu) + tv(APOE4) + tv(async(FA))", data)
    grid = span * np.linspace(0.15, 0.9, 76)
    options = {"bandwidth": 4 * 256**-0.6 * span, "grid": grid, "multiplier": "rademacher"}
    return model, "Edu", options


def simulated(n, rng):
    """The paper's simulation, with a baseline covariate that has no effect."""
    data = vc.simulate(n, seed=rng)
    visits = data.sync
    visits["noise"] = rng.normal(size=n + 1)[visits["id"]]
    data = vc.LongitudinalData(visits, data.asynchronous)
    model = vc.VaryingCoefficientModel("y ~ tv(x) + tv(noise) + tv(async(z))", data)
    return model, "noise", {"bandwidth": 0.08, "grid": np.linspace(0.1, 0.9, 21)}


DESIGNS = {
    "`adni_like`, the paper's choices": adni,
    **{f"`simulate({n})`, bandwidth 0.08": partial(simulated, n) for n in (400, 1200, 2400)},
}


def one_data_set(design, rng):
    with silenced(vc.VcasyncWarning):
        model, term, options = design(rng)
        options |= {"n_boot": 499, "seed": int(rng.integers(2**31))}
        sandwich = model.fit(cov_type="sandwich", **options)
        jackknife = model.fit(**options)
        return (
            float(jackknife.to_xarray()["df"].sel(term=term).min()),
            sandwich.test_zero(term)["pvalue"].item() <= 0.05,
            term in fitted(sandwich).record.sandwich_too_small,
            jackknife.test_zero(term)["pvalue"].item() <= 0.05,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    n = parser.parse_args().replicates
    rows = []
    for name, design in DESIGNS.items():
        outcomes = replicates(partial(one_data_set, design), n)
        df, sandwich, warned, jackknife = np.mean(outcomes, axis=0)
        rows.append(
            {
                f"{n} data sets": name,
                "degrees of freedom": f"{df:.0f}",
                "sandwich rejects": f"{sandwich:.1%}",
                "its warning names the term": f"{warned:.0%}",
                "jackknife rejects": f"{jackknife:.1%}",
            }
        )
    record("sandwich-size", rows)


if __name__ == "__main__":
    main()
