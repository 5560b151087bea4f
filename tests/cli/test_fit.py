import os
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from tests.results.outputs import GRID, fit, frames
from vcasync.cli import main
from vcasync.report import page

QUICK = "--grid 0.2:0.8:5 --n-boot 199"


@pytest.fixture(scope="module")
def texts():
    sync, clocks, baseline = frames()
    tables = {"visits": sync, "subjects": baseline, **clocks}
    return {name: frame.to_csv(index=False) for name, frame in tables.items()}


@pytest.fixture(autouse=True)
def files(texts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in texts.items():
        Path(f"{name}.csv").write_text(text, newline="")


def run(formula, flags):
    return main(["fit", formula, "--sync", "visits.csv", *shlex.split(flags)])


def test_one_command_prints_the_summary_and_writes_every_file(capsys, monkeypatch):
    monkeypatch.setattr(page, "sections", lambda *_: [])
    formula = "y ~ 0 + tv(async(np.tanh(z))) + center(x) + `=1+1`"
    flags = "--async scans.csv --baseline subjects.csv --bandwidth 0.25 --time-unit years"
    assert run(formula, f"{flags} {QUICK} --report r.html --save r.nc --csv r.csv") == 0

    expected, (out, err) = fit(formula), capsys.readouterr()
    assert out.split("Constant coef")[1] == f"{expected.summary()}\n".split("Constant coef")[1]
    assert err == "Wrote r.nc\nWrote r.csv\nWrote r.html\n"
    np.testing.assert_allclose(vc.load("r.nc").params, expected.params)
    table = pd.read_csv("r.csv")
    assert table["term"].iloc[-1] == "'=1+1"
    np.testing.assert_allclose(table["ci_lower"], expected.to_frame()["ci_lower"])
    assert "--sync visits.csv --async scans.csv" in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("formula", "flags", "options"),
    [
        (
            "count ~ const(1) + x + async(z) + async(w)",
            "--family poisson --offset exposure --weights weight --h2 .4 --h2 labs=.5",
            {
                "family": "poisson",
                "offset": "exposure",
                "weights": "weight",
                "bandwidth": vc.Bandwidth(h2={"scans": 0.4, "labs": 0.5}),
            },
        ),
        (
            "y ~ tv(x) + tv(async(z))",
            "--method two-step-vcm --kernel gaussian --degree 0 --cov-type sandwich --seed 4 "
            "--multiplier rademacher --folds 3 --candidates 0.1,0.2 --pointwise --grid -0.01,0.5",
            {
                "method": "two-step-vcm",
                "kernel": "gaussian",
                "degree": 0,
                "cov_type": "sandwich",
                "seed": 4,
                "multiplier": "rademacher",
                "bandwidth": vc.CrossValidation(3, [0.1, 0.2], pointwise=True),
                "grid": [-0.01, 0.5],
            },
        ),
    ],
)
def test_flags_mean_what_the_python_arguments_do(formula, flags, options):
    tables = "--async scans.csv --async labs=labs.csv --baseline subjects.csv"
    assert run(formula, f"{tables} {QUICK} {flags} --save r.nc") == 0
    found, expected = vc.load("r.nc").to_frame(), fit(formula, **options).to_frame()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--no-balance --df 4", {"balance": False, "df": 4}),
        (
            "--correlation serial --df z=5 --df x=2",
            {"correlation": "serial", "df": {"z": 5, "x": 2}},
        ),
    ],
)
def test_the_splines_flags_mean_what_its_arguments_do(flags, options):
    formula = "y ~ tv(x) + tv(async(z))"
    assert run(formula, f"--async scans.csv --method spline {QUICK} {flags} --save r.nc") == 0
    sync, clocks, _ = frames()
    model = vc.VaryingCoefficientModel(formula, vc.LongitudinalData(sync, clocks["scans"]))
    expected = model.fit("spline", grid=GRID, n_boot=199, **options)
    pd.testing.assert_frame_equal(vc.load("r.nc").to_frame(), expected.to_frame(), rtol=1e-5)


