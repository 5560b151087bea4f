"""Turn a file's bytes into text, without guessing at a code page."""

import codecs
import re

from vcasync.errors import DataError

NAME_IT = (
    "Name its encoding, such as encoding='cp1252' (Western European), encoding='cp1251' "
    "(Cyrillic) or encoding='gbk' (Chinese), or save the file again as UTF-8"
)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Another code page read as cp1252 shows as rare signs, signs inside words or runs of accents.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÿŠšŽžŒœµ°±²³§©®ªº«»¿¡£€¥·½¼¾´–—‘’“”„…•™‰\xa0]|[À-ÿ]{3}"
    r"|[\x80-\xff]{4}|[³£¥¼¾][^\W\d]"
)


def is_text_encoding(name: str) -> bool:
    """Whether Python knows `name`, and not as a codec such as "hex"."""
    try:
        b"a".decode(name, errors="ignore")
    except (LookupError, ValueError):
        return False
    return True


def western_text(data: bytes) -> str | None:
    """`data` as cp1252, if it has no UTF-8 in it and reads like a Western European language."""
    text = data.decode("cp1252", errors="replace")
    fits = data.decode("utf-8", errors="ignore").isascii() and not _NOT_WESTERN.search(text)
    return text if fits else None


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, show."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16, every second byte of Latin text is zero.
    for offset, encoding in enumerate(["utf-16-be", "utf-16-le"]):
        half = data[offset:200:2]
        other_half = data[1 - offset : 20 : 2]
        if half.count(0) > 0.8 * len(half) and 0 not in other_half:
            return encoding
    return None


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file that is in `encoding`, or else in UTF-8 or cp1252."""
    if encoding is not None and not is_text_encoding(encoding):
        raise DataError(f"encoding={encoding!r} is not a known encoding.")
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
    if encoding:
        raise DataError(f"Line {line} is not valid {encoding}. Save the file again as UTF-8.")
    text = western_text(data)
    if text is None:
        raise DataError(f"Line {line} is not valid UTF-8. {NAME_IT}.")
    notes.append("it is not UTF-8, and was read as Western European text (cp1252)")
    return text
