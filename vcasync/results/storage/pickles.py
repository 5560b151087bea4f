"""The state of pickled results. It is a stored format, and includes the state of their model."""

import copy
import pickle
from typing import Any

from vcasync.estimates.fitted import Fitted
from vcasync.results.prediction import Sample
from vcasync.results.storage.arrays import read_estimate
from vcasync.results.storage.metadata import described, read_record, with_metadata


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # an object's own __reduce__ may raise anything
        return False
    return True


def picklable(state: dict[str, Any]) -> dict[str, Any]:
    """A result's state, without those of the caller's functions that cannot be pickled."""
    given = state["_context"]
    kind = type(given)  # the formula's own kind of dictionary can pickle modules
    lost = tuple(name for name, value in given.items() if not _can_pickle(kind({name: value})))
    if not lost:
        return state
    context = kind({name: value for name, value in given.items() if name not in lost})
    model = copy.copy(state["_model"])
    if model is not None:
        vars(model)["_context"] = context
    return state | {"_model": model, "_context": context, "_unpickled": lost}


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a result or a contrast, from a pickle of any release."""
    if "_fit" in state:
        return state
    # The first release kept the Dataset, the metadata and the names side by side.
    state = dict(state)
    dataset = state.pop("_dataset")
    entries = described(dataset, state.pop("_metadata"))
    state["_fit"] = Fitted(
        read_estimate(dataset),
        read_record(dataset, entries),
        names=state.pop("_names"),
        parts=state.pop("_parts", ()),
        stored=with_metadata(dataset, entries),
    )
    state["_sample"] = None
    if state.get("_model") is not None:
        data, frame, family = (vars(state["_model"])[key] for key in ("_data", "_frame", "_family"))
        state["_sample"] = Sample(data, frame.response_rows, frame.design.response, family)
    return state
