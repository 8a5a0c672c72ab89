"""Which columns hold a location, whether they are degrees, and where each id lies."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Floats
from spmarket.exceptions import InputError, listing
from spmarket.intake.ids import Ids
from spmarket.intake.table import as_numbers, get_column, has_column, name_rows
from spmarket.storable import storable

_LONGITUDE = {"lon", "long", "lng", "longitude"}
_LATITUDE = {"lat", "latitude"}


@storable("coordinates")
@dataclass(frozen=True)
class Coordinates:
    """Where a table keeps its locations: two columns, x or longitude first; or None for a
    GeoDataFrame's geometry, in `crs`."""

    columns: tuple[Any, Any] | None
    geographic: bool
    crs: str | None = None

    @classmethod
    def find(
        cls, table: pd.DataFrame, coords: Any, geographic: bool | None, role: str = "coords"
    ) -> "Coordinates":
        if geographic not in (None, True, False):
            raise InputError(f"geographic must be True, False or None, not {geographic!r}.")
        if coords is None:
            if not has_geometry(table):
                raise InputError(f"{role} must name two columns, such as {role}=('lon', 'lat').")
            crs = table.crs
            if geographic is None:
                geographic = crs is not None and bool(crs.is_geographic)
            return cls(None, geographic, None if crs is None else str(crs.to_wkt()))
        if (
            isinstance(coords, str)
            or not isinstance(coords, Sequence | pd.Index)
            or len(coords) != 2
        ):
            raise InputError(f"{role} must name two columns, such as {role}=('lon', 'lat').")
        first, second = (get_column(table, name, role).name for name in coords)
        if first == second:
            raise InputError(f"{role} names {first!r} twice; it needs two different columns.")
        axes = _axes(str(first), str(second))
        if axes[0] and axes[0] == axes[1]:
            raise InputError(f"{role} names {first!r} and {second!r}, which are both {axes[0]}s.")
        if geographic is None:
            geographic = all(axes)
        if geographic and (axes[0] == "latitude" or axes[1] == "longitude"):
            first, second = second, first
        return cls((first, second), geographic)

    @property
    def unit(self) -> str:
        return "km" if self.geographic else "coordinate units"

    def is_in(self, table: pd.DataFrame) -> bool:
        return (
            has_geometry(table)
            if self.columns is None
            else any(has_column(table, c) for c in self.columns)
        )

    def describe(self, *others: "Coordinates") -> str:
        source = "; ".join(
            " and ".join(map(str, each.columns or ["the geometry"])) for each in (self, *others)
        )
        if self.geographic:
            return f"Coordinates ({source}) are degrees; distances are great circles, in km."
        return f"Coordinates ({source}) are planar; distances are in their own units."

    def read(self, table: pd.DataFrame, *, complete: bool = False) -> Floats:
        """Each row's location (n x 2); NaN where missing, unless it must be `complete`."""
        if self.columns is None:
            xy = self._read_geometry(table)
        else:
            columns = [get_column(table, name, "the coordinates") for name in self.columns]
            xy = np.column_stack([as_numbers(column) for column in columns])
        names = self.columns or ("x", "y")
        limits = (360.0, 90.0) if self.geographic else (1e150, 1e150)
        for values, name, limit, axis in zip(
            xy.T, names, limits, ("longitude", "latitude"), strict=True
        ):
            if (beyond := np.abs(values) > limit).any():
                found = (
                    f"{name!r} has {listing(values[beyond])} in {name_rows(table.index, beyond)}"
                )
                if not self.geographic:
                    raise InputError(f"Coordinates must be finite, but {found}.")
                raise InputError(
                    f"A {axis} cannot exceed {limit:g} degrees, but {found}. Check that the "
                    "columns are not swapped; for metres or km, pass geographic=False."
                )
        if complete and (missing := np.isnan(xy).any(axis=1)).any():
            raise InputError(f"Coordinates are missing in {name_rows(table.index, missing)}.")
        return xy

    def require(self, xy: Floats, labels: pd.Index, role: str) -> None:
        """Refuse ids that the fit does not know, and that came without a location."""
        if (lost := np.isnan(xy).any(axis=1)).any():
            raise InputError(
                f"The fit does not know {role} {listing(labels[lost])}. Check the spelling, or "
                f"give a new {role}'s coordinates in {listing(self.columns or ['geometry'])}."
            )

    def _read_geometry(self, table: Any) -> Floats:
        if not has_geometry(table):
            raise InputError("The model took its locations from a GeoDataFrame; pass one here too.")
        geometry = table.geometry
        if self.crs and geometry.crs is not None:
            geometry = geometry.to_crs(self.crs)
        import shapely

        centres = shapely.centroid(geometry.to_numpy())
        centres[shapely.is_empty(centres)] = None
        return np.column_stack([shapely.get_x(centres), shapely.get_y(centres)])


def has_geometry(table: pd.DataFrame) -> bool:
    return getattr(type(table), "active_geometry_name", None) is not None and (
        table.active_geometry_name is not None
    )


def locations_by_id(ids: Ids, xy: Floats, role: str) -> Floats:
    """One location for each label, NaN if none of its rows has one."""
    known = (ids.codes >= 0) & ~np.isnan(xy).any(axis=1)
    codes, xy = ids.codes[known], xy[known]
    low, high = np.full((2, len(ids.labels)), np.inf), np.full((2, len(ids.labels)), -np.inf)
    for axis in range(2):
        np.minimum.at(low[axis], codes, xy[:, axis])
        np.maximum.at(high[axis], codes, xy[:, axis])
    # Two files may round the last digits of one coordinate differently.
    moved = (high - low > 1e-12 * np.abs(xy).max(initial=0.0)).any(axis=0)
    if moved.any():
        first = int(np.argmax(moved))
        places = listing(map(tuple, np.unique(xy[codes == first], axis=0).tolist()), 2)
        raise InputError(
            f"More than one location is given for {role} {listing(ids.labels[moved])}; the first "
            f"is at {places}. Give each id one location."
        )
    return np.ascontiguousarray(np.where(np.isinf(low), np.nan, low).T)


def _axes(first: str, second: str) -> tuple[str | None, str | None]:
    """What the two names say. `slon` and `slat` say it only as a pair: `flat` alone does not."""
    as_latitude = [re.sub("longitude", "latitude", name.lower()) for name in (first, second)]
    as_latitude = [re.sub("long?|lng", "lat", name) for name in as_latitude]
    if as_latitude[0] == second.lower() != first.lower():
        return "longitude", "latitude"
    if as_latitude[1] == first.lower() != second.lower():
        return "latitude", "longitude"
    return _axis(first), _axis(second)


def _axis(name: str) -> str | None:
    words = set(re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()))
    if words & _LONGITUDE and not words & _LATITUDE:
        return "longitude"
    return "latitude" if words & _LATITUDE and not words & _LONGITUDE else None
