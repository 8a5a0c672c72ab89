"""What every model has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from spmarket.exceptions import ConvergenceWarning
from spmarket.intake.sample import Sample
from spmarket.parameters import Parameter
from spmarket.remarks import Remarks
from spmarket.results.estimates import Estimates
from spmarket.results.result import Result


class Model(ABC):
    """A formula and checked data. Building it leaves the data unchanged, and so does a fit."""

    # Columns that a formula may use although the table lacks them.
    _computed_columns: ClassVar[tuple[str, ...]] = ()
    # Whether `_window_at` is worth trying.
    _cuts_windows: ClassVar[bool] = False

    _sample: Sample
    _remarks: Remarks

    @property
    def formula(self) -> str:
        return self._sample.design.formula

    @abstractmethod
    def fit(
        self,
        *,
        fixed: Mapping[str, float] | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Estimate the parameters that `fixed` does not hold."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, {len(self._sample.rows):,} rows>"

    def _window_at(self, tick: int, count: int) -> "Model | None":
        """The model that the rows of `count` periods would give, the first at the calendar's
        `tick`, without a second intake; or None if it must be built from those rows."""
        return None

    def _coefficient_parameters(self) -> list[Parameter]:
        return [Parameter(name) for name in self._sample.design.names]

    def _result_fields(
        self, estimates: Estimates, loglik: float, converged: bool, remarks: Remarks
    ) -> dict[str, Any]:
        """The fields that every result has. Warns if the search did not converge."""
        if not converged:
            remarks.warn(ConvergenceWarning, self._not_converged())
        return {
            "_design": self._sample.design,
            "_estimates": estimates,
            "_dropped": self._sample.dropped,
            "loglik": float(loglik),
            "nobs": len(self._sample.rows),
            "converged": bool(converged),
            "notes": tuple(remarks.notes),
            "warnings": tuple(remarks.warnings),
        }

    def _not_converged(self) -> str:
        return (
            "The search did not converge, so the estimates may not be the best ones. Try holding "
            "a parameter with fixed=."
        )
