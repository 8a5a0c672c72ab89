"""What a fit has to tell its user, gathered for the summary."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from spmarket.exceptions import SpmarketWarning

_PACKAGE = os.path.dirname(__file__) + os.sep

Collected = list[tuple[type[SpmarketWarning], str]]
_collected: ContextVar[Collected | None] = ContextVar("spmarket.collected", default=None)


@dataclass
class Remarks:
    """A model keeps those of its intake; each fit adds to a copy. `quiet` only records."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    quiet: bool = False

    def note(self, text: str) -> None:
        """How something was computed, or which rule was applied."""
        self.notes.append(text)

    def warn(self, category: type[SpmarketWarning], text: str) -> None:
        self.warnings.append(text)
        if not self.quiet:
            warn(category, text)

    def copy(self) -> "Remarks":
        return Remarks(list(self.notes), list(self.warnings), self.quiet)


@contextmanager
def collect_warnings() -> Iterator[Collected]:
    """Gather our warnings instead of giving them. Unlike catch_warnings, it is safe in threads."""
    collected: Collected = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def warn(category: type[SpmarketWarning], text: str) -> None:
    """Warn at the user's own line of code."""
    if (collected := _collected.get()) is not None:
        collected.append((category, text))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)
