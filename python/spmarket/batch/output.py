"""The table of a batch, gathered as codes and numbers; and one warning for each kind of trouble."""

from bisect import insort
from collections import Counter, defaultdict

import numpy as np
import pandas as pd

from spcore.arrays import Floats
from spmarket import exceptions
from spmarket.batch.fitting import Fit
from spmarket.batch.plan import Plan
from spmarket.exceptions import FailedFitWarning, SpmarketWarning, counted
from spmarket.remarks import warn

_FITS_NAMED = 5
_NO_TEXT = 0


class Output:
    """Tasks may be added in any order."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        fits = len(plan.group)
        self._lengths = np.zeros(fits, dtype=np.int64)
        self._converged = np.zeros(fits, dtype=bool)
        self._errors = np.zeros(fits, dtype=np.int32)
        self._texts: dict[str | None, int] = {None: _NO_TEXT}
        # By task: the codes of each row's parameter and note; its estimate and standard error.
        self._rows: dict[int, tuple[np.ndarray, Floats]] = {}
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, list[tuple[int, str]]] = defaultdict(list)

    def add(self, task: int, fits: list[Fit]) -> None:
        codes: list[tuple[int, int]] = []
        numbers: list[tuple[float, float]] = []
        for number, fit in zip(self._plan.fits(task), fits, strict=True):
            self._lengths[number] = len(fit.names) or 1
            self._converged[number], self._errors[number] = fit.converged, self._code(fit.error)
            if fit.error is None:
                codes += [(self._code(name), self._code(fit.notes.get(name))) for name in fit.names]
                numbers += zip(fit.estimates, fit.std_errors, strict=True)
            else:
                codes.append((_NO_TEXT, _NO_TEXT))
                numbers.append((np.nan, np.nan))
                self._count(FailedFitWarning.__name__, number, fit.error)
            for kind, text in fit.warnings.items():
                self._count(kind, number, text)
        self._rows[task] = np.array(codes, dtype=np.int32), np.array(numbers, dtype=float)

    def finish(self) -> pd.DataFrame:
        """The table, once every task is in. Gives the warnings."""
        parts = [self._rows.pop(task) for task in range(self._plan.task_count)]
        codes, numbers = map(np.concatenate, zip(*parts, strict=True))
        fit = np.repeat(np.arange(len(self._lengths)), self._lengths)
        labels, texts = self._plan.labels(), pd.Series(list(self._texts)).array
        table = labels.take(fit).reset_index(drop=True)
        table["parameter"] = texts.take(codes[:, 0])
        table["estimate"], table["std_error"] = numbers.T
        table["converged"] = self._converged[fit]
        table["error"] = texts.take(self._errors[fit])
        table["note"] = texts.take(codes[:, 1])
        for kind in sorted(self._counts):
            self._warn(kind, labels)
        return table

    def _code(self, text: str | None) -> int:
        return self._texts.setdefault(text, len(self._texts))

    def _count(self, kind: str, number: int, text: str) -> None:
        self._counts[kind] += 1
        insort(self._examples[kind], (number, text))
        del self._examples[kind][_FITS_NAMED:]

    def _warn(self, kind: str, labels: pd.DataFrame) -> None:
        count, examples = self._counts[kind], self._examples[kind]
        named = "; ".join(_name(labels, number) for number, _ in examples)
        if count > len(examples):
            named += f"; and {count - len(examples):,} more"
        failed = kind == FailedFitWarning.__name__
        fate = "failed, as the column `error` says" if failed else "gave this warning"
        warn(
            getattr(exceptions, kind, SpmarketWarning),
            f"{count:,} of {counted(len(labels), 'fit')} {fate} ({named}). "
            f"The first: {examples[0][1]}",
        )


def _name(labels: pd.DataFrame, number: int) -> str:
    values = {name: column.iloc[number] for name, column in labels.items()}
    parts = [f"{name} {value}" for name, value in values.items() if not pd.isna(value)]
    return ", ".join(part.removesuffix(" 00:00:00") for part in parts) or "all rows"
