import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from vcasync import DataError, LongitudinalData, VcasyncWarning

ROWS = [
    (1, 0.0, "sbp", 120),
    (1, 0.0, "pulse", 60),
    (1, 2.0, "sbp", 130),
    (2, 1.0, "pulse", 70),
    (1, 0.5, "hdl", 50),
    (2, 1.5, "hdl", 40),
    (2, 1.0, "ldl", 99),
]


def from_long(rows, sync=("sbp", "pulse"), **options):
    frame = pd.DataFrame(rows, columns=["id", "time", "test", "value"])
    names = {"id": "id", "time": "time", "variable": "test", "value": "value"}
    return LongitudinalData.from_long(frame, **{**names, **options}, sync=sync)


def test_response_variables_are_joined_and_the_others_get_clocks():
    for rows in (ROWS, ROWS[::-1]):
        data = from_long(rows)
        expected = {
            "id": [1, 1, 2],
            "time": [0.0, 2.0, 1.0],
            "sbp": [120, 130, np.nan],
            "pulse": [60, np.nan, 70],
        }
        assert_frame_equal(data._tables.sync.frame, pd.DataFrame(expected))
        assert list(data.asynchronous) == ["hdl", "ldl"]
        assert data._tables.clocks["hdl"].frame.to_numpy().tolist() == [[1, 0.5, 50], [2, 1.5, 40]]


def test_one_response_variable_keeps_its_rows_and_their_index():
    data = from_long([*ROWS, (1, 2.0, "sbp", 135)], sync="sbp")
    assert data.sync["sbp"].to_dict() == {0: 120, 2: 130, 7: 135}


def test_repeats_at_one_time_are_kept_in_any_row_order():
    rows = [*ROWS, (1, 0.0, "sbp", 110)]
    for order in (rows, rows[::-1]):
        with pytest.warns(VcasyncWarning, match="repeat a variable"):
            first = from_long(order).sync.query("time == 0").sort_values("sbp")
        np.testing.assert_equal(first[["sbp", "pulse"]].to_numpy(), [[110, 60], [120, np.nan]])


def test_each_variable_gets_its_own_type():
    rows = [(i, t, name, str(value)) for i, t, name, value in ROWS] + [(1, 1.0, "smoker", "yes")]
    clocks = from_long(rows).asynchronous
    assert clocks["hdl"]["hdl"].tolist() == [50, 40]
    assert clocks["smoker"]["smoker"].tolist() == ["yes"]


def test_incomplete_rows_are_counted():
    extra = [(None, 0, "sbp", 1), (None, 0, "pulse", 1), (1, None, "sbp", 1), (1, 0, None, 1)]
    data = from_long([*ROWS, *extra])
    assert data._tables.sync.dropped == {"missing id": 2, "missing time": 1}
    assert "no 'test': 1" in repr(data)


def test_ids_are_matched_before_the_join_and_zeros_that_matter_are_kept():
    rows = [("7 ", 0, "sbp", 1), (7, 0, "pulse", 2), ("7", 0, "hdl", 3), ("007", 0, "hdl", 4)]
    assert from_long(rows).sync.to_numpy().tolist() == [["7", 0, 1, 2]]
    apart = [("7", 0, "sbp", 1), ("8", 0, "sbp", 1), ("007", 0, "hdl", 4), ("8", 0, "hdl", 4)]
    assert from_long(apart, sync="sbp")._tables.ids.tolist() == ["007", "7", "8"]


def test_baseline_is_a_frame_or_variables_of_the_extract():
    frame = pd.DataFrame({"id": [1, 2], "height": [170, 180]})
    assert_frame_equal(from_long(ROWS, baseline=frame).baseline, frame)
    rows = [*ROWS, (1, None, "height", 170), (1, 3.0, "height", 170), (2, 0.0, "height", 180)]
    data = from_long(rows, baseline=["height", "ldl"])
    np.testing.assert_equal(data.baseline.to_numpy(), [[1, 170, np.nan], [2, 180, 99]])
    assert list(data.asynchronous) == ["hdl"]
    with pytest.raises(DataError, match="Subject 2 has baseline rows that differ in 'height'"):
        from_long([*rows, (2, 1.0, "height", 181)], baseline="height")


def test_dates_count_from_the_first_response():
    rows = [(i, f"2020-01-{int(2 * t) + 11}", name, value) for i, t, name, value in ROWS]
    assert from_long(rows, time_unit="days").asynchronous["hdl"]["time"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"sync": "SBP"}, "variables are 'hdl', 'ldl', 'pulse', 'sbp'"),
        (ROWS, {"sync": []}, "at least one variable"),
        (ROWS, {"value": "valeu"}, "Did you mean 'value'"),
        (ROWS, {"value": "time"}, "four different columns"),
        ([*ROWS, (1, 0, "time", 1)], {}, "'time' has the name of a column"),
        ([], {}, "empty"),
    ],
)
def test_mistakes_are_explained(rows, options, message):
    with pytest.raises(DataError, match=message):
        from_long(rows, **options)


@pytest.mark.parametrize("other", ["SBP", "sbp.", "\uff53\uff42\uff50"])
def test_variables_with_nearly_the_same_name_get_a_warning(other):
    frame = pd.DataFrame({"id": 1, "time": [0, 1, 2], "test": ["sbp", other, "sbp"], "value": 120})
    with pytest.warns(VcasyncWarning, match="nearly the same name") as caught:
        data = LongitudinalData.from_long(
            frame, id="id", time="time", variable="test", value="value", sync="sbp"
        )
    assert repr(other) in str(caught[0].message)
    assert data.sync["time"].tolist() == [0, 2]
