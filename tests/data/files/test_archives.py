"""Compressed files and archives, and the formats that are named but not read."""

import bz2
import gzip
import lzma

import pandas as pd
import pytest

from tests.data.formats import PACKERS, save, tarred, zipped
from vcasync import DataError
from vcasync.data.files import archives, read_table

TABLE = {"id": [1, 2], "y": [0.5, 1.5]}
TEXT = b"id,y\n1,0.5\n2,1.5\n"


def locked(archive):
    flags = archive.index(b"PK\x01\x02") + 8
    return archive[:flags] + b"\x01" + archive[flags + 1 :]


@pytest.mark.parametrize("packer", PACKERS)
def test_any_format_is_read_from_any_archive_whatever_its_name(tmp_path, packer):
    for suffix in ("csv", "xlsx", "parquet", "sav"):
        content = save(pd.DataFrame(TABLE), tmp_path / f"t.{suffix}").read_bytes()
        (tmp_path / "download").write_bytes(PACKERS[packer](content))
        assert read_table(tmp_path / "download").to_dict("list") == TABLE


def test_a_format_that_only_its_ending_shows_is_known_inside_an_archive(tmp_path):
    for name in ("t.dta.gz", "t.dta.zip"):
        pd.DataFrame(TABLE).to_stata(tmp_path / name, write_index=False, version=114)
        assert read_table(tmp_path / name).to_dict("list") == TABLE


R_HEADER = b"X\n\0\0\0\x03\0\x04\x02\x02\0\x03\x05\0\0\0\0\x05UTF-8"
REFUSED = {
    "several files: 'a.csv', 'b.csv'": zipped({"a.csv": TEXT, "b.csv": TEXT}),
    "no file in it": zipped({}),
    "zip file.*password": locked(zipped({"a.csv": TEXT})),
    "unpacked as a zip file": zipped({"a.csv": TEXT})[:-30],
    "unpacked as a bz2 file": bz2.compress(TEXT)[:-8],
    "unpacked as a xz file": lzma.compress(TEXT)[:-20],
    "within other archives": gzip.compress(gzip.compress(tarred(TEXT))),
    r"\.rds file of R.*readRDS": gzip.compress(R_HEADER),
    r"\.rds file": b"A\n3\n262658\n197888\n5\nUTF-8\n",
    r"\.RData file of R.*load\(": lzma.compress(b"RDX3\n" + R_HEADER),
    "OpenDocument": zipped({"mimetype": "", "META-INF/manifest.xml": ""}),
    "PROC CIMPORT": b"**COMPRESSED** **COMPRESSED**",
    "7z": b"7z\xbc\xaf\x27\x1c\x00\x04",
    "not a table in a known format": b"\x89HDF\r\n\x1a\n\0\0\0\x08\x08\xff\xfe",
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_read_is_named_and_not_blamed_on_its_encoding(tmp_path, message):
    (tmp_path / "t.zip").write_bytes(REFUSED[message])
    with pytest.raises(DataError, match=message) as caught:
        read_table(tmp_path / "t.zip")
    assert "encoding=" not in str(caught.value)


@pytest.mark.parametrize("header", ["X", "A", "BZh9", "FEA1", "RDX"])
def test_a_header_that_starts_like_a_signature_is_text(tmp_path, header):
    (tmp_path / "t.csv").write_text(f"{header}\n2\n3\n")
    assert read_table(tmp_path / "t.csv").to_dict("list") == {header: [2, 3]}


@pytest.mark.parametrize("packer", PACKERS)
def test_unpacking_stops_at_the_memory_limit(tmp_path, monkeypatch, packer):
    monkeypatch.setattr(archives, "memory_limit", lambda: 40_000)
    (tmp_path / "t").write_bytes(PACKERS[packer](TEXT * 1_000))
    with pytest.raises(DataError, match="Unpacked, it is larger than"):
        read_table(tmp_path / "t")


@pytest.mark.parametrize("offset", [6, 46], ids=["version", "name"])
def test_a_zip_with_a_damaged_directory_is_explained(tmp_path, offset):
    content = bytearray(zipped({"table": "id,time\n1,0\n"}))
    content[content.index(b"PK\x01\x02") + offset] = 255 * (offset == 6)
    (path := tmp_path / "t.zip").write_bytes(content)
    with pytest.raises(DataError, match="could not be unpacked"):
        read_table(path)
