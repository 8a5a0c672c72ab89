"""SpatialError: y = X beta + u, with (I - lambda W) u = e."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spcore.arrays import Floats
from spcore.autoregression import SpatialFilter
from spcore.backends import describe_backend
from spcore.gls import combine_gram, lag_gram
from spcore.lambda_search import search_lambda
from spmarket.arguments import whole_number
from spmarket.error.intake import take_units
from spmarket.error.result import SpatialErrorResult
from spmarket.exceptions import BoundaryWarning
from spmarket.intake.table import as_table
from spmarket.model import Model
from spmarket.parameters import Parameter, read_values, scale_parameter
from spmarket.remarks import Remarks
from spmarket.results.estimates import AT_BOUND, FIXED, Estimates
from spmarket.results.profile import GaussianProfile, gaussian_loglik
from spmarket.runtime import limit_threads, progress_bar
from spmarket.sharing import shared
from spmarket.space.bounds import lambda_parameter


class SpatialError(Model):
    """A regression across places whose errors resemble their neighbours'.

    `unit` names the column of ids that `weights` is matched on; without it the data's index
    serves, and `weights` may be a bare matrix in the order of the rows. With no `weights`,
    `coords` gives Voronoi neighbours. Parameters: the coefficients, `lambda` and `sigma`.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        unit: str | None = None,
        weights: Any = None,
        coords: tuple[str, str] | None = None,
        geographic: bool | None = None,
    ) -> None:
        self._remarks = Remarks()
        self._sample, self._units = take_units(
            formula, as_table(data), self._remarks, unit, weights, coords, geographic
        )
        self._filter = shared(SpatialFilter, self._units.weights.matrix)

    def loglik(self, params: Mapping[str, float]) -> float:
        """The full log-likelihood at the given value of every parameter."""
        design, order = self._sample.design, self._units.order
        names = [*design.names, "lambda", "sigma"]
        values = read_values(params, self._parameters(params), "params", required=names)
        residuals = design.y - design.x @ [values[name] for name in design.names]
        shocks = self._filter.matrix(values["lambda"]) @ residuals[order]
        density = gaussian_loglik(shocks @ shocks, values["sigma"] ** 2, len(shocks))
        return float(density) + self._filter.logdet(values["lambda"])

    def fit(
        self,
        *,
        fixed: Mapping[str, float] | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> SpatialErrorResult:
        """Exact maximum likelihood. `fixed` holds parameters; the fit draws no random numbers."""
        whole_number("seed", seed, least=0)
        held = read_values(fixed, self._parameters(fixed), "fixed")
        remarks, design, order = self._remarks.copy(), self._sample.design, self._units.order
        no_error = dict.fromkeys(held, FIXED)
        with (
            limit_threads(threads, blas=1 if len(order) < 100_000 else None),
            progress_bar(progress, "Fitting", unit="factorisations") as advance,
        ):
            profile = GaussianProfile(design.x[order], design.y[order], design.names, held)
            blocks = lag_gram(self._filter.weights, profile.basis)

            def gram(lam: Floats) -> Floats:
                return combine_gram(blocks, np.stack([np.ones_like(lam), -lam], axis=-1))

            def sse(lam: Floats) -> Floats:
                return profile.regression.sse(gram(lam))

            search = None
            if "lambda" not in held:
                search = search_lambda(self._filter, lambda lam: profile.loglik(sse(lam)), advance)
            lam = search.lam if search else held["lambda"]
            logdet = self._filter.logdet(lam)

        solution = profile.regression.solve(gram(np.array(lam)))
        sigma = profile.sigma(solution.sse)
        parameters = self._parameters({"lambda": lam})
        if search and not search.at_bound:
            curve = search.logdet
            spatial = profile.covariance(
                lambda points: (curve(points[:, 0]), sse(points[:, 0])),
                ["lambda"],
                np.array([lam]),
                np.array([1e-3 * min(lam - curve.lower, curve.upper - lam)]),
            )
        else:
            spatial = profile.covariance_of_sigma(solution.sse)
        if search and search.at_bound:
            no_error["lambda"] = AT_BOUND
            remarks.warn(
                BoundaryWarning,
                f"lambda is on its bound, {lam:.6g}, so it has no standard error. The errors may "
                "have a trend that the formula lacks, or the weights may not suit them.",
            )
        span = parameters[-2]
        remarks.note(
            f"Exact likelihood, by {describe_backend(self._filter.backend)}; lambda may lie in "
            f"({span.lower:.4g}, {span.upper:.4g}). Standard errors: GLS for the coefficients, the "
            "observed information for the rest."
        )
        values = held | dict(zip(profile.names, solution.coefficients, strict=True))
        estimates = Estimates.assemble(
            parameters,
            values | {"lambda": lam, "sigma": sigma},
            [(profile.names, sigma**2 * solution.unscaled_cov), spatial],
            no_error,
        )
        loglik = float(profile.loglik(solution.sse)) + logdet
        converged = search is None or search.converged
        return SpatialErrorResult(
            **self._result_fields(estimates, loglik, converged, remarks), _units=self._units
        )

    def _parameters(self, values: Any) -> list[Parameter]:
        lam = lambda_parameter(self._filter, values)
        return [*self._coefficient_parameters(), lam, scale_parameter()]
