"""A digest of a value's content, the same in every process."""

import hashlib
from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spmarket.storable import STORABLE, field_values


def digest(value: Any) -> str:
    """Of tables, arrays, storables, scalars and their containers. A tuple counts as a list."""
    state = hashlib.sha256()
    for part in _parts(value):
        data = part.encode(errors="backslashreplace") if isinstance(part, str) else part
        state.update(len(data).to_bytes(8))
        state.update(data)
    return state.hexdigest()


def _parts(value: Any) -> Iterator[str | bytes]:
    match value:
        case np.ndarray() if value.dtype != object:
            yield from (f"{value.dtype.str}{value.shape}", value.tobytes())
        case np.ndarray():
            yield repr(value.tolist())
        case np.generic():
            yield repr(value.item())
        case pd.Index():
            yield from _parts([value.names, str(value.dtype), value.to_numpy()])
        case pd.DataFrame():
            columns = [value.index.to_flat_index().to_series(), *(c for _, c in value.items())]
            yield from _parts(value.columns)
            for column in columns:
                yield from _parts(_column(column))
        case pd.Series():
            yield from _parts(value.to_frame())
        case Mapping():
            yield from _parts(["mapping", *sorted(value.items(), key=lambda item: repr(item[0]))])
        case Set():
            yield from _parts(sorted(value, key=repr))
        case list() | tuple():
            yield f"list of {len(value)}"
            for item in value:
                yield from _parts(item)
        case _ if sparse.issparse(value):
            matrix = value.tocsr()
            yield from _parts([matrix.shape, matrix.data, matrix.indices, matrix.indptr])
        case _ if type(value) in STORABLE.values():
            yield from _parts([type(value).__name__, field_values(value)])
        case _:
            yield repr(value)


def _column(column: pd.Series) -> list[Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):  # the order of the levels picks the baseline
        return [column.cat.categories, column.cat.codes.to_numpy()]
    crs = None
    if column.dtype.name == "geometry":
        crs = str(column.array.crs)
        column = pd.Series([getattr(shape, "wkb_hex", "") for shape in column])
    try:
        hashes = pd.util.hash_pandas_object(column, index=False)
    except (TypeError, ValueError):  # lists and other cells without a hash
        hashes = pd.util.hash_pandas_object(column.map(repr), index=False)
    return [column.dtype.kind, crs, hashes.to_numpy()]
