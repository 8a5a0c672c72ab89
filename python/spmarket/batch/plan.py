"""Which rows each fit has, and how the fits are dealt into tasks.

The tasks depend on the data and the options alone, never on the workers: that is why the results do
not, and why a checkpoint can keep them by number.
"""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Ints
from spmarket.batch.job import Job
from spmarket.exceptions import DroppedRowsWarning, InputError, counted, listing
from spmarket.intake.ids import encode_ids
from spmarket.intake.periods import Calendar, encode_periods
from spmarket.intake.table import get_column, is_missing, name_rows
from spmarket.remarks import warn

COLUMNS = ("window_start", "parameter", "estimate", "std_error", "converged", "error", "note")

# A task is long enough to hide its overhead, and short enough to spread well and to lose.
_MOST_FITS, _MOST_ROWS, _LEAST_TASKS = 32, 50_000, 32


@dataclass(frozen=True, eq=False)
class Piece:
    """Rows of one group: for one fit, or for the windows that begin at the periods `starts`.

    Row i is in period[i] of the `calendar`. With an `error` there is nothing to fit.
    """

    rows: pd.DataFrame
    error: str | None = None
    calendar: Calendar | None = None
    period: Ints | None = None
    starts: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Task:
    job: Job
    pieces: list[Piece]


@dataclass(frozen=True, eq=False)
class _Group:
    """Positions in the table; for windows they are in the order of their `period`."""

    rows: Ints
    error: str | None = None
    calendar: Calendar | None = None
    period: Ints | None = None


class Plan:
    """Fit i is of group[i], from its period start[i] (-1 without a window). Task t has the fits
    from bounds[t] up to bounds[t + 1]."""

    def __init__(self, job: Job, table: pd.DataFrame, by: Any) -> None:
        self.job, self.table, self.by = job, table, _read_by(by)
        self._keys = [encode_ids(get_column(table, name, "by")) for name in self.by]
        missing = {name: key.codes < 0 for name, key in zip(self.by, self._keys, strict=True)}
        if job.window is not None:
            time = get_column(table, job.arguments["time"], "time")
            missing[time.name] = is_missing(time)
        members = _split([key.codes for key in self._keys], _usable_rows(table, missing))
        self._first_rows = np.array([rows[0] for rows in members])
        if job.window is None:
            self._groups = [_Group(rows) for rows in members]
        else:
            self._groups = _in_time(members, time, job.window)

        starts, sizes = zip(*map(self._windows, self._groups), strict=True)
        self.group = np.repeat(np.arange(len(starts)), list(map(len, starts)))
        self.start = np.concatenate(starts)
        self.bounds = _deal(np.concatenate(sizes))

    @property
    def task_count(self) -> int:
        return len(self.bounds) - 1

    def fits(self, task: int) -> range:
        return range(self.bounds[task], self.bounds[task + 1])

    def task(self, number: int) -> Task:
        """A task with copies of its own rows, and no others."""
        runs = groupby(self.fits(number), key=self.group.__getitem__)
        pieces = [self._piece(self._groups[g], self.start[list(fits)]) for g, fits in runs]
        return Task(self.job, pieces)

    def labels(self) -> pd.DataFrame:
        """The `by` columns and `window_start`, a row a fit."""
        rows = self._first_rows[self.group]
        columns = {
            n: key.labels[key.codes[rows]] for n, key in zip(self.by, self._keys, strict=True)
        }
        ends = np.searchsorted(self.group, np.arange(len(self._groups) + 1))
        parts = [
            group.calendar.labels[self.start[ends[g] : ends[g + 1]]]
            for g, group in enumerate(self._groups)
            if group.calendar is not None
        ]
        starts = pd.Series(np.nan, range(len(rows)))
        if parts:
            known = pd.Series(parts[0].append(parts[1:]), np.flatnonzero(self.start >= 0))
            if len(known) < len(rows) and known.dtype.kind == "i":
                known = known.astype("Int64")
            starts = known.reindex(starts.index)
        return pd.DataFrame(columns | {"window_start": starts.array})

    def _windows(self, group: _Group) -> tuple[Ints, Ints]:
        """Where each of the group's fits starts, and how many rows it has."""
        if group.calendar is None or group.period is None or self.job.window is None:
            return np.array([-1]), np.array([len(group.rows)])
        starts = np.arange(0, len(group.calendar) - self.job.window + 1, self.job.step)
        first, end = np.searchsorted(group.period, [starts, starts + self.job.window])
        return starts, end - first

    def _piece(self, group: _Group, starts: Ints) -> Piece:
        if group.calendar is None or group.period is None or self.job.window is None:
            return Piece(
                self.table.take(group.rows[:0] if group.error else group.rows), group.error
            )
        first, end = np.searchsorted(group.period, [starts[0], starts[-1] + self.job.window])
        order = first + np.argsort(group.rows[first:end])
        rhythm = replace(group.calendar, labels=group.calendar.labels[[0, -1]])
        rows = self.table.take(group.rows[order])
        return Piece(rows, None, rhythm, group.period[order], tuple(starts.tolist()))


