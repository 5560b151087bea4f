"""Read Parquet, Feather, Stata, SAS and SPSS files as stored, with pyarrow or pyreadstat."""

import codecs
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.arrow import as_categorical, has_chosen_order, is_dictionary
from vcasync.data.files.encodings import NAME_IT, is_text_encoding, western_text
from vcasync.data.files.formats import Content, library_for
from vcasync.data.files.options import ReadOptions, clean_name, fold
from vcasync.data.levels import sorted_levels
from vcasync.errors import DataError
from vcasync.support.wording import quoted

Labels = Mapping[Any, str]  # code -> label
_UNCONVERTIBLE = (KeyError, NotImplementedError, OverflowError, TypeError, ValueError)
_BYTES = "ISO-8859-1"  # which gives each byte as the character of that number


@dataclass(frozen=True)
class Stored:
    """A file's columns, and what it says about them."""

    format: str
    frame: pd.DataFrame
    labels: Mapping[str, Labels] = field(default_factory=dict)
    displays: Mapping[str, str] = field(default_factory=dict)  # each column's display format


def _to_pandas(table: Any) -> pd.DataFrame:
    return pd.DataFrame(table.to_pandas(integer_object_nulls=True, date_as_object=False))


def _convertible(table: Any, options: ReadOptions, notes: list[str]) -> Any:
    """`table` without the columns that pandas cannot hold, unless they are needed."""
    for name in table.column_names:
        try:
            _to_pandas(table.select([name]))
        except _UNCONVERTIBLE as error:
            if fold(name) in options.expected:
                raise DataError(f"Column {name!r} cannot be read ({error}). Correct it.") from None
            notes.append(f"column {name!r} could not be read, and was left out")
            table = table.drop_columns([name])
    return table


def _from_arrow(table: Any, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """An Arrow table as a frame. Levels whose order nobody chose are sorted, with a note."""
    factors = [field.name for field in table.schema if is_dictionary(field.type)]
    others = table.drop_columns(factors)
    try:
        frame = _to_pandas(others)
    except _UNCONVERTIBLE:
        frame = _to_pandas(_convertible(others, options, notes))
    changed = []
    for name in factors:
        stored = as_categorical(table[name])
        column = stored if has_chosen_order(table.schema, name) else sorted_levels(stored)
        if not column.cat.categories.equals(stored.cat.categories):
            changed.append(name)
        if not name.startswith("__index_level_"):  # an index that had no name in pandas
            frame.insert(min(table.column_names.index(name), frame.shape[1]), name, column.array)
    if changed:
        notes.append(f"the levels of {quoted(changed)} have no declared order, and were sorted")
    return frame


@contextmanager
def _on_disk(content: Content) -> Iterator[Path]:
    """A path to the content, since older releases of pyreadstat take nothing else."""
    if content.unpacked is None:
        yield content.path
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(content.unpacked)
        yield path


def _parse(reader: Any, path: Path, format: str, encoding: str | None) -> Stored:
    """Call the function of pyreadstat (`reader`) for that `format`, leaving dates as numbers."""
    # The library knows only some display formats, and one date that it cannot hold stops it.
    read = getattr(reader, f"read_{format}")
    keywords = {"encoding": encoding} if encoding else {}
    frame, meta = read(str(path), disable_datetime_conversion=True, **keywords)
    single = [name for name, kind in meta.readstat_variable_types.items() if kind == "float"]
    frame = frame.astype(dict.fromkeys(single, np.float32))  # so that rounded values are noticed
    displays = {name: shown or "" for name, shown in meta.original_variable_types.items()}
    return Stored(format, frame, meta.variable_value_labels, displays)


def _recoded(stored: Stored, decode: Callable[[str], str]) -> Stored:
    """`stored` with `decode` applied to all of its text."""

    def text(value: Any) -> Any:
        return decode(value) if isinstance(value, str) else value

    frame = stored.frame.copy()
    for name, column in stored.frame.items():
        if pd.api.types.infer_dtype(column) == "string":
            frame[name] = column.map({value: text(value) for value in column.dropna().unique()})
    labels = {}
    for name, own in stored.labels.items():
        labels[text(name)] = {text(code): text(label) for code, label in own.items()}
    displays = {text(name): shown for name, shown in stored.displays.items()}
    return Stored(stored.format, frame.rename(columns=text), labels, displays)


def _decoder(encoding: str) -> Callable[[str], str]:
    """A function that takes text that was read byte for byte, and decodes it as `encoding`."""

    def decode(text: str) -> str:
        try:
            # A column of fixed width may cut its last character in half.
            return codecs.getincrementaldecoder(encoding)().decode(text.encode(_BYTES))
        except UnicodeError:
            raise DataError(f"Some of its text is not valid {encoding}. {NAME_IT}.") from None

    return decode


def _as_western(text: str) -> str:
    decoded = western_text(text.encode(_BYTES))
    if decoded is None:
        raise DataError(f"Some of its text is in an encoding that it does not name. {NAME_IT}.")
    return decoded


def _from_pyreadstat(
    reader: Any, path: Path, format: str, encoding: str | None, notes: list[str]
) -> Stored:
    """Read a Stata, SAS or SPSS file, in the user's `encoding` if one is given.

    pyreadstat (`reader`) has its own names for encodings. So wherever the file's own declaration
    will not do, its text is read byte for byte and decoded by Python.
    """
    if format == "por":  # which has a table of its own characters
        return _parse(reader, path, format, None)
    if encoding is not None and is_text_encoding(encoding):
        return _recoded(_parse(reader, path, format, _BYTES), _decoder(encoding))
    try:
        return _parse(reader, path, format, encoding)
    except (UnicodeDecodeError, reader.ReadstatError):
        stored = _parse(reader, path, format, _BYTES)  # a damaged file fails here too
    if encoding is not None:
        raise DataError(f"encoding={encoding!r} is not a known encoding.")
    notes.append("its text was read as Western European (cp1252)")
    return _recoded(stored, _as_western)


def read_stored(content: Content, format: str, options: ReadOptions, notes: list[str]) -> Stored:
    """Read a file in a `format` that declares its own column types, and tidy its column names."""
    with library_for(format) as reader:
        if reader.__name__ == "pyreadstat":
            with _on_disk(content) as path:
                stored = _from_pyreadstat(reader, path, format, options.encoding, notes)
        else:
            with content.open() as file:
                if format == "arrow stream":
                    table = reader.open_stream(file).read_all()
                else:
                    table = reader.read_table(file)
            stored = Stored(format, _from_arrow(table, options, notes))
    return Stored(
        format,
        stored.frame.rename(columns=clean_name),
        {clean_name(name): labels for name, labels in stored.labels.items()},
        {clean_name(name): shown for name, shown in stored.displays.items()},
    )
