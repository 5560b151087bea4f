"""The user's words for the names in a figure or a table."""

import re
from collections.abc import Iterable, Mapping

from vcasync.errors import VcasyncError
from vcasync.support.wording import nearest, quoted

GivenLabels = Mapping[str, str] | None

_LISTED = 60  # choices in a message


def check_labels(labels: GivenLabels, choices: Iterable[str]) -> dict[str, str]:
    """`labels`, once each key is known to be one of `choices`, and each value to be text."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise VcasyncError(
            "labels must be a mapping from a name to your words for it, such as "
            f"{{'time': 'Years since entry'}}, not {labels!r:.80}."
        )
    known = dict.fromkeys(choices)
    for key, text in labels.items():
        if key not in known:
            near = nearest(str(key), known)
            hint = f" Did you mean {near!r}?" if near else ""
            raise VcasyncError(
                f"There is no {key!r} to label.{hint} The choices are {quoted(known, _LISTED)}."
            )
        if not isinstance(text, str) or not text.strip():
            raise VcasyncError(f"The label of {key!r} must be some text, not {text!r:.80}.")
    return {key: " ".join(text.split()) for key, text in labels.items()}


def time_label(column: str, unit: str) -> str:
    """The name of a time axis. It gives the unit, unless the `column`'s name already does."""
    words = re.findall(r"[^\W\d_]+", column.casefold())
    has_unit = unit.casefold().removesuffix("s") in {word.removesuffix("s") for word in words}
    return column if has_unit else f"{column} ({unit})"
