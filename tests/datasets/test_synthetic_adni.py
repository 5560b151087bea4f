import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import vcasync as vc
from vcasync.datasets.synthetic_adni import draw_tables


@given(st.integers(0, 2**32))
def test_every_cohort_has_the_size_and_the_ranges_of_the_paper(seed):
    data = vc.datasets.adni_like(seed)
    visits, scans, subjects = data.sync, data.asynchronous["asynchronous"], data.baseline
    assert len(subjects) == visits["RID"].nunique() == scans["RID"].nunique() == 256
    assert visits["RID"].value_counts().max() <= 13
    assert scans["RID"].value_counts().max() <= 8
    assert pd.concat([visits["years"], scans["years"]]).between(0, 5).all()
    assert visits["Age"].between(55, 96).all()
    assert subjects["Edu"].between(11, 20).all()
    assert set(subjects["APOE4"]) == {0, 1, 2}
    assert visits["MMSE"].isin(range(31)).all()
    assert (visits["years"] == 0).sum() == 256
    assert visits.merge(scans, on=["RID", "years"]).empty


def test_it_is_as_awkward_as_a_real_cohort():
    visits = vc.datasets.adni_like().sync
    assert (visits["MMSE"] == 30).mean() > 0.05
    assert (visits.groupby("RID")["years"].max() < 3.5).mean() > 0.4
    near_year_two = visits["years"].between(1.9, 2.1).sum()
    assert near_year_two > 20 * visits["years"].between(2.15, 2.35).sum()


def test_a_seed_fixes_the_cohort():
    pd.testing.assert_frame_equal(vc.datasets.adni_like(3).sync, vc.datasets.adni_like(3).sync)
    assert not vc.datasets.adni_like(3).sync.equals(vc.datasets.adni_like(4).sync)


@pytest.mark.parametrize("seed", [-1, 0.5, "0", None])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(vc.VcasyncError, match="seed"):
        vc.datasets.adni_like(seed)


@pytest.mark.parametrize("year", [0, 2, 4])
def test_least_squares_on_a_huge_cohort_finds_the_documented_truth(year):
    visits, scans, subjects = draw_tables(np.random.default_rng(0), 60_000)
    near = [table[(table["years"] - year).abs() < 0.12] for table in (visits, scans)]
    rows = near[0].merge(near[1].drop(columns="years")).merge(subjects).drop_duplicates("RID")
    columns = sm.add_constant(rows[["Age", "Edu", "APOE4", "FA"]] - [75, 16, 0, 0.4])
    fit = sm.OLS(rows["MMSE"], columns).fit(cov_type="HC0")
    t = rows["years"].mean()
    s = np.sin(np.pi * t / 5) ** 2
    reliability = 0.031**2 / (0.031**2 + 0.005**2)
    truth = [28.2 - 0.4 * t - 0.8 * s, -0.02 - 0.16 * s, 0, -1.5, 12 * reliability]
    assert (np.abs(fit.params - truth) < 4 * fit.bse).all()
    assert np.polyfit(rows["Age"], rows["FA"], 1)[0] == pytest.approx(-0.0012, abs=1.5e-4)


def test_the_main_model_fits_with_every_default_and_is_called_synthetic():
    model = vc.VaryingCoefficientModel(
        "MMSE ~ tv(Age) + APOE4 + async(FA)", vc.datasets.adni_like()
    )
    result = model.fit()
    assert np.isfinite(result.curves[["estimate", "se"]].to_dataarray()).all()
    assert (np.abs(result.params - [-1.5, 12]) < 3 * result.bse).all()
    assert "synthetic" in result.summary().as_text()
