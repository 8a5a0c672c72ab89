"""Storable objects as JSON and plain arrays, and back. Nothing here can run code.

JSON's own scalars and lists stand for themselves. Anything else is {"type": tag, ...}.
"""

import dataclasses
import datetime
import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from spmarket.exceptions import InputError
from spmarket.intake.design import Design
from spmarket.intake.formula import check_safe, without_numpy_prefix
from spmarket.storable import STORABLE, field_values

# Scalars that are kept as text, subclasses first.
_AS_TEXT: dict[str, tuple[Any, Callable[[str], Any]]] = {
    "float": (float, float),
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
}
_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


class Encoder:
    """`encode` returns the JSON, and gathers in `arrays` the ones that it refers to by number."""

    def __init__(self) -> None:
        self.arrays: list[NDArray[Any]] = []

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, bool | int | str) or (
            isinstance(value, float) and math.isfinite(value)
        ):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, dict):
            return {
                "type": "dict",
                "items": {key: self.encode(item) for key, item in value.items()},
            }
        tag, parts = self._take_apart(value)
        return {"type": tag} | {name: self.encode(part) for name, part in parts.items()}

    def _take_apart(self, value: Any) -> tuple[str, dict[str, Any]]:
        for tag, cls in STORABLE.items():
            if type(value) is cls:
                fields = field_values(value)
                if isinstance(value, Design):
                    fields["formula"] = without_numpy_prefix(value.formula)
                    check_safe(fields["formula"])
                return "object", {"tag": tag, "fields": fields}
        for tag, (cls, _) in _AS_TEXT.items():
            if isinstance(value, cls):
                return tag, {"text": str(value)}
        match value:
            case tuple() if type(value) is tuple:
                return "tuple", {"items": list(value)}
            case np.ndarray() if value.dtype != object:
                self.arrays.append(value)
                return "array", {"number": len(self.arrays) - 1}
            case np.ndarray() if value.ndim == 1:
                return "objects", {"items": list(value)}
            case sparse.csr_array():
                return "csr", {
                    "parts": [value.data, value.indices, value.indptr],
                    "shape": value.shape,
                }
            case pd.DataFrame():
                columns = [_column(column) for _, column in value.items()]
                return "frame", {"values": columns, "index": value.index, "columns": value.columns}
            case pd.Series():
                return "series", {
                    "values": _column(value),
                    "index": value.index,
                    "name": value.name,
                }
            case pd.RangeIndex():
                return "range", {"ends": [value.start, value.stop, value.step], "name": value.name}
            case pd.MultiIndex():
                levels = [value.get_level_values(level) for level in range(value.nlevels)]
                return "multi_index", {"levels": levels}
            case pd.Index():
                return "index", {"values": _column(value), "name": value.name}
            case pd.Categorical():
                parts = {"codes": value.codes, "levels": value.categories, "ordered": value.ordered}
                return "categorical", parts
            case pd.arrays.DatetimeArray():
                return "zoned", {"utc": value.tz_convert(None).to_numpy(), "zone": str(value.tz)}
            case pd.arrays.PeriodArray():
                return "periods", {"ordinals": value.asi8, "frequency": value.freqstr}
            case pd.api.extensions.ExtensionArray():
                codes, distinct = pd.factorize(np.asarray(value, dtype=object))
                dtype = str(value.dtype) if isinstance(value, _MASKED) else None
                if isinstance(value.dtype, pd.StringDtype):
                    dtype = "string" if value.dtype.na_value is pd.NA else "str"
                return "labels", {"codes": codes, "levels": list(distinct), "dtype": dtype}
        raise InputError(
            f"A value of type {type(value).__name__} cannot be saved. Use numbers, text or dates "
            "for ids, categories and the index."
        )


def _column(values: pd.Series | pd.Index) -> Any:
    plain = isinstance(values.dtype, np.dtype) and values.dtype != object
    return values.to_numpy() if plain else values.array


def decode(node: Any, array: Callable[[int], NDArray[Any]]) -> Any:
    """The inverse of `Encoder.encode`; `array` reads an array by its number."""
    if isinstance(node, list):
        return [decode(item, array) for item in node]
    if not isinstance(node, dict):
        return node
    tag = node["type"]
    if tag == "dict":
        return {key: decode(item, array) for key, item in node["items"].items()}
    if tag == "array":
        return array(node["number"])
    if tag in _AS_TEXT:
        return _AS_TEXT[tag][1](node["text"])
    parts = {name: decode(part, array) for name, part in node.items() if name != "type"}
    return _BUILDERS[tag](**parts)


def _object(tag: str, fields: dict[str, Any]) -> Any:
    cls: Any = STORABLE[tag]
    if set(fields) != {field.name for field in dataclasses.fields(cls)}:
        raise ValueError(f"its {tag} has the wrong fields")
    if cls is Design:
        check_safe(fields["formula"])
    instance = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


def _objects(items: list[Any]) -> NDArray[Any]:
    return np.fromiter(items, dtype=object, count=len(items))


def _labels(codes: NDArray[Any], levels: list[Any], dtype: str | None) -> Any:
    values = _objects([*levels, None])[codes]
    return values if dtype is None else pd.Series(values, dtype=dtype).array


def _csr(parts: list[NDArray[Any]], shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array(tuple(parts), shape=shape)
    matrix.check_format(full_check=True)
    return matrix


def _series(values: Any, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)


def _frame(values: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, values))), index=range(len(index)))
    frame.index, frame.columns = index, columns
    return frame


_BUILDERS: dict[str, Callable[..., Any]] = {
    "object": _object,
    "tuple": lambda items: tuple(items),
    "objects": _objects,
    "csr": _csr,
    "frame": _frame,
    "series": _series,
    "range": lambda ends, name: pd.RangeIndex(*ends, name=name),
    "multi_index": lambda levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "periods": lambda ordinals, frequency: (
        pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).array
    ),
    "labels": _labels,
}
