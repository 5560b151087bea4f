"""Keep the costly steps of a fit for the next one, for as long as their owner lives."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

_T = TypeVar("_T")
_Memory = dict[str, tuple[bytes, object]]

_memories: "WeakKeyDictionary[object, _Memory]" = WeakKeyDictionary()
_active: ContextVar[_Memory | None] = ContextVar("memory", default=None)


@contextmanager
def remembering(owner: object) -> Iterator[None]:
    """Let `remembered` use the memory of `owner`, unless an enclosing block has chosen one."""
    outer = _active.get()
    token = _active.set(_memories.setdefault(owner, {}) if outer is None else outer)
    try:
        yield
    finally:
        _active.reset(token)


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode()
        yield np.ascontiguousarray(value)
    elif is_dataclass(value):
        yield from _parts([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _parts(item)
    else:
        yield f"{value!r},".encode()


def remembered(step: str, inputs: object, compute: Callable[[], _T]) -> _T:
    """`compute()`, or what it gave the last time if `inputs` held the same values then.

    They must be all that it depends on, as arrays, dataclasses, sequences and plain values.
    Nobody may change the result.
    """
    if (memory := _active.get()) is None:
        return compute()
    digest = hashlib.sha256()
    for part in _parts(inputs):
        digest.update(part)
    kept = memory.pop(step, None)
    if kept is None or kept[0] != digest.digest():
        del kept  # frees it first
        kept = digest.digest(), compute()
    memory[step] = kept
    return cast("_T", kept[1])
