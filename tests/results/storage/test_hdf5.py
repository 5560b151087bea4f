"""Files that were edited and given a right checksum again."""

import hashlib
import struct

import h5py
import numpy as np
import pytest
import xarray as xr

import vcasync as vc
from tests.results.outputs import mixed


@pytest.fixture(scope="module")
def body(tmp_path_factory):
    return mixed().save(tmp_path_factory.mktemp("saved") / "fit.nc").read_bytes()[:-80]


@pytest.fixture
def path(tmp_path, body):
    (tmp_path / "fit.nc").write_bytes(body)
    return tmp_path / "fit.nc"


def sealed(path, content=None):
    content = path.read_bytes() if content is None else bytes(content)
    path.write_bytes(content + b"\nvcasync sha256 " + hashlib.sha256(content).hexdigest().encode())
    return path


def virtual(file):
    layout = h5py.VirtualLayout((1,), "f8")
    layout[:] = h5py.VirtualSource("other.h5", "values", (1,))
    file.create_virtual_dataset("a", layout)


EDITS = {
    "external link": (lambda f: f.update(a=h5py.ExternalLink("other.h5", "/")), "is a link"),
    "soft link": (lambda f: f.update(a=h5py.SoftLink("/a")), "is a link"),
    "group in itself": (lambda f: f.update(a=f["/"]), "not an array"),
    "virtual": (virtual, "from another file"),
    "external": (
        lambda f: f.create_dataset("a", (1,), "f8", external=[("other.bin", 0, 8)]),
        "from another file",
    ),
    "compressed": (
        lambda f: f.create_dataset("a", data=np.zeros(10**5), compression="gzip"),
        "compressed",
    ),
    "never written": (lambda f: f.create_dataset("a", (10**6, 10**6), "f8"), "larger than"),
    "long and empty": (lambda f: f.create_dataset("a", (10**12, 0), "f8"), "larger than"),
    "wide cells": (lambda f: f.create_dataset("a", (1,), "S1000000000"), "neither numbers"),
}


@pytest.mark.parametrize(("edit", "message"), EDITS.values(), ids=EDITS)
def test_only_plain_arrays_reach_the_netcdf_reader(path, edit, message, monkeypatch):
    with h5py.File(path, "r+") as file:
        edit(file)
    monkeypatch.delattr(xr, "open_dataset")
    with pytest.raises(vc.DataError, match=message):
        vc.load(sealed(path))


def test_a_name_that_claims_gigabytes_is_not_read(path, body):
    with h5py.File(path) as file:
        start = file["term"].id.get_offset()
    content = bytearray(body)
    struct.pack_into("<I", content, start, 4 * 10**9)
    with pytest.raises(vc.DataError, match="larger than"):
        vc.load(sealed(path, content))


def test_an_empty_array_is_not_padded_to_long_dimensions(path):
    with h5py.File(path, "r+") as file:
        array = file.create_dataset("a", (0, 0), "f8", maxshape=(None, None))
        for axis, name in enumerate("bc"):
            file.create_dataset(name, data=np.arange(5000)).make_scale(name)
            array.dims[axis].attach_scale(file[name])
    with pytest.raises(vc.DataError, match="larger than"):
        vc.load(sealed(path))


@pytest.mark.parametrize("seal", [True, False])
def test_a_heap_that_would_hang_the_library_never_reaches_it(path, body, seal, monkeypatch):
    content = bytearray(body)
    heap = content.rindex(b"GCOL") + 16
    content[heap : heap + 16] = bytes(16)
    path.write_bytes(content)
    monkeypatch.delattr(h5py, "File")
    with pytest.raises(vc.DataError, match="its text is damaged" if seal else "lost its checksum"):
        vc.load(sealed(path) if seal else path)
