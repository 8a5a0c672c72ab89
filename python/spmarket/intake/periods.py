"""Periods: integers, dates or date text, put on a regular calendar in which a gap stays a gap."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Ints
from spmarket.exceptions import InputError, listing
from spmarket.intake.dates import read_times
from spmarket.intake.ids import Ids
from spmarket.storable import storable

_MOST_PERIODS = 1_000_000
# Weekly dates may stray this many days from their weekday.
_WEEKLY_SLACK = 2


@storable("calendar")
@dataclass(frozen=True, eq=False)
class Calendar:
    """Period t is at tick `origin + t * step`, give or take `slack`.

    A tick is one `unit`: "number", "second", "day" or "month". `labels` names every period from
    the first to the last, the skipped ones too. `spelling` is how dates were written.
    """

    unit: str
    origin: int
    step: int
    slack: int
    spelling: str | None
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.labels)

    def locate(self, column: pd.Series) -> Ints:
        """The period of each row of a new table; it may be negative or past the last."""
        codes, times, _ = read_times(column, self.spelling)
        if (codes < 0).any():
            raise InputError(f"Column {column.name!r} has missing periods.")
        if isinstance(times, pd.DatetimeIndex) == (self.unit == "number"):
            raise InputError(
                f"Column {column.name!r} must hold periods like the fitted {self.labels[0]}."
            )
        return self._periods(times, column.name)[codes]

    def describe(self) -> str:
        first, last = (str(label).removesuffix(" 00:00:00") for label in self.labels[[0, -1]])
        unit = "" if self.unit == "number" else f" {self.unit}{'s' if self.step > 1 else ''}"
        return f"Periods run from {first} to {last} in steps of {self.step}{unit}."

    def _periods(self, times: pd.Index, name: Any) -> Ints:
        offsets = _ticks(times, self.unit) - self.origin
        periods = np.rint(offsets / self.step).astype(np.int64)
        if (stray := np.abs(offsets - periods * self.step) > self.slack).any():
            raise InputError(
                f"Column {name!r} has {listing(times[stray])}, which fall between periods. "
                + self.describe()
            )
        return periods


_enclosing: ContextVar[Calendar | None] = ContextVar("spmarket.calendar", default=None)


@contextmanager
def on_calendar(calendar: Calendar) -> Iterator[None]:
    """Within the block, periods are read as a part of `calendar`. A window alone may be too short
    to show its step, or to tell day from month."""
    token = _enclosing.set(calendar)
    try:
        yield
    finally:
        _enclosing.reset(token)


def encode_periods(column: pd.Series) -> tuple[Ids, Calendar]:
    """Each row's period, counted from 0 (-1 where missing), and the calendar."""
    whole = _enclosing.get()
    codes, times, spelling = read_times(column, None if whole is None else whole.spelling)
    if len(times) == 0:
        raise InputError(f"Column {column.name!r} has no periods: all are missing.")
    if whole is None:
        unit, origin, step, slack = _find_rhythm(times)
    else:
        unit, step, slack = whole.unit, whole.step, whole.slack
        origin = whole.origin + step * int(whole._periods(times, column.name).min())
    ends = times[[times.argmin(), times.argmax()]]
    periods = Calendar(unit, origin, step, slack, spelling, ends)._periods(times, column.name)
    count = int(periods.max()) + 1
    if count > min(_MOST_PERIODS, max(5000, 50 * len(times))):
        raise InputError(
            f"Column {column.name!r} runs from {ends[0]} to {ends[1]}: {count:,} periods, of which "
            f"{len(times):,} have data. Check for a mistyped period, or number the periods."
        )
    ticks = origin + step * np.arange(count)
    if unit == "number":
        labels = pd.Index(ticks, name=column.name)
    else:
        dates = ticks.astype(f"datetime64[{_NUMPY_UNITS[unit]}]").astype("datetime64[s]")
        written = pd.Series(times.to_numpy("datetime64[s]")).groupby(periods).min()
        dates[written.index] = written.to_numpy()
        labels = pd.DatetimeIndex(dates, name=column.name)
    calendar = Calendar(unit, origin, step, slack, spelling, labels)
    return Ids(np.append(periods, -1)[codes], labels), calendar


_NUMPY_UNITS = {"second": "s", "day": "D", "month": "M"}


def _ticks(times: pd.Index, unit: str) -> Ints:
    if unit == "number":
        return times.to_numpy(dtype=np.int64)
    return times.to_numpy().astype(f"datetime64[{_NUMPY_UNITS[unit]}]").astype(np.int64)


def _find_rhythm(times: pd.Index) -> tuple[str, int, int, int]:
    """The unit, origin, step and slack that put every time on a period."""
    if not isinstance(times, pd.DatetimeIndex):
        return "number", *_even_steps(_ticks(times, "number")), 0
    days = np.unique(_ticks(times, "day"))
    if len(days) < times.nunique() and np.diff(np.unique(_ticks(times, "second"))).min() >= 60:
        seconds = _even_steps(_ticks(times, "second"))
        if seconds[1] % 900 == 0:
            return "second", *seconds, 0
    months = np.unique(_ticks(times, "month"))
    same_day = np.ptp(times.day.to_numpy()) == 0 or (times.days_in_month - times.day <= 3).all()
    if len(days) > 1 and len(months) == len(days) and same_day:
        return "month", *_even_steps(months), 0

    # Weekly: all near one weekday, over more than one week.
    weekdays = np.arange(7)[:, None]
    strays = (days - weekdays + 3) % 7 - 3
    usual = int(np.argmin((strays**2).sum(axis=1)))
    weeks = np.unique(days - strays[usual])
    monthly = len(days) > 1 and len(months) == len(days) and np.diff(days).min() >= 25
    if len(weeks) > 1 and np.ptp(strays[usual]) <= _WEEKLY_SLACK:
        origin, step = _even_steps(weeks)
        # Each month's first Monday also falls on one weekday, four or five weeks apart.
        if step > 7 or not monthly or np.median(np.diff(months)) > 1:
            return "day", origin, step, _WEEKLY_SLACK
    if monthly:
        return "month", *_even_steps(months), 0
    return "day", *_even_steps(days), 0


def _even_steps(ticks: Ints) -> tuple[int, int]:
    return int(ticks.min()), max(int(np.gcd.reduce(ticks - ticks.min())), 1)
