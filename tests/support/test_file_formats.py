"""A file's name never promises another format than the file has."""

import pandas as pd
import pytest

import vcasync as vc
from tests.results.outputs import mixed
from vcasync.cli import main
from vcasync.document.files import write_csv
from vcasync.report import page
from vcasync.studies.checkpoint import Checkpoint

WRITERS = {
    "report": lambda path: mixed().report(path),
    "save": lambda path: mixed().save(path),
    "table": lambda path: write_csv(pd.DataFrame({"a": [1], "b": [2]}), path),
    "checkpoint": lambda path: Checkpoint(path, {}),
}
FIRST_BYTES = {
    "report": b"<!doctype html",
    "save": b"\x89hdf",
    "table": b"a,b",
    "checkpoint": b"sqlite format 3",
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    "name", ["a.pdf", "a.DOC", "a.xlsx", "a.pkl", "a.csv.gz", ".png", "a.json."]
)
def test_the_ending_of_another_format_is_refused_and_no_file_is_made(tmp_path, kind, name):
    with pytest.raises(vc.VcasyncError, match="End the name with"):
        WRITERS[kind](name)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("kind", "name"),
    [("report", "a.nc"), ("save", "a.csv"), ("table", "a.html"), ("checkpoint", "a.csv")],
)
def test_an_existing_file_of_another_format_is_left_as_it_was(tmp_path, kind, name):
    (tmp_path / name).write_bytes(b"old")
    with pytest.raises(vc.VcasyncError):
        WRITERS[kind](name)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("name", ["pdf", "a.out", "a.pdf.tmp", "bandwidth-0.25"])
def test_a_neutral_ending_or_none_gives_the_writers_own_format(tmp_path, monkeypatch, kind, name):
    monkeypatch.setattr(page, "sections", lambda *_: [])
    WRITERS[kind](name)
    assert (tmp_path / name).read_bytes().lower().startswith(FIRST_BYTES[kind])


def test_a_table_named_tsv_has_tabs():
    assert WRITERS["table"]("a.TSV").read_bytes() == b"a\tb\r\n1\t2\r\n"


def test_what_is_already_stored_under_another_ending_still_opens(tmp_path):
    mixed().save("a.nc").rename("a.pkl")
    assert vc.load("a.pkl").params.equals(mixed().params)
    Checkpoint("b", {}).add(0, "kept")
    (tmp_path / "b").rename("b.json")
    assert Checkpoint("b.json", {}).read(1) == ["kept"]


@pytest.mark.parametrize(
    "command",
    [
        "fit y~x --sync absent.csv --report a.pdf",
        "fit y~x --sync absent.csv --save a.rds",
        "fit y~x --sync absent.csv --csv a.xlsx",
        "adni absent --output a.html",
        "demo adni --output a.pdf",
        "study --output a.zip",
    ],
)
def test_the_command_line_refuses_before_it_reads_or_fits(tmp_path, capsys, command):
    assert main(command.split()) in (1, 2)
    assert f"'{command.split()[-1]}'" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []
