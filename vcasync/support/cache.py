"""Keep the costly steps of a fit, so that another fit of the same model need not repeat them."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, cast

import numpy as np

_T = TypeVar("_T")


class StepCache:
    """The latest result of each named step. A model holds one, and a pickle of it is empty."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[bytes, object]] = {}

    def __reduce__(self) -> tuple[type["StepCache"], tuple[()]]:
        return StepCache, ()

    def get(self, step: str, inputs: object, compute: Callable[[], _T]) -> _T:
        """`compute()`, or what it gave the last time if `inputs` held the same values then.

        Parameters
        ----------
        step
            The name under which the result is kept.
        inputs
            All that the result depends on, as arrays, dataclasses, sequences and plain values.
        compute
            Does the step. Nobody may change what it returns.
        """
        digest = hashlib.sha256()
        for part in _as_bytes(inputs):
            digest.update(part)
        kept = self._kept.pop(step, None)
        if kept is None or kept[0] != digest.digest():
            del kept  # frees the old result before the new one is made
            kept = digest.digest(), compute()
        self._kept[step] = kept
        return cast("_T", kept[1])


def _as_bytes(value: Any) -> Iterator[Any]:
    """Buffers that together identify `value`."""
    if isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode()
        yield np.ascontiguousarray(value)
    elif is_dataclass(value):
        yield from _as_bytes([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _as_bytes(item)
    else:
        yield f"{value!r},".encode()
