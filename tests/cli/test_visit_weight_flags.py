import shlex

import numpy as np
import pytest

import vcasync as vc
from benchmarks.visits import follow
from vcasync.cli import main


def run(flags):
    return main(["fit", "y ~ const(1)", "--sync", "visits.csv", *shlex.split(flags)])


def test_the_flags_give_the_weights_that_python_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = follow(np.random.default_rng(0), visit_effect=0.4, hazard=0.6, n=150)
    tables = [source.sync.eval("w = 1 + time"), *source.asynchronous.values(), source.baseline]
    for name, frame in zip(("visits", "scans", "subjects"), tables, strict=True):
        frame.rename(columns=str.upper).to_csv(f"{name}.csv", index=False)
    flags = (
        "--async scans.csv --baseline subjects.csv --visit-weights w --start 0 --end end --dropped "
        "dropped --inverse-intensity previous(y) --inverse-dropout previous(z) --save fit.nc"
    )
    assert run(f"{flags} --cap 1.5") == 0
    weights = [
        "w",
        vc.InverseIntensity("previous(y)", end="end", start=0, cap=1.5),
        vc.InverseDropout("previous(z)", end="end", dropped="dropped", cap=1.5),
    ]
    data = vc.LongitudinalData(*tables)
    expected = vc.VaryingCoefficientModel("y ~ const(1)", data, visit_weights=weights).fit()
    np.testing.assert_allclose(vc.load("fit.nc").params, expected.params)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--inverse-intensity x", "--inverse-intensity needs --end."),
        ("--inverse-dropout x --end 1", "--inverse-dropout needs --dropped."),
        ("--end 1", "--end needs --inverse-intensity or --inverse-dropout."),
    ],
)
def test_a_flag_without_its_partner_is_refused(flags, message, capsys):
    assert run(flags) == 1
    assert message in capsys.readouterr().err
