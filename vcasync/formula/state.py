"""What transforms have learnt, as strict JSON and back."""

import math
from typing import Any

import numpy as np

MAX_ITEMS = 500  # more than any transform needs, and fewer than a table's rows would take


def to_json(value: Any) -> Any:
    """Numbers, text and small containers of them. Anything else is a `TypeError`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": to_json(value.tolist())}
    if type(value) in (list, tuple, dict) and len(value) <= MAX_ITEMS:
        if isinstance(value, dict):
            return {"dict": [[to_json(key), to_json(item)] for key, item in value.items()]}
        items = [to_json(item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    raise TypeError(f"{type(value).__name__} cannot be stored")


def from_json(value: Any) -> Any:
    """The inverse of `to_json`."""
    match value:
        case None | bool() | int() | float() | str():
            return value
        case list() if len(value) <= MAX_ITEMS:
            return [from_json(item) for item in value]
        case {"float": str(text)}:
            return float(text)
        case {"array": items}:
            if (array := np.array(from_json(items))).dtype.kind in "biuf":
                return array
        case {"tuple": list(items)}:
            return tuple(from_json(items))
        case {"dict": list(pairs)}:
            return dict(from_json(pairs))
    raise ValueError("not a stored value")


def level_to_json(level: Any) -> bool | int | float | str:
    """A level as JSON holds it. Intervals, dates and the like are matched by their text."""
    if isinstance(level, bool | int | str) or (isinstance(level, float) and math.isfinite(level)):
        return level
    return str(level)
