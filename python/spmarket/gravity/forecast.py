"""The sales of a store that is not yet open."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spcore.arrays import Floats, Ints
from spcore.gls import Regression
from spmarket.exceptions import InputError
from spmarket.gravity.fitted import Fitted, NewPairs
from spmarket.gravity.layout import Side, build_market
from spmarket.gravity.prediction import pair_matrix, with_traits
from spmarket.gravity.purchase import PurchaseModel
from spmarket.intake.design import Design
from spmarket.results.prediction import LOG_INVERSES

# In a larger market a site's zones are cut to those that hold all but this share of its sales.
_ALL_ZONES, _NEGLIGIBLE = 5000, 1e-3


class Site(NamedTuple):
    """A location, and a table with a row for each of its `zones` or one row for them all."""

    xy: Floats
    zones: Ints
    table: pd.DataFrame

    def in_every_zone(self, zones: Side) -> "Site":
        table = self.table.iloc[np.arange(len(self.zones)) % len(self.table)]
        return self._replace(table=table.assign(**{zones.column: zones.ids[self.zones]}))


class ZoneSales(NamedTuple):
    """A zone buys with `chance`, and then the natural log of its sales is normal.

    `total_variance` is the model's own for the log of the total.
    """

    zones: Ints
    chance: Floats
    log_mean: Floats
    log_variance: Floats
    total_variance: float

    @property
    def expected(self) -> Floats:
        return self.chance * np.exp(self.log_mean + self.log_variance / 2)

    def quantile(self, share: float, added_variance: float) -> Floats:
        within = np.clip(1 - (1 - share) / np.maximum(self.chance, 1e-300), 0.0, 1.0)
        spread = np.sqrt(self.log_variance + added_variance)
        return np.exp(self.log_mean + spread * ndtri(within))


@dataclass(frozen=True, eq=False)
class Forecaster:
    design: Design
    fitted: Fitted

    @cached_property
    def rate(self) -> float:
        """What turns the formula's log into a natural one."""
        link = self.design.parsed.link
        if link not in ("log", "log2", "log10"):
            raise InputError(
                f"A store's forecast needs a model of log(sales), not {self.design.response_name}."
            )
        return LOG_INVERSES[link][0]

    @cached_property
    def _purchases(self) -> PurchaseModel:
        return PurchaseModel.fit(self.design, self.fitted.layout)

    def regressors(self, site: Site) -> Floats:
        layout = self.fitted.layout
        table = with_traits(site.table, layout.zones, site.zones)
        return pair_matrix(self.design, layout, table, site.xy, layout.zones.xy[site.zones])

    def sales(self, site: Site, x: Floats, fitted: Fitted) -> ZoneSales:
        """From `fitted`: the whole fit, or one without a store."""
        layout, rate, zones = fitted.layout, self.rate, site.zones
        chance = self._purchases.chance(site.table, site.xy, zones, fitted)
        if len(zones) > _ALL_ZONES:
            rough = chance * np.exp(rate * x @ fitted.beta)
            order = np.argsort(rough)
            kept = np.sort(order[np.cumsum(rough[order]) >= _NEGLIGIBLE * rough.sum()])
            zones, chance, x = zones[kept], chance[kept], x[kept]

        store = np.full(len(zones), len(layout.stores.xy))
        new = NewPairs(store, zones, np.vstack([layout.stores.xy, site.xy]), layout.zones.xy)
        unobserved, kriged = fitted.condition(new)
        mean, variance, lever = fitted.moments(x, kriged)
        sales = ZoneSales(zones, chance, rate * mean, rate**2 * variance, 0.0)
        # Zones' own variances are exact; their small covariances are taken to first order.
        shares = sales.expected / sales.expected.sum()
        pull = shares @ lever
        joint = (
            fitted.sigma**2 * shares @ unobserved.covariance_times(shares)
            + pull @ fitted.beta_cov @ pull
        )
        own = np.exp(sales.log_variance) / np.maximum(chance, 1e-300) - 1 - sales.log_variance
        return sales._replace(total_variance=float(np.log1p(rate**2 * joint + shares**2 @ own)))

    def without(self, store: int, free: Ints) -> Fitted | None:
        """The fit without a store, its `free` coefficients found again; None if they cannot be."""
        fitted, layout = self.fitted, self.fitted.layout
        rows = fitted.store != store
        rest = replace(
            fitted,
            store=fitted.store[rows],
            zone=fitted.zone[rows],
            x=fitted.x[rows],
            y=fitted.y[rows],
        )
        if len(rest.y) < len(free) + 2:
            return None
        market = build_market(
            rest.store, rest.zone, layout.stores.xy, layout.zones.xy, layout.geographic
        )
        filtered = rest.dependence(market).filter(
            rest.a, rest.b, np.column_stack([rest.x[:, free], rest.residuals])
        )
        regression = Regression(filtered[:, :-1], filtered[:, -1])
        if (abs(regression.triangle.diagonal()) <= 1e-9 * np.linalg.norm(filtered, axis=0)).any():
            return None
        solution = regression.solve(np.eye(len(free) + 1))
        beta, cov = rest.beta.copy(), rest.beta_cov.copy()
        beta[free] += solution.coefficients
        cov[np.ix_(free, free)] = rest.sigma**2 * solution.unscaled_cov
        return replace(rest, beta=beta, beta_cov=cov)
