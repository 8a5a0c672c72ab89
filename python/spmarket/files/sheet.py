"""Finding the table on a sheet: below its titles, above its footnotes, around its blank rows."""

import itertools
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from spmarket.exceptions import FileWarning, InputError, counted, listing
from spmarket.files.text import Grid
from spmarket.files.values import clean_text, looks_numeric, read_columns
from spmarket.remarks import warn

_HEADER_WITHIN = 100
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def table_of(grid: Grid, name: str, decimal: str | None) -> pd.DataFrame:
    """The table, indexed by the row numbers that a spreadsheet shows."""
    rows = {number: row for number, row in enumerate(grid.rows, 1) if any(map(_is_filled, row))}
    if not rows:
        raise InputError(f"{name} is empty.")
    top = _header_number(dict(itertools.islice(rows.items(), _HEADER_WITHIN)), name)
    header = rows[top]
    rows = {number: row for number, row in rows.items() if number > top and row != header}
    _drop_footer(rows, _filled(header), name)
    if not rows:
        raise InputError(f"{name} has a header but no rows.")

    width, short = len(header), []
    named = max(place for place, cell in enumerate(header) if _is_filled(cell)) + 1
    for number, row in rows.items():
        if len(row) > width and any(map(_is_filled, row[width:])):
            raise InputError(
                f"Row {number} of {name} has {len(row)} cells, but the header has {width}. A value "
                f"that contains {grid.delimiter!r} must be in quotes."
            )
        if len(row) < named:
            short.append(number)
        if len(row) != width:
            rows[number] = (row + [""] * width)[:width]
    if short:
        warn(
            FileWarning,
            f"{name} has {counted(len(short), 'row')} with fewer cells than the header "
            f"({listing(short)}); the last cells count as missing.",
        )

    cells = np.array(list(rows.values()), dtype=object)
    columns = {}
    for place, label in enumerate(_labels(header, name)):
        if label or any(map(_is_filled, cells[:, place])):
            columns[label or f"column {place + 1}"] = cells[:, place]
    values = read_columns(columns, name, decimal, grid.delimiter)
    return pd.DataFrame(values).set_axis(pd.Index(list(rows), name="row"))


def _is_filled(cell: Any) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None


def _filled(row: list) -> int:
    return sum(map(_is_filled, row))


def _header_number(rows: dict[int, list], name: str) -> int:
    """The first of the fullest rows, or the row of words above it: a header may have gaps."""
    usual = Counter(map(_filled, rows.values())).most_common(1)[0][0]
    first = next(number for number, row in rows.items() if _filled(row) >= usual)
    for number in reversed([number for number in rows if number <= first]):
        row = rows[number]
        if 2 * _filled(row) >= usual and not any(map(looks_numeric, row)):
            return number
    if 2 * sum(map(looks_numeric, rows[first])) < usual:
        return first
    raise InputError(f"{name} has no header: row {first} holds numbers. Add a row of column names.")


def _drop_footer(rows: dict[int, list], width: int, name: str) -> None:
    while rows and width > 1:
        number, row = next(reversed(rows.items()))
        first = next(cell for cell in row if _is_filled(cell))
        if _TOTAL.fullmatch(str(first).strip()) and _filled(row) < width:
            warn(FileWarning, f"Row {number} of {name} holds totals, and was left out.")
        elif (
            _filled(row) > 1
            or looks_numeric(first)
            or (" " not in str(first).strip() and number - 1 in rows)
        ):
            return
        elif number - 1 in rows:
            warn(FileWarning, f"Row {number} of {name} holds only a note, and was left out.")
        del rows[number]


def _labels(header: list, name: str) -> list[str]:
    labels = [
        " ".join(clean_text(str(cell)).split()) if _is_filled(cell) else "" for cell in header
    ]
    if repeated := [label for label, count in Counter(labels).items() if label and count > 1]:
        raise InputError(f"{name} has more than one column named {listing(repeated)}; rename them.")
    return labels
