"""Results on disk: netCDF-4, with the metadata as JSON and a checksum at the end."""

import hashlib
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from vcasync._version import __version__
from vcasync.document.blocks import printable
from vcasync.errors import DataError, VcasyncError
from vcasync.results.storage.calibration_model import check_calibration
from vcasync.results.storage.hdf5 import TOO_LARGE, fits_in, heaps_are_whole, storage_problem
from vcasync.results.storage.metadata import (
    METADATA,
    described,
    metadata,
    read_record,
    with_metadata,
)
from vcasync.results.storage.schema import first_problem
from vcasync.results.storage.subject_model import check_subject_model
from vcasync.support.atomic import replacing
from vcasync.support.file_formats import SAVED_RESULT
from vcasync.support.limits import require_memory

FORMAT_VERSION = 3

_HDF5 = b"\x89HDF\r\n\x1a\n"
# The checksum follows the netCDF data, where other readers never look. Inside it, it would come
# too late: the HDF5 library loops forever on some damaged files.
_SEAL = b"\nvcasync sha256 "
_TRAILER = len(_SEAL) + 64
_RESTORE = "Restore it from a copy, or fit the model and save it again."


def save(dataset: xr.Dataset, path: str | os.PathLike[str]) -> Path:
    """Write a results Dataset. A failure leaves an existing file as it was."""
    # netCDF cannot hold every string, so the exact names go in the JSON.
    labels = {
        str(name): index.tolist()
        for name, index in dataset.indexes.items()
        if dataset[name].dtype.kind in "OTU"
    }
    stored = dataset.drop_encoding().assign_coords(
        {name: np.array([printable(x) for x in names], dtype=str) for name, names in labels.items()}
    )
    fields = metadata(dataset)
    stored.attrs = {
        METADATA: json.dumps({"format_version": FORMAT_VERSION, **fields, "labels": labels})
    }
    with replacing(path, SAVED_RESULT) as scratch:
        scratch.touch()  # a folder that cannot be written to fails here, in plain words
        stored.to_netcdf(scratch, engine="h5netcdf")
        with scratch.open("r+b") as file:
            file.write(_SEAL + hashlib.file_digest(file, "sha256").hexdigest().encode())
    return Path(path).expanduser()


def read(path: str | os.PathLike[str]) -> xr.Dataset:
    """The Dataset that `save` wrote, once it is clear that the file is whole and is ours."""
    content = _sealed_content(path)
    try:
        fields = _inspect(content, path)
        with xr.open_dataset(
            io.BytesIO(content),
            engine="h5netcdf",
            phony_dims="sort",
            decode_times=False,
            decode_timedelta=False,
        ) as opened:
            if not fits_in(opened.nbytes, content):  # netCDF pads an array to its dimensions
                raise _invalid(path, TOO_LARGE)
            dataset = opened.load().drop_encoding()
    except DataError:
        raise
    except Exception as error:  # the netCDF readers raise all kinds
        raise DataError(f"'{path}' is damaged or cut short. {_RESTORE}") from error

    problem = first_problem(dataset, fields)
    if problem:
        raise _invalid(path, problem)
    version = fields.pop("format_version")
    labels = {name: np.array(names, dtype=object) for name, names in fields.pop("labels").items()}
    dataset = dataset.assign_coords(labels)
    try:
        check_calibration(dataset, fields)
    except (ArithmeticError, LookupError, TypeError, ValueError, VcasyncError):
        raise _invalid(path, "its model of the covariates is damaged") from None
    try:
        check_subject_model(dataset, fields)
    except (ArithmeticError, LookupError, TypeError, ValueError, VcasyncError):
        raise _invalid(path, "its model for forecasts is damaged") from None
    try:
        if version == 1:  # which kept the settings of a fit, but not the words for them
            fields = described(dataset, fields)
        read_record(dataset, fields)
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError):
        raise _invalid(path, "its settings are damaged") from None
    dataset.attrs = {}
    return with_metadata(dataset, fields)


def _invalid(path: str | os.PathLike[str], problem: str) -> DataError:
    return DataError(f"'{path}' is not a valid vcasync result: {problem}. {_RESTORE}")


def _sealed_content(path: str | os.PathLike[str]) -> bytes:
    """The file's bytes, if they match their checksum. Without one, only its ends are read."""
    file = Path(path).expanduser()
    if not file.is_file():
        cause = "is not a file" if file.exists() else "does not exist"
        raise DataError(f"'{path}' {cause}. Give a file that results.save() wrote.")
    try:
        with file.open("rb") as stream:
            if stream.read(len(_HDF5)) != _HDF5:
                raise DataError(
                    f"'{path}' is not a saved vcasync result, or is damaged: it does not start "
                    "as a netCDF-4 file does. Give a file that results.save() wrote."
                )
            size = stream.seek(0, os.SEEK_END)
            stream.seek(max(size - _TRAILER, 0))
            if stream.read(len(_SEAL)) != _SEAL:
                raise DataError(
                    f"'{path}' is a netCDF file, but not a saved vcasync result; or it has lost "
                    "its checksum, because it is damaged or another program has rewritten it. "
                    "Give a file as results.save() wrote it, or fit the model and save it again."
                )
        require_memory(3 * size, f"Opening '{path}'", "Open it with more memory.")
        content = file.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read '{path}': {error.strerror}.") from error
    digest = hashlib.sha256(memoryview(content)[:-_TRAILER]).hexdigest()
    if content[-_TRAILER:] != _SEAL + digest.encode():
        raise DataError(f"'{path}' is damaged: it does not match its checksum. {_RESTORE}")
    return content


def _inspect(content: bytes, path: str | os.PathLike[str]) -> dict[str, Any]:
    """The metadata, once it is clear that the arrays are safe to read."""
    import h5py

    if not heaps_are_whole(content):
        raise _invalid(path, "its text is damaged")
    with h5py.File(io.BytesIO(content), "r") as file:
        fields = _fields(file.attrs.get(METADATA, "{}"), path)
        problem = storage_problem(file, content)
        if problem:
            raise _invalid(path, problem)
    return fields


def _fields(text: str, path: str | os.PathLike[str]) -> dict[str, Any]:
    """The JSON attribute, if it is of a format that this version reads."""
    fields = json.loads(text)
    version = fields.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise DataError(
            f"'{path}' is a netCDF file, but not a saved vcasync result. Give a file that "
            "results.save() wrote."
        )
    if version > FORMAT_VERSION:
        raise DataError(
            f"'{path}' has format version {version}, which is newer than vcasync {__version__} "
            f"can read (up to version {FORMAT_VERSION}). Upgrade vcasync."
        )
    return dict(fields)
