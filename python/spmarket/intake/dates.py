"""The distinct values of a period column, as whole numbers or dates."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Ints
from spmarket.exceptions import InputError, listing
from spmarket.sharing import shared

_WEEK, _QUARTER, _NUMBER = "%G%V%u", "quarter", "number"
_SPELLINGS = (
    *("%Y-%m-%d", "%Y-%m", "%Y-%b", "%b-%Y", "%B-%Y", "%m-%Y", "%b-%y", "%YM%m", "%d%b%Y"),
    *(f"{start}-{year}" for year in ("%Y", "%y") for start in ("%d-%m", "%m-%d")),
    *(f"{start}-{year}" for year in ("%Y", "%y") for start in ("%d-%b", "%d-%B", "%b-%d", "%B-%d")),
)


def read_times(column: pd.Series, spelling: str | None = None) -> tuple[Ints, pd.Index, str | None]:
    """Codes (-1 where missing) into the times, and the spelling that was found.

    `spelling` is one found earlier: it settles dates that could be read in two ways.
    """
    codes, distinct = pd.factorize(column)
    values = pd.Index(
        np.asarray(distinct) if isinstance(distinct, pd.CategoricalIndex) else distinct
    )
    if isinstance(values, pd.PeriodIndex):
        return codes, values.to_timestamp(), None
    if isinstance(values, pd.DatetimeIndex):
        return codes, values.tz_localize(None), None
    if values.dtype.kind in "iu" and all(abs(value) < 100_000 for value in values.tolist()):
        return codes, pd.Index(values.to_numpy(dtype=np.int64)), _NUMBER  # too short for dates
    filled = np.array([bool(str(value).strip()) for value in values.tolist()], dtype=bool)
    codes = np.append(np.where(filled, np.cumsum(filled) - 1, -1), -1)[codes]
    items = [
        item.start_time if isinstance(item, pd.Period) else item for item in values[filled].tolist()
    ]
    if items and all(isinstance(item, datetime.date) for item in items):
        return (
            codes,
            pd.DatetimeIndex([pd.Timestamp(item).tz_localize(None) for item in items]),
            None,
        )
    texts = pd.Series([str(item).strip() for item in items], dtype=object)
    if texts.str.fullmatch(r"-?\d{1,15}(\.0*)?").all():
        return codes, *_read_numbers(texts.astype(float).astype(np.int64), column.name, spelling)
    return codes, *shared(_read_text, texts, column.name, spelling)


def _read_numbers(numbers: pd.Series, name: Any, spelling: str | None) -> tuple[pd.Index, str]:
    """20240131, 202401 and 202452 are dates, or the turn of the year would be a long gap."""
    texts = numbers.astype(str)
    dated = len(texts) and texts.str.fullmatch(r"(19|20)\d\d(\d\d|\d{4})").all()
    if spelling == _NUMBER or not dated:
        return pd.Index(numbers), _NUMBER
    if (texts.str.len() == 8).all():
        candidates = ["%Y%m%d"]
    elif (texts.str.len() > 6).any() or not (numbers % 100).between(1, 53).all():
        return pd.Index(numbers), _NUMBER
    elif spelling in ("%Y%m", _WEEK):
        candidates = [spelling]
    elif (numbers % 100).max() == 13 and (numbers // 100).nunique() > 1:
        candidates = ["%Y%m"]  # years of 13 periods are not to be read as weeks
    else:
        candidates = ["%Y%m", _WEEK]
    for candidate in candidates:
        dates = _parse(texts + "1" if candidate == _WEEK else texts, candidate)
        if not dates.hasnans:
            return dates, candidate
    raise InputError(
        f"Column {name!r} seems to hold dates, months or ISO weeks, but "
        f"{listing(texts[dates.isna()])} is not on the same calendar. Write dates as YYYY-MM-DD, "
        "or number the periods from 1."
    )


def _read_text(texts: pd.Series, name: Any, spelling: str | None) -> tuple[pd.Index, str | None]:
    if texts.str.fullmatch(r"\d{4}[-_ ]?[Ww]\d\d?").all():
        weeks = [f"{text[:4]}{int(re.split('[Ww]', text)[1]):02}1" for text in texts]
        if not (dates := _parse(pd.Series(weeks), _WEEK)).hasnans:
            return dates, _WEEK
    if texts.str.fullmatch(r"\d{4}[-_ ]?[Qq][1-4]|[Qq][1-4][-_ ]\d{4}").all():
        years, quarters = (
            texts.str.extract(r"(\d{4})$|^(\d{4})").bfill(axis=1)[0],
            texts.str.extract(r"[Qq](\d)")[0],
        )
        return _parse(years + "-" + (3 * quarters.astype(int) - 2).astype(str), "%Y-%m"), _QUARTER
    if texts.str.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d.*").all():
        local = texts.str.replace(r"(Z|[+-]\d\d:?\d\d)$", "", regex=True)
        if not (dates := _parse(local, "ISO8601")).hasnans:
            return dates, None

    plain = _bare_dates(texts)
    readings = {candidate: _parse(plain, candidate) for candidate in _SPELLINGS}
    whole = {key: dates for key, dates in readings.items() if not dates.hasnans}
    if spelling in whole:
        return whole[spelling], spelling
    if not whole:
        unread = texts[min((dates.isna() for dates in readings.values()), key=np.sum)]
        raise InputError(
            f"Column {name!r} must hold whole numbers or dates written one way, but has "
            f"{listing(unread)}. Write dates as YYYY-MM-DD, or number the periods."
        )
    spelling, dates = next(iter(whole.items()))
    for other in whole.values():
        if (differs := dates != other).any():
            raise InputError(
                f"In column {name!r} day and month cannot be told apart, so it is ambiguous: "
                f"{listing(texts[differs], 3)}. Write dates as YYYY-MM-DD, or convert them with "
                "pandas.to_datetime(..., dayfirst=...)."
            )
    year_first = _parse(plain, "%y-%m-%d")
    if not year_first.hasnans and year_first.max() - year_first.min() < dates.max() - dates.min():
        raise InputError(
            f"In column {name!r} day and year cannot be told apart, so it is ambiguous: "
            f"{listing(texts, 3)}. Write dates as YYYY-MM-DD."
        )
    return dates, spelling


def _bare_dates(texts: pd.Series) -> pd.Series:
    """Without a weekday, the end of a range or a time of day that all share; joined by dashes."""
    clock = r"[T ]+(\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?)$"
    if texts.str.extract(clock)[0].nunique() == 1:
        texts = texts.str.replace(clock, "", regex=True)
    extras = r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+|(?<=\d{4}-\d\d-\d\d)/[-\d]{10}$"
    return texts.str.replace(extras, "", regex=True).str.replace(r"[-/., ]+", "-", regex=True)


def _parse(texts: pd.Series, spelling: str) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(pd.to_datetime(texts, format=spelling, errors="coerce"))
