"""Gravity: sales by store and zone, with errors that depend on nearby customers and stores."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spcore.gravity.logdet import ExactSurface
from spmarket.arguments import whole_number
from spmarket.exceptions import IdentificationWarning, InputError, check_choice, listing
from spmarket.gravity.estimation import IMPLIED, Problem, solve
from spmarket.gravity.inference import dependence_parameters, estimates_of
from spmarket.gravity.intake import take_pairs
from spmarket.gravity.layout import DISTANCE
from spmarket.gravity.result import GravityResult
from spmarket.intake.table import as_table
from spmarket.model import Model
from spmarket.parameters import Parameter, read_values
from spmarket.remarks import Remarks
from spmarket.results.profile import gaussian_loglik
from spmarket.runtime import limit_threads, progress_bar, require_memory


class Gravity(Model):
    """How far stores draw (Lee and Pace): one row for each store and customer zone.

    The formula may use `distance`, which is computed from the coordinates unless the data has that
    column; `min_distance` raises shorter ones to it. `dependence` is "both", "customers", "stores"
    or "none". Parameters: the coefficients, `lambda`, `customer_weight`, `neighbors`, `decay` and
    `sigma`.
    """

    _computed_columns = (DISTANCE,)

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        store: str,
        zone: str,
        store_coords: tuple[str, str] | None = None,
        zone_coords: tuple[str, str] | None = None,
        dependence: str = "both",
        min_distance: float | None = None,
        geographic: bool | None = None,
    ) -> None:
        check_choice("dependence", dependence, list(IMPLIED))
        self._remarks = Remarks()
        self._sample, self._layout = take_pairs(
            formula,
            as_table(data),
            self._remarks,
            (store, zone),
            (store_coords, zone_coords),
            geographic,
            min_distance,
        )
        if self._layout.market.stores == 1 and dependence == "stores":
            raise InputError(
                "Dependence among stores needs two stores; use dependence='customers'."
            )
        if self._layout.market.stores == 1 and dependence == "both":
            dependence = "customers"
            self._remarks.warn(
                IdentificationWarning,
                "There is one store, so all dependence is among customers: customer_weight is 1.",
            )
        self._dependence = dependence

    def loglik(self, params: Mapping[str, float]) -> float:
        """The full, exact log-likelihood at the given value of every parameter."""
        required = [p.name for p in self._parameters() if p.name not in IMPLIED[self._dependence]]
        values = self._read(params, "params", required, Remarks())
        problem = self._problem(values, "exact", 0)
        lam, w = values["lambda"], values.get("customer_weight", 1.0)
        neighbors = int(values["neighbors"]) if problem.uses_customers else 0
        dependence = problem.market.dependence(neighbors, values.get("decay", 1.0))
        residuals = problem.y - problem.x @ [values[name] for name in problem.names]
        shocks = dependence.filter(lam * w, lam * (1 - w), residuals[:, None])
        density = gaussian_loglik(np.sum(shocks**2), values["sigma"] ** 2, len(shocks))
        return float(density) + ExactSurface(dependence, True).at(lam, w).value

    def fit(
        self,
        *,
        fixed: Mapping[str, float] | None = None,
        logdet: str = "auto",
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> GravityResult:
        """Maximum likelihood over every parameter that `fixed` does not hold.

        `logdet` is "exact", "series" (approximate, from `seed`, with its error reported) or "auto":
        exact wherever that is affordable.
        """
        check_choice("logdet", logdet, ["auto", "exact", "series"])
        seed, remarks = whole_number("seed", seed, least=0), self._remarks.copy()
        problem = self._problem(self._read(fixed, "fixed", [], remarks), logdet, seed)
        with (
            limit_threads(threads, blas=1),
            progress_bar(progress, "Fitting", unit="determinants") as advance,
        ):
            solution = solve(problem, advance)
            estimates = estimates_of(problem, solution, self._parameters(), remarks)
        return GravityResult(
            **self._result_fields(estimates, solution.loglik, solution.best.fit.converged, remarks),
            loglik_error=solution.logdet.error,
            _layout=self._layout,
            _dependence=self._dependence,
            _logdet=logdet,
            _seed=seed,
        )

    def _parameters(self, dependence: str | None = None) -> list[Parameter]:
        rest = dependence_parameters(dependence or self._dependence, len(self._sample.rows))
        return [*self._coefficient_parameters(), *rest]

    def _read(
        self, given: Any, argument: str, required: list[str], remarks: Remarks
    ) -> dict[str, float]:
        """The given values with those that the kind of dependence implies."""
        values = read_values(given, self._parameters("both"), argument, required=required)
        for name, value in IMPLIED[self._dependence].items():
            if values.setdefault(name, value) != value:
                raise InputError(
                    f"dependence={self._dependence!r} means that {name} is {value:g}, but "
                    f"{argument} gives {values[name]:g}."
                )
        own = {parameter.name for parameter in self._parameters()}
        if idle := [name for name in values if name not in own]:
            remarks.note(f"With dependence={self._dependence!r}, {listing(idle)} play no part.")
        return {name: value for name, value in values.items() if name in own}

    def _problem(self, held: dict[str, float], logdet: str, seed: int) -> Problem:
        problem = Problem.of(self._sample.design, self._layout, held, logdet, seed)
        market, neighbors = problem.market, held.get("neighbors", 0)
        links = market.zones * min(neighbors / np.mean(market.zone_rows) + 1, market.zones)
        require_memory(100 * links, f"neighbors={neighbors:,.0f}", "Use fewer neighbors.")
        if problem.is_exact() and problem.strength.w != 1:
            require_memory(
                40.0 * market.stores**2,
                f"The exact likelihood for {market.stores:,} stores",
                "Use logdet='series', or dependence='customers'.",
            )
        return problem
