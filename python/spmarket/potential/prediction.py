"""The potential at given parameters, and how much it moves with them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Floats
from spcore.potential.competition import Competition
from spcore.potential.fit import NAMES, noise_share
from spcore.potential.prediction import ExactKriging, Kriging, NeighborKriging
from spmarket.exceptions import InputError
from spmarket.potential.estimation import read_parameters
from spmarket.potential.intake import Outlets
from spmarket.results.estimates import Estimates

# The relative step of a derivative by differences.
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Market:
    """The fitted outlets' sales and regressors, in the outlets' order."""

    outlets: Outlets
    y: Floats
    x: Floats
    kernel: str
    neighbors: int | None


class Surface:
    """`values` are the coefficients, and then the five other parameters."""

    def __init__(self, market: Market, values: Floats) -> None:
        self.market, self.values, self.beta = market, values, values[:-5]
        self.params = dict(zip(NAMES, values[-5:].tolist(), strict=True))
        self.competition = Competition(*values[-2:].tolist())
        self.variance = self.params["sigma"] ** 2 + self.params["sigma_field"] ** 2

    @cached_property
    def share(self) -> Floats:
        """Of every outlet, today."""
        return self.competition.share(self.market.outlets.points)

    @property
    def residuals(self) -> Floats:
        market = self.market
        return market.y / self.share[: len(market.y)] - market.x @ self.beta

    @cached_property
    def kriging(self) -> Kriging:
        market, params = self.market, self.params
        points = market.outlets.points[: len(market.y)]
        settings = points, market.kernel, noise_share(params), params["field_range"]
        if market.neighbors is None:
            return ExactKriging(*settings)
        return NeighborKriging(*settings, 2 * market.neighbors)

    def field(self, points: Floats | None, *, variance: bool = False) -> tuple[Floats, Floats]:
        """sigma_field w and its variance: at the points, or at each fitted outlet from the rest."""
        mean, left = self.kriging.predict(points, self.residuals[:, None], variance=variance)
        return mean[:, 0], self.variance * left

    def sales(self) -> tuple[Floats, Floats]:
        """Every outlet's sales, estimated where unknown, and the regressors behind them."""
        market, outlets = self.market, self.market.outlets
        x = np.vstack(
            [market.x, np.where(np.isnan(outlets.other_x), market.x.mean(axis=0), outlets.other_x)]
        )
        sales = np.append(market.y, outlets.other_sales)
        if (unknown := np.isnan(sales)).any():
            potential = x[unknown] @ self.beta + self.field(outlets.points[unknown])[0]
            sales[unknown] = potential * self.share[unknown]
        return sales, x


class Uncertainty:
    """Other values of the parameters, with weights: a quantity's variance is the weighted sum of
    its squared changes. That serves bootstrap draws, and the delta method's small steps."""

    def __init__(self, base: Surface, estimates: Estimates, choice: Any) -> None:
        self._base = base
        if isinstance(choice, pd.DataFrame):
            self._draws = _bootstrap_draws(choice, estimates.names)
        elif isinstance(choice, str) and choice in ("information", "plug-in"):
            self._draws = _small_steps(estimates) if choice == "information" else []
        else:
            raise InputError(
                "uncertainty must be 'information', 'plug-in' or the table from bootstrap(), not "
                f"{choice!r}."
            )

    def spread(
        self, points: Floats | None, quantity: Callable[[Surface, Floats], Floats], centre: Floats
    ) -> Floats:
        """The variance of quantity(surface, its field at the points), which is now `centre`."""
        base, total = self._base, np.zeros_like(centre)
        # Surfaces with one covariance are kriged together.
        for key, group in groupby(self._draws, lambda draw: tuple(draw[0][-5:-2])):
            draws = list(group)
            for start in range(0, len(draws), 32):
                surfaces = [self._surface(values) for values, _ in draws[start : start + 32]]
                kriging = (base if key == tuple(base.values[-5:-2]) else surfaces[0]).kriging
                residuals = np.column_stack([surface.residuals for surface in surfaces])
                fields = kriging.predict(points, residuals, variance=False)[0]
                for k, surface in enumerate(surfaces):
                    total += draws[start + k][1] * (quantity(surface, fields[:, k]) - centre) ** 2
        return total

    def moments(self, points: Floats | None, x: Floats, conditional: bool) -> tuple[Floats, Floats]:
        """The mean and variance of the potential, or of the sales beside today's outlets."""
        base = self._base

        @lru_cache(maxsize=2)
        def share_at_points(competition: Competition) -> Floats:
            return competition.share(base.market.outlets.points, points)

        def share(surface: Surface) -> Floats | float:
            if not conditional:
                return 1.0
            return (
                surface.share[: len(x)] if points is None else share_at_points(surface.competition)
            )

        def expected(surface: Surface, field: Floats) -> Floats:
            return (x @ surface.beta + field) * share(surface)

        field, variance = base.field(points, variance=True)
        mean = expected(base, field)
        return mean, variance * share(base) ** 2 + self.spread(points, expected, mean)

    def _surface(self, values: Floats) -> Surface:
        surface = Surface(self._base.market, values)
        if surface.competition == self._base.competition:
            surface.share = self._base.share
        return surface


def _small_steps(estimates: Estimates) -> list[tuple[Floats, float]]:
    """Along the columns of the covariance's Cholesky factor. The coefficients come last, so that
    most columns move nothing else, and can take a whole step: predictions are linear in them."""
    values, cov = estimates.take(estimates.names)
    order = np.roll(np.arange(len(values)), 5)
    order = order[cov.diagonal()[order] > 0]
    scale = np.sqrt(cov.diagonal()[order])
    correlation = cov[np.ix_(order, order)] / np.outer(scale, scale)
    root = scale[:, None] * np.linalg.cholesky(correlation + 1e-13 * np.eye(len(order)))
    curved, steps = order >= len(values) - 5, []
    for column in root.T:
        relative = np.abs(column[curved] / values[order[curved]]).max(initial=0.0)
        length = _STEP / relative if relative else 1.0
        moved = values.copy()
        moved[order] += length * column
        steps.append((moved, length**-2))
    return steps


def _bootstrap_draws(table: pd.DataFrame, names: Sequence[str]) -> list[tuple[Floats, float]]:
    if len(table) < 2 or not table.columns.is_unique:
        raise InputError("uncertainty needs at least two rows of the table from bootstrap().")
    rows = table[[name for name in names if name in table]].to_dict("records") or [{}]
    draws = [read_parameters(row, names[:-5], "uncertainty", names) for row in rows]
    return [(np.array([draw[name] for name in names]), 1 / len(draws)) for draw in draws]
