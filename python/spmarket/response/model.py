"""MarketResponse: a response and its marketing variables, tied by spatial market intercepts."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.linalg import LinAlgError

from spcore.arrays import Ints
from spcore.response.field import MarketField
from spcore.response.fit import fit_response
from spmarket.arguments import whole_number
from spmarket.exceptions import InputError, check_choice
from spmarket.intake.sample import Sample
from spmarket.intake.table import as_table
from spmarket.model import Model
from spmarket.parameters import Parameter, read_values
from spmarket.remarks import Remarks
from spmarket.response import comparison, verdicts
from spmarket.response.dependence import moran_by_period
from spmarket.response.intake import STRUCTURES, Panel, Roles, take_panel
from spmarket.response.result import MarketResponseResult
from spmarket.response.system import System
from spmarket.response.windows import Windows
from spmarket.results.estimates import FIXED, Estimates
from spmarket.runtime import limit_threads, progress_bar
from spmarket.sharing import shared
from spmarket.space.bounds import lambda_parameter

# With more markets than this, BLAS's threads help the sparse factorisation.
_THREADED_MARKETS = 100_000


class MarketResponse(Model):
    """Price and promotion response from a few periods in many markets, net of retailers' habit of
    promoting a brand where it is already strong (Bronnenberg and Mahajan 2001).

    A row is one `market` in one period of `time`. Every term on the right of the formula is a
    marketing variable with an equation of its own, except the exogenous `controls`. The terms in
    `random_slopes` have a slope for each market. Neighbours come from `weights`, matched by id, or
    are the Voronoi neighbours of `coords`. `structure="temporal"` leaves out the market
    intercepts, and "independent" the autoregressions too.

    Parameters: the coefficients, `lambda`, `sigma_market`, `rho`, `sigma`, and for each marketing
    variable x `mean[x]`, `endogeneity[x]`, `rho[x]`, `sigma[x]`, `loading[x]`, `sigma_slope[x]`.
    """

    _cuts_windows = True

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        market: str,
        time: str,
        weights: Any = None,
        coords: tuple[str, str] | None = None,
        geographic: bool | None = None,
        structure: str = "full",
        controls: Any = (),
        random_slopes: Any = (),
    ) -> None:
        check_choice("structure", structure, STRUCTURES)
        roles, remarks = Roles.read(controls, random_slopes), Remarks()
        space = {"weights": weights, "coords": coords, "geographic": geographic}
        sample, panel, lost = take_panel(
            formula, as_table(data), remarks, market, time, structure, roles, **space
        )
        system = System(sample.design.y, sample.design.x, sample.design.names, panel)
        field = shared(MarketField, panel.places.weights.matrix)
        self._hold(sample, system, lost, field, remarks)

    def loglik(self, params: Mapping[str, float]) -> float:
        """The full log-likelihood, of the response and the marketing variables together."""
        parameters = self._parameters(params)
        names = [parameter.name for parameter in parameters if parameter.name not in self._implied]
        values = read_values(params, parameters, "params", required=names)
        try:
            return self._system.cells.likelihood(self._field).loglik(self._system.point(values))
        except LinAlgError:
            raise InputError(f"params {verdicts.SINGULAR}") from None

    def fit(
        self,
        *,
        fixed: Mapping[str, float] | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> MarketResponseResult:
        """Exact maximum likelihood. `fixed` holds parameters; the fit does not depend on `seed`."""
        whole_number("seed", seed, least=0)
        system, field, remarks = self._system, self._field, self._remarks.copy()
        parameters = self._parameters(fixed)
        given = read_values(fixed, parameters, "fixed")
        no_error = self._implied | dict.fromkeys(given, FIXED)
        free = {parameter.name for parameter in parameters} - set(no_error)
        if "lambda" in free and field.spatial.weights.nnz == 0:
            raise InputError(
                "No market has a neighbour in the weights, so lambda cannot be estimated. Use "
                "other weights, or fixed={'lambda': 0}."
            )
        held = np.array([np.nan if name in free else given.get(name, 0.0) for name in system.slots])
        with (
            limit_threads(threads, blas=1 if field.size < _THREADED_MARKETS else None),
            progress_bar(progress, "Fitting", unit="steps") as advance,
        ):
            try:
                fit = fit_response(system.cells, field, held, advance)
            except LinAlgError:
                raise InputError(f"fixed {verdicts.SINGULAR}") from None

        verdicts.remark_on_data(system, given, remarks)
        no_error |= verdicts.remark_on_fit(system, fit, field, remarks)
        values = dict(zip(system.slots, fit.values.tolist(), strict=True))
        known = [j for j, name in enumerate(system.slots) if name in free and name not in no_error]
        block = [system.slots[j] for j in known], fit.cov[known][:, known]
        if values["lambda"] < 0:
            parameters = self._parameters(values)
        estimates = Estimates.assemble(parameters, values, [block], no_error)
        return MarketResponseResult(
            **self._result_fields(estimates, fit.loglik, fit.converged, remarks),
            _panel=system.panel,
            _degrees_of_freedom=fit.free_count,
        )

    def moran(self) -> pd.DataFrame:
        """Moran's `I`, `z` and `p` for each variable in each period, before any fit.

        It tests the response's residuals from that period's own least squares, and each marketing
        variable about its mean. `note` says why a row is empty.
        """
        return moran_by_period(self._system, self._sample.design.response_name)

    def compare(
        self,
        window: int = 4,
        step: int = 1,
        *,
        by_window: bool = False,
        executor: Any = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The response to each marketing variable by four methods.

        `within` is the mean of the markets' own slopes over all periods. `spatial` (this model),
        `ols` and `iv` (neighbours' values as instruments) are means over windows of `window`
        periods, `step` apart. `by_window` gives each window's estimates instead, and its `note`.
        """
        with limit_threads(threads, blas=1):
            table = comparison.roll(self, window, step, executor, progress)
            return table if by_window else comparison.average(table, self._system)

    def _window(self, first: int, count: int) -> "MarketResponse":
        """The model on `count` periods from period number `first`, with the same weights.

        Raises InputError where a model built from those rows would. It does not warn again of
        dropped rows.
        """
        sample, system, lost, remarks = self._windows.cut(first, count)
        return self._from_parts(sample, system, lost, self._field, remarks)

    def _window_at(self, tick: int, count: int) -> "MarketResponse | None":
        calendar, places = self._panel.calendar, self._panel.places
        try:
            model = self._window((tick - calendar.origin) // calendar.step, count)
        except InputError:
            return None
        # Without one of the markets, the window's own Voronoi neighbours would be others.
        complete = len(np.unique(model._panel.market)) == len(places.weights)
        return model if complete or not places.from_coordinates else None

    @classmethod
    def _from_parts(
        cls, sample: Sample, system: System, lost: Ints, field: MarketField, remarks: Remarks
    ) -> "MarketResponse":
        model = object.__new__(cls)
        model._hold(sample, system, lost, field, remarks)
        return model

    def _hold(
        self, sample: Sample, system: System, lost: Ints, field: MarketField, remarks: Remarks
    ) -> None:
        self._sample, self._system, self._lost = sample, system, lost
        self._field, self._remarks = field, remarks

    @property
    def _panel(self) -> Panel:
        return self._system.panel

    @cached_property
    def _windows(self) -> Windows:
        return Windows(self._sample, self._system, self._lost, self._remarks)

    @property
    def _implied(self) -> dict[str, str]:
        """The parameters that the data's shape holds at zero, with the reason."""
        single = self._system.depth == 1 and self._panel.structure != "independent"
        return {"rho": f"{FIXED}: one period"} if single else {}

    def _parameters(self, values: Any) -> list[Parameter]:
        return self._system.parameters(lambda_parameter(self._field.spatial, values))