def test_a_kernel_method_takes_widths_that_it_does_not_need():
    flags = "--method last-value --async scans.csv --h .3 --h1 .3 --h2 .3"
    assert run("y ~ async(z)", f"{flags} {QUICK}") == 0


def test_each_file_can_have_its_own_columns_and_conventions(capsys):
    sync, clocks, _ = frames()
    scans = clocks["scans"]
    for frame in (sync, scans):
        frame["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["time"] * 9 // 1, "D")
    sync.to_csv("visits.csv", index=False, date_format="%m/%d/%Y")
    written = scans.rename(columns={"id": "RID", "time": "Seen"})
    written["z"] = [-4, *(f"{z:.17g}".replace(".", ",") for z in scans["z"][1:])]
    written.to_csv("a=b.csv", index=False, sep=";", date_format="%d/%m/%Y")
    formula = "y ~ const(1) + async(z)"
    flags = "--async a=b.csv --id asynchronous=RID --time asynchronous=Seen --na-values -1,-4"

    assert run(formula, flags) == 1
    assert "--dayfirst" in capsys.readouterr().err
    flags += " --no-dayfirst --dayfirst-in asynchronous --origin 2020-01-01 --time-unit days"
    assert run(formula, f"{flags} --bandwidth 2 --save r.nc") == 0
    data = vc.LongitudinalData(sync, scans[1:], origin="2020-01-01", time_unit="days")
    expected = fit(formula, data, bandwidth=2, grid=None)
    np.testing.assert_allclose(vc.load("r.nc").params, expected.params)


def test_a_warning_is_a_plain_line(capsys):
    assert run("y ~ tv(x)", f"--bandwidth 0.2 --grid {GRID[0]},9") == 0
    lines = capsys.readouterr().err.splitlines()
    assert lines
    assert all(line.startswith("Warning: ") and ".py" not in line for line in lines)


@pytest.mark.parametrize(
    ("formula", "flags", "message"),
    [
        ("y ~ z", "--async scans.csv", "async(z)"),
        ("y ~ tv(", "", "formula"),
        ("y ~ x", "--async absent.csv", "absent.csv"),
        ("y ~ x", "--id RID", "--id, which also takes TABLE=COL"),
        ("y ~ mine(x)", "", "NumPy as np"),
        ("y ~ x", "--cov-type robust", "Unknown --cov-type 'robust'"),
        ("y ~ x", "--method fast", "'one-step'"),
        ("y ~ x", "--method spline --h1 1", "'spline' method has no use for --h1,"),
        ("y ~ x", "--method spline --pointwise", "no use for --pointwise,"),
        ("y ~ x", "--method spline --kernel epanechnikov", "no use for --kernel,"),
        ("y ~ x", "--no-balance", "'one-step' method has no use for --no-balance,"),
        ("y ~ x", "--method calibrated --df 4", "--df, which is an option of 'spline'."),
        ("y ~ x", "--correlation independence --async absent.csv", "no use for --correlation,"),
        ("y ~ x", "--method spline --correlation ar1", "Unknown --correlation 'ar1'"),
        ("y ~ x", "--method spline --df 1", "--df must be a number from 2"),
        ("y ~ x", "--method spline --df age=4", "Unknown curve in --df 'age'"),
        ("y ~ tv(x)", "--method spline --df 4 --df x=3", "not both"),
        ("y ~ x", "--alpha 95", "--alpha must be"),
        ("y ~ x", "--exponentiate", "--exponentiate has no meaning"),
        ("y ~ x", "--bandwidth -1", "andwidth"),
        ("y ~ x", "--bandwidth 1 --folds 3", "--bandwidth and --folds"),
        ("y ~ x", "--async scans.csv --h2 lab=1", "--h2 takes a number"),
        ("y ~ x", "--async scans.csv --async scans.csv", "--async NAME=scans.csv"),
        ("y ~ x", "--save r.nc --report absent/r.html", "does not exist"),
        ("y ~ x", "--csv r --save ./r", "--save and --csv"),
        ("y ~ x", "--csv ./visits.csv", "--csv would overwrite the input"),
        ("y ~ x", "--async scans.csv --report link", "--report would overwrite the input"),
    ],
)
def test_bad_input_gives_one_message_and_touches_no_file(capsys, formula, flags, message):
    os.link("scans.csv", "link")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run(formula, flags) == 1
    out, err = capsys.readouterr()
    assert (out, err[:7], err.count("\n")) == ("", "Error: ", 1)
    assert message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    "flags", ["--grid 0:1", "--grid 0:1:9999999999", "--bandwidth wide", "--df x"]
)
def test_a_malformed_value_names_its_flag(capsys, flags):
    assert run("y ~ x", flags) == 2
    assert f"argument {flags.split()[0]}: expected" in capsys.readouterr().err


