"""What a fit remembers about where its data came from, for its captions and axis labels."""

from ast import literal_eval
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Provenance:
    """Whether a cohort is synthetic, and which of its columns were standardized."""

    synthetic: bool = False
    standardized: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        """The entry "provenance" of a fit's metadata."""
        return {"synthetic": self.synthetic, "standardized": list(self.standardized)}

    @classmethod
    def from_released_notes(cls, notes: Iterable[str]) -> Self:
        """Recover the provenance of what version 0.1.0 stored, which has it only in its notes.

        The phrases below are those that it wrote. They do not follow today's wording.
        """
        synthetic = False
        standardized = []
        for note in notes:
            if note.startswith("These data are synthetic"):
                synthetic = True
            elif note.startswith("Column ") and " was standardized " in note:
                quoted_name = note.removeprefix("Column ").rpartition(" of table ")[0]
                try:
                    standardized.append(str(literal_eval(quoted_name)))
                except (SyntaxError, ValueError):
                    continue
        return cls(synthetic, tuple(dict.fromkeys(standardized)))
