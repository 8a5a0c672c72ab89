"""The result of market kriging."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Floats
from spcore.kriging.diagnostics import effective_draws, split_rhat
from spmarket.arguments import flag, fraction, whole_number
from spmarket.exceptions import InputError, SpmarketError
from spmarket.intake.coordinates import Coordinates
from spmarket.intake.table import as_table, get_column
from spmarket.kriging import descriptions
from spmarket.kriging.holdout import Study, draw_holdouts, run_study
from spmarket.kriging.panel import INTERCEPT, Grid, Panel, shock_field
from spmarket.kriging.prediction import Cells, predict_cells, predict_field
from spmarket.kriging.priors import assemble_priors, rho_name, theta_names
from spmarket.kriging.requests import Places, read_places, read_regressors
from spmarket.kriging.sampling import Posterior, has_low_rank
from spmarket.parameters import read_values
from spmarket.results.finding import describe_effects
from spmarket.results.prediction import inverse_link, normal_quantile, prediction_frame
from spmarket.results.result import Result
from spmarket.runtime import limit_threads
from spmarket.space.moran import Moran
from spmarket.storable import storable


@storable("kriging.result")
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class MarketKrigingResult(Result):
    """`params` are posterior means, and `std_errors` posterior standard deviations."""

    _title = "Market kriging"

    _panel: Panel
    _posterior: Posterior
    _priors: dict[str, tuple[float, float]]  # the user's own

    @property
    def draws(self) -> dict[str, Floats]:
        """Each parameter's chains x draws."""
        return {name: values.copy() for name, values in self._posterior.draws.items()}

    @property
    def priors(self) -> pd.DataFrame:
        """Each free parameter's prior: a normal with this `mean` and `sd`, cut to its range."""
        priors = assemble_priors(self._grid, self._estimates.parameters, self._priors, {})
        rows = {name: priors[name][:2] for name in self._free_draws}
        return pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd"]).rename_axis(
            "parameter"
        )

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Equal-tailed posterior intervals; NaN for a fixed parameter."""
        tails = [(1 - fraction("level", level)) / 2, (1 + level) / 2]
        ends = {name: np.quantile(values, tails) for name, values in self._free_draws.items()}
        table = pd.DataFrame.from_dict(ends, "index", float, ["lower", "upper"])
        return table.reindex(self._labels)

    def diagnostics(self) -> pd.DataFrame:
        """For each free parameter, rank-normalised split `rhat` and the bulk `ess`."""
        rows = {name: (split_rhat(v), effective_draws(v)) for name, v in self._free_draws.items()}
        return pd.DataFrame.from_dict(rows, "index", float, ["rhat", "ess"]).rename_axis(
            "parameter"
        )

    def to_arviz(self) -> Any:
        """The free parameters' draws as ArviZ's InferenceData. Needs the `arviz` extra."""
        try:
            import arviz
        except ImportError:
            raise SpmarketError("to_arviz needs ArviZ: pip install 'spmarket[arviz]'.") from None
        draws = {name: values.copy() for name, values in self._free_draws.items()}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws)
        return arviz.from_dict({"posterior": draws})

    @property
    def slopes(self) -> pd.DataFrame:
        """For each market and term x: the mean `x`, `se[x]`, and the 95% `lower[x]`, `upper[x]`."""
        fields = self._posterior.fields
        return self._by_market({term: fields[:, k + 1] for k, term in enumerate(self._grid.terms)})

    @property
    def intercepts(self) -> pd.DataFrame:
        """Laid out as `slopes`: `Intercept` at the market's mean regressors, and `at_origin`
        where regressors and controls are zero."""
        grid, fields = self._grid, self._posterior.fields
        origin = fields[:, 0] - (fields[:, 1:] * grid.centres).sum(axis=1)
        for name, mean in zip(self._panel.controls, grid.control_means, strict=True):
            origin -= mean * self._posterior.at_states(name)[:, None]
        return self._by_market({"Intercept": fields[:, 0], "at_origin": origin})

    @property
    def residuals(self) -> pd.Series:
        """The posterior mean of each row's shock e, on the data's index."""
        shocks, panel = descriptions.mean_residuals(self._grid, self._posterior), self._panel
        values = shocks[panel.row_markets, panel.row_periods]
        return pd.Series(values, self._design.frame.index, name="residual")

    def moran(self, *, filtered: bool = True) -> Moran:
        """Moran's I of the shocks' innovations among Voronoi neighbours, over all periods: by
        default of what the fitted covariance leaves of them."""
        with limit_threads(None, blas=1):
            return descriptions.shock_moran(self._grid, self._posterior, filtered)

    def variance_shares(self) -> pd.DataFrame:
        """The posterior mean shares of each field's variance in the average market that are due
        to the `retailer`, `distance` and `independent` components."""
        with limit_threads(None, blas=1):
            return descriptions.variance_shares(self._grid, self._posterior)

    def covariogram(self, bins: int = 12) -> pd.DataFrame:
        """For each field and band of distance, the `empirical` and the `fitted` covariance.

        The first row of a field is its variance. Intercepts and slopes are taken about their mean
        over the markets. Of more than 600 markets, 600 evenly spaced by id are used.
        """
        with limit_threads(None, blas=1):
            return descriptions.covariogram(self._grid, self._posterior, whole_number("bins", bins))

    def compare(self) -> pd.DataFrame:
        """The markets' slopes by `ols` and `egls`, each market on its own, and by this model.

        Columns: their `mean` and `sd`, their mean `std_error`, how many are `positive`, and how
        many `markets` have one.
        """
        return descriptions.compare_slopes(self._grid, self._posterior)

    def predict(
        self, new: Any = None, level: float = 0.95, original_scale: bool = False
    ) -> pd.DataFrame:
        """The response in any place and period: `mean`, `se`, `lower` and `upper`.

        A row needs a period, and coordinates unless it names a fitted market. Regressors are used
        where given, and predicted where not. A fitted row is predicted from all the other rows.
        """
        normal_quantile(level)
        if original_scale:
            inverse_link(self._design)
        grid, panel = self._grid, self._panel
        if new is None:
            index, at = self._design.frame.index, (panel.row_markets, panel.row_periods)
            nowhere = [z[:0] for _, z in grid.covariates.values()]
            places = Places(at[0], grid.sites.take(slice(0)), nowhere)
            cells = Cells(places, at[1], grid.regressors[:, *at], grid.control_columns[:, *at])
        else:
            table = as_table(new, "new")
            index, places = table.index, read_places(grid, table)
            periods = panel.calendar.locate(get_column(table, panel.time_column, "time"))
            given = read_regressors(self._design, grid, table, places.codes, periods)
            cells = Cells(places, periods, *given)
        mean, variance = predict_cells(grid, self._posterior, cells)
        return prediction_frame(self._design, mean, variance, index, level, original_scale)

    def predict_slopes(self, new: Any, level: float = 0.95) -> pd.DataFrame:
        """The slopes at any places, laid out as `slopes`, on the index of `new`."""
        reach, grid, table = normal_quantile(level), self._grid, as_table(new, "new")
        if not grid.terms:
            raise InputError("The formula has no regressor with a slope in each market.")
        places, columns = read_places(grid, table), dict[str, Floats]()
        fitted = places.codes < len(self._panel.markets)
        for number, term in enumerate(grid.terms, 1):
            mean, variance = predict_field(grid, self._posterior, places, number)
            se = np.sqrt(variance)
            values = np.array([mean, se, mean - reach * se, mean + reach * se])
            known = _summarize(self._posterior.fields[:, number], level)
            values[:, fitted] = known[:, places.codes[fitted]]
            columns |= dict(zip(_headings(term), values, strict=True))
        return pd.DataFrame(columns, index=table.index)

    def holdout(
        self,
        design: str = "random",
        size: float | None = None,
        repeats: int = 100,
        refit: bool = False,
        params: Mapping[str, float] | None = None,
        *,
        seed: int = 0,
        executor: Any = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The mean squared error (`mse`) of nine predictors in markets that are held out.

        `size` is a number of markets for the "random" design, a radius for "circle", and a band's
        width for "east_west" and "north_south". Kriging uses this fit's posterior means, which
        have seen the held-out markets, unless `refit` estimates them again without those.
        `params` replaces some values. The column `parameters` says which were used.
        `std_error` is that of the mean over the repeats, and so NaN for a single one.
        """
        grid, parameters = self._grid, self._estimates.parameters
        refit = flag("refit", refit)
        given, seed = read_values(params, parameters, "params"), whole_number("seed", seed, least=0)
        holdouts = draw_holdouts(grid, design, size, whole_number("repeats", repeats), seed)
        values = self._posterior.means() | given
        held = {
            name: values[name] for name in values if name in given or name not in self._free_draws
        }
        low_rank = has_low_rank(grid, assemble_priors(grid, parameters, self._priors, held))
        source = (
            "refitted without the held-out markets" if refit else "posterior means of all markets"
        )
        if given:
            source = "given" if len(held) == len(values) else f"given, and otherwise {source}"
        study = Study(grid, low_rank, values, refit, held, parameters, self._priors, seed)
        return run_study(study, holdouts, source, executor, progress)

    @cached_property
    def _grid(self) -> Grid:
        return Grid.build(self._design, self._panel)

    @property
    def _free_draws(self) -> dict[str, Floats]:
        fixed = self._estimates.no_error
        return {name: values for name, values in self._posterior.draws.items() if name not in fixed}

    @property
    def _free_count(self) -> int:
        """Of the response's equation, which is all that `loglik` covers."""
        others: set[str | None] = set()
        for term in self._grid.terms:
            others |= {rho_name(term), *theta_names(self._panel, shock_field(term))}
        return len(self._free_draws.keys() - others)

    def _by_market(self, draws: Mapping[str, Floats]) -> pd.DataFrame:
        columns: dict[str, Floats] = {}
        for name, values in draws.items():
            columns |= dict(zip(_headings(name), _summarize(values, 0.95), strict=True))
        return pd.DataFrame(columns, index=self._panel.markets)

    def _coordinates(self, of: str) -> Coordinates | None:
        return self._panel.coordinates

    def _facts(self) -> dict[str, str]:
        facts, panel = super()._facts(), self._panel
        if np.isnan(self.loglik):
            del facts["Log-likelihood"], facts["AIC, BIC"]
        retailers = f", {panel.retailers._volumes.shape[0]:,} retailers" if panel.retailers else ""
        size = f"{len(panel.markets):,} markets, {len(panel.calendar):,} periods{retailers}"
        return {"Formula": self.formula, "Panel": size, "Kernel": panel.kernel} | facts

    def _table(self) -> pd.DataFrame:
        frame, checks = self.to_frame(), self.diagnostics().round({"rhat": 3, "ess": 0})
        return frame.drop(columns=["z", "p_value", "note"]).join(checks).join(frame["note"])

    def _finding(self) -> str:
        retailer, distance, independent = self.variance_shares().loc[INTERCEPT]
        causes = {"the retailers that they share": retailer, "where they lie": distance}
        parts = [f"{share:.0%} goes with {cause}" for cause, share in causes.items() if share > 0]
        text = (
            f"Of the differences among {len(self._panel.markets):,} markets in their usual "
            f"{self._design.response_name}, about {', '.join(parts)} and {independent:.0%} is each "
            "market's own. The shared part is what can be predicted in a market without data."
            if parts
            else f"The {len(self._panel.markets):,} markets are treated as unrelated."
        )
        sentences = [text, describe_effects(self)]
        for term in self._grid.terms[:2]:
            own = self.slopes[term]
            sentences.append(
                f"The slope of {term} runs from {own.min():.3g} in market {own.idxmin()} to "
                f"{own.max():.3g} in market {own.idxmax()}."
            )
        return " ".join(filter(None, sentences))

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        from spmarket.kriging import plots

        slopes = {"slopes": plots.slope_maps, "compare": plots.slope_comparison}
        return {
            "prediction": plots.prediction_maps,
            **(slopes if self._grid.terms else {}),
            "covariogram": plots.covariograms,
            **({"posterior": plots.posteriors, "trace": plots.traces} if self._free_draws else {}),
        }


def _headings(name: str) -> list[str]:
    return [name, f"se[{name}]", f"lower[{name}]", f"upper[{name}]"]


def _summarize(draws: Floats, level: float) -> Floats:
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return np.vstack([draws.mean(axis=0), draws.std(axis=0, ddof=1), ends])
