"""The outlets: those whose sales are fitted, and those that only compete."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Floats, Ints
from spcore.potential.fit import NAMES
from spmarket.exceptions import InputError, counted
from spmarket.intake.coordinates import Coordinates
from spmarket.intake.design import Design
from spmarket.intake.formula import parse_formula
from spmarket.intake.ids import locate_ids
from spmarket.intake.sample import Sample, take_sample
from spmarket.remarks import Remarks
from spmarket.space.geometry import embed
from spmarket.storable import storable


@storable("potential.outlets")
@dataclass(frozen=True, eq=False)
class Outlets:
    """Every row with a location: the fitted ones first, and each part sorted by place.

    Outlet i is row rows[i] of the data, labelled labels[i]. The outlets that were not fitted have
    `other_sales` and `other_x`, NaN where unknown.
    """

    coordinates: Coordinates
    xy: Floats
    rows: Ints
    labels: pd.Index
    other_sales: Floats
    other_x: Floats

    @property
    def fitted(self) -> int:
        return len(self.rows) - len(self.other_sales)

    @cached_property
    def order(self) -> Ints:
        """Fitted outlet i is the design's row order[i]."""
        return np.argsort(np.argsort(self.rows[: self.fitted]))

    @cached_property
    def points(self) -> Floats:
        return self.embed(self.xy)

    def embed(self, xy: Floats) -> Floats:
        return np.ascontiguousarray(embed(xy, self.coordinates.geographic))

    def locate(self, table: pd.DataFrame) -> Floats:
        """The points of new rows."""
        return self.embed(_read(self.coordinates, table, complete=True))


def take_outlets(
    formula: str, table: pd.DataFrame, remarks: Remarks, coords: Any, geographic: bool | None
) -> tuple[Sample, Outlets]:
    _check_volume(formula)
    coordinates = Coordinates.find(table, coords, geographic)
    xy = _read(coordinates, table, complete=False)
    located = ~np.isnan(xy.sum(axis=1))
    sample = take_sample(
        formula,
        table,
        remarks,
        unusable={"missing coordinates": ~located},
        reserved=NAMES,
        spare_rows=5,
        fate="left out of the likelihood",
    )
    design = sample.design
    fitted = sample.rows[np.lexsort([*design.x.T, design.y, *xy[sample.rows].T[::-1]])]
    if np.ptp(embed(xy[fitted], coordinates.geographic), axis=0).max() < 1e-90:
        raise InputError(
            "All outlets with sales are at one address, so nothing can be said about other places. "
            "Check the coordinates."
        )
    others = np.setdiff1d(np.flatnonzero(located), sample.rows)
    others = others[np.lexsort(xy[others].T[::-1])]
    sales, x = _what_is_known(design, table.iloc[others])
    rows = np.concatenate([fitted, others])

    if coordinates.geographic:
        remarks.note(coordinates.describe().replace("great circles", "chords of the globe"))
    else:
        remarks.note(coordinates.describe())
    if len(others):
        remarks.note(
            f"Left out of the likelihood, but still competing: {counted(len(others), 'outlet')}."
        )
    if blank := int((np.isnan(sales) & np.isnan(x).any(axis=1)).sum()):
        remarks.note(
            f"With neither sales nor regressors: {counted(blank, 'outlet')}. Where sales are "
            "needed, they are estimated at the average regressors."
        )
    if shared := int(pd.DataFrame(xy[rows]).duplicated(keep=False).sum()):
        remarks.note(f"{shared:,} outlets share an address with another.")
    return sample, Outlets(coordinates, xy[rows], rows, table.index[rows], sales, x)


def _read(coordinates: Coordinates, table: pd.DataFrame, *, complete: bool) -> Floats:
    xy = coordinates.read(table, complete=complete)
    if (np.abs(xy) > 1e90).any():
        raise InputError("Coordinates must lie within 1e90 of zero. Is that a code for missing?")
    return xy


def _check_volume(formula: str) -> None:
    parsed = parse_formula(formula)
    response = str(parsed.left[0])
    if parsed.link != "identity" or re.search(r"\blog(2|10|1p|it)?\(", response):
        raise InputError(
            f"The response must be a volume of sales, not {response!r}. Competition divides sales "
            "among outlets, and dividing a logarithm or another transform makes the fit depend on "
            f"the units of sales. Write {parsed.response_columns[0]} ~ ... instead."
        )


def _what_is_known(design: Design, table: pd.DataFrame) -> tuple[Floats, Floats]:
    """The sales and regressors of rows outside the fit. A level that it never saw is unknown."""
    x = np.full((len(table), len(design.names)), np.nan)
    if len(table) == 0:
        return np.zeros(0), x
    known = np.ones(len(table), dtype=bool)
    for name, levels in design._levels.items():
        known &= table[name].notna().to_numpy()
        known[known] = locate_ids(table[name][known], pd.Index(levels)) >= 0
    x[known] = design.matrix(table[known], allow_missing=True)
    x[~np.isfinite(x).all(axis=1)] = np.nan
    sales = design.response(table)
    return np.where(np.isfinite(sales), sales, np.nan), x
