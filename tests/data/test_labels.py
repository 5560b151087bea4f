"""Value labels in Stata and SPSS files: on ids, on times and on scores."""

import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from tests.data.formats import LABELLED, save, shown, values
from vcasync import DataError, LongitudinalData, VcasyncWarning
from vcasync.data.files import read_table

pytestmark = pytest.mark.parametrize("suffix", LABELLED)


@pytest.fixture
def table(tmp_path, suffix):
    """Saves a table whose column `who` tells the subject that each row really belongs to."""

    def write(name, ids, who, labels=None):
        frame = pd.DataFrame({"ID": ids, "time": np.linspace(0, 1, len(ids)), "who": who})
        if labels is None:
            return save(frame, tmp_path / f"{name}.csv")
        return save(frame, tmp_path / f"{name}.{suffix}", variable_value_labels={"ID": labels})

    return write


def owners(data):
    """For each id, whose rows it has in any table."""
    rows = pd.concat([data.sync, *data.asynchronous.values()])
    return {id: "".join(sorted(own)) for id, own in rows.groupby("id")["who"]}


def test_ids_numbered_afresh_in_each_file_match_by_label(table):
    data = LongitudinalData.from_files(
        table("visits", [1, 2, 3], list("abc"), {1: "P1", 2: "P2", 3: "P3"}),
        {
            "scans": table("scans", [2, 1], list("cb"), {1: "P2", 2: "P3", 3: "unused"}),
            "labs": table("labs", ["P3", "P1"], list("ca")),
        },
    )
    assert owners(data) == {"P1": "aa", "P2": "bb", "P3": "ccc"}
    assert "ids of 'sync', 'scans' are the value labels" in shown(data)
    assert "P1" not in shown(data)


def test_labels_that_are_numbers_win_over_codes_that_also_match(table):
    visits = table("visits", [1, 2, 3], list("abc"), {1: "1", 2: "10", 3: "2"})
    data = LongitudinalData.from_files(visits, table("scans", [1, 2, 10], list("acb")))
    assert owners(data) == {"1": "aa", "10": "bb", "2": "cc"}
    assert read_table(visits, ids=["id"])["id"].tolist() == ["1", "10", "2"]


def test_labels_that_only_name_the_ids_leave_them_matched_by_code(table):
    paths = table("v", [7, 8], list("ab"), {7: "Ann", 8: "Bo"}), table("s", [8, 7], list("ba"))
    with pytest.warns(VcasyncWarning, match="matched by code.*verbatim='id'") as caught:
        assert owners(LongitudinalData.from_files(*paths)) == {7: "aa", 8: "bb"}
    assert "Ann" not in str(caught[0].message)
    assert owners(LongitudinalData.from_files(*paths, verbatim="id")) == {7: "aa", 8: "bb"}


def test_a_label_on_one_id_changes_nothing(table):
    visits = table("visits", [1, 2, 99], list("abc"), {99: "pilot"})
    data = LongitudinalData.from_files(visits, table("scans", [99, 1], list("ca")))
    assert owners(data) == {1: "aa", 2: "b", 99: "cc"}


@pytest.mark.parametrize(
    ("labels", "other", "message"),
    [
        ({1: "P1", 2: "P2"}, {1: "P2", 2: "P3"}, r"1.* is 'P1' .* and 'P2' .* id 3.* has no label"),
        ({1: "P1", 2: "P2", 3: "P2"}, {1: "P2", 2: "P3"}, "several ids .* the label 'P2'"),
        ({1: "P1", 2: "P2", 3: "P3"}, {1: "Q1", 2: "Q2"}, "no id in common"),
        ({1: "2", 2: "5"}, None, "are the ids of 'asynchronous'.* has no label"),
    ],
)
def test_codes_that_may_be_other_subjects_are_refused(table, labels, other, message):
    paths = table("visits", [1, 2, 3], list("abc"), labels), table("s", [1, 2], list("bc"), other)
    with pytest.raises(DataError, match=f"{message}.*verbatim='id'"):
        LongitudinalData.from_files(*paths)


@pytest.mark.parametrize(
    ("labels", "times", "said"),
    [
        (["0", "12", "6"], [0, 12, 6], "are its value labels"),
        (["01jan2020", "01mar2020", "11jan2020"], [0, 60, 10], "are its value labels"),
        (["entry", "early", "late"], [1, 2, 3], "keeps its labelled codes (1 = 'entry'"),
    ],
)
def test_times_are_their_labels_if_those_spell_times(tmp_path, suffix, labels, times, said):
    path = save(
        pd.DataFrame({"id": 1, "time": [1, 2, 3]}),
        tmp_path / f"t.{suffix}",
        variable_value_labels={"time": dict(enumerate(labels, 1))},
    )
    data = LongitudinalData.from_files(path, time_unit="days")
    assert data.sync["time"].tolist() == times
    assert said in shown(data)


@pytest.fixture
def scores(tmp_path, suffix):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(240) // 2, "time": rng.random(240)})
    frame["pain"] = rng.choice([0, 1, 5], 240)
    frame["x"] = 3 + 2 * frame["pain"] + rng.normal(0, 0.001, 240)
    labels = {"pain": {0: "none", 1: "mild", 5: "severe"}}
    return save(frame, tmp_path / f"t.{suffix}", variable_value_labels=labels)


def test_a_score_with_a_label_on_every_value_can_be_a_number(scores):
    data = LongitudinalData.from_files(scores, verbatim="PAIN")
    res = vc.VaryingCoefficientModel("pain ~ x", data).fit(bandwidth=0.5, grid=[0.5], n_boot=39)
    assert res.params["x"] == pytest.approx(0.5, abs=0.001)
    assert "0 = 'none', 1 = 'mild', 5 = 'severe'" in shown(data)
    with pytest.raises(DataError, match=r"no column 'pian'.*Did you mean 'pain'.*verbatim="):
        LongitudinalData.from_files(scores, verbatim=["pian"])


def test_a_blank_label_is_missing_like_the_text_that_was_encoded(tmp_path, suffix):
    path = save(
        pd.DataFrame({"id": 1, "time": [2, 3, 4, 1], "smoker": [1, 2, 3, 3]}),
        tmp_path / f"t.{suffix}",
        variable_value_labels={
            "smoker": {1: "  ", 2: "No", 3: "Yes"},
            "time": {1: "  ", 2: "0", 3: "12", 4: "6"},
        },
    )
    data = LongitudinalData.from_files(path)
    assert data.sync["time"].tolist() == [0, 12, 6]
    assert values(data.sync["smoker"]) == [None, "No", "Yes"]
    assert "blank text in 'smoker' counts as missing" in shown(data)


@pytest.mark.parametrize("labels", [["low", "low", "high"], [" ", " ", "high"]])
def test_labels_that_repeat_lose_no_value(tmp_path, suffix, labels):
    path = save(
        pd.DataFrame({"id": 1, "time": [0, 1, 2], "grade": [1, 2, 3]}),
        tmp_path / f"t.{suffix}",
        variable_value_labels={"grade": dict(enumerate(labels, 1))},
    )
    data = LongitudinalData.from_files(path)
    assert values(data.sync["grade"]) == [1, 2, 3]
    assert "'grade' keeps its labelled codes" in shown(data)
