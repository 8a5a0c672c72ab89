"""The result of a spatial error regression."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spcore.arrays import Floats, Ints
from spcore.autoregression import SpatialFilter
from spcore.factor import factorize
from spmarket.error.intake import Units
from spmarket.exceptions import InputError
from spmarket.intake.coordinates import Coordinates
from spmarket.intake.ids import Ids, complete_ids, number_ids
from spmarket.intake.table import as_table, get_column, has_column
from spmarket.results.finding import describe_dependence, describe_effects
from spmarket.results.prediction import prediction_frame, quadratic_rows
from spmarket.results.result import Result
from spmarket.space.moran import Moran, moran_test
from spmarket.space.places import Places, place_rows
from spmarket.space.weights import Weights, locate_in
from spmarket.storable import storable


@storable("error.result")
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SpatialErrorResult(Result):
    _title = "Spatial error regression"

    _units: Units

    def moran(self, *, filtered: bool = True) -> Moran:
        """Moran's I of the residuals: by default of what the model leaves, (I - lambda W) u."""
        errors, weights = self._errors, self._units.weights
        return moran_test(self._filter(weights) @ errors if filtered else errors, weights.matrix)

    def predict(
        self, new: Any = None, level: float = 0.95, original_scale: bool = False
    ) -> pd.DataFrame:
        """The response given the neighbours' residuals: `mean`, `se`, `lower` and `upper`.

        A fitted unit is predicted from all the others. New units join the weights together: from
        the weights first given, or as new Voronoi cells.
        """
        design, units = self._design, self._units
        if new is None:
            index, x = design.frame.index, design.x
            place, weights = np.argsort(units.order), units.weights
        else:
            table = as_table(new, "new")
            index, x = table.index, design.matrix(table)
            place, weights = self._place(table)
        beta, cov = self._coefficients
        # Kriging is linear: apply it to X as well, and the coefficients' error follows.
        kriged, variance = self._krige(
            np.column_stack([self._errors, design.x[units.order]]), weights
        )
        mean = x @ beta + kriged[place, 0]
        variance = self._estimates["sigma"] ** 2 * variance[place]
        variance += quadratic_rows(x - kriged[place, 1:], cov)
        return prediction_frame(design, mean, variance, index, level, original_scale)

    @property
    def _errors(self) -> Floats:
        return self.residuals.to_numpy()[self._units.order]

    def _filter(self, weights: Weights) -> sparse.csr_array:
        return SpatialFilter(weights.matrix).matrix(self._estimates["lambda"])

    def _krige(self, columns: Floats, extended: Weights) -> tuple[Floats, Floats]:
        """Conditional means and variances (over sigma^2) of the fitted units, then the new ones."""
        fitted = len(columns)
        b = self._filter(self._units.weights)
        own = b.multiply(b).sum(axis=0)
        mean, variance = columns - b.T @ (b @ columns) / own[:, None], 1 / own
        if len(extended) == fitted:
            return mean, variance
        b = self._filter(extended).tocsc()
        precision = factorize(b[:, fitted:].T @ b[:, fitted:], symmetric=True)
        added = -precision.solve(b[:, fitted:].T @ (b[:, :fitted] @ columns))
        return np.vstack([mean, added]), np.append(variance, precision.inverse_diagonal())

    def _place(self, table: pd.DataFrame) -> tuple[Ints, Weights]:
        """Each row's unit, in weights that list the fitted units and then the new ones."""
        units, ids = self._units, self._ids(table)
        if units.whole is None:
            places = Places(units.weights, units.coordinates, units.xy, True)
            return place_rows(places, table, ids, "unit")
        place = number_ids(ids.labels, units.weights.ids)
        unseen = ids.labels[place >= len(units.order)]
        if len(unseen) == 0:
            return place[ids.codes], units.weights
        rows = np.concatenate([locate_in(units.whole, i) for i in (units.weights.ids, unseen)])
        return place[ids.codes], units.whole.subset(units.whole.ids[rows])

    def _ids(self, table: pd.DataFrame) -> Ids:
        units = self._units
        if units.key == "position" and units.whole is not None:
            raise InputError(
                "A bare matrix has no ids, so new rows cannot be placed in it. Fit with unit= and "
                "spm.Weights, or with coords=."
            )
        if units.key == "position" or (units.whole is None and not has_column(table, units.column)):
            assert units.coordinates is not None
            units.coordinates.read(table, complete=True)  # without ids, each row is a new place
            return Ids(np.arange(len(table)), pd.Index([f"\0{row}" for row in range(len(table))]))
        by_index = units.key == "index"
        return complete_ids(
            table.index if by_index else get_column(table, units.column, "unit"), "unit"
        )

    def _coordinates(self, of: str) -> Coordinates | None:
        return self._units.coordinates

    def _finding(self) -> str:
        return (
            f"Across {self.nobs:,} places, the part of {self._design.response_name} that the "
            f"regressors leave unexplained {describe_dependence(self)}. The estimates and their "
            "intervals allow for that. " + describe_effects(self)
        )

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        from spmarket.error import plots

        maps = {} if self._units.xy is None else {"residuals": plots.residual_map}
        return maps | {"moran": plots.moran_plot}
