import pytest

import vcasync as vc
from tests.studies.adni.files import APOERES, DTI, MMSE, PTDEMOG, notes, scans

WITHDRAWN = "1 subject with a PTID of the form 381_S_10###"


def with_subject(ptid, rid):
    """The separate tables and one more subject, whose PTID only the MMSE table has."""
    return {
        "mmse": MMSE + f"ADNI4,{ptid},{rid},4_sc,2023-07-16,1,26\n",
        "dti": DTI + f"{rid},2023-08-15,2024-01-01,complete,3,1,0.3,0.39,0.001\n",
        "apoe": APOERES + f"{rid},4/4\n",
        "demog": PTDEMOG + f"{rid},2023-07-16,18,07/1953\n",
    }


def subjects(data):
    return [sorted(set(table["RID"])) for table in (data.sync, scans(data), data.baseline)]


@pytest.mark.parametrize(
    ("ptid", "rid"), [("381_S_10456", "10456"), ("381_s_10000", "10000.0"), ("381_S_10999", 10999)]
)
def test_a_withdrawn_subject_leaves_the_tables_that_have_only_a_rid_too(load, ptid, rid):
    with pytest.warns(vc.VcasyncWarning, match=WITHDRAWN):
        data = load(with_subject(ptid, rid))
    assert subjects(data) == [[11, 12]] * 3
    assert notes(data).count("1 left out: 1 of subjects whom ADNI withdrew") == 4
    assert "dti.csv (DTI): 4 rows read" in notes(data)
    assert WITHDRAWN in repr(data)
    assert ptid.upper() not in repr(data)


@pytest.mark.parametrize("roster", ["PTID,RID\n381_S_10456,10456\n", "PTID,SITE\n381_S_10456,7\n"])
def test_a_table_that_is_otherwise_unused_can_show_the_ptid(load, roster):
    with pytest.warns(vc.VcasyncWarning, match=WITHDRAWN):
        data = load({**with_subject("", 10456), "roster": roster})
    assert subjects(data) == [[11, 12]] * 3


def test_the_cells_of_a_withdrawn_subject_are_not_read(load):
    tables = with_subject("381_S_10456", 10456)
    tables |= {"apoe": APOERES, "more": "RID,GENOTYPE\n10456,unknown\n"}
    with pytest.warns(vc.VcasyncWarning, match=WITHDRAWN):
        assert load(tables).baseline["APOE4"].tolist() == [1, 0]


@pytest.mark.parametrize("ptid", ["381_S_6001", "381_S_1045", "381_S_11000", "382_S_10456"])
def test_others_of_that_site_or_with_such_a_number_stay(load, ptid):
    rid = int(ptid[6:])
    assert subjects(load(with_subject(ptid, rid))) == [[11, 12, rid]] * 3


def test_a_subject_who_cannot_be_checked_stays_with_a_warning(load):
    with pytest.warns(vc.VcasyncWarning, match="No table gives the PTID of 1 subject"):
        data = load(with_subject("", 10456))
    assert subjects(data) == [[11, 12, 10456]] * 3
