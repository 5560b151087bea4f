"""Read numbers as people and spreadsheets write them: 1,234.5, 1.234,5, 1 234, (12) or −3."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from vcasync.support.arrays import BoolArray, FloatArray

_SPACES = " '’"


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    """The pattern of a number with the decimal `mark`, whose thousands the `other` may group."""
    groups = "|".join(rf"(?:{re.escape(gap)}\d{{3}})+" for gap in other + _SPACES)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{groups}))"
    digits = rf"(?:{whole}(?:\{mark}\d*)?|\{mark}\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{digits}|inf|infinity)", re.IGNORECASE | re.ASCII)


_OTHER = {".": ",", ",": "."}
_GRAMMAR = {mark: _grammar(mark, other) for mark, other in _OTHER.items()}
_TO_PLAIN = {mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in _OTHER.items()}
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_BEYOND_LIMIT = re.compile(
    r"(?P<sign>[<>≤≥])=? ?(?:(?P<limit>[\d.,]*\d(?:e[-+]?\d+)?)(?: ?[^\d\s]\S*)?|[LU]?LO[DQ]|DL)"
    r"|BLQ|BQL|BDL|BLOQ",
    re.IGNORECASE,
)
_NOT_PLAIN = re.compile(r"[^-+.0-9eE]")
_GROUPED = re.compile(r"[-+]?(?:\d+|[1-9]\d{0,2}\.\d{3})")


def _tidy(text: str) -> str:
    """`text` in ASCII characters, with an accountant's (12) or 12- written as -12."""
    if not text.isascii():
        text = "".join(map(_as_ascii, text))
    negative = _NEGATIVE.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def _as_ascii(character: str) -> str:
    if character.isdigit() and not character.isdecimal():
        return character  # the footnote mark in "12²" must not become a digit
    return "-" if character in "−–" else unicodedata.normalize("NFKC", character)


def _read(texts: list[str], mark: str) -> FloatArray:
    """The numbers that `texts` spell with that decimal `mark`, and NaN for any other text."""
    is_number = _GRAMMAR[mark].fullmatch
    to_plain = _TO_PLAIN[mark]
    return np.array([float(t.translate(to_plain)) if is_number(t) else np.nan for t in texts])


def readings(texts: list[str]) -> dict[str, FloatArray]:
    """What the texts mean under each decimal mark that reads the most of them; NaN if no number.

    Both marks are there when the texts do not tell, as with "12" or "1,234".
    """
    if not _NOT_PLAIN.search("".join(texts)) and not all(map(_GROUPED.fullmatch, texts)):
        try:
            return {".": np.array(texts, dtype=object).astype(np.float64)}
        except ValueError:
            pass
    tidy = [_tidy(text) for text in texts]
    values = {mark: _read(tidy, mark) for mark in _OTHER}
    unread = {mark: int(np.isnan(read).sum()) for mark, read in values.items()}
    return {mark: read for mark, read in values.items() if unread[mark] == min(unread.values())}


def disagree(values: dict[str, FloatArray]) -> BoolArray:
    """Where the result of `readings` depends on the decimal mark."""
    first, *others = values.values()
    last = others[0] if others else first
    return np.asarray((first != last) & ~(pd.isna(first) & pd.isna(last)))


def beyond_limit(text: object) -> re.Match[str] | None:
    """The parts of a result beyond a limit of detection, such as "<3", ">= 1700" or "<LOD"."""
    return _BEYOND_LIMIT.fullmatch(unicodedata.normalize("NFKC", str(text)).strip())


def detection_limit_advice(texts: Iterable[object]) -> str:
    """Sentences to end an error with, if some of the `texts` are results beyond a limit.

    Otherwise, an empty string.
    """
    matches = [match for match in map(beyond_limit, texts) if match]
    if not matches:
        return ""
    below = [match for match in matches if match["sign"] not in (">", "≥")]
    example = (below or matches)[0]
    substitute = "half the limit" if below else "the limit itself"
    if example["limit"]:
        limit = readings([example["limit"]])
        if not disagree(limit).any():
            value = next(iter(limit.values()))[0]
            substitute += f" ({value / 2 if below else value:g})"
    return (
        f" A value such as {example[0]!r} is {'below' if below else 'above'} a limit of detection. "
        f"Replace it with a substitute such as {substitute}, and check that another substitute "
        f"gives a similar result. Do not make it missing: leaving out the "
        f"{'lowest' if below else 'highest'} values biases the estimates."
    )
