"""The fitted markets and periods, and the data on that grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Bools, Floats, Ints
from spcore.kriging.field import Sites
from spmarket.intake.coordinates import Coordinates
from spmarket.intake.design import Design
from spmarket.intake.ids import locate_ids
from spmarket.intake.periods import Calendar
from spmarket.kriging.retailers import Retailers
from spmarket.space.geometry import centre, project
from spmarket.storable import storable

INTERCEPT, SHOCK = "intercept", "shock"


def slope_field(term: str) -> str:
    return f"slope:{term}"


def shock_field(term: str) -> str:
    return f"shock:{term}"


@storable("kriging.panel")
@dataclass(frozen=True, eq=False)
class Panel:
    """Row r of the design is market `markets[row_markets[r]]` in period `row_periods[r]`.

    `components` lists, for each field, which of "retailer" and "distance" it has.
    `covariates` is a design with a row for each market, and `field_covariates` names the columns
    of it that enter each field's mean.
    """

    market_column: Any
    time_column: Any
    markets: pd.Index
    calendar: Calendar
    coordinates: Coordinates
    xy: Floats
    row_markets: Ints
    row_periods: Ints
    retailers: Retailers | None
    kernel: str
    controls: tuple[str, ...]
    components: dict[str, tuple[str, ...]]
    covariates: Design | None
    field_covariates: dict[str, tuple[str, ...]]

    def to_plane(self, xy: Floats) -> Floats:
        geographic = self.coordinates.geographic
        return project(xy, centre(self.xy, geographic), geographic)

    @cached_property
    def sites(self) -> Sites:
        hosts = np.zeros(len(self.markets), dtype=np.int64)
        if self.retailers is not None:
            hosts = locate_ids(self.markets, self.retailers._markets)
        return Sites(self.to_plane(self.xy), hosts)

    def spread(self, values: Floats) -> Floats:
        """Values by row (rows, ...) as panels (..., markets, periods), NaN where there is none."""
        panels = np.full((*values.shape[1:], len(self.markets), len(self.calendar)), np.nan)
        panels[..., self.row_markets, self.row_periods] = values.T
        return panels


@dataclass(frozen=True, eq=False)
class Grid:
    """What the sampler sees. Panels are markets x periods.

    `response` and `regressors` are NaN where missing. `columns` stacks the constant, the
    regressors less their `centres` (terms x markets) and the controls less `control_means`, with
    zeros in the missing cells. `covariates` gives each field of coefficients the names of its
    mean's coefficients, and their columns: 1, then covariates less their means.
    """

    panel: Panel
    sites: Sites
    terms: tuple[str, ...]
    response: Floats
    regressors: Floats
    centres: Floats
    columns: Floats
    control_means: Floats
    covariates: dict[str, tuple[list[str], Floats]]

    @classmethod
    def build(cls, design: Design, panel: Panel) -> "Grid":
        terms = tuple(name for name in design.names[1:] if name not in panel.controls)
        regressors = panel.spread(design.x[:, [design.names.index(name) for name in terms]])
        controls = design.x[:, [design.names.index(name) for name in panel.controls]]
        centres, control_means = np.nanmean(regressors, axis=2), controls.mean(axis=0)
        response = panel.spread(design.y)
        departures = regressors - centres[:, :, None]
        # Rounding must not pass for variation in a market whose regressor never moves.
        departures[np.nanmax(regressors, axis=2) == np.nanmin(regressors, axis=2)] = 0
        stack = [np.ones((1, *response.shape)), departures, panel.spread(controls - control_means)]
        columns = np.nan_to_num(np.concatenate(stack))
        given = None if panel.covariates is None else panel.covariates.x
        covariates = mean_columns(panel, terms, given, len(panel.markets))
        sites = panel.sites
        return cls(
            panel, sites, terms, response, regressors, centres, columns, control_means, covariates
        )

    def take(self, markets: Ints) -> "Grid":
        """Some of the markets, with the same origins."""
        return Grid(
            self.panel,
            self.sites.take(markets),
            self.terms,
            self.response[markets],
            self.regressors[:, markets],
            self.centres[:, markets],
            self.columns[:, markets],
            self.control_means,
            {field: (names, z[markets]) for field, (names, z) in self.covariates.items()},
        )

    @property
    def observed(self) -> Bools:
        return ~np.isnan(self.response)

    @property
    def field_columns(self) -> Floats:
        return self.columns[: 1 + len(self.terms)]

    @property
    def control_columns(self) -> Floats:
        return self.columns[1 + len(self.terms) :]


def mean_columns(
    panel: Panel, terms: tuple[str, ...], values: Floats | None, count: int
) -> dict[str, tuple[list[str], Floats]]:
    """`Grid.covariates` for `count` places whose rows of the covariates' design are `values`."""
    fields = {INTERCEPT: "Intercept"} | {slope_field(term): term for term in terms}
    result = {}
    for field, own in fields.items():
        names, columns = [own], [np.ones(count)]
        for name in panel.field_covariates.get(field, ()):
            assert panel.covariates is not None and values is not None
            place = panel.covariates.names.index(name)
            names.append(name if field == INTERCEPT else f"{own}:{name}")
            columns.append(values[:, place] - panel.covariates.x[:, place].mean())
        result[field] = names, np.column_stack(columns)
    return result
