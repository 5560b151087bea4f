"""Long files of multiple imputations, in which a column numbers the completed data sets."""

from collections.abc import Iterable, Mapping

import pandas as pd

from vcasync.data.frames import no_such_column
from vcasync.errors import DataError

# What R's mice, Stata, SAS and SPSS call that column. They number the incomplete data 0.
_USUAL_NAMES = (".imp", "_mi_m", "_Imputation_", "Imputation_")


def stacking_column(frames: Iterable[pd.DataFrame]) -> str | None:
    """The column by which one of these tables seems to hold several imputations, if any does."""
    for frame in frames:
        for name in _USUAL_NAMES:
            if list(frame.columns).count(name) == 1 and frame[name].nunique() > 1:
                return name
    return None


def stacking_message(column: str, advice: str) -> str:
    """What to say of a table that has a `stacking_column`."""
    return (
        f"The data have a column {column!r}, so they seem to hold several imputations. Fitted as "
        f"one data set, these give standard errors that are too small. {advice}"
    )


def split_imputations(
    frames: Mapping[str, pd.DataFrame], column: str
) -> list[dict[str, pd.DataFrame]]:
    """The tables of each imputation but number 0. A table without the `column` is in them all."""
    numbers = {}
    for name, frame in frames.items():
        if column in frame:
            numbers[name] = pd.to_numeric(frame[column].astype(object), errors="coerce")
            if numbers[name].isna().any():
                raise DataError(
                    f"In table {name!r}, {column!r} must give the number of each row's imputation, "
                    "and some rows have no number."
                )
    if not numbers:
        headers = [str(header) for frame in frames.values() for header in frame]
        raise no_such_column(column, "the files", headers, "It is to number the imputations.")
    found = {name: sorted(set(own) - {0}) for name, own in numbers.items()}
    first, *others = found
    for name in others:
        if found[name] != found[first]:
            raise DataError(
                f"Tables {first!r} and {name!r} do not hold the same imputations: {column!r} "
                f"numbers {len(found[first])} in one and {len(found[name])} in the other, or "
                "numbers them differently. Export both from the same run."
            )
    imputations = []
    for number in found[first]:
        own = {name: frames[name][numbers[name] == number].drop(columns=column) for name in numbers}
        imputations.append({**frames, **own})
    return imputations
