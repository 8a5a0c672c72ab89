"""Cells as numbers, dates or text, however people write them."""

import datetime
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spmarket.exceptions import InputError, listing

_MISSING = {
    *("", "na", "n/a", "n.a.", "n.a", "nan", "null", "<na>", "nat", "\\n", "-", "--", ".", "?"),
    *("\u2013", "\u2014", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#null!"),
}
# These mean "no value" only among numbers: as text they may be a category.
_NOT_A_NUMBER = {"none", "missing", "unknown", "nil"}
_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺]|USD|EUR|GBP|CHF|JPY|kr\.?|zł|Kč)"
_DECORATED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?:{_CURRENCY} ?)?(?P<inner>[-+(])?"
    r"(?P<digits>[\d.,](?:[\d.,' ]*[\d.,])?)(?P<power>[eE][-+]?\d{1,3})?"
    rf"(?: ?{_CURRENCY}| ?(?P<percent>%))?(?P<close>[-)])?",
    re.ASCII,
)
# The digits with each decimal mark. Groups are of three, or India's twos before the last.
_STYLES = {
    ".": re.compile(r"([1-9]\d{0,2}(([,' ])\d{3}(\3\d{3})*|(,\d\d)+,\d{3})|\d*)(\.\d*)?"),
    ",": re.compile(r"([1-9]\d{0,2}([.' ])\d{3}(\2\d{3})*|\d*)(,\d*)?"),
}
_PLAIN = re.compile(r"-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_CODE = re.compile(r"0\d+|\d{19,}")
_LOOKALIKES = {0xA0: " ", 0x202F: " ", 0x2009: " ", 0x200B: None, 0xFEFF: None, 0x200E: None}
_SIGNS = {0x2212: "-", 0x2013: "-", 0x2019: "'"}


def clean_text(text: str) -> str:
    """Without stray spaces, or the wrapping that keeps a spreadsheet from evaluating a cell."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_LOOKALIKES)
    text = text.strip()
    if text[:2] == '="' and text[-1] == '"':
        return text[2:-1]
    return text[1:] if text[:1] == "'" and text[1:2] in tuple("=+-@0123456789") else text


def looks_numeric(cell: Any) -> bool:
    if not isinstance(cell, str):
        return cell is not None
    return any(_number(clean_text(cell), mark) is not None for mark in _STYLES)


def read_columns(
    columns: Mapping[str, NDArray[Any]], name: str, decimal: str | None, delimiter: str | None
) -> dict[str, Any]:
    """Each column in its own type. What `1,234` means may be settled by the other columns."""
    readings = {label: _Column(cells) for label, cells in columns.items()}
    shown = {column.marks[0] for column in readings.values() if len(column.marks) == 1}
    settled = decimal or (shown.pop() if len(shown) == 1 else None)
    values = {}
    for label, column in readings.items():
        mark = column.marks[0] if len(column.marks) == 1 else settled
        # Outside the countries that separate by semicolons, 1.234 is simply a number.
        unusual = delimiter == ";" or shown or "," in "".join(column.doubtful)
        if mark is None and column.doubtful and unusual:
            raise InputError(
                f"Column {label!r} of {name} is ambiguous: in {listing(column.doubtful, 3)} the "
                "mark may be a decimal one or a thousands separator. Say which is the decimal "
                "mark, with decimal='.' or decimal=','."
            )
        values[label] = column.values(mark or ".")
    return values


class _Column:
    """`marks` are the decimal marks under which its text reads as numbers; `doubtful` are the
    values that differ between the two."""

    def __init__(self, cells: NDArray[Any]) -> None:
        self._codes, distinct = pd.factorize(cells)
        self._cells = [clean_text(cell) if isinstance(cell, str) else cell for cell in distinct]
        self._cells = [
            None if isinstance(c, str) and c.lower() in _MISSING else c for c in self._cells
        ]
        texts = [c for c in self._cells if isinstance(c, str) and c.lower() not in _NOT_A_NUMBER]
        self._numbers: dict[str, dict[str, float | int | None]] = {}
        self._has_text = bool(texts)
        if not any(map(_CODE.fullmatch, texts)):
            self._numbers = {
                mark: found for mark in _STYLES if (found := _read_most(texts, mark)) is not None
            }
        failures = {mark: list(found.values()).count(None) for mark, found in self._numbers.items()}
        self.marks = [mark for mark, count in failures.items() if count == min(failures.values())]
        self.doubtful = []
        if len(self.marks) == 2:
            point, comma = self._numbers["."], self._numbers[","]
            self.doubtful = [text for text in texts if point[text] != comma[text]]

    def values(self, mark: str) -> Any:
        cells: list[Any] = self._cells
        if mark in self.marks and (
            self._has_text or any(isinstance(c, int | float) for c in cells)
        ):
            numbers = self._numbers[mark]
            # A few stray words stay as they are, so that a model's error can name just them.
            stray = {text for text, number in numbers.items() if number is None}
            cells = [numbers.get(c) if isinstance(c, str) and c not in stray else c for c in cells]
        kinds = {type(cell) for cell in cells} - {type(None)}
        filled = [cell for cell in cells if cell is not None]
        complete = len(filled) == len(cells) and (self._codes >= 0).all()
        if (
            kinds
            and kinds <= {str, bool}
            and {str(cell).lower() for cell in filled} <= {"true", "false"}
        ):
            cells, kinds = [None if c is None else str(c).lower() == "true" for c in cells], {bool}
        column = np.array([*cells, None], dtype=object)[self._codes]
        if kinds <= {int, float, bool}:
            if kinds == {bool} and complete:
                return column.astype(bool)
            whole = complete and all(cell % 1 == 0 and abs(cell) < 2**63 for cell in filled)
            return column.astype(np.int64 if whole else float)
        if kinds <= {datetime.date, datetime.datetime}:
            return pd.to_datetime(column)
        return pd.Series(column).infer_objects()


def _read_most(texts: list[str], mark: str) -> dict[str, float | int | None] | None:
    """Each text's number under a decimal mark; None if more than a fifth are not numbers."""
    numbers, failures = {}, 0
    for text in texts:
        numbers[text] = number = _number(text, mark)
        failures += number is None
        if 5 * failures > len(texts):
            return None
    return numbers


def _number(text: str, mark: str) -> float | int | None:
    if text.isdecimal():
        return int(text) if len(text) < 100 else None
    if mark == "." and (_PLAIN.fullmatch(text) or text.lower().lstrip("-") in ("inf", "infinity")):
        return float(text)
    parts = _DECORATED.fullmatch(text.translate(_SIGNS))
    if not parts or not _STYLES[mark].fullmatch(parts["digits"]) or parts["digits"] == mark:
        return None
    bracketed = "(" in (parts["open"], parts["inner"])
    if bracketed != (parts["close"] == ")"):
        return None
    digits = re.sub(rf"[^\d{mark}]", "", parts["digits"]).replace(",", ".")
    power = int((parts["power"] or "e0")[1:]) - 2 * bool(parts["percent"])
    negative = bracketed or "-" in (parts["sign"], parts["inner"], parts["close"])
    return float(f"{'-' * negative}{digits}e{power}")