def test_labels_times_and_profiles_reach_the_summary_the_table_and_the_report(capsys, monkeypatch):
    requests = []
    monkeypatch.setattr(page, "sections", lambda *given: requests.append(given[-1]) or [])
    formula = "y ~ tv(x) + C(group, Treatment(reference='b'))"
    labels = {"x": "Dose = mg", "C(group, Treatment(reference='b'))": "Arm", "time": "Age"}
    flags = shlex.join(f"--label={name}={text}" for name, text in labels.items())
    flags += " --profile 'Arm: low:group=a, x=-1' --profile High:group=c,x=2.5 --times .3,.7"
    flags += f" --baseline subjects.csv --bandwidth .25 {QUICK} --csv r.csv --report r.html"
    assert run(formula, flags) == 0

    expected, table = fit(formula), pd.read_csv("r.csv")
    assert "Arm: a vs b" in capsys.readouterr().out
    assert list(table["label"].unique()) == ["Intercept", "Dose = mg", "Arm: a vs b", "Arm: c vs b"]
    np.testing.assert_allclose(
        table["estimate"][:4], expected.at([0.3, 0.7])["estimate"].values.ravel()
    )
    (request,) = requests
    profiles = {"Arm: low": {"group": "a", "x": -1}, "High": {"group": "c", "x": 2.5}}
    assert (request.labels.time, request.profiles.names.curves) == ("Age", list(profiles))
    means = expected.profiles(profiles).curves["estimate"]
    np.testing.assert_allclose(request.profiles.curves()["estimate"], means)


@pytest.mark.parametrize(
    ("flags", "message", "fitted"),
    [
        ("--label xx=Dose", "no 'xx' to label", True),
        ("--times 7", "outside the grid", True),
        ("--label x=a --label x=b", "twice for 'x'", False),
        ("--profile A:x=1", "needs --report", False),
    ],
)
def test_a_bad_label_or_time_is_named_and_does_not_cost_the_fit(flags, message, fitted, capsys):
    assert run("y ~ tv(x)", f"--bandwidth .25 {QUICK} --save r.nc {flags}") == 1
    assert message in capsys.readouterr().err
    assert Path("r.nc").exists() == fitted


def test_advice_to_widen_the_search_is_a_flag_that_works(capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.repeat(range(120), 4), "time": np.tile(range(4), 120)})
    table.assign(x=rng.normal(size=480), y=rng.normal(size=480)).to_csv("visits.csv", index=False)
    assert run("y ~ tv(x)", "--n-boot 199 --candidates 0.2,0.6") == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "compare a fit with --candidates 0.6,1.2,2.4,3." in printed
    assert "--method spline needs no bandwidth" in printed
    assert "vc." not in printed
    assert run("y ~ tv(x)", "--n-boot 199 --candidates 0.6,1.2,2.4,3") == 0
    assert "--candidates" not in capsys.readouterr().out
