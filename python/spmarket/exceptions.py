"""Errors and warnings, and the wording that their messages share."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any


class SpmarketError(Exception):
    """The base of every error that spmarket raises."""


class InputError(SpmarketError, ValueError):
    """The data or an argument cannot be used as given."""


class SpmarketWarning(UserWarning):
    """The base of every warning that spmarket gives."""


class DroppedRowsWarning(SpmarketWarning):
    """Rows were left out. `result.dropped` lists them."""


class IslandWarning(SpmarketWarning):
    """Cutting the weights to the data left places without neighbours."""


class BoundaryWarning(SpmarketWarning):
    """An estimate sits on the edge of its range."""


class ConvergenceWarning(SpmarketWarning):
    """A search stopped short of its optimum, or chains disagree."""


class IdentificationWarning(SpmarketWarning):
    """The data say little or nothing about a parameter."""


class ApproximationWarning(SpmarketWarning):
    """An approximation did not reach its usual accuracy."""


class FileWarning(SpmarketWarning):
    """A file needed a guess, or part of it was not used."""


class FailedFitWarning(SpmarketWarning):
    """Some fits of a batch failed. The table's column `error` says why."""


class WorkerWarning(SpmarketWarning):
    """A worker process died or could not start, and others did its share of a batch."""


def listing(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    shown = ", ".join(
        repr(str(item)) if isinstance(item, str) else str(item) for item in items[:most]
    )
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def suggestion(name: str, known: Iterable[Any]) -> str:
    """A sentence with the nearest known name, or with the known names if none is near."""
    names = {str(other).strip().lower(): str(other) for other in known}
    close = difflib.get_close_matches(name.strip().lower(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"The choices are {listing(names.values(), 12)}."


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listing(choices, 12)}, not {value!r}.")
