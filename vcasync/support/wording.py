"""Numbers, counts and lists as a reader wants to see them."""

import difflib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice

import numpy as np

from vcasync.support.arrays import BoolArray, FloatArray

MISSING = "n/a"
_LISTED = 8  # times or runs of times in one message
_MAX_DIGITS = 9  # more would not fit in a table


def _exponent(value: float) -> int:
    """The power of ten of the leading digit."""
    return math.floor(math.log10(abs(value)))


def _text(value: float, spec: str) -> str:
    return MISSING if math.isnan(value) else format(value, "z" + spec)


def number(value: float, digits: int = 4) -> str:
    """`value` to `digits` significant digits, with an exponent only if it is tiny or huge."""
    if math.isfinite(value) and 10 ** (digits - 1) <= abs(value) < 1e10:
        return _text(value, ".0f")
    return _text(value, f".{digits}g")


def _scientific(value: float, last: int) -> str:
    """`value` with an exponent, down to the digit whose power of ten is `last`."""
    if not value or not math.isfinite(value):
        return _text(value, "g")
    return _text(value, f".{max(_exponent(value) - last, 2)}e")


def with_error(values: Sequence[float], error: float) -> list[str]:
    """`values` in one notation, with at least the digits that their standard error resolves."""
    largest = max((abs(value) for value in values if value and math.isfinite(value)), default=1.0)
    if not 0 < error < math.inf:
        error = largest
    if error < 1e-10 * largest:  # an exact fit: the error is only rounding
        return [number(value) for value in values]
    # The power of ten of the last digit to show, which is the error's third.
    last = max(_exponent(error) - 2, _exponent(largest) - _MAX_DIGITS + 1)
    if largest >= 1e9 or (last < -7 and largest < 1e-2):
        return [_scientific(value, last) for value in values]
    decimals = max(-last, 4 if largest < 1e4 else 0)
    return [_text(value, f".{decimals}f") for value in values]


def times(values: Iterable[float]) -> list[str]:
    """Times with just the decimals that tell them apart, be they calendar years or seconds."""
    points = [float(value) for value in values]
    ordered = sorted(set(points))
    if len(ordered) < 2:
        return [number(point, 4 if abs(point) < 1000 else 7) for point in points]
    step = min(ordered[i + 1] - ordered[i] for i in range(len(ordered) - 1))
    last = min(_exponent(ordered[-1] - ordered[0]) - 2, _exponent(step))
    largest = max(map(abs, points))
    if last < -8 or largest >= 1e13:
        return [_text(point, f".{_exponent(largest) - last}e") for point in points]
    decimals = max(-last, 0)
    while decimals and all(round(p, decimals) == round(p, decimals - 1) for p in points):
        decimals -= 1
    return [_text(point, f".{decimals}f") for point in points]


def pvalue(value: float, n_draws: int | None = None) -> str:
    """A p-value; a bound if it is below 0.001, or the least that `n_draws` draws can give."""
    if n_draws is not None and value < 1.5 / (n_draws + 1):
        scale = 10.0 ** (_exponent(1 / n_draws) - 1)
        bound = math.ceil(round(1 / n_draws / scale, 9)) * scale  # rounded up to two digits
        return f"<{max(bound, 0.001):.2g}"
    return "<0.001" if value < 0.001 else _text(value, ".3f")


def percent(share: float) -> str:
    """0.95 as ``95%``."""
    return f"{100 * share:.10g}%"


def counted(count: int, noun: str) -> str:
    """``1 row``, ``1,200 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(length: str, unit: str | None) -> str:
    """``1 year``, ``0.5 years``, ``2 time units``."""
    plural = unit or "time units"
    return f"{length} {plural.removesuffix('s') if length == '1' else plural}"


def listed(items: Iterable[str]) -> str:
    """``a``, ``a and b``, ``a, b and c``."""
    *rest, last = items
    return f"{', '.join(rest)} and {last}" if rest else last


def tally(counts: Mapping[str, int]) -> str:
    """``missing id: 2; missing time: 1,200``."""
    return "; ".join(f"{reason}: {count:,}" for reason, count in counts.items())


def first_few(texts: Iterable[str], limit: int) -> str:
    """``a, b``, or ``a, b, ...`` if there are more than `limit`."""
    shown = list(islice(texts, limit + 1))
    return ", ".join(shown if len(shown) <= limit else [*shown[:limit], "..."])


def quoted(names: Iterable[str], limit: int = 12) -> str:
    """The first few names, each whole, so that it can be copied from a message."""
    return first_few(map(repr, names), limit)


def listing(values: Iterable[object], limit: int = 5) -> str:
    """The first few values of a user's data, quoted and cut short."""
    texts = (repr(value.item() if isinstance(value, np.generic) else value) for value in values)
    return first_few((text if len(text) <= 60 else text[:57] + "..." for text in texts), limit)


def _folded(name: str) -> str:
    return name.strip().casefold()


def nearest(
    name: str, choices: Iterable[str], key: Callable[[str], str] = _folded, cutoff: float = 0.6
) -> str | None:
    """The choice that `name` is probably a misspelling of, when both are compared by `key`."""
    by_key = {key(choice): choice for choice in choices}
    near = difflib.get_close_matches(key(name), by_key, n=1, cutoff=cutoff)
    return by_key[near[0]] if near else None


def list_times(times: FloatArray, chosen: BoolArray) -> str:
    """The chosen times for a message, with long runs shortened."""
    index = np.flatnonzero(chosen)
    digits = 4
    if len(times) > 1:  # Use enough digits to tell neighbouring times apart.
        size_in_steps = np.abs(times).max() / np.median(np.diff(times))
        digits = np.clip(int(np.log10(size_in_steps)) + 2, 4, 12)
    parts: list[str] = []
    for run in np.split(index, np.flatnonzero(np.diff(index) > 1) + 1):
        shown = [f"{time:.{digits}g}" for time in times[run]]
        parts += shown if len(run) <= 3 else [f"{shown[0]} to {shown[-1]}"]
    more = " and others" if len(parts) > _LISTED else ""
    noun = "times" if len(index) > 1 else "time"
    return f"{noun} {', '.join(parts[:_LISTED])}{more}"
