"""A model's places: their ids, locations and weights, from `weights=` or `coords=`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Floats, Ints
from spmarket.exceptions import InputError, counted, listing
from spmarket.intake.coordinates import Coordinates, has_geometry, locations_by_id
from spmarket.intake.ids import Ids, encode_ids, number_ids
from spmarket.remarks import Remarks
from spmarket.sharing import shared
from spmarket.space.weights import Weights, as_weights, describe_weights, locate_in
from spmarket.storable import storable


@storable("places")
@dataclass(frozen=True, eq=False)
class Places:
    """Every place of the weights, with data or not, in sorted order of their ids.

    `xy` is NaN for a place without a known location, and None when no coordinates were given.
    """

    weights: Weights
    coordinates: Coordinates | None
    xy: Floats | None
    from_coordinates: bool

    @property
    def ids(self) -> pd.Index:
        return self.weights.ids


def find_coordinates(
    table: pd.DataFrame, weights: Any, coords: Any, geographic: bool | None
) -> Coordinates | None:
    """The table's coordinates. Beside `weights` they are optional, and serve only for maps."""
    if coords is None and not has_geometry(table):
        if weights is None:
            raise InputError(
                "Say which places are neighbours: pass weights=, or coords=('lon', 'lat')."
            )
        return None
    return Coordinates.find(table, coords, geographic)


def take_places(
    table: pd.DataFrame,
    ids: Ids,
    role: str,
    remarks: Remarks,
    *,
    weights: Any,
    coords: Any,
    geographic: bool | None,
) -> tuple[Places, Ints]:
    """The places, and each row's among them (-1 without an id).

    Places of the weights that have no rows are kept, to be treated as unobserved.
    """
    coordinates = find_coordinates(table, weights, coords, geographic)
    xy = None if coordinates is None else locations_by_id(ids, coordinates.read(table), role)
    place = np.arange(len(ids.labels))
    if weights is None:
        assert coordinates is not None and xy is not None
        if (lost := np.isnan(xy).any(axis=1)).any():
            raise InputError(
                f"There are no coordinates for {role} {listing(ids.labels[lost])}. Add them, or "
                "remove those rows."
            )
        matched = shared(Weights.voronoi, xy, ids.labels, geographic=coordinates.geographic)
        remarks.note(coordinates.describe())
    else:
        matched, place = shared(_match, as_weights(weights), ids.labels)
        if xy is not None:
            xy, known = np.full((len(matched), 2), np.nan), xy
            xy[place] = known
        if extra := len(matched) - len(ids.labels):
            remarks.note(
                f"The weights have {counted(extra, 'place')} without data: kept, unobserved."
            )
    source = "Voronoi neighbours" if weights is None else "Weights"
    remarks.note(f"{source}: {describe_weights(matched)}.")
    return Places(matched, coordinates, xy, weights is None), np.append(place, -1)[ids.codes]


def place_rows(places: Places, table: pd.DataFrame, ids: Ids, role: str) -> tuple[Ints, Weights]:
    """Each new row's place, and weights that list the fitted places and then any others.

    Those join the Voronoi neighbours together, as new cells. Given weights must list them already.
    """
    if not places.from_coordinates:
        hint = "Refit with weights that list them; they need no data."
        return locate_in(places.weights, ids.labels, hint)[ids.codes], places.weights
    numbers = number_ids(ids.labels, places.ids)
    if not (new := numbers >= len(places.ids)).any():
        return numbers[ids.codes], places.weights
    coordinates, rows = places.coordinates, new[ids.codes]
    assert coordinates is not None and places.xy is not None
    xy = np.full((np.count_nonzero(new), 2), np.nan)
    if coordinates.is_in(table):
        located = coordinates.read(table[rows])
        xy = locations_by_id(Ids(ids.codes[rows], ids.labels), located, role)[new]
    coordinates.require(xy, ids.labels[new], role)
    xy = np.vstack([places.xy, xy])
    weights = Weights.voronoi(xy, np.arange(len(xy)), geographic=coordinates.geographic)
    return numbers[ids.codes], weights


def _match(given: Weights, ids: pd.Index) -> tuple[Weights, Ints]:
    """The weights in sorted order, and the place in them of each of the data's ids."""
    order = encode_ids(given.ids)
    place = order.codes[locate_in(given, ids)]
    labels = order.labels.astype(object).to_numpy(copy=True)
    labels[place] = ids.astype(object)  # as the data spell them
    rows = np.argsort(order.codes)
    spelled = pd.Index(labels, name=ids.name).infer_objects()
    return Weights(given.matrix[rows][:, rows], spelled, given.standardized), place
