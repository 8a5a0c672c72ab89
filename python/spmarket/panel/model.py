"""SpatialPanel and StorePanel: a random effect, and spatial errors in each period."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from spcore.backends import describe_backend
from spcore.panel.gls import Span
from spmarket.arguments import whole_number
from spmarket.exceptions import BoundaryWarning, IdentificationWarning
from spmarket.intake.table import as_table
from spmarket.model import Model
from spmarket.panel.estimation import Fit, estimate, panel_parameters, span_around
from spmarket.panel.intake import take_cells
from spmarket.panel.result import PanelResult
from spmarket.parameters import Parameter, read_values
from spmarket.remarks import Remarks
from spmarket.results.estimates import AT_BOUND, FLAT, UNIDENTIFIED
from spmarket.results.profile import gaussian_loglik
from spmarket.runtime import limit_threads, progress_bar


class _Panel(Model):
    def __init__(self, formula: str, data: Any, columns: dict[str, Any], **location: Any) -> None:
        self._remarks = Remarks()
        self._sample, self._cells = take_cells(
            formula, as_table(data), self._remarks, columns, **location
        )

    def loglik(self, params: Mapping[str, float]) -> float:
        """The full log-likelihood of the observed cells, at the given value of every parameter."""
        design, cells, parameters = self._sample.design, self._cells, self._parameters()
        values = read_values(params, parameters, "params", required=[p.name for p in parameters])
        residuals = design.y - design.x @ [values[name] for name in design.names]
        order = cells.order(len(residuals))
        gls, lam, sigma = (
            cells.gls(order, residuals[order, None]),
            values["lambda"],
            values["sigma"],
        )
        Parameter("lambda", *span_around(gls, lam)).check(lam)
        terms = gls.terms(lam, (values[cells.effect_name] / sigma) ** 2)
        return terms.logdet + float(gaussian_loglik(terms.gram[0, 0], sigma**2, len(order)))

    def fit(
        self,
        *,
        fixed: Mapping[str, float] | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> PanelResult:
        """Exact maximum likelihood. `fixed` holds parameters; the fit draws no random numbers."""
        whole_number("seed", seed, least=0)
        held, remarks = read_values(fixed, self._parameters(), "fixed"), self._remarks.copy()
        with (
            limit_threads(threads, blas=1),
            progress_bar(progress, "Fitting", unit="evaluations") as advance,
        ):
            fit = estimate(self._sample.design, self._cells, held, advance)
        self._remark_on(fit, remarks)
        fields = self._result_fields(fit.estimates, fit.loglik, fit.converged, remarks)
        return PanelResult(**fields, _cells=self._cells)

    def _parameters(self) -> list[Parameter]:
        """Lambda's bounds come with the GLS transform, and are checked there."""
        return panel_parameters(self._sample.design, self._cells, Span(-math.inf, math.inf))

    def _remark_on(self, fit: Fit, remarks: Remarks) -> None:
        role, effect, estimates = self._cells.group_role, self._cells.effect_name, fit.estimates
        meanings = {
            "lambda": "The errors may have a trend or a shock in each period that the formula "
            "lacks, or the weights may not suit them.",
            "sigma": f"The formula and the {role}s' effects leave almost nothing unexplained.",
            effect: f"The {role}s differ no more than the formula and chance explain.",
        }
        for name, meaning in meanings.items():
            if estimates.no_error.get(name) == AT_BOUND:
                remarks.warn(
                    BoundaryWarning,
                    f"{name} is on its bound, {estimates[name]:.6g}, so it has no standard error. "
                    + meaning,
                )
        if estimates.no_error.get("lambda", "").endswith(UNIDENTIFIED):
            where = "unit has a neighbour" if role == "unit" else "trade area has two neighbours"
            remarks.warn(IdentificationWarning, f"No {where} in the weights: lambda is held at 0.")
        if flat := [name for name, why in estimates.no_error.items() if why == FLAT]:
            remarks.warn(
                IdentificationWarning,
                f"The likelihood is flat in some mix of {', '.join(flat)}, so they have no "
                "standard errors. Hold one of them with fixed=.",
            )
        span = estimates.parameters[-3]
        library = f", by {describe_backend(fit.gls.backend)}" if fit.gls.backend else ""
        remarks.note(
            f"Exact likelihood{library}; lambda may lie in ({span.lower:.4g}, {span.upper:.4g}). "
            "Standard errors: GLS for the coefficients, the observed information for the rest."
        )
        if (groups := np.count_nonzero(fit.gls.counts)) < 30 and effect not in estimates.no_error:
            remarks.note(
                f"With {groups} {role}s, {effect} tends to be too small, and so do the intervals "
                f"of terms that are constant within a {role}."
            )


class SpatialPanel(_Panel):
    """Places over time: a lasting effect for each, and errors that resemble their neighbours'.

        y_t = X_t beta + v + u_t,   (I - lambda W) u_t = e_t

    `unit` and `time` name the columns that identify a row. With no `weights`, `coords` gives
    Voronoi neighbours. The panel may be unbalanced: a cell without a row is unobserved.
    Parameters: the coefficients, `lambda`, `sigma` (of e) and `sigma_unit` (of v).
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        unit: str,
        time: str,
        weights: Any = None,
        coords: tuple[str, str] | None = None,
        geographic: bool | None = None,
    ) -> None:
        columns = {"unit": unit, "time": time}
        super().__init__(
            formula, data, columns, weights=weights, coords=coords, geographic=geographic
        )


class StorePanel(_Panel):
    """Stores' zones over time: an effect for each store, and spatial errors in its trade area.

        y_st = X_st beta + v_s + u_st,   (I - lambda W_st) u_st = e_st

    `store`, `zone` and `time` name the columns that identify a row. The zones listed for a store in
    a period are its trade area, and W_st is the zones' `weights` cut to them. With no `weights`,
    the zones' `coords` give Voronoi neighbours.
    Parameters: the coefficients, `lambda`, `sigma` (of e) and `sigma_store` (of v).
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        store: str,
        zone: str,
        time: str,
        weights: Any = None,
        coords: tuple[str, str] | None = None,
        geographic: bool | None = None,
    ) -> None:
        columns = {"store": store, "zone": zone, "time": time}
        super().__init__(
            formula, data, columns, weights=weights, coords=coords, geographic=geographic
        )
