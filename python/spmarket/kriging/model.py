"""MarketKriging: intercepts, slopes and shocks that are alike where markets are close or share
retailers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spcore.kriging.diagnostics import effective_draws, split_rhat
from spcore.kriging.field import Field
from spcore.kriging.prediction import marginal_loglik
from spcore.kriging.sampler import Plan
from spmarket.arguments import whole_number
from spmarket.exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    counted,
    listing,
)
from spmarket.intake.coordinates import Coordinates
from spmarket.intake.table import as_table
from spmarket.kriging.intake import take_panel
from spmarket.kriging.panel import SHOCK, Grid
from spmarket.kriging.priors import assemble_priors, list_parameters, read_priors, read_theta
from spmarket.kriging.result import MarketKrigingResult
from spmarket.kriging.retailers import Retailers
from spmarket.kriging.sampling import Posterior, count_states, draw_posterior, make_layout
from spmarket.model import Model
from spmarket.parameters import read_values
from spmarket.remarks import Remarks
from spmarket.results.estimates import FIXED, Estimates
from spmarket.runtime import limit_threads, progress_bar

_MOST_RHAT, _LEAST_EFFECTIVE, _MOST_SWEEPS = 1.01, 100, 10**9
# The log-likelihood factors a matrix with a row for each market's coefficient and missing cell.
_MOST_INTEGRATED = 4000


class MarketKriging(Model):
    """Sales and price responses across markets, to predict them where data are poor or absent.

    Each term of the formula gets a slope in every market and an equation of its own, except the
    `controls`, which get one coefficient. The fields are `intercept`, `slope:x`, `shock` and
    `shock:x`. Each has an independent component, and `components` says which also have a
    "retailer" or a "distance" one: a list for all fields, or a mapping from field to list.
    `covariates` lists market-level terms for the means of the intercepts and slopes, in the same
    two ways. `priors` maps a parameter to the mean and standard deviation of a normal prior.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        market: str,
        time: str,
        coords: tuple[str, str] | None = None,
        geographic: bool | None = None,
        retailers: Retailers | None = None,
        kernel: str = "bessel",
        controls: Sequence[str] = (),
        covariates: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        components: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        priors: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        table, self._remarks = as_table(data), Remarks()
        self._sample, self._grid = take_panel(
            formula,
            table,
            self._remarks,
            market=market,
            time=time,
            coordinates=Coordinates.find(table, coords, geographic),
            retailers=retailers,
            kernel=kernel,
            controls=controls,
            covariates=covariates,
            components=components,
        )
        self._parameters = list_parameters(self._grid, self._sample.design.names)
        self._priors = read_priors(priors, self._parameters)

    def fit(
        self,
        *,
        draws: int = 1000,
        warmup: int = 500,
        chains: int = 4,
        fixed: Mapping[str, float] | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
    ) -> MarketKrigingResult:
        """Sample the posterior: each chain tunes itself for `warmup` sweeps, then keeps `draws`.

        Chains run on `threads`, or as tasks of an `executor`; neither changes the draws.
        """
        draws, chains = whole_number("draws", draws, least=4), whole_number("chains", chains)
        warmup, seed = whole_number("warmup", warmup, least=0), whole_number("seed", seed, least=0)
        if max(warmup, draws) > _MOST_SWEEPS:
            raise InputError(f"warmup and draws may each be at most {_MOST_SWEEPS:,}.")
        grid, remarks = self._grid, self._remarks.copy()
        held = read_values(fixed, self._parameters, "fixed")
        plan = Plan(warmup, draws, count_states(grid, chains, draws))
        sweeps = chains * (warmup + draws) * (1 + len(grid.terms))
        with (
            limit_threads(threads, blas=1),
            progress_bar(progress, "Sampling", sweeps, "sweeps") as advance,
        ):
            priors = assemble_priors(grid, self._parameters, self._priors, held)
            posterior = draw_posterior(grid, priors, plan, chains, [seed], executor, advance)
            algebra = "diagonal plus low rank" if posterior.low_rank else "dense"
            remarks.note(
                f"Estimates are posterior means and standard deviations, with equal-tailed "
                f"intervals, from {counted(chains, 'chain')} of {draws:,} draws after {warmup:,} "
                f"of warm-up. Covariances are {algebra}. Predictions average over the draws, and "
                "their intervals are normal with that mean and variance."
            )
            loglik = _loglik(grid, posterior, remarks)

        free = {name: values for name, values in posterior.draws.items() if name not in held}
        cov = np.cov([values.ravel() for values in free.values()]) if free else np.zeros((0, 0))
        estimates = Estimates.assemble(
            self._parameters, posterior.means(), [(list(free), cov)], dict.fromkeys(held, FIXED)
        )
        _warn_of_idle_retailers(grid, remarks)
        # The chains' own warning names the parameters, and stands in for the general one.
        converged = _check_chains(free, remarks)
        fields = self._result_fields(estimates, loglik, True, remarks)
        fields["converged"] = converged
        return MarketKrigingResult(
            **fields,
            _panel=grid.panel,
            _posterior=posterior,
            _priors=self._priors,
        )


def _check_chains(draws: Mapping[str, Any], remarks: Remarks) -> bool:
    rhat = {name: split_rhat(values) for name, values in draws.items()}
    unsettled = sorted((name for name in rhat if rhat[name] > _MOST_RHAT), key=rhat.__getitem__)
    scarce = [name for name, values in draws.items() if effective_draws(values) < _LEAST_EFFECTIVE]
    if unsettled:
        fault = (
            f"The chains disagree on {listing(unsettled[::-1])}: R-hat is up to "
            f"{max(rhat.values()):.3f}, and should be {_MOST_RHAT} or less."
        )
    elif scarce:
        fault = f"There are under {_LEAST_EFFECTIVE} effective draws of {listing(scarce)}."
    else:
        return True
    remarks.warn(
        ConvergenceWarning,
        f"{fault} Raise draws= and warmup=; if that does not help, hold the parameter with fixed= "
        "or switch its component off.",
    )
    return False


def _warn_of_idle_retailers(grid: Grid, remarks: Remarks) -> None:
    retailers = make_layout(grid, False).retailers
    if retailers is not None and retailers.shares[:, grid.sites.hosts].sign().sum(axis=1).max() < 2:
        remarks.warn(
            IdentificationWarning,
            "No retailer sells in two of the fitted markets, so the retailer component can hardly "
            "be told from the independent one. Check that a chain has one id in all markets.",
        )


def _loglik(grid: Grid, posterior: Posterior, remarks: Remarks) -> float:
    integrated = posterior.fields[0].size + posterior.filled.shape[2]
    if integrated > _MOST_INTEGRATED:
        remarks.note(
            f"The log-likelihood, AIC and BIC are not computed: they would integrate over "
            f"{integrated:,} coefficients and missing cells. Compare models with holdout()."
        )
        return np.nan
    remarks.note(
        "The log-likelihood is the response's, given the regressors, at the posterior means; the "
        "markets' intercepts and slopes are integrated out."
    )
    values, panel, layout = posterior.means(), grid.panel, make_layout(grid, posterior.low_rank)
    means = [z @ [values[name] for name in names] for names, z in grid.covariates.values()]
    means += [np.full(len(layout), values[name]) for name in panel.controls]
    departures = grid.response - np.einsum("ki,kit->it", means, grid.columns)
    shocks, *fields = (
        Field(layout, read_theta(panel, field, values)) for field in (SHOCK, *grid.covariates)
    )
    return marginal_loglik(shocks, values["rho"], departures, grid.field_columns, fields)
