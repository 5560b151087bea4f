"""Stand-ins for the classes of fits that the second release's pickles name.

Those held a Dataset and a dictionary of metadata. `vcasync._moved` sends their old names here, and
each stand-in turns into today's class as it is unpickled.
"""

import re
from typing import Any

from vcasync.estimates import derived, fitted
from vcasync.results.storage.arrays import read_estimate
from vcasync.results.storage.metadata import METADATA, read_record

# That release kept only the sentence: "Held at: age = 61 (mean); arm = a (reference level)."
_HELD = re.compile(
    r"(.+?) = (.*? \((?:mean|reference level)(?:, where not given)?\))(?:; |\.$)", re.DOTALL
)


class Fitted:
    """A fit, a contrast or a slope on a grid."""

    becomes: type[fitted.Fitted] = fitted.Fitted

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = dict(state)
        dataset = fields.pop("dataset")
        fields["estimate"] = read_estimate(dataset)
        fields["record"] = read_record(dataset, fields.pop("metadata"))
        fields["held"] = tuple(_HELD.findall(fields.pop("caption").removeprefix("Held at: ")))
        fields["stored"] = dataset if METADATA in dataset.attrs else None
        if "source" in fields:
            fields["source"] = read_estimate(fields["source"])
        vars(self).update(fields)
        self.__class__ = self.becomes  # type: ignore[assignment]


class Derived(Fitted):
    """Curves that are computed from a fit at any time."""

    becomes = derived.Derived


class Means(Fitted):
    """Mean responses."""

    becomes = derived.Means
