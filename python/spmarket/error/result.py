"""The result of a spatial error regression."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Floats
from spmarket.error.intake import Units
from spmarket.error.prediction import krige, place_units, spatial_filter
from spmarket.intake.coordinates import Coordinates
from spmarket.intake.table import as_table
from spmarket.results.finding import describe_dependence, describe_effects
from spmarket.results.prediction import prediction_frame, quadratic_rows
from spmarket.results.result import Result
from spmarket.space.moran import Moran, moran_test
from spmarket.storable import storable


@storable("error.result")
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SpatialErrorResult(Result):
    _title = "Spatial error regression"

    _units: Units

    def moran(self, *, filtered: bool = True) -> Moran:
        """Moran's I of the residuals: by default of what the model leaves, (I - lambda W) u."""
        return moran_test(self._shocks if filtered else self._errors, self._units.weights.matrix)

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
            place, weights = place_units(units, table)
        beta, cov = self._coefficients
        # Kriging is linear: apply it to X as well, and the coefficients' error follows.
        columns = np.column_stack([self._errors, design.x[units.order]])
        kriged, variance = krige(columns, self._estimates["lambda"], units.weights, weights)
        mean = x @ beta + kriged[place, 0]
        variance = self._estimates["sigma"] ** 2 * variance[place]
        variance += quadratic_rows(x - kriged[place, 1:], cov)
        return prediction_frame(design, mean, variance, index, level, original_scale)

    @property
    def _errors(self) -> Floats:
        return self.residuals.to_numpy()[self._units.order]

    @property
    def _shocks(self) -> Floats:
        return spatial_filter(self._units.weights, self._estimates["lambda"]) @ self._errors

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