def _read_by(by: Any) -> list[Any]:
    names = [] if by is None else list(by) if isinstance(by, list | tuple | pd.Index) else [by]
    for place, name in enumerate(names):
        if not isinstance(name, str | int):
            raise InputError(f"by must name a column or list several, not {type(name).__name__}.")
        if name in names[:place]:
            raise InputError(f"by names {name!r} twice.")
        if name in COLUMNS:
            raise InputError(f"by names {name!r}, as is a column of the output. Rename yours.")
    return names


def _usable_rows(table: pd.DataFrame, missing: dict[Any, Any]) -> Ints:
    lost = np.logical_or.reduce([np.zeros(len(table), dtype=bool), *missing.values()])
    names = listing(name for name, rows in missing.items() if rows.any())
    if lost.all():
        raise InputError(f"No row can be used: each lacks a value in {names}.")
    if lost.any():
        warn(
            DroppedRowsWarning,
            f"No fit uses {counted(int(lost.sum()), 'row')} of {len(table):,}, for want of a value "
            f"in {names}: {name_rows(table.index, lost)}.",
        )
    return np.flatnonzero(~lost)


def _split(keys: list[Ints], rows: Ints) -> list[Ints]:
    """The rows of each group, in the table's order; the groups in the order of their ids."""
    if not keys:
        return [rows]
    rows = rows[np.lexsort([codes[rows] for codes in reversed(keys)])]
    changes = np.logical_or.reduce([np.diff(codes[rows]) != 0 for codes in keys])
    return np.split(rows, np.flatnonzero(changes) + 1)


def _in_time(members: list[Ints], time: pd.Series, window: int) -> list[_Group]:
    """Each group on the calendar that it would have alone. Most have the same one."""
    codes, written = pd.factorize(time)
    calendars: dict[bytes, tuple[Ints, Calendar] | str] = {}
    groups = []
    for rows in members:
        present, place = np.unique(codes[rows], return_inverse=True)
        if (key := present.tobytes()) not in calendars:
            calendars[key] = _read_calendar(pd.Series(written[present], name=time.name), window)
        if isinstance(found := calendars[key], str):
            groups.append(_Group(rows, found))
        else:
            period = found[0][place]
            order = np.argsort(period, kind="stable")
            groups.append(_Group(rows[order], None, found[1], period[order]))
    if all(group.error for group in groups):
        raise InputError(groups[0].error)
    return groups


def _read_calendar(times: pd.Series, window: int) -> tuple[Ints, Calendar] | str:
    try:
        periods, calendar = encode_periods(times)
    except InputError as error:
        return str(error)
    if len(calendar) < window:
        return f"window is {window}, but the rows span {counted(len(calendar), 'period')}."
    return periods.codes, calendar


def _deal(sizes: Ints) -> list[int]:
    most = min(max(len(sizes) // _LEAST_TASKS, 1), _MOST_FITS)
    bounds, rows = [0], 0
    for fit, size in enumerate(sizes.tolist()):
        if fit > bounds[-1] and (fit - bounds[-1] == most or rows + size > _MOST_ROWS):
            bounds.append(fit)
            rows = 0
        rows += size
    return [*bounds, len(sizes)]
