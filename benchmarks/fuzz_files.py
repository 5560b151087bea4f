"""Fuzz the parsers of delimited text and of dates. Only vcasync's own errors may come out.

    pip install atheris
    python -m benchmarks.fuzz_files text CORPUS_FOLDER -max_total_time=300 -timeout=5
    python -m benchmarks.fuzz_files dates CORPUS_FOLDER -max_total_time=300 -timeout=5

The first byte of an input chooses the options. An input that fails is saved in the working
folder; give its name in place of the corpus to repeat it.
"""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import pandas as pd

with atheris.instrument_imports(include=["vcasync"]):
    from vcasync import LongitudinalData, VcasyncError, VcasyncWarning

OPTIONS = [
    {},
    {"columns": ["y"]},
    {"dayfirst": True, "decimal": ","},
    {"dayfirst": False, "decimal": "."},
    {"na_values": [-9, "1900-01-01", "refused"]},
    {"verbatim": "y", "origin": "2020-01-01"},
    {"encoding": "utf-16"},
    {"separator": " ", "encoding": "cp1251"},
]
DATES = [
    "2020-01-31\n2020-02-01T10:00:00.5\n9999-12-31",
    "31/01/2020 1:05 pm\n1.2.20 11:00",
    "Fri, 31st Jan 2020 10:00Z\nJanuary 2, 1900 00:00+01:00",
    "31JAN2020:10:00:00\n2020-Feb-03",
    "3 days, 04:00:00\n-1 day",
    "1.5\n-2e3",
]
TABLES = [
    'Export\n\nid;time;y\n;(days);kg\n007;1,5;"1.234,5"\n1e+05;2;NA\nTotal;;3\n',
    'sep=,\n"",id,time,y\n"1",1.000,0,TRUE\n"2",1.10,1,None\n',
    "id time y\n1 12E3 0 (5)\n2 1234567890123450 1 <5\n",
    "id\ttime\ty\n" + "".join(f"{i}\t{i}\t{i}.5 kg\n" for i in range(12)),
    *("id|y|time\n" + "".join(f"1|-|{date}\n" for date in text.split("\n")) for text in DATES),
]
# Coverage does not see into regular expressions, so the fuzzer is given their words.
WORDS = [
    *("0000", "9999", "1677", "2263", "-02-29", "T24:00", ":60", "+23:59", "Z", " pm", "Sept"),
    *(" days", "e308", "e+99", "inf", "9" * 20, ".000", ",000", "NA", "None", ".a", "TRUE", "%"),
    *(
        "\u0661",
        "\u00b2",
        "\u2212",
        "\xa0",
        "\ufeff",
        "\u0301",
        "\r",
        "sep=",
        "Total",
        "id",
        "time",
    ),
]
FOLDER = tempfile.TemporaryDirectory()


def read_text(data: bytes) -> None:
    (path := Path(FOLDER.name, "table.csv")).write_bytes(data[1:])
    with suppress(VcasyncError):
        repr(LongitudinalData.from_files(path, **OPTIONS[sum(data[:1]) % len(OPTIONS)]))


def read_dates(data: bytes) -> None:
    cells = pd.Series(data[1:].decode(errors="replace").split("\n"), dtype=object)
    origin = "2020-01-01" if sum(data[:1]) % 2 else None
    with suppress(VcasyncError):
        LongitudinalData({"id": 1, "time": cells}, origin=origin)


def main() -> None:
    target, seeds = {"text": (read_text, TABLES), "dates": (read_dates, DATES)}[sys.argv.pop(1)]
    if not (corpus := Path(sys.argv[1])).exists():
        corpus.mkdir(parents=True)
        for i, seed in enumerate(seeds):
            (corpus / f"seed-{i}").write_bytes(b"\0" + seed.encode())
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", VcasyncWarning)
    escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in WORDS)
    (words := Path(FOLDER.name, "words")).write_text("".join(f'"{word}"\n' for word in escaped))
    atheris.Setup([*sys.argv, f"-dict={words}"], target)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
