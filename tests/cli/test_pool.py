"""Multiple imputation on the command line."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vcasync as vc
from vcasync.cli import main

FORMULA = "y ~ const(1) + w"
FIT = ["fit", FORMULA, "--method", "spline", "--n-boot", "20"]


@pytest.fixture
def fits(tmp_path, monkeypatch):
    """Write visits, and baseline tables as mice stacks them. Gives the fit to each imputation."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    visits = vc.simulate(120, seed=1).sync
    observed = pd.DataFrame({"id": visits["id"].unique(), "w": rng.normal(size=120)})
    observed.loc[:39, "w"] = np.nan
    tables = [observed.fillna({"w": pd.Series(rng.normal(size=40))}) for _ in range(3)]
    stack = pd.concat(dict(enumerate([observed, *tables])), names=[".imp", ".id"]).reset_index()
    visits.to_csv("visits.csv", index=False)
    stack.to_csv("subjects.csv", index=False)
    visits.merge(stack).to_csv("long.csv", index=False)
    return [vc.fit(FORMULA, vc.LongitudinalData(visits, None, one), n_boot=20) for one in tables]


def test_long_files_and_saved_fits_give_rubins_estimate_and_error(fits, capsys):
    estimates = np.array([fit.params for fit in fits])
    within = np.mean([fit.bse**2 for fit in fits], axis=0)
    saved = [str(fit.save(f"{i}.nc")) for i, fit in enumerate(fits)]
    for command in (
        [*FIT, "--sync", "visits.csv", "--baseline", "subjects.csv", "--imputation", ".imp"],
        [*FIT, "--sync", "long.csv", "--imputation", ".imp"],
        ["pool", *saved],
    ):
        assert main([*command, "--csv", "out.csv"]) == 0
        assert "Fraction of missing information" in capsys.readouterr().out
        table = pd.read_csv("out.csv")
        assert_allclose(table["estimate"], estimates.mean(axis=0))
        assert_allclose(table["se"] ** 2, within + 4 / 3 * estimates.var(axis=0, ddof=1))


def test_mistakes_are_named(fits, capsys):
    fits[0].save("a.nc")
    fits[1].save("b.nc")
    for command, message in (
        (["pool", "a.nc", "b.nc", "./a.nc"], "given twice"),
        (["pool", "a.nc", "b.nc", "--save", "a.nc"], "would overwrite the input"),
        ([*FIT, "--sync", "long.csv", "--imputation", "imp"], "'imp'"),
    ):
        assert main(command) == 1
        assert message in capsys.readouterr().err
    assert main([*FIT, "--sync", "long.csv"]) == 0
    assert "Add --imputation .imp" in capsys.readouterr().err
