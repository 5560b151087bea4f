"""Expected times are day counts worked out from the dates in the invented files."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vcasync as vc
from tests.studies.adni.files import (
    MERGE,
    MMSE,
    PAIR,
    REGISTRY,
    SEPARATE,
    days,
    notes,
    scans,
    scheduled,
    without,
)

FROM_BASELINE = [-28, 366, -30, 731]


@pytest.mark.parametrize("code", ["bl", "v03", "4_bl", "V03"])
def test_registry_dates_time_zero(load, code):
    data = load({**SEPARATE, "visits": without(REGISTRY, "VISCODE2").replace("v03", code)})
    assert days(data.sync) == FROM_BASELINE
    assert days(scans(data)) == [19, 346, 30]
    assert "since the baseline visit, as REGISTRY dates it for 2 subjects." in notes(data)
    assert "(REGISTRY): 4 rows read, 2 left out: 2 of visits other than baseline" in notes(data)


def test_time_zero_does_not_move_the_age_at_a_visit(load):
    # From the middles of September 1940 and January 1931 to each visit.
    ages = np.array([25706, 26100, 29555, 30316]) / 365.25
    assert_allclose(load({**SEPARATE, "visits": REGISTRY}).sync["Age"], ages, atol=0.01)


def test_a_table_of_only_codes_and_dates_is_registry_if_its_name_says_so(load):
    bare = without(REGISTRY, "RGCONDCT", "VISTYPE", "RGSTATUS")
    assert days(load({**SEPARATE, "MRI_dates": bare}).sync) == [0, 394, 0, 761]
    assert days(load({"All_Subjects_REGISTRY_02Feb2025": bare}).sync) == FROM_BASELINE


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("bl,bl,2011-02-20,0,,", "of visits that were not done"),
        ("bl,bl,2011-02-20,No,,", "of visits that were not done"),
        ("v03,bl,2011-02-20,,3,", "of visits that were not done"),
        ("4_bl,bl,2011-02-20,,Not done,", "of visits that were not done"),
        ("v03,bl,-4,,1,", "with no EXAMDATE"),
        ("bl,bl,2016-11-01,,1,", "repeating a subject's baseline"),
    ],
)
def test_time_zero_is_the_earliest_baseline_visit_that_was_done(load, row, reason):
    header, rest = REGISTRY.split("\n", 1)
    data = load({**SEPARATE, "visits": f"{header}\nADNI2,901_S_0011,11,{row}\n{rest}"})
    assert days(data.sync) == FROM_BASELINE
    assert f"1 {reason}" in notes(data)


def test_a_subject_whom_registry_lacks_counts_from_another_table_or_the_first_mmse(load):
    tables = {**SEPARATE, "visits": REGISTRY.replace("12,v03,bl", "12,v06,m48")}
    data = load(tables)
    assert days(data.sync) == [-28, 366, 0, 761]
    assert "first MMSE for 1 subject with no baseline date" in notes(data)
    assert days(load({**tables, "merge": MERGE}).sync) == FROM_BASELINE


def test_registry_overrules_adnimerge_whose_age_and_years_keep_their_own_baseline(load):
    earlier = REGISTRY.replace("2011-03-01", "2011-02-19")
    data = load({**PAIR, "merge": MERGE.replace("2012-03-01", "-4"), "visits": earlier})
    assert days(data.sync) == [10, 376, 0, 731]
    assert_allclose(data.sync["Age"][:2], [70.5, 70.5 + 366 / 365.25])
    assert "another baseline date for 1 subject, and REGISTRY's is used" in notes(data)


def test_a_score_at_adni2s_baseline_visit_dates_it(load):
    data = load({**SEPARATE, "mmse": MMSE + "ADNI2,901_S_0011,11,v03,2011-03-01,1,29\n"})
    assert days(data.sync) == [-28, 0, 366, 0, 761]


@pytest.mark.parametrize(
    "registry",
    [without(REGISTRY, "EXAMDATE"), without(REGISTRY, "VISCODE", "VISCODE2"), "RID,RGCONDCT\n"],
    ids=["no dates", "no codes", "no rows"],
)
def test_a_registry_that_dates_no_baseline_warns(load, registry):
    with pytest.warns(vc.VcasyncWarning, match="visits.csv dates no baseline visit"):
        assert days(load({**SEPARATE, "visits": registry}).sync) == [0, 394, 0, 761]


@pytest.mark.parametrize("typed", ["2001-03-01", "2021-03-01"])
def test_a_baseline_years_from_screening_warns(load, typed):
    with pytest.warns(vc.VcasyncWarning, match="For 1 subject, REGISTRY's baseline is more than"):
        load({**SEPARATE, "visits": REGISTRY.replace("2011-03-01", typed)})


def test_the_cut_counts_from_registrys_baseline_and_says_what_it_just_misses(load):
    data = load(SEPARATE, max_years=2.05)
    assert days(data.sync) == [0, 394, 0]
    assert (
        "keeps 0 visits of the three months before it, and leaves out 1 of the three months "
        "after. A cut at 2.3 keeps both."
    ) in notes(data)
    data = load({"visits": REGISTRY}, max_years=2.05)
    assert days(data.sync) == FROM_BASELINE
    assert "The cut at" not in notes(data)


@pytest.mark.parametrize("last", [3, 5])
def test_a_cut_that_leaves_one_visit_of_the_last_round_is_analyzed(load, last):
    # Only the first subject's last visit is early enough.
    lags = [0, *(20 + np.arange(119) % 40)]
    data = load(scheduled(lags, [0.5, *range(1, last + 1)]), max_years=last + 0.01)
    assert (data.sync["years"] > last - 0.5).sum() == 1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", vc.VcasyncWarning)
        analysis = vc.adni.analyze(data)
    assert [str(w.message).split()[0] for w in caught if "no spread" in str(w.message)] == [
        "'MMSE'",
        "'Age'",
        "'FA'",
    ]
    assert "'MMSE' has no spread" in " ".join(str(analysis.summary()).split())
    assert analysis.final.nobs == len(data.sync)
    # The invented scores depend on nothing.
    table = analysis.table4["these data"]
    assert (table["estimate"].abs() < 3 * table["se"]).all()
