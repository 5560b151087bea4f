import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from vcasync.cli import main
from vcasync.studies.paper.study import judge, published


def test_the_published_tables_are_whole():
    figures = published()
    assert figures.groupby("table").size().to_dict() == {"1": 288, "2": 64, "S.1": 144, "S.2": 432}
    first = figures.iloc[:4]
    assert first["measure"].tolist() == ["bias", "sd", "se", "coverage"]
    assert first["paper"].tolist() == [0.007, 0.154, 0.144, 92.4]


@pytest.mark.parametrize(
    ("measure", "paper", "inside", "outside"),
    [
        ("bias", -0.04, -0.02, -0.061),
        ("sd", 0.2, 0.22, 0.179),
        ("se", 0.1, 0.091, 0.111),
        ("coverage", 91.0, 95.0, 86.9),
        ("rase", 0.1, 0.104, 0.106),
        ("pointwise_joint_coverage", 1.0, 0.0, np.nan),
    ],
)
def test_a_figure_agrees_within_its_tolerance(measure, paper, inside, outside):
    figures = pd.DataFrame({"vcasync": [inside, outside]})
    judged = judge(figures.assign(measure=measure, paper=paper, h12_exponent="-0.5"))
    assert judged["agrees"].tolist() == [True, False]


def test_auto_rows_and_the_band_column_are_not_judged():
    figures = judge(published().assign(vcasync=0.0))
    left_out = (figures["h12_exponent"] == "cv") | (figures["measure"] == "band_coverage")
    assert figures["agrees"].isna().equals(left_out)


def test_the_command_writes_tables_that_equal_plain_fits(tmp_path, capsys):
    assert main(["study", "--replicates", "2", "--n-jobs", "1", "--output", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert all(f"Table {name}:" in printed for name in ("1", "2", "S.1", "S.2"))
    assert "meant for 1,000 replicates" in printed
    assert (tmp_path / "figure2.png").read_bytes().startswith(b"\x89PNG")
    assert "synthetic" in (tmp_path / "report.html").read_text(encoding="utf-8")

    figures = pd.read_csv(tmp_path / "tables.csv")
    assert figures["vcasync"].notna().all()
    ours = figures.query(
        "table == 'S.2' and n == 400 and method == 'two-step-vcm' and h_exponent == '-0.7' "
        "and term == 'gamma' and time == 0.6"
    ).set_index("measure")
    fits = [
        vc.VaryingCoefficientModel("y ~ 0 + tv(x) + tv(async(z))", vc.simulate(400, "ii", seed=rng))
        .fit(
            "two-step-vcm",
            bandwidth=vc.Bandwidth(h=400**-0.7, h1=0.05, h2=0.05),
            cov_type="sandwich",
            grid=[0.6],
        )
        .curves.sel(term="z", time=0.6)
        for rng in np.random.default_rng(2).spawn(2)  # the third cell of the study
    ]
    assert ours["paper"]["bias"] == -0.032
    assert ours["vcasync"]["bias"] == pytest.approx(
        np.mean([f["estimate"] for f in fits]) - 0.6**0.5
    )
    assert ours["vcasync"]["se"] == pytest.approx(np.mean([f["se"] for f in fits]))


def test_the_command_refuses_too_few_replicates(tmp_path, capsys):
    assert main(["study", "--replicates", "0", "--output", str(tmp_path)]) == 1
    assert "2 or more" in capsys.readouterr().err
