"""Take a table out of a compressed file, or out of an archive that holds only it."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from typing import IO

from vcasync.data.files.formats import Content, format_of
from vcasync.errors import DataError
from vcasync.support.limits import memory_limit
from vcasync.support.wording import listing

_STREAMS: dict[str, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    "gzip": gzip.open,
    "bz2": bz2.open,
    "xz": lzma.open,
}
_MOST_LAYERS = 3
# zipfile raises RuntimeError for a password, or for a method of compression that it lacks.
_FAILURES = (
    *(EOFError, IndexError, OSError, RuntimeError, ValueError),
    *(lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, zlib.error),
)


def _read_within_limit(file: IO[bytes] | io.BufferedIOBase) -> bytes:
    """Unpack a stream into memory, stopping with an error before it takes too much."""
    limit = memory_limit() / 4  # a table takes several times its file's size
    data = io.BytesIO()
    while piece := file.read(2**20):
        data.write(piece)
        if data.tell() > limit:
            raise DataError(
                f"Unpacked, it is larger than {limit / 1e9:,.1f} GB, an eighth of the available "
                "memory. Unpack it yourself, and keep only the rows and columns that you need."
            )
    return data.getvalue()


def _only_file(names: Iterable[str]) -> str:
    """The one name that is not of the hidden files that macOS and editors add."""
    files = [name for name in names if not PurePosixPath(name).name.startswith((".", "~$"))]
    if not files:
        raise DataError("It is an archive with no file in it.")
    if len(files) > 1:
        raise DataError(
            f"It is an archive of several files: {listing(files)}. Unpack it, and give the one "
            "that holds the table."
        )
    return files[0]


def _inner(content: Content, format: str) -> Content:
    """The one file inside `content`, an archive or a compressed stream of that `format`."""
    with content.open() as file:
        if format == "zip":
            with zipfile.ZipFile(file) as archive:
                name = _only_file(item.filename for item in archive.infolist() if not item.is_dir())
                with archive.open(name) as member:
                    return Content(Path(name), _read_within_limit(member))
        if format == "tar":
            with tarfile.open(fileobj=file, mode="r:") as tar:
                name = _only_file(item.name for item in tar if item.isfile())
                return Content(Path(name), _read_within_limit(tar.extractfile(name) or file))
        with _STREAMS[format](file) as stream:
            return Content(Path(content.path.stem), _read_within_limit(stream))


def unpack(path: Path) -> tuple[Content, str]:
    """What the file holds under any compression, and its format."""
    content = Content(path)
    for _ in range(_MOST_LAYERS + 1):
        format = format_of(content)
        if format not in {*_STREAMS, "zip", "tar"}:
            return content, format
        try:
            content = _inner(content, format)
        except DataError:
            raise
        except _FAILURES as error:
            raise DataError(
                f"It could not be unpacked as a {format} file ({error}). It may be damaged or "
                "protected by a password. Unpack it yourself, or get it again."
            ) from error
    raise DataError("It is an archive within other archives. Unpack it, and give the file inside.")
