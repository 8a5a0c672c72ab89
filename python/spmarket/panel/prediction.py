"""The normal distribution of some cells of a panel, given the fitted ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spcore.arrays import Floats, Ints
from spcore.autoregression import SpatialFilter
from spcore.panel.blocks import period_blocks, store_blocks
from spcore.panel.prediction import PanelKriging
from spmarket.exceptions import InputError
from spmarket.intake.design import Design
from spmarket.intake.ids import complete_ids, number_ids
from spmarket.intake.table import get_column
from spmarket.panel.intake import Cells
from spmarket.results.estimates import Estimates
from spmarket.results.prediction import quadratic_rows
from spmarket.runtime import require_memory
from spmarket.space.places import place_rows


class Targets(NamedTuple):
    """Rows to predict. `weights` lists the fitted places and then any new ones; new stores are
    numbered after the fitted ones."""

    x: Floats
    store: Ints | None
    period: Ints
    place: Ints
    weights: sparse.csr_array

    @classmethod
    def fitted(cls, design: Design, cells: Cells) -> "Targets":
        rows = slice(len(design.y))
        store = None if cells.store is None else cells.store[rows]
        return cls(design.x, store, cells.period[rows], cells.place[rows], cells.spatial.weights)

    @classmethod
    def read(cls, design: Design, cells: Cells, table: pd.DataFrame) -> "Targets":
        store = None
        if cells.stores is not None:
            ids = complete_ids(get_column(table, cells.columns["store"], "store"), "store")
            store = number_ids(ids.labels, cells.stores)[ids.codes]
        period = cells.calendar.locate(get_column(table, cells.columns["time"], "time"))
        x, role = design.matrix(table), cells.place_role
        ids = complete_ids(get_column(table, cells.columns[role], role), role)
        place, weights = place_rows(cells.places, table, ids, role)
        return cls(x, store, period, place, weights.matrix)


class Forecast:
    """The targets given the fitted rows: each given all the others or, with `hold_out`, all of
    them together given the rest. The coefficients' error is included."""

    def __init__(
        self,
        design: Design,
        cells: Cells,
        estimates: Estimates,
        targets: Targets,
        *,
        hold_out: bool = False,
    ) -> None:
        self._beta, self._cov = estimates.take(design.names)
        self._x, self._sigma, lam = targets.x, estimates["sigma"], estimates["lambda"]
        # Stores are independent of each other, so only the targets' own matter.
        known = np.arange(len(cells.period))
        if targets.store is not None:
            known = np.flatnonzero(np.isin(cells.group, targets.store))
        period = np.append(cells.period[known], targets.period)
        place = np.append(cells.place[known], targets.place)
        if targets.store is None:
            count = len(pd.unique(period)) * targets.weights.shape[0]
            size = count * (200.0 + 32 * len(self._beta))
            require_memory(size, f"Predicting {count:,} cells", "Predict fewer periods at a time.")
            blocks, cell = period_blocks(targets.weights, place, period)
        else:
            store = np.append(cells.group[known], targets.store)
            rescale = cells.places.weights.standardized
            blocks, cell = store_blocks(targets.weights, store, period, place, rescale)
        _check_lambda(lam, cells, blocks.weights)

        self.cells, rows = cell[len(known) :], known[known < len(design.y)]
        seen = cell[: len(rows)]
        if hold_out:
            kept = ~blocks.mask(self.cells)[seen]
            rows, seen = rows[kept], seen[kept]
        # Kriging is linear: apply it to X as well, and the coefficients' error follows.
        z = np.column_stack([design.y[rows] - design.x[rows] @ self._beta, design.x[rows]])
        ratio = (estimates[cells.effect_name] / self._sigma) ** 2
        self.kriging = PanelKriging(blocks, seen, z, lam, ratio)

    def moments(self) -> tuple[Floats, Floats]:
        """Each target's mean and variance."""
        kriged, variance = self.kriging.predict(self.cells)
        if not (variance > 0).all():
            raise InputError(
                "lambda is so near its bound that rounding hides the predictions' variance. Refit "
                "with it held further inside, such as fixed={'lambda': 0}."
            )
        return self._combine(self._x, kriged, variance)

    def effect_moments(self) -> tuple[Floats, Floats]:
        """The mean and variance of each group's random effect."""
        effects = self.kriging.effects
        return self._combine(np.zeros_like(effects[:, 1:]), effects, self.kriging.effect_variances)

    def sampler(self) -> Callable[[np.random.Generator, int], Floats]:
        """Joint draws (targets x count). Needs `hold_out`."""
        kriged = self.kriging.predict(self.cells)[0]
        mean, errors = self._x @ self._beta + kriged[:, 0], self.kriging.sampler(self.cells)
        free = np.flatnonzero(self._cov.diagonal() > 0)
        lever = (self._x - kriged[:, 1:])[:, free] @ np.linalg.cholesky(self._cov[free][:, free])

        def draw(rng: np.random.Generator, count: int) -> Floats:
            shared = lever @ rng.standard_normal((len(free), count))
            return mean[:, None] + shared + self._sigma * errors(rng, count)

        return draw

    def _combine(self, x: Floats, kriged: Floats, variance: Floats) -> tuple[Floats, Floats]:
        from_coefficients = quadratic_rows(x - kriged[:, 1:], self._cov)
        return x @ self._beta + kriged[:, 0], self._sigma**2 * variance + from_coefficients


def _check_lambda(lam: float, cells: Cells, weights: sparse.csr_array) -> None:
    """A lambda that only the fitted weights allow may not suit a new trade area or new places."""
    if abs(lam) < (1.0 if cells.places.weights.standardized else cells.spatial.upper):
        return
    areas = SpatialFilter(weights)
    if weights.nnz and not areas.lower < lam < areas.upper:
        raise InputError(
            f"The fitted lambda, {lam:.4g}, lies outside the range that the weights among the new "
            f"rows allow, ({areas.lower:.4g}, {areas.upper:.4g}). Refit with those rows listed and "
            "their response missing, or hold lambda inside that range."
        )
