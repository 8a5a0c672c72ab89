"""A text file as rows of cells: its encoding and its delimiter."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from typing import Any, NamedTuple

from spmarket.exceptions import FileWarning, InputError
from spmarket.remarks import warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    *(f"cp{page}" for page in range(1250, 1259)),
    "cp874",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
]
# On a tie the earlier wins: commas also occur inside numbers.
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 200


class Grid(NamedTuple):
    """The rows of a sheet, blank ones too, and the delimiter if it came from text."""

    rows: list[list]
    delimiter: str | None = None


def read_delimited(content: bytes, name: str, encoding: str | None) -> Grid:
    text = decode(content, name, encoding).rstrip("\x1a\0").lstrip("\ufeff")
    if re.search(r"[\0-\x08]", text[:100_000]):
        raise InputError(f"{name} is not a table: it is neither text, nor Excel, nor Parquet.")
    if declared := re.match(r'"?sep=(.)"?\s*?[\r\n]', text):  # Excel's own hint
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = max(_DELIMITERS, key=lambda candidate: _regularity(text[:1_000_000], candidate))
    reader = _reader(text, delimiter)
    rows: list[list] = []
    try:
        rows.extend(reader)
    except csv.Error as error:
        raise InputError(
            f"{name} cannot be read at row {len(rows) + 1}: {error}. Look for a quotation mark "
            "that is not closed."
        ) from None
    if (
        reader.line_num > len(rows)
        and rows
        and rows[-1]
        and "\n" in rows[-1][-1]
        and not text.rstrip().endswith('"')
    ):
        raise InputError(f"{name} has a quotation mark in row {len(rows)} that is never closed.")
    return Grid(rows, delimiter)


def decode(content: bytes, name: str, encoding: str | None) -> str:
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    head = content[:2000]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or marked or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}; try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding or marked:
            raise InputError(f"{name} is not valid {encoding or marked}: {error}.") from None
    return _decode_code_page(content, name)


def _decode_code_page(content: bytes, name: str) -> str:
    """Western European if its accents fall as they do in words; else the detector's choice."""
    western = content.decode("cp1252", errors="replace")
    if re.search("[ÂÃ][\x80-\xbf]", western):
        raise InputError(f"{name} mixes UTF-8 with another encoding. Save it again as UTF-8.")
    if not re.search(r"\ufffd|[À-ÿ]{3}|[^\W\d][£¥³¹¿¾¼¯][^\W\d]", western):
        return western
    from charset_normalizer import from_bytes

    accented = b"\n".join(
        itertools.islice((line for line in content.splitlines() if not line.isascii()), 2000)
    )
    for match in from_bytes(accented, cp_isolation=_CODE_PAGES, threshold=0.5):
        try:
            text = content.decode(match.encoding)
        except UnicodeError:
            continue
        warn(
            FileWarning,
            f"{name} does not state its encoding, and was read as {match.encoding}. If names look "
            "wrong, say which with encoding=.",
        )
        return text
    raise InputError(
        f"The encoding of {name} cannot be told. Say which with encoding=, or save the file as "
        "UTF-8."
    )


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _regularity(text: str, delimiter: str) -> int:
    """How many of the first rows the delimiter cuts into the same number of cells, above one."""
    try:
        rows = list(itertools.islice(_reader(text, delimiter), _SAMPLE_ROWS))
    except csv.Error:
        return 0
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.values(), default=0)
