"""The result that every model's fit returns."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.linalg import LinAlgError

from spcore.arrays import Floats
from spmarket.arguments import fraction
from spmarket.exceptions import InputError, check_choice
from spmarket.intake.coordinates import Coordinates
from spmarket.intake.design import Design
from spmarket.results.estimates import Estimates
from spmarket.results.intervals import Intervals, UncorrectedIntervals
from spmarket.results.summary import Summary, summarize
from spmarket.runtime import limit_threads
from spmarket.space.moran import Moran

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """Estimates and all that is needed to predict from them. It holds no reference to its model.

    `notes` say how the fit was computed; `warnings` repeat the ones that it gave.
    """

    _title: ClassVar[str]

    _design: Design
    _estimates: Estimates
    _dropped: pd.DataFrame
    loglik: float
    nobs: int
    converged: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def formula(self) -> str:
        return self._design.formula

    @property
    def params(self) -> pd.Series:
        """Every parameter, the fixed ones too."""
        return pd.Series(self._estimates.values, self._labels, name="estimate", copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """NaN where there is none; `to_frame()` gives the reason."""
        return pd.Series(np.sqrt(self._estimates.cov.diagonal()), self._labels, name="std_error")

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._estimates.cov, self._labels, self._labels, copy=True)

    @property
    def dropped(self) -> pd.DataFrame:
        """Each unused row, on the data's index: its position (`row`) and the `reason`."""
        return self._dropped.copy()

    @property
    def residuals(self) -> pd.Series:
        """y - X beta, on the data's index. They still hold the spatial dependence."""
        design = self._design
        values = design.y - design.x @ self._coefficients[0]
        return pd.Series(values, design.frame.index, name="residual")

    @property
    def aic(self) -> float:
        return 2 * self._free_count - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * self._free_count - 2 * self.loglik

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """`lower` and `upper` for each parameter, inside its range."""
        ends = self._intervals.ends(fraction("level", level))
        return pd.DataFrame(ends, self._labels, ["lower", "upper"])

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """`estimate`, `std_error`, `lower`, `upper`; `z` and `p_value` against zero; and a `note`
        that says why a standard error is missing."""
        frame = pd.concat([self.params, self.std_errors, self.conf_int(level)], axis=1)
        frame["z"] = frame["estimate"] / frame["std_error"]
        frame["p_value"] = self._intervals.p_values()
        frame["note"] = [self._estimates.no_error.get(name, "") for name in frame.index]
        return frame

    def summary(self) -> Summary:
        """The fit as text, or as HTML in a notebook."""
        return summarize(self._title, self._facts(), self._table(), self._all_notes, self.warnings)

    def predict(
        self, new: Any = None, level: float = 0.95, original_scale: bool = False
    ) -> pd.DataFrame:
        """`mean`, `se`, `lower` and `upper` for new rows; without them, leave-one-out."""
        raise NotImplementedError

    def moran(self, *, filtered: bool = True) -> Moran:
        """Moran's I of the residuals: by default, of what the fitted dependence leaves of them."""
        raise NotImplementedError

    def plot(self, kind: str | None = None) -> "Figure":
        """A Matplotlib figure: the model's main one, or the `kind` named in the manual."""
        plots = self._plots()
        if kind is not None:
            check_choice("kind", kind, list(plots))
        return plots[kind or next(iter(plots))](self)

    def report(self, path: str | PathLike[str]) -> None:
        """Write one HTML page that needs no network: the finding, the plots and the estimates."""
        from spmarket.report.page import write_report

        write_report(self, path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result to a file that `spm.load` opens. It holds the rows that were fitted."""
        from spmarket.files.archive import save

        save(self, path)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, {self.nobs:,} rows; see summary()>"

    def _facts(self) -> dict[str, str]:
        """The head of the summary."""
        return {
            "Formula": self.formula,
            "Rows": f"{self.nobs:,} used, {len(self._dropped):,} dropped",
            "Log-likelihood": f"{self.loglik:,.3f}",
            "AIC, BIC": f"{self.aic:,.1f}, {self.bic:,.1f}",
            "Converged": "yes" if self.converged else "no",
        }

    def _table(self) -> pd.DataFrame:
        """The body of the summary. A test against zero means nothing for a positive parameter."""
        frame = self.to_frame()
        signed = [parameter.lower < 0 for parameter in self._estimates.parameters]
        frame.loc[~np.array(signed), ["z", "p_value"]] = np.nan
        return frame

    def _finding(self) -> str:
        """What the fit says, in a few plain sentences for someone who does not know the model."""
        raise NotImplementedError

    def _plots(self) -> dict[str, Callable[[Any], "Figure"]]:
        """The family's plots by name, the main one first. Imports Matplotlib."""
        raise NotImplementedError

    def _coordinates(self, of: str) -> Coordinates | None:
        """Where the rows given to "predict", or the "sites", keep their locations."""
        raise NotImplementedError

    def _corrected_intervals(self) -> Intervals | None:
        """A family whose Wald intervals are too short in small samples overrides this. None means
        that the fit is too large to correct."""
        return Intervals(self._estimates)

    @cached_property
    def _intervals(self) -> Intervals:
        """Found on first use, since a batch has no need of them."""
        with limit_threads(None, blas=1), suppress(LinAlgError, InputError):
            if corrected := self._corrected_intervals():
                return corrected
        return UncorrectedIntervals(self._estimates)

    @property
    def _all_notes(self) -> tuple[str, ...]:
        return self.notes + self._intervals.notes

    @property
    def _coefficients(self) -> tuple[Floats, Floats]:
        return self._estimates.take(self._design.names)

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self._estimates.names, name="parameter")

    @property
    def _free_count(self) -> int:
        return len(self._estimates.values) - len(self._estimates.held(implied=True))
