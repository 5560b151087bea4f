"""Writing a file so that a failure leaves the old one as it was."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vcasync.errors import VcasyncError
from vcasync.support.file_formats import FileFormat, check_ending


def check_writable(path: str | os.PathLike[str], file_format: FileFormat | None = None) -> Path:
    """The file that `path` means, once it is clear that it could be written.

    A name that the user chose is checked against the `file_format` that it is to hold.
    """
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise VcasyncError(f"Cannot write '{path}': it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise VcasyncError(
            f"Cannot write '{path}': the folder '{target.parent}' does not exist. Create it first."
        )
    if target.exists() and not target.is_file():
        raise VcasyncError(f"Cannot write '{path}': it is not a regular file. Give a file name.")
    if file_format is not None:
        check_ending(path, file_format)
    return target


@contextmanager
def replacing(
    path: str | os.PathLike[str], file_format: FileFormat | None = None
) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` if the block succeeds."""
    target = check_writable(path, file_format)
    scratch = target.with_name(f".{secrets.token_hex(8)}{Path(path).suffix}")
    try:
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)
