"""Marks the dataclasses that a saved model may hold."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

STORABLE: dict[str, type] = {}


def storable(tag: str) -> Callable[[Class], Class]:
    """Register a dataclass under `tag`. The tag and the field names are part of the file format.

    A field holds None, numbers, text, dates, NumPy or SciPy CSR arrays, pandas objects, other
    storables, or lists, tuples and text-keyed dicts of those. Cached properties are neither saved
    nor pickled.
    """

    def register(cls: Class) -> Class:
        STORABLE[tag] = cls
        cls.__getstate__ = field_values  # type: ignore[method-assign, assignment]
        return cls

    return register


def field_values(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
