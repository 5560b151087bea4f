"""Every kind of file is written atomically."""

import errno
from pathlib import Path

import pytest
import xarray as xr

import vcasync as vc
from tests.results.outputs import mixed
from vcasync.document.files import write_csv
from vcasync.document.html import write_page

WRITERS = {
    "save": lambda path: mixed().save(path),
    "page": lambda path: write_page(path, "Title", []),
    "csv": lambda path: write_csv(mixed().to_frame(), path),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_disk_that_fills_midway_leaves_the_old_file_and_no_other(tmp_path, monkeypatch, kind):
    def fill_disk(path, *_, **__):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "out").write_bytes(b"old")
    monkeypatch.setattr(Path, "write_text", fill_disk)
    monkeypatch.setattr(xr.Dataset, "to_netcdf", lambda _, path, **__: fill_disk(path))
    with pytest.raises(OSError, match="No space"):
        WRITERS[kind](path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("kind", WRITERS)
def test_a_missing_folder_is_a_clear_error(tmp_path, kind):
    with pytest.raises(vc.VcasyncError, match="does not exist"):
        WRITERS[kind](tmp_path / "absent" / "out")
