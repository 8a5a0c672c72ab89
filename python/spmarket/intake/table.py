"""Tables of any kind as pandas, and their columns."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Bools, Floats
from spmarket.exceptions import InputError, listing, suggestion


def as_table(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas table that can be given new columns without changing `data`."""
    if isinstance(data, pd.DataFrame):
        table = data.copy(deep=False)
    elif hasattr(data, "to_pandas"):
        try:
            table = data.to_pandas()
        except ModuleNotFoundError:  # polars converts through pyarrow, which it does not require
            table = pd.DataFrame(data.to_dict(as_series=False))
    elif isinstance(data, Mapping):
        try:
            table = pd.DataFrame(dict(data))
        except ValueError as error:
            raise InputError(f"{name} must map names to columns of one length: {error}.") from None
    else:
        table = None
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"{name} must be a pandas, polars or Arrow table, not {type(data).__name__}."
        )
    if len(table) == 0:
        raise InputError(f"{name} has no rows.")
    table.attrs = {}  # pandas copies them at every step
    return table


def has_column(table: pd.DataFrame, name: Hashable) -> bool:
    """Whether a table from `as_table` has the column. A header that differs from `name` only in
    spaces or letter case is renamed to it."""
    if name not in table.columns and isinstance(name, str):
        wanted = name.casefold().split()
        alike = [c for c in table.columns if isinstance(c, str) and c.casefold().split() == wanted]
        if len(alike) == 1:
            table.columns = table.rename(columns={alike[0]: name}).columns
    return name in table.columns


def get_column(table: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """The column that the argument `role` names."""
    if not isinstance(name, Hashable) or name is None:
        raise InputError(f"{role} must be the name of a column, not {type(name).__name__}.")
    if not has_column(table, name):
        if name in table.index.names:
            hint = "It is in the index: call reset_index() first."
        else:
            hint = suggestion(str(name), table.columns)
        raise InputError(f"The table has no column {name!r}, which {role} needs. {hint}")
    column = table[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The table has {column.shape[1]} columns named {name!r}; keep one.")
    return column


def is_text(column: pd.Series) -> bool:
    return column.dtype == object or pd.api.types.is_string_dtype(column.dtype)


def is_missing(column: pd.Series) -> Bools:
    """Missing values and blank text."""
    missing = column.isna().to_numpy(dtype=bool)
    if is_text(column):
        blanks = [
            value for value in column.unique() if isinstance(value, str) and not value.strip()
        ]
        if blanks:
            missing = missing | column.isin(blanks).to_numpy(dtype=bool)
    return missing


def as_numbers(column: pd.Series) -> Floats:
    """The column as floats, NaN where missing. Text must spell plain numbers."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind in "Mmc":
        raise InputError(f"Column {column.name!r} must hold numbers, not {column.dtype}.")
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    unreadable = np.isnan(numbers) & ~is_missing(column)
    if unreadable.any():
        raise InputError(
            f"Column {column.name!r} must hold numbers, but has "
            f"{listing(column[unreadable].unique())} in {name_rows(column.index, unreadable)}. "
            "Convert it to numbers first."
        )
    return numbers


def name_rows(index: pd.Index, selected: Any) -> str:
    labels = index[selected]
    return f"row{'' if len(labels) == 1 else 's'} {listing(labels)}"
