import numpy as np
import pytest
from numpy.testing import assert_allclose

import vcasync as vc
from tests.studies.adni.files import notes, scans, write

TABLES = {
    "y": "ID,t_y,score,age\n1,0,28,70\n1,0.4,-1,72\n2,0.1,30,81\n",
    "z": "ID,t_z,q35,q36\n1,0.05,-1,0.2\n2,0.3,-0.4,0.1\n",
    "x": "subject,school,e4\n1,16,1\n2,12,0\n",
}
COLUMNS = {
    "id": ["ID", "subject"],
    "time": ["t_y", "t_z"],
    "MMSE": "score",
    "FA": "q35",
    "Edu": "school",
    "APOE4": "e4",
}


def test_three_tables_are_read_by_their_column_names(tmp_path):
    data = vc.adni.load(write(tmp_path, TABLES), columns=COLUMNS)
    assert list(data.sync) == ["id", "time", "MMSE", "Age"]
    assert_allclose(data.sync, [[1, 0, 28, 70], [1, 0.4, np.nan, 72], [2, 0.1, 30, 81]])
    assert data.baseline.to_dict("list") == {"id": [1, 2], "Edu": [16, 12], "APOE4": [1, 0]}
    assert "score is -1 or -4 in 1 row of y.csv, read as missing." in data._tables.notes


def test_minus_one_is_a_value_in_a_column_that_can_be_negative(tmp_path):
    data = vc.adni.load(write(tmp_path, TABLES), columns=COLUMNS)
    assert data.asynchronous["asynchronous"]["FA"].tolist() == [-1, -0.4]


@pytest.mark.parametrize(
    ("kept", "withdrawn", "subjects"),
    [
        ("381_S_4001", "381_S_10007", "id,Edu,APOE4\n381_S_4001,16,1\n381_S_10007,12,0\n"),
        ("1", "2", "id,PTID,Edu,APOE4\n1,381_S_4001,16,1\n2,381_S_10007,12,0\n"),
    ],
    ids=["as the id", "beside the id"],
)
def test_a_ptid_shows_a_withdrawn_subject(tmp_path, kept, withdrawn, subjects):
    tables = {
        "y": f"id,time,MMSE,Age\n{withdrawn},0,30,81\n{kept},0,28,70\n{kept},1,27,71\n",
        "z": f"id,time,FA\n{withdrawn},0.2,0.3\n{kept},0.1,0.4\n",
        "x": subjects,
    }
    with pytest.warns(vc.VcasyncWarning, match="1 subject with a PTID of the form 381_S_10###"):
        data = vc.adni.load(write(tmp_path, tables), columns={})
    assert data.sync["MMSE"].tolist() == [28, 27]
    assert scans(data)["FA"].tolist() == [0.4]
    assert data.baseline["Edu"].tolist() == [16]
    assert "y.csv (prepared): 3 rows read, 1 left out" in notes(data)
    assert "381_S_10###" in repr(data)


def test_only_ids_called_rid_are_suspected_of_being_withdrawn(tmp_path):
    tables = {name: text.replace("\n2,", "\n10002,") for name, text in TABLES.items()}
    assert len(vc.adni.load(write(tmp_path, tables), columns=COLUMNS).sync) == 3
    tables = {name: text.replace("ID,", "RID,") for name, text in tables.items()}
    with pytest.warns(vc.VcasyncWarning, match="No table gives the PTID of 1 subject"):
        vc.adni.load(write(tmp_path, tables), columns=COLUMNS | {"id": ["RID", "subject"]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"FA": "q99"}, "no column 'q99' for FA"),
        ({"time": "t_y"}, "no column 't_y' for time: 'z.csv' has"),
        ({"Edu": "years"}, "no column 'years' for Edu: 'x.csv' has"),
        ({"FA": "age"}, "holds both MMSE and FA"),
        ({"FA": "ID"}, "is in 'y.csv' and 'z.csv'"),
        ({"apoe": "e4"}, "Unknown key of columns 'apoe'"),
    ],
)
def test_a_wrong_name_is_reported(tmp_path, change, message):
    with pytest.raises(vc.DataError, match=message):
        vc.adni.load(write(tmp_path, TABLES), columns=COLUMNS | change)
