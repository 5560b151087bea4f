import pytest
from numpy.testing import assert_allclose

import vcasync as vc
from tests.studies.adni.files import DTI, PAIR, notes, scans, without

V1 = "RID,EXAMDATE,STATUS,VERSION,FA_CGH_L,FA_SUMCC\n12,2013-01-15,Complete,1,0.21,0.33\n"
MIXED = "1 of 4 are of VERSION 1"


def fa(data):
    return scans(data)["FA"].tolist()


def with_column(column, *cells):
    """Yearly scans of one subject with FA 0.31, 0.32, ..., and these cells."""
    rows = (f'11,{2009 + i}-03-20,0.3{i},"{cell}"' for i, cell in enumerate(cells, 1))
    return {**PAIR, "dti": "\n".join([f"RID,EXAMDATE,FA_FULLWM,{column}", *rows])}


@pytest.mark.parametrize(
    ("old", "new"),
    [("FX_ST_L", "FXST_L"), ("FX_ST_R", "FXST_R"), ("SUMCC", "CC"), ("SUMGCC", "GCC")],
)
@pytest.mark.parametrize("by_old_name", [True, False])
def test_a_renamed_region_is_read_from_both_files_by_either_name(load, old, new, by_old_name):
    tables = {**PAIR, "dti": DTI.replace("FULLWM", new), "first": V1.replace("SUMCC", old)}
    with pytest.warns(vc.VcasyncWarning, match=MIXED):
        data = load(tables, region=old if by_old_name else new)
    assert fa(data) == [0.41, 0.40, 0.38, 0.33]
    assert f"FA_{old}" in notes(data)
    assert f"FA_{new}" in notes(data)


def test_the_note_names_the_column_that_was_read(load):
    data = load({**PAIR, "dti": V1}, region="cc")
    assert fa(data) == [0.33]
    assert "FA is the column FA_SUMCC." in notes(data)


def test_one_side_of_a_region_is_not_the_whole(load):
    with pytest.raises(vc.DataError, match="no column FA_GCC in"):
        load({**PAIR, "dti": V1.replace("SUMCC", "GCC_L")}, region="GCC")


def test_the_old_name_shows_version_1_even_in_stacked_tables(load):
    stacked = "RID,EXAMDATE,FA_SUMCC,FA_CC\n11,2011-03-20,0.33,\n11,2012-02-10,,0.52\n"
    with pytest.warns(vc.VcasyncWarning, match="1 of 2 are of VERSION 1"):
        data = load({**PAIR, "dti": stacked}, region="CC")
    assert fa(data) == [0.33, 0.52]
    assert "Version 1 is assumed for 1 scan" in notes(data)


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (V1, {}, "other.csv, with 1 row, has no column FA_FULLWM.*such as FA_CGH_L"),
        ("RID,FA_16_0\n11,<0.2\n", {}, "other.csv, with 1 row.*no region in common"),
        (V1.replace("Complete", "done"), {"region": "CGH_L"}, "other.csv.*1 whose STATUS"),
        (V1.replace("\n12", "\n99"), {"region": "CGH_L"}, "other.csv.*with no MMSE score"),
        (V1.splitlines()[0], {"region": "CGH_L"}, "other.csv.*0 rows read"),
        (
            without(V1, "VERSION", "FA_SUMCC"),
            {"region": "CGH_L", "versions": [2, 3]},
            "other.csv.*1 with no known VERSION",
        ),
    ],
    ids=["region", "not FA", "status", "subjects", "no rows", "no version"],
)
def test_a_file_that_gives_no_scan_warns_with_the_reason(load, other, options, message):
    with pytest.warns(vc.VcasyncWarning, match=f"A whole file gives no scan.*{message}"):
        data = load({**PAIR, "other": other}, **options)
    assert len(scans(data)) == 3


@pytest.mark.parametrize(("other", "options"), [(DTI, {}), (V1, {"versions": [2, 3]})])
def test_a_copy_or_an_unwanted_version_is_no_loss(load, other, options):
    assert fa(load({**PAIR, "other": other}, **options)) == [0.41, 0.40, 0.38]


@pytest.mark.parametrize(
    "written",
    [
        "{}",
        "{}.0",
        "v{}",
        "Version {}",
        "{} = new pipeline",
        "as in 2 papers (Methods v{} [ADNI3])",
    ],
)
def test_a_version_is_read_from_text(load, written):
    tables = with_column("VERSION", written.format(2), written.format(3), -4, "")
    data = load(tables, versions=3)
    assert fa(data) == [0.32]
    assert "2 with no known VERSION and 1 of another VERSION" in notes(data)
    data = load(tables)
    assert fa(data) == [0.31, 0.32, 0.33, 0.34]
    assert "The VERSION of 2 scans is not known." in notes(data)


@pytest.mark.parametrize("written", ["latest", "2/13/2019", "12"])
def test_a_version_that_cannot_be_read_warns(load, written):
    with pytest.warns(vc.VcasyncWarning, match=f"VERSION is '{written}' in 1 DTI row"):
        assert fa(load(with_column("VERSION", 2, written))) == [0.31, 0.32]


NOTES = [
    "motion",
    "ghosting",
    "",
    "Motion",
    "pass",
    "cropped",
    "lesion",
    "voxel dim",
    "noise; blur",
]


def test_every_qc_note_is_counted(load):
    with pytest.warns(vc.VcasyncWarning) as caught:
        assert len(scans(load(with_column("QC", *NOTES)))) == 9
    assert [str(warning.message) for warning in caught] == [
        "A QC note flags 7 of 9 scans: QC is 'motion' in 2 DTI rows, 'cropped' in 1 DTI row, "
        "'ghosting' in 1 DTI row, 'lesion' in 1 DTI row, 'noise; blur' in 1 DTI row and "
        "'voxel dim' in 1 DTI row. They were kept; to leave them out, use drop_flagged=True."
    ]


def test_only_the_notes_of_scans_that_are_used_are_counted(load):
    with pytest.warns(vc.VcasyncWarning, match="flags 2 of 3 scans: QC is 'ghosting' in 1 DTI row"):
        load(with_column("QC", *NOTES), max_years=1.5)


def test_flagged_scans_can_be_dropped_and_are_counted_by_note(load):
    data = load(with_column("QC", *NOTES), drop_flagged=True)
    assert fa(data) == [0.33, 0.35]
    assert "7 left out: 2 with the QC note 'motion', 1 with the QC note 'cropped'," in notes(data)


def test_a_dropped_scan_does_not_come_back_from_an_older_run(load):
    newer = "12,2012-02-14,2021-01-01,complete,3,check artifacts,0.2,0.2,\n"
    assert fa(load({**PAIR, "dti": DTI + newer}, drop_flagged=True)) == [0.41, 0.40]


def test_of_two_equal_runs_only_the_flagged_one_is_dropped(load):
    tables = {**PAIR, "dti": DTI + "12,2012-02-14,2019-05-05,complete,2,motion,0.2,0.36,\n"}
    with pytest.warns(vc.VcasyncWarning, match="flags 1 of 3 scans"):
        assert_allclose(fa(load(tables)), [0.41, 0.40, 0.37])
    assert fa(load(tables, drop_flagged=True)) == [0.41, 0.40, 0.38]


def test_dropping_every_scan_is_an_error_that_counts_them(load):
    with pytest.raises(vc.DataError, match=r"No usable scan is left.*2 with the QC note 'motion'"):
        load(with_column("QC", "motion", "motion"), drop_flagged=True)
