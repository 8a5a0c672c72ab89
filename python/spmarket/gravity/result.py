"""The result of a gravity fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spmarket.arguments import fraction, whole_number
from spmarket.exceptions import ApproximationWarning, InputError, counted
from spmarket.gravity import areas, intervals
from spmarket.gravity.calibration import LEAST_STORES, Calibration, calibrate, stores_to_leave_out
from spmarket.gravity.candidates import StoreForecast, forecast_sites, read_sites
from spmarket.gravity.compare import compare_kinds, signed_root_deviances
from spmarket.gravity.estimation import Problem
from spmarket.gravity.fitted import Fitted
from spmarket.gravity.forecast import Forecaster
from spmarket.gravity.layout import Layout
from spmarket.gravity.prediction import predict_pairs
from spmarket.intake.coordinates import Coordinates
from spmarket.intake.table import as_table
from spmarket.remarks import warn
from spmarket.results.finding import describe_effects
from spmarket.results.intervals import Intervals
from spmarket.results.prediction import beside, prediction_frame
from spmarket.results.result import Result
from spmarket.runtime import limit_threads, progress_bar
from spmarket.space.moran import Moran, moran_from_sums
from spmarket.storable import storable

_KINDS = {
    "both": "among customers and among stores",
    "customers": "among customers",
    "stores": "among stores",
    "none": "none",
}


@storable("gravity.result")
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class GravityResult(Result):
    """The exact log-likelihood is within `loglik_error` of `loglik`; zero for an exact fit."""

    _title = "Retail gravity model"

    loglik_error: float
    _layout: Layout
    _dependence: str
    _logdet: str
    _seed: int

    @property
    def rsquared(self) -> float:
        """The share of the response's variance explained by the regressors and the neighbours."""
        fitted = self._fitted
        return 1 - float(np.mean(self._shocks() ** 2) / np.var(fitted.y))

    @property
    def srd(self) -> pd.Series:
        """Signed root deviances: the root of each term's likelihood ratio, with its sign.

        Computed on first use, by fitting again without each term; neighbors and decay stay as
        estimated.
        """
        return pd.Series(self._srd, name="srd", dtype=float).rename_axis("parameter")

    def compare(
        self,
        *,
        bootstrap: int = 0,
        seed: int = 0,
        executor: Any = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The four kinds of dependence, each fitted with this fit's other fixed values.

        `lr` tests a kind against none, and `lr_both` tests both against it. Neither is chi-squared,
        so their p-values are approximate; `bootstrap` samples add `p_bootstrap` for `lr`.
        """
        samples, seed = whole_number("bootstrap", bootstrap, 0), whole_number("seed", seed, 0)
        return compare_kinds(self._problem(), samples, seed, executor, progress)

    def trade_areas(self, share: float = 0.8) -> pd.DataFrame:
        """For each store, the straight-line `radius` that holds `share` of the sales which the
        regressors give its zones; the `zones` within it; the `observed_radius`; and its `sales`."""
        return areas.trade_areas(
            self._design, self._fitted, 1.0 if share == 1 else fraction("share", share)
        )

    def predict(
        self, new: Any = None, level: float = 0.95, original_scale: bool = False
    ) -> pd.DataFrame:
        """The response of pairs that have sales: `mean`, `se`, `lower` and `upper`.

        A fitted pair is predicted from all the others. New pairs join the market together. For a
        new store's total, which must allow for zones that buy nothing, use `forecast_store`.
        """
        design, fitted = self._design, self._fitted
        if new is None:
            index, back = design.frame.index, np.argsort(self._layout.order)
            mean, variance, _ = (
                part[back] for part in fitted.moments(fitted.x, fitted.each_from_the_rest())
            )
        else:
            table = as_table(new, "new")
            index, (mean, variance) = table.index, predict_pairs(fitted, design, table)
        return prediction_frame(design, mean, variance, index, level, original_scale)

    def forecast_store(
        self, candidates: Any, *, level: float = 0.95, progress: bool | None = None
    ) -> StoreForecast:
        """What each candidate would sell if it alone opened: `.total` and `.by_zone`.

        `candidates` has a row a site, with the store's coordinates and regressors. If a regressor
        depends on both store and zone, it has a row for each site and zone.
        """
        level, forecaster = fraction("level", level), self._forecaster
        ids, sites = read_sites(forecaster, as_table(candidates, "candidates"))
        pending = 0 if self._calibration else len(stores_to_leave_out(forecaster))
        with (
            limit_threads(None, blas=1),
            progress_bar(progress, "Forecasting", pending + len(sites), "stores") as advance,
        ):
            if not self._calibration:
                reasons, names = self._estimates.no_error, self._design.names
                free = np.flatnonzero([name not in reasons for name in names])
                self._calibration.append(calibrate(forecaster, free, advance))
            forecast = forecast_sites(forecaster, ids, sites, self._calibration[0], level, advance)
        if not self._calibration[0].stores:
            warn(
                ApproximationWarning,
                f"Fewer than {LEAST_STORES} stores could be left out to check the forecast, so its "
                "intervals omit the differences among stores, and are too narrow.",
            )
        return forecast

    def moran(self, *, filtered: bool = True) -> Moran:
        """Moran's I of the residuals under the fitted D: by default of what the model leaves.

        With no dependence fitted, D is the 34 nearest customers.
        """
        fitted, market = self._fitted, self._layout.market
        values = self._shocks() if filtered else fitted.residuals
        params = self.params
        w, neighbors = params.get("customer_weight", 1.0), int(params.get("neighbors", 34))
        dependence = market.dependence(min(neighbors, market.rows - 1), params.get("decay", 1.0))
        centred = (values - values.mean())[:, None]
        lagged = centred - dependence.filter(w, 1 - w, centred)
        return moran_from_sums(values, lagged[:, 0], *dependence.moran_sums(w))

    @cached_property
    def _fitted(self) -> Fitted:
        design, layout, params = self._design, self._layout, self.params
        order, lam, w = layout.order, params["lambda"], params.get("customer_weight", 1.0)
        return Fitted(
            layout,
            layout.store[order],
            layout.zone[order],
            design.x[order],
            design.y[order],
            *self._coefficients,
            params["sigma"],
            lam * w,
            lam * (1 - w),
            int(params.get("neighbors", 0)),
            params.get("decay", 1.0),
        )

    @cached_property
    def _forecaster(self) -> Forecaster:
        return Forecaster(self._design, self._fitted)

    @cached_property
    def _calibration(self) -> list[Calibration]:
        """Filled by the first forecast."""
        return []

    @cached_property
    def _srd(self) -> dict[str, float]:
        with limit_threads(None, blas=1):
            return signed_root_deviances(self._problem("neighbors", "decay"))

    def _corrected_intervals(self) -> Intervals | None:
        problem = replace(self._problem("neighbors", "decay"), logdet="exact")
        if not intervals.has_free_stores(problem):
            return Intervals(self._estimates)
        if not intervals.is_affordable(problem):
            return None
        return intervals.RestrictedIntervals(self._estimates, problem)

    def _shocks(self) -> np.ndarray:
        fitted = self._fitted
        dependence = fitted.dependence(self._layout.market)
        return dependence.filter(fitted.a, fitted.b, fitted.residuals[:, None])[:, 0]

    def _problem(self, *also_held: str) -> Problem:
        estimates = self._estimates
        held = estimates.held() | {n: estimates[n] for n in also_held if n in estimates.names}
        return Problem.of(self._design, self._layout, held, self._logdet, self._seed)

    def _rank_sites(self, candidates: Any) -> pd.DataFrame:
        table = as_table(candidates, "candidates")
        total = self.forecast_store(table).total
        ranked = beside(table, total) if len(total) == len(table) else total.reset_index()
        return ranked.sort_values("mean", ascending=False, kind="stable")

    def _coordinates(self, of: str) -> Coordinates:
        return (self._layout.stores if of == "sites" else self._layout.zones).coordinates

    def _facts(self) -> dict[str, str]:
        market = self._layout.market
        return super()._facts() | {
            "Market": f"{counted(market.stores, 'store')}, {counted(market.zones, 'zone')}",
            "Dependence": _KINDS[self._dependence],
            "R-squared": f"{self.rsquared:.3f}",
        }

    def _finding(self) -> str:
        try:
            radius = self.trade_areas()["radius"]
        except InputError:  # a response whose transform cannot be undone
            return describe_effects(self)
        return (
            f"A typical store draws 80% of its sales from within {radius.median():,.3g} "
            f"{self._layout.stores.coordinates.unit}; among the stores that reach runs from "
            f"{radius.min():,.3g} to {radius.max():,.3g}. " + describe_effects(self)
        )

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        from spmarket.gravity import plots

        return {
            "decay": plots.distance_decay,
            "trade_areas": plots.trade_area_map,
            "residuals": plots.residual_map,
        }
