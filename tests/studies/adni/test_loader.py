"""Expected times are day counts worked out from the dates in the invented files."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import vcasync as vc
from tests.studies.adni.files import (
    ALL_SUBJECTS,
    APOERES,
    DTI,
    MERGE,
    MERGED,
    MMSE,
    PAIR,
    PTDEMOG,
    SEPARATE,
    as_download,
    assert_same,
    days,
    notes,
    scans,
    without,
    write,
)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """The cohorts of the files as they stand, which other spellings must match."""
    return {
        len(tables): vc.adni.load(write(tmp_path_factory.mktemp("plain"), tables))
        for tables in (PAIR, SEPARATE)
    }


def test_adnimerge_gives_time_since_baseline_and_an_age_that_grows(load):
    data = load(MERGED)
    assert days(data.sync) == [0, 366, 0, 731]
    assert data.sync["MMSE"].tolist() == [28, 27, 30, 29]
    assert_allclose(data.sync["Age"], [70.5, 70.5 + 366 / 365.25, 81, 81 + 731 / 365.25])
    assert data.baseline.to_dict("list") == {"RID": [11, 12], "Edu": [16, 12], "APOE4": [1, 0]}
    assert "5 rows read, 1 left out: 1 with no MMSE score" in notes(data)


def test_scans_are_dated_by_the_examination_and_not_by_the_processing(load):
    data = load(MERGED)
    assert days(scans(data)) == [19, 346, 30]
    assert scans(data)["FA"].tolist() == [0.41, 0.40, 0.38]


@pytest.mark.parametrize("region", ["FA_CGH_L", "cgh_l"])
def test_region_picks_the_column(load, region):
    assert scans(load(MERGED, region=region))["FA"].tolist() == [0.31, 0.30, 0.28]


def test_separate_tables_count_from_the_first_mmse_and_age_from_birth(load):
    data = load(ALL_SUBJECTS)
    assert days(data.sync) == [0, 394, 0, 761]
    assert days(scans(data)) == [47, 374, 60]
    born = pd.to_datetime(["1940-09-15", "1931-01-15"])
    ages = (pd.to_datetime(["2011-02-01", "2011-12-16"]) - born).days / 365.25
    assert_allclose(data.sync["Age"][[0, 2]], ages, atol=0.01)
    assert data.baseline["APOE4"].tolist() == [1, 0]
    assert "since the first MMSE" in notes(data)


def test_screening_is_before_baseline_and_its_score_is_not_used_twice(load):
    data = load({**PAIR, "mmse": MMSE})
    assert days(data.sync) == [-28, 366, -30, 731]
    assert data.sync["Age"][0] == pytest.approx(70.5 - 28 / 365.25)
    assert "4 of subjects whose scores come from the MMSE table" in notes(data)


def test_subjects_missing_from_adnimerge_come_from_the_other_tables(load):
    data = load(
        {
            "merge": MERGE,
            "mmse": MMSE + "ADNI4,903_S_10001,10001,4_sc,2023-07-16,1,26\n",
            "dti": DTI + "10001,2023-08-15,2024-01-01,complete,3,1,0.3,0.39,0.001\n",
            "apoe": APOERES + "10001,4/4\n",
            "demog": PTDEMOG + "10001,2023-07-16,18,07/1953\n",
        }
    )
    assert_allclose(data.sync.iloc[-1], [10001, 0, 26, 70], atol=0.01)
    assert data.baseline.iloc[-1].tolist() == [10001, 18, 2]
    assert days(scans(data))[-1] == 30
    assert "for 1 subject with no baseline date" in notes(data)


def test_baseline_date_is_implied_where_its_row_is_absent(load):
    data = load({**PAIR, "merge": re.sub(r"11,\w+,bl,.*\n", "", MERGE)})
    assert days(data.sync) == [366, 0, 731]


def test_years_since_baseline_stand_in_for_a_missing_date(load):
    assert days(load({**PAIR, "merge": MERGE.replace("2012-03-01", "-4")}).sync)[1] == 366


def american(text, year=r"20\1"):
    return re.sub(r"20(\d\d)-0?(\d+)-0?(\d+)", rf"\2/\3/{year}", text)


@pytest.mark.parametrize(
    "change",
    [
        american,
        lambda text: american(text, r"\1"),
        lambda text: re.sub(r"(\d{4}-\d\d-\d\d)", r"\1 00:00:00.0", text),
        lambda text: text.replace("VISDATE", "EXAMDATE"),
        lambda text: text.lower(),
        lambda text: "\ufeff" + re.sub(r"[^,\n]+", r'"\g<0>"', text).replace("\n", "\r\n"),
        lambda text: without(text, "RID") if "PTID" in text else text,
    ],
    ids=["m/d/yyyy", "m/d/yy", "clock time", "EXAMDATE", "lower case", "quoted", "PTID"],
)
@pytest.mark.parametrize("tables", [PAIR, SEPARATE], ids=["merged", "separate"])
def test_other_spellings_give_the_same_cohort(load, plain, tables, change):
    changed = {name: change(text) for name, text in tables.items()}
    assert_same(plain[len(tables)], load(changed))


def test_dates_that_could_be_day_first_are_month_first(load):
    dti = "RID,EXAMDATE,FA_FULLWM\n11,04/03/2011,0.4\n12,02/01/2013,0.4\n"
    assert days(scans(load({**PAIR, "dti": dti}))) == [33, 383]


@pytest.mark.parametrize(
    "demog",
    [
        "RID,PTEDUCAT,PTDOBMM,PTDOBYY\n11,16,9,1940\n12,12,1,1931\n",
        "RID,PTEDUCAT,PTDOBMM,PTDOBYY\n11,16,9,1940-01-01\n12,12,1,1931-01-01\n",
        "RID,PTEDUCAT,PTDOB,PTDOBYY\n11,16,09/1940,1940-01-01\n12,12,1/1931,1931-01-01\n",
        "RID,PTEDUCAT,PTDOB\n11,-4,-4\n11,16,09/1940\n11,-1,\n12,12,\n12,,01/1931\n",
    ],
    ids=["month and year", "year as a date", "both", "several rows"],
)
def test_every_layout_of_demographics(load, plain, demog):
    assert_same(plain[len(SEPARATE)], load({**SEPARATE, "demog": demog}))


def test_the_earliest_of_two_educations_is_used_and_counted(load):
    data = load({**SEPARATE, "demog": PTDEMOG + "11,2006-01-01,14,09/1940\n"})
    assert data.baseline["Edu"].tolist() == [14, 12]
    assert "disagree on the PTEDUCAT of 1 subject" in notes(data)


@pytest.mark.parametrize(
    ("apoe", "copies"),
    [
        ("RID,APGEN1,APGEN2\n11,4,4\n12,4,3\n", [2, 1]),
        ("RID,APGEN1,APGEN2\n11,3,3\n12,4,-4\n", [0, np.nan]),
        ("RID,GENOTYPE,APGEN1,APGEN2\n11,2/4,,\n12,-4,4,4\n", [1, 2]),
    ],
)
def test_alleles_are_counted_and_the_missing_code_is_no_allele(load, apoe, copies):
    assert_allclose(load({**SEPARATE, "apoe": apoe}).baseline["APOE4"], copies)


def test_a_disputed_genotype_is_missing(load):
    with pytest.warns(vc.VcasyncWarning, match="APOE genotype of 1 subject"):
        data = load({**PAIR, "apoe": APOERES.replace("3/4", "4/4")})
    assert_allclose(data.baseline["APOE4"], [np.nan, 0])
    assert "1 with no APOE4" in notes(data)


def test_unusable_visits_are_left_out_and_counted(load):
    rows = """\
