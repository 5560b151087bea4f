import numpy as np
import pytest
from numpy.testing import assert_allclose

import vcasync as vc
from tests.workflows.adni.files import write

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
