"""MarketPotential: y = G (X beta + sigma_field w + sigma e), after Finazzi (2013)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spcore.potential.fit import KERNELS, NAMES, PotentialFit
from spmarket.arguments import whole_number
from spmarket.exceptions import InputError, check_choice
from spmarket.intake.table import as_table
from spmarket.model import Model
from spmarket.potential.estimation import PARAMETERS, Problem, computing, read_parameters
from spmarket.potential.intake import take_outlets
from spmarket.potential.result import MarketPotentialResult
from spmarket.potential.verdicts import remark_on_fit
from spmarket.remarks import Remarks
from spmarket.results.estimates import AT_BOUND, FIXED, UNIDENTIFIED, Estimates
from spmarket.runtime import progress_bar

# approximation="auto" is exact up to this many outlets with sales.
MOST_EXACT = 3000
_DEFAULT_NEIGHBORS = 20


class MarketPotential(Model):
    """What one outlet alone would sell at any place, from the sales of outlets that compete.

    The response is a volume of sales, never logged. A row without sales still competes. `kernel` is
    the correlation of the latent field, "exponential" or "matern32". Two outlets at distance d
    compete by exp(-(d / competition_range)^shape), and `shape` is a number or "free". Parameters:
    the coefficients, `sigma`, `sigma_field`, `field_range`, `competition_range` and
    `competition_shape`.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        coords: tuple[str, str] | None = None,
        geographic: bool | None = None,
        kernel: str = "exponential",
        shape: float | str = 1.0,
    ) -> None:
        check_choice("kernel", kernel, KERNELS)
        self._kernel, self._held = kernel, {}
        if not isinstance(shape, str):
            self._held = {"competition_shape": PARAMETERS[-1].check(shape)}
        elif shape != "free":
            raise InputError(f"shape must be a number or 'free', not {shape!r}.")
        self._remarks = Remarks()
        self._sample, self._outlets = take_outlets(
            formula, as_table(data), self._remarks, coords, geographic
        )

    def loglik(
        self,
        params: Mapping[str, float],
        *,
        approximation: str = "auto",
        neighbors: int | None = None,
    ) -> float:
        """The full log-likelihood at the given value of every parameter. `competition_shape` may
        be left out unless it is free."""
        design, width = self._sample.design, self._width(approximation, neighbors)
        required = [name for name in (*design.names, *NAMES) if name not in self._held]
        values = self._held | read_parameters(params, design.names, "params", required)
        with computing():
            problem = Problem(design, self._outlets, self._kernel, width, values)
            return problem.likelihood.loglik(problem.y, np.zeros(0), problem.held)

    def fit(
        self,
        *,
        method: str = "auto",
        approximation: str = "auto",
        neighbors: int | None = None,
        fixed: Mapping[str, float] | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> MarketPotentialResult:
        """Maximum likelihood, searched over every competition range up to the region's diameter.

        `method` is "em" or "newton", which reach the same optimum; "auto" is the faster, Newton's.
        `approximation` is "exact" or "vecchia", with 20 `neighbors` by default; "auto" is exact up
        to 3,000 outlets. The fit draws no random numbers.
        """
        check_choice("method", method, ("auto", "em", "newton"))
        whole_number("seed", seed, least=0)
        design, outlets = self._sample.design, self._outlets
        held = self._held | read_parameters(fixed, design.names, "fixed")
        method, width = "em" if method == "em" else "newton", self._width(approximation, neighbors)
        with (
            computing(threads),
            progress_bar(progress, "Fitting", unit="evaluations") as advance,
        ):
            problem = Problem(design, outlets, self._kernel, width, held)
            fit = problem.likelihood.fit(problem.y, problem.held, method=method, progress=advance)
            estimates = self._estimates(problem, fit, held)
        remarks = self._remarks.copy()
        remark_on_fit(remarks, fit, estimates, outlets.coordinates.unit)
        likelihood = "Exact likelihood"
        if width is not None:
            likelihood = (
                f"Vecchia's approximate likelihood ({width} neighbours in max-min order, and "
                f"{2 * width} for a prediction)"
            )
        climb = "accelerated EM" if method == "em" else "a Newton-type method"
        remarks.note(
            f"{likelihood}, with the {self._kernel} kernel, maximised by {climb}. Standard errors "
            "come from Fisher's information; with few outlets, compare them with bootstrap()."
        )
        return MarketPotentialResult(
            **self._result_fields(estimates, fit.loglik, fit.converged, remarks),
            _outlets=outlets,
            _kernel=self._kernel,
            _method=method,
            _neighbors=width,
            _loglik_without=fit.loglik_without,
        )

    def _width(self, approximation: str, neighbors: int | None) -> int | None:
        """How many neighbours Vecchia's likelihood takes; None for the exact one."""
        check_choice("approximation", approximation, ("auto", "exact", "vecchia"))
        n = self._outlets.fitted
        if neighbors is None:
            exact = approximation == "exact" or (approximation == "auto" and n <= MOST_EXACT)
            return None if exact else min(_DEFAULT_NEIGHBORS, n - 1)
        if approximation == "exact":
            raise InputError("neighbors is for approximation='vecchia'; the exact fit uses all.")
        if (width := min(whole_number("neighbors", neighbors), n - 1)) > 1000:
            raise InputError("neighbors can be 1,000 at most. For more, use approximation='exact'.")
        return width

    def _estimates(
        self, problem: Problem, fit: PotentialFit, held: Mapping[str, float]
    ) -> Estimates:
        names = np.array([*problem.free_terms, *NAMES], dtype=object)
        known = ~np.isnan(fit.cov.diagonal())
        reasons = dict.fromkeys(names[~known], UNIDENTIFIED)
        for scale, detail in (NAMES[1:3], NAMES[3:]):
            if held.get(scale) == 0:
                reasons[detail] = f"{FIXED}: {scale} is 0"
        reasons |= dict.fromkeys(fit.at_bound, AT_BOUND) | dict.fromkeys(held, FIXED)
        return Estimates.assemble(
            [*self._coefficient_parameters(), *PARAMETERS],
            problem.values(fit),
            [(list(names[known]), fit.cov[np.ix_(known, known)])],
            reasons,
        )