ADNI2,,11,m24,2013-03-01,1,-1
ADNI2,,11,m24,2013-03-02,1,-4
ADNI2,,11,m24,2013-03-03,1,99
ADNI2,,11,m24,-4,1,25
ADNI2,,,m24,2013-03-04,1,25
ADNI2,,11,m12,2012-03-01,0,27
"""
    data = load({**SEPARATE, "mmse": MMSE + rows})
    assert data.sync["MMSE"].tolist() == [28, 27, 30, 29]
    assert (
        "mmse.csv (MMSE): 10 rows read, 6 left out: 1 with no RID, 2 with no MMSE score, 1 with a "
        "score outside 0 to 30, 1 with no date and 1 repeating a visit."
    ) in notes(data)


def with_qc_errors(*flags):
    header, *rows = MMSE.splitlines()
    flagged = (f"{row},{flag}" for row, flag in zip(rows, flags, strict=True))
    return {**SEPARATE, "mmse": "\n".join([f"{header},HAS_QC_ERROR", *flagged])}


@pytest.mark.parametrize(
    ("error", "none"),
    [(1, 0), ("Has QC error", "Does not have QC error or QC error has been approved")],
)
def test_a_score_with_a_qc_error_warns_or_is_dropped_without_moving_time_zero(load, error, none):
    tables = with_qc_errors(error, none, "", -4)
    with pytest.warns(vc.VcasyncWarning, match="HAS_QC_ERROR flags 1 of 4 MMSE scores"):
        assert days(load(tables).sync) == [0, 394, 0, 761]
    data = load(tables, drop_flagged=True)
    assert days(data.sync) == [394, 0, 761]
    assert "1 with HAS_QC_ERROR set" in notes(data)


def test_dropped_scores_do_not_come_back_from_another_file(load):
    data = load({**with_qc_errors(0, 0, 1, 1), "earlier": MMSE, "merge": MERGE}, drop_flagged=True)
    assert data.sync["MMSE"].tolist() == [28, 27]
    assert scans(data)["RID"].tolist() == [11, 11]
    assert data.baseline["RID"].tolist() == [11]


def test_unusable_scans_and_older_runs_are_left_out_and_counted(load):
    rows = """\
