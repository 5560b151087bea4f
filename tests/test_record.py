"""Each benchmark's figures have one place in the docs."""

import csv
import re

import pytest

from benchmarks import record as recording
from benchmarks.record import record

ROWS = [{"fit": '**`"serial"`**', "β, γ": "0.1, 0.2", "failed": 0}]
PAGE = "Before\n<!-- measured: short -->\nstale\n<!-- end -->\nAfter\n"


@pytest.fixture
def docs(tmp_path, monkeypatch):
    (tmp_path / "evidence.md").write_text(PAGE)
    (tmp_path / "long.csv").touch()
    monkeypatch.setattr(recording, "PAGES", [tmp_path / "evidence.md"])
    monkeypatch.setattr(recording, "TABLES", tmp_path)
    return tmp_path


def test_a_block_takes_the_text_as_it_is(docs):
    record("short", r"A \1 stays.")
    assert (docs / "evidence.md").read_text() == PAGE.replace("stale", "\nA \\1 stays.\n")


def test_a_file_takes_rows_without_their_markdown(docs):
    record("long", ROWS)
    lines = (docs / "long.csv").read_text(encoding="utf-8").splitlines()
    assert list(csv.reader(lines)) == [["fit", "β, γ", "failed"], ['"serial"', "0.1, 0.2", "0"]]


@pytest.mark.parametrize(("name", "content"), [("absent", ROWS), ("short", ROWS), ("long", "text")])
def test_figures_with_no_place_or_two_are_printed_and_not_written(docs, capsys, name, content):
    (docs / "short.csv").touch()
    with pytest.raises(LookupError, match="needs one"):
        record(name, content)
    assert capsys.readouterr().out.strip()
    assert (docs / "evidence.md").read_text() == PAGE


def test_the_evidence_links_to_every_table_and_repeats_no_name():
    evidence, readme = (page.read_text(encoding="utf-8") for page in recording.PAGES)
    files = [path.stem for path in recording.TABLES.glob("*.csv")]
    assert set(re.findall(r"\]\(tables/(.+?)\.csv\)", evidence)) == set(files)
    names = [*files, *re.findall(r"<!-- measured: (.+?) -->", evidence + readme)]
    assert len(names) == len(set(names))
