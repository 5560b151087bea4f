import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vcasync.document.files import write_csv


def cells(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("text", ["=1+1", "+a", "-2+3", "@SUM(A1)", "\t=1", "\r=1", " =1", "＝1"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_formula_stays_text_in_a_cell_a_heading_and_the_index(tmp_path, text, dtype):
    frame = pd.DataFrame({text: pd.Series([text], dtype=dtype)}).set_index(pd.Index([text]))
    (_, heading), row = cells(write_csv(frame, tmp_path / "a.csv"))
    assert [heading, *row] == ["'" + text] * 3


def test_numbers_and_harmless_text_are_written_as_they_are(tmp_path):
    frame = pd.DataFrame(
        {"a": [-1.5, np.nan], "b": ["-2.5e-3", "a=b"], "c": [-3, "<script>"], "d": ["$x$", None]}
    )
    before = frame.copy()
    assert cells(write_csv(frame, tmp_path / "a.csv")) == [
        ["a", "b", "c", "d"],
        ["-1.5", "-2.5e-3", "-3", "$x$"],
        ["", "a=b", "<script>", ""],
    ]
    pd.testing.assert_frame_equal(frame, before)


def test_accents_get_the_mark_that_excel_needs_and_ascii_does_not(tmp_path):
    assert write_csv(pd.DataFrame({"a": ["é"]}), tmp_path / "a.csv").read_bytes()[0] == 0xEF
    assert write_csv(pd.DataFrame({"a": ["e"]}), tmp_path / "a.csv").read_bytes()[:1] == b"a"


@given(st.lists(st.text(alphabet='=+-@a1,"\r\n \t', min_size=1), min_size=1, max_size=5))
def test_no_text_breaks_out_of_its_cell(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("csv") / "a.csv"
    rows = cells(write_csv(pd.DataFrame({"term": texts, "n": 1}), path))[1:]
    assert [(text.removeprefix("'"), n) for text, n in rows] == [(text, "1") for text in texts]
    assert not any(text.lstrip().startswith(("=", "@")) for text, _ in rows)
