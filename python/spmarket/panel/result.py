"""The result of either panel model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from spcore.arrays import Floats
from spmarket.exceptions import ConvergenceWarning, InputError, counted
from spmarket.intake.coordinates import Coordinates
from spmarket.intake.table import as_table
from spmarket.panel.estimation import estimate
from spmarket.panel.intake import Cells
from spmarket.panel.prediction import Forecast, Targets
from spmarket.remarks import warn
from spmarket.results.finding import describe_dependence, describe_effects
from spmarket.results.prediction import normal_quantile, prediction_frame
from spmarket.results.result import Result
from spmarket.runtime import limit_threads
from spmarket.space.moran import Moran, moran_test
from spmarket.storable import storable


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, its p-value, and the log-likelihood without the term."""

    statistic: float
    p: float
    null_loglik: float


@storable("panel.result")
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PanelResult(Result):
    _cells: Cells

    @property
    def _title(self) -> str:  # type: ignore[override]
        stores = self._cells.store is not None
        return "Store panel with spatial errors" if stores else "Spatial random-effects panel"

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each unit's or store's effect given the data: `mean`, `se`, and a 95% `lower` and
        `upper`. One without data has the mean 0."""
        cells = self._cells
        ids, groups = cells.group_ids, np.unique(cells.group[: self.nobs])
        mean, variance = np.zeros(len(ids)), np.full(len(ids), self.params[cells.effect_name] ** 2)
        known = slice(None) if cells.store is None else groups
        mean[known], variance[known] = self._in_sample.effect_moments()
        return prediction_frame(self._design, mean, variance, ids, 0.95, False)

    @property
    def residuals(self) -> pd.Series:
        """y - X beta - the random effect, on the data's index. They still hold the spatial
        dependence."""
        forecast = self._in_sample
        errors = forecast.kriging.errors[forecast.cells, 0]
        return pd.Series(errors, self._design.frame.index, name="residual")

    def predict(
        self, new: Any = None, level: float = 0.95, original_scale: bool = False
    ) -> pd.DataFrame:
        """The response given the effects and the neighbours' residuals: `mean`, `se`, `lower` and
        `upper`.

        A fitted cell is predicted from all the others. The zones that `new` lists for a store in a
        period, with any fitted ones, are its trade area. With `coords`, new places join the map.
        """
        normal_quantile(level)
        if new is None:
            index, forecast = self._design.frame.index, self._in_sample
        else:
            table = as_table(new, "new")
            index, forecast = table.index, self._forecast(table)
        return prediction_frame(self._design, *forecast.moments(), index, level, original_scale)

    def moran(self, *, filtered: bool = True) -> Moran:
        """Moran's I of the residuals, pooled over the periods or trade areas: by default of what
        the model leaves, (I - lambda W) u, in the cells whose neighbours were all observed."""
        values, weights, freedom = self._moran_inputs(filtered)
        if weights.nnz == 0:
            raise InputError(
                "Moran's I needs neighbouring cells that were observed"
                + (
                    ", as were all of their own neighbours. Try filtered=False."
                    if filtered
                    else "."
                )
            )
        pooled = moran_test(values, weights)
        z = pooled.z * float(np.sqrt(freedom / len(values)))
        return Moran(pooled.I, z, float(2 * ndtr(-abs(z))))

    def spatial_test(self) -> LikelihoodRatio:
        """The likelihood-ratio test of lambda = 0: chi-squared, with one degree of freedom."""
        statistic, null_loglik = self._likelihood_ratio("lambda")
        return LikelihoodRatio(statistic, float(2 * ndtr(-np.sqrt(statistic))), null_loglik)

    def random_effect_test(self) -> LikelihoodRatio:
        """The likelihood-ratio test of no random effect. Zero is the edge of its range, so the
        statistic is zero half of the time, and otherwise chi-squared."""
        statistic, null_loglik = self._likelihood_ratio(self._cells.effect_name)
        p = float(ndtr(-np.sqrt(statistic))) if statistic > 0 else 1.0
        return LikelihoodRatio(statistic, p, null_loglik)

    def _likelihood_ratio(self, name: str) -> tuple[float, float]:
        estimates = self._estimates
        held = estimates.held(implied=True)
        if name in held:
            raise InputError(f"{name} was held at {held[name]:g}; the test needs it estimated.")
        if estimates[name] == 0:
            return 0.0, self.loglik
        with limit_threads(None, blas=1):
            null = estimate(self._design, self._cells, held | {name: 0.0})
        if not null.converged:
            warn(ConvergenceWarning, f"The fit with {name} = 0 did not converge; p may be too low.")
        return max(2 * (self.loglik - null.loglik), 0.0), null.loglik

    def _forecast(self, table: pd.DataFrame, *, hold_out: bool = False) -> Forecast:
        targets = Targets.read(self._design, self._cells, table)
        return Forecast(self._design, self._cells, self._estimates, targets, hold_out=hold_out)

    @cached_property
    def _in_sample(self) -> Forecast:
        targets = Targets.fitted(self._design, self._cells)
        return Forecast(self._design, self._cells, self._estimates, targets)

    def _moran_inputs(self, filtered: bool) -> tuple[Floats, sparse.csr_array, int]:
        """Residuals, the weights among them, and their degrees of freedom."""
        kriging, cells = self._in_sample.kriging, np.sort(self._in_sample.cells)
        blocks, errors = kriging.blocks, kriging.errors[:, :1]
        if filtered and (lam := self._estimates["lambda"]):
            errors, cells = blocks.filter(lam, errors), cells[~blocks.near(kriging.holes)[cells]]
        values, group = errors[cells, 0], blocks.group[cells]
        counts = np.bincount(group)
        # The effects' own errors are spatial, and would show: take out each group's mean.
        if freedom := len(cells) - int(np.count_nonzero(counts)):
            values = values - np.bincount(group, values)[group] / counts[group]
        return values, blocks.rows(blocks.weights, cells)[:, cells], freedom or len(cells)

    def _coordinates(self, of: str) -> Coordinates | None:
        return self._cells.places.coordinates

    def _finding(self) -> str:
        cells, estimates, response = self._cells, self._estimates, self._design.response_name
        lasting = estimates[cells.effect_name] ** 2
        noun = "place" if cells.store is None else "store"
        total = np.mean((self._design.y - self._design.x @ self._coefficients[0]) ** 2)
        groups, periods = (len(np.unique(k[: self.nobs])) for k in (cells.group, cells.period))
        return (
            f"Across {counted(groups, noun)} and "
            f"{counted(periods, 'period')}, about {min(lasting / total, 1):.0%} of what the "
            f"regressors leave unexplained in {response} is a lasting difference between "
            f"{noun}s. The rest {describe_dependence(self)}. " + describe_effects(self)
        )

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        from spmarket.panel import plots

        chosen: dict[str, Callable[[Any], Any]] = {}
        if self._cells.places.xy is not None:
            chosen |= {"random_effects": plots.effect_map, "residuals": plots.residual_map}
        chosen["ranking"] = plots.effect_ranking
        if self._moran_inputs(True)[1].nnz:
            chosen["moran"] = plots.moran_plot
        return chosen