12,2013-01-01,2019-05-05,not processed,2,1,0.2,0.2,
12,2013-01-02,2019-05-05,complete,2,0,0.2,0.2,
12,2013-01-03,2019-05-05,complete,2,Fail,0.2,0.2,
12,2013-01-04,2019-05-05,complete,2,1,0.2,-4,
12,2013-01-05,2019-05-05,complete,2,1,0.2,0,
12,,2019-05-05,complete,2,1,0.2,0.2,
99,2013-01-06,2019-05-05,complete,2,1,0.2,0.2,
12,2012-02-14,2019-05-05,complete,2,1,0.28,0.38,
12,2012-02-14,2015-05-05,complete,2,1,0.2,0.2,
12,2012-02-14,2020-05-05,complete,1,1,0.2,0.2,
"""
    data = load({**PAIR, "dti": DTI + rows})
    assert scans(data)["FA"].tolist() == [0.41, 0.40, 0.38]
    assert (
        "dti.csv (DTI): 13 rows read, 10 left out: 1 whose STATUS is not complete, 2 that failed "
        "QC, 1 with no FA_FULLWM, 1 with FA_FULLWM outside 0 to 1, 1 with no EXAMDATE, 3 repeating "
        "a scan and 1 of subjects with no MMSE score."
    ) in notes(data)


def test_two_equal_runs_of_a_scan_are_averaged(load):
    data = load({**PAIR, "dti": DTI + "12,2012-02-14,2019-05-05,complete,2,1,0.2,0.36,\n"})
    assert_allclose(scans(data)["FA"], [0.41, 0.40, 0.37])


def test_mixed_versions_warn_and_can_be_told_apart(load):
    first = "RID,EXAMDATE,STATUS,VERSION,FA_FULLWM\n12,2013-01-15,complete,1,0.3\n"
    tables = {**PAIR, "ADNI_DTIROI_V1_30Aug2023": first}
    with pytest.warns(vc.VcasyncWarning, match="1 of 4 are of VERSION 1"):
        assert "VERSION 1" in repr(load(tables))
    assert scans(load(tables, versions=[2, 3]))["FA"].tolist() == [0.41, 0.40, 0.38]
    assert scans(load(tables, versions=1))["FA"].tolist() == [0.3]


def test_two_files_that_disagree_on_a_scan_warn_and_are_not_blended(load):
    with pytest.warns(vc.VcasyncWarning, match="different FA for 1 scan"):
        data = load({**MERGED, "DTIROI_ROBUSTMEAN_30Aug2023": DTI.replace("0.41", "0.45")})
    assert scans(data)["FA"].tolist() == [0.41, 0.40, 0.38]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"dti": DTI.replace(",3,1,", ",3,partial,")}, "QC is 'partial' in 1 DTI row"),
        ({"later": MERGE.replace(",27,", ",26,")}, "two different MMSE scores on one day"),
        ({"empty": ""}, "'empty.csv' was passed over"),
    ],
)
def test_doubtful_input_warns(load, tables, message):
    with pytest.warns(vc.VcasyncWarning, match=message):
        load({**PAIR, **tables})


def test_follow_up_can_be_cut(load):
    data = load(PAIR, max_years=1.5)
    assert days(data.sync) == [0, 366, 0]
    assert "1 after year 1.5" in notes(data)


def test_other_tables_are_passed_over_in_a_folder_but_refused_by_name(load, tmp_path):
    data = load({**PAIR, "CDR": "RID,VISDATE,CDGLOBAL\n11,2011-02-01,0.5\n"})
    assert "none of the known tables: CDR.csv" in notes(data)
    assert_same(data, vc.adni.load([tmp_path / "dti.csv", str(tmp_path / "merge.csv")]))
    with pytest.raises(vc.DataError, match=r"'CDR.csv' is none of the tables"):
        vc.adni.load(list(tmp_path.iterdir()))


LOOK_ALIKES = {
    "RMT_APOERES": "PHASE,ADNIOnlineID,GENOTYPE\nADNI4,r7,4/4\n",
    "RMT_PTDEMOG": "ADNIOnlineID,PTEDUCAT\nr7,some college\n",
    "ADSL": "USUBJID,SUBJID,AGE,MMSCORE\nADNI-901-00011,11,70.5,28\n",
}


@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_a_look_alike_with_ids_of_its_own_is_passed_over_in_a_folder(load, plain, tmp_path, name):
    data = load({**SEPARATE, name: LOOK_ALIKES[name]})
    assert_same(plain[len(SEPARATE)], data)
    assert f"'{name}.csv' was passed over: it looks like" in notes(data)
    with pytest.raises(vc.DataError, match=f"'{name}.csv' looks like .* no column RID or PTID"):
        vc.adni.load(list(tmp_path.iterdir()))


def test_a_table_that_lost_its_ids_is_passed_over_with_a_warning(load, plain):
    with pytest.warns(vc.VcasyncWarning, match="'more.csv' was passed over: it looks like the DTI"):
        data = load({**PAIR, "more": without(DTI, "RID")})
    assert_same(plain[len(PAIR)], data)


def test_a_look_alike_does_not_stand_in_for_its_table(load):
    with pytest.raises(vc.DataError, match=r"No table gives APOE4.*RID or PTID"):
        load({**SEPARATE, "apoe": LOOK_ALIKES["RMT_APOERES"]})


@pytest.mark.parametrize(
    ("absent", "named"),
    [("mmse", "MMSCORE"), ("dti", "DTIROI"), ("apoe", "APOERES"), ("demog", "PTDEMOG")],
)
def test_a_missing_table_is_named(load, absent, named):
    with pytest.raises(vc.DataError, match=f"No table gives .*{named}"):
        load({name: text for name, text in SEPARATE.items() if name != absent})


@pytest.mark.parametrize(
    ("tables", "name", "column"),
    [
        *[(PAIR, "merge", c) for c in ["EXAMDATE", "AGE", "PTEDUCAT", "APOE4", "MMSE"]],
        ({**PAIR, "merge": without(MERGE, "VISCODE")}, "merge", "Years_bl"),
        *[(PAIR, "dti", c) for c in ["RID", "EXAMDATE", "FA_FULLWM"]],
        *[(SEPARATE, "mmse", c) for c in ["VISDATE", "MMSCORE"]],
        *[(SEPARATE, "demog", c) for c in ["PTDOB", "PTEDUCAT"]],
        ({**SEPARATE, "apoe": "RID,APGEN1,APGEN2\n11,3,4\n"}, "apoe", "APGEN2"),
    ],
)
def test_a_missing_column_is_named(load, tables, name, column):
    with pytest.raises(vc.DataError, match=rf"(no column|with)( \w+ or)? {column}\b"):
        load({**tables, name: without(tables[name], column)})


@pytest.mark.parametrize(
    ("name", "old", "new", "column"),
    [
        ("mmse", "2014-01-15", "15/01/2014", "VISDATE"),
        ("mmse", ",29", ",>28", "MMSCORE"),
        ("apoe", "3/4", "4-Mar", "GENOTYPE"),
        ("demog", "09/1940", "Sep-40", "PTDOB"),
    ],
)
def test_a_cell_that_cannot_be_read_is_named(load, name, old, new, column):
    with pytest.raises(vc.DataError, match=f"{column} of '{name}.csv' holds '{new.strip(',')}'"):
        load({**SEPARATE, name: SEPARATE[name].replace(old, new)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": "CGH_R"}, "Did you mean FA_CGH_L"),
        ({"versions": [1]}, "No usable scan is left.*3 of another VERSION"),
        ({"versions": "two"}, "Unknown DTI version"),
        ({"max_years": 0}, "positive number"),
        ({"columns": {}, "region": "GCC"}, "do not apply"),
        ({"columns": {}, "drop_flagged": True}, "do not apply"),
        ({"drop_flagged": "no"}, "True or False"),
        ({"columns": ["ID"]}, "must be a mapping"),
    ],
)
def test_bad_options(load, options, message):
    with pytest.raises(vc.DataError, match=message):
        load(PAIR, **options)


def test_bad_sources(tmp_path):
    for source, message in [
        (tmp_path, "no CSV file"),
        (tmp_path / "nowhere", "no file or folder"),
        ([pd.DataFrame()], "list of paths"),
    ]:
        with pytest.raises(vc.DataError, match=message):
            vc.adni.load(source)


@settings(max_examples=4)
@given(st.randoms(use_true_random=False))
def test_row_order_changes_nothing(tmp_path_factory, random):
    tables = {**SEPARATE, "merge": MERGE, "dti": DTI + "12,2012-02-14,,complete,2,1,0.2,0.2,\n"}
    shuffled = {}
    for name, text in tables.items():
        header, *rows = text.splitlines()
        shuffled[name] = "\n".join([header, *random.sample(rows, len(rows))])
    data = vc.adni.load(write(tmp_path_factory.mktemp("download"), shuffled))
    assert days(data.sync) == [-28, 366, -30, 731]
    assert scans(data)["FA"].tolist() == [0.41, 0.40, 0.38]


def test_a_whole_cohort_written_as_a_download_comes_back(tmp_path):
    cohort = vc.datasets.adni_like(seed=1)
    data = vc.adni.load(as_download(cohort, tmp_path))
    assert_allclose(data.sync, cohort.sync, atol=0.006)
    assert_allclose(scans(data), scans(cohort))
    assert_allclose(data.baseline, cohort.baseline)


@pytest.mark.parametrize("status", ["Complete.", "\uff23omplete"])
def test_a_scan_is_complete_however_that_was_typed(load, status):
    data = load({"merge": MERGE, "dti": DTI.replace("Complete", status)})
    assert scans(data)["FA"].tolist() == [0.41, 0.40, 0.38]
