"""Word files, as python-docx reads them back."""

import sys
import zipfile

import docx
import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from vcasync.cli import main


def cells(table):
    return [[cell.text for cell in row.cells] for row in table.rows]


@pytest.fixture(scope="module")
def frame():
    visits = vc.simulate(150, seed=1).sync
    return visits.assign(arm=np.where(visits["id"] % 2, "drug", "placebo"))


@pytest.fixture(scope="module")
def res(frame):
    return vc.fit("y ~ x + arm", frame)


def test_a_summary_has_its_tables_cell_for_cell(res, tmp_path):
    summary = res.summary()
    written = [cells(table) for table in docx.Document(summary.save(tmp_path / "s.docx")).tables]
    for table in summary.tables[1:]:
        assert table.data[-1] in [rows[-1] for rows in written]
    assert summary.tables[1].data in written


def test_the_command_line_writes_a_report_a_summary_and_table_one(frame, res, tmp_path):
    frame.to_csv(tmp_path / "visits.csv", index=False)
    paths = {name: str(tmp_path / f"{name}.docx") for name in ("report", "summary", "table-one")}
    flags = [word for name, path in paths.items() for word in (f"--{name}", path)]
    flags += ["--sync", str(tmp_path / "visits.csv"), "--method", "spline", "--by", "arm"]
    assert main(["fit", res.formula, *flags, "--profile", "Drug:arm=drug", "--average"]) == 0

    report = docx.Document(paths["report"])
    cohort, constants, *_ = map(cells, report.tables)
    assert cohort[:2] == [
        ["Characteristic", "drug", "placebo", "All"],
        ["Subjects, n", "75", "75", "150"],
    ]
    assert cells(docx.Document(paths["table-one"]).tables[0]) == cohort
    assert constants[0] == ["Term", "Estimate", "SE", "95% CI", "P value"]
    term, estimate, se, interval, _ = constants[1]
    shown = [float(text) for text in (estimate, se, *interval.split(" to "))]
    expected = [res.params[term], res.bse[term], *res.conf_int().loc[term]]
    assert shown == pytest.approx(expected, abs=res.bse[term] / 100)
    assert len(report.inline_shapes) >= 2
    assert docx.Document(paths["summary"]).tables


def test_a_users_text_stays_text(tmp_path):
    levels = ["</w:t></w:r>&amp;", "=1+1", "a\x00b\x1b\x0c", "\uffff\ud800", "-1 {PAGE}"]
    visits = pd.DataFrame({"id": range(5), "time": 0.0, "<b>": pd.Series(levels, dtype=object)})
    table = vc.LongitudinalData(visits).table_one()
    table.caption = "<w:br/>\x07"
    path = table.save(tmp_path / "table.docx")
    document = docx.Document(path)
    labels = {row[0].strip() for row in cells(document.tables[0])}
    assert labels >= {"<b>", *levels[:2], levels[4], r"a\x00b\x1b\x0c", r"\uffff\ud800"}
    assert document.paragraphs[0].text == r"Table 1. <w:br/>\x07"
    with zipfile.ZipFile(path) as archive:
        assert b"<w:fld" not in archive.read("word/document.xml")


def test_a_failure_leaves_the_old_file(res, tmp_path, monkeypatch):
    def half_written(_, name):
        with open(name, "wb") as file:
            file.write(b"half")
        raise OSError("The disk is full.")

    path = tmp_path / "summary.docx"
    path.write_bytes(b"old")
    monkeypatch.setattr(docx.document.Document, "save", half_written)
    with pytest.raises(OSError, match="full"):
        res.summary().save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_without_the_extra_the_error_names_it(res, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    for write in (res.report, res.summary().save):
        with pytest.raises(vc.VcasyncError, match="pip install python-docx"):
            write(tmp_path / "fit.docx")
    assert not list(tmp_path.iterdir())


def test_the_ending_chooses_the_format(res, tmp_path):
    summary = res.summary()
    expected = {"txt": summary.as_text(), "tex": summary.as_latex(), "html": summary.as_html()}
    for ending, text in expected.items():
        assert text in summary.save(tmp_path / f"summary.{ending}").read_text(encoding="utf-8")
    for ending in ("doc", "pdf", "csv"):
        with pytest.raises(vc.VcasyncError, match=r"End the name with \.docx"):
            summary.save(tmp_path / f"summary.{ending}")
