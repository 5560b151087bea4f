"""What a saved result may ask of the HDF5 library, which follows whatever a file tells it.

`save` writes plain arrays side by side, so they take little more room in memory than on disk.
"""

import math
import re
import struct
from typing import Any

import numpy as np

_MOST_GROWTH = 2  # a dimension without labels is declared as an array, and not stored
_ROOM_FOR_NAMES = 50_000_000  # NumPy pads each to the longest, at four bytes a character
TOO_LARGE = "its arrays are larger than the file that holds them"

# From the HDF5 file format specification: the global heap, which holds strings.
_HEAP = re.compile(b"GCOL\x01...(.{8})", re.DOTALL)
_HEAP_OBJECT = struct.Struct("<H6xQ")  # index, size
_STRING = np.dtype([("length", "<u4"), ("place", "V12")])


def heaps_are_whole(content: bytes) -> bool:
    """Whether each heap's objects lead to its end. Where they do not, the library never returns."""
    header = _HEAP_OBJECT.size
    end = 0
    for heap in _HEAP.finditer(content):
        size = int.from_bytes(heap[1], "little")
        if size > len(content) - heap.start():  # numbers that happen to spell the signature
            continue
        if heap.start() < end:
            return False
        at = heap.end()
        end = heap.start() + size
        while at + header <= end:
            index, length = _HEAP_OBJECT.unpack_from(content, at)
            step = header + (length + 7) // 8 * 8 if index else length  # 0 is the free space
            if not header <= step <= end - at:
                return False
            at += step
    return True


def fits_in(n_bytes: int, content: bytes) -> bool:
    """Whether a file of this `content` can hold arrays of `n_bytes`."""
    return n_bytes <= _MOST_GROWTH * len(content) + _ROOM_FOR_NAMES


def storage_problem(file: Any, content: bytes) -> str | None:
    """How an open `h5py.File` stores more than plain arrays, if it does. No array is read."""
    import h5py

    n_bytes = 0
    for name in file:
        if file.id.links.get_info(name.encode()).type != h5py.h5l.TYPE_HARD:
            return f"{name!r} is a link to another place or file"
        array = file[name]
        if not isinstance(array, h5py.Dataset):
            return f"{name!r} is not an array"
        creation = array.id.get_create_plist()
        if creation.get_external_count() or creation.get_layout() == h5py.h5d.VIRTUAL:
            return f"{name!r} takes its values from another file"
        size = math.prod(array.shape)
        # netCDF keeps an empty array in chunks.
        if creation.get_nfilters() or (size and creation.get_layout() != h5py.h5d.CONTIGUOUS):
            return f"{name!r} is compressed or stored in pieces"
        is_text = h5py.check_vlen_dtype(array.dtype) is str
        if not is_text and array.dtype.kind not in "fiu":
            return f"{name!r} holds neither numbers nor text"
        n_bytes += size * array.dtype.itemsize
        start = array.id.get_offset() if is_text else None
        if start is not None:
            longest = int(np.frombuffer(content, _STRING, size, start)["length"].max())
            n_bytes += 4 * size * longest
        if not fits_in(max([n_bytes, *array.shape]), content):
            return TOO_LARGE
    return None
