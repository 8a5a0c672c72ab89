"""The units of a cross-section, and the weights among those that can be used."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spcore.arrays import Floats, Ints
from spmarket.exceptions import InputError, IslandWarning, counted, listing
from spmarket.intake.coordinates import Coordinates
from spmarket.intake.ids import check_unique, encode_ids
from spmarket.intake.sample import Sample, take_sample
from spmarket.intake.table import get_column
from spmarket.remarks import Remarks
from spmarket.sharing import shared
from spmarket.space.places import find_coordinates
from spmarket.space.weights import Weights, as_weights, describe_weights, locate_in
from spmarket.storable import storable


@storable("error.units")
@dataclass(frozen=True, eq=False)
class Units:
    """Unit i of `weights` is the sample's row order[i], at xy[i].

    `whole` is the weights as given, or None when they came from the coordinates. `key` says what
    identifies a row: "column" (`column`), "index" or "position".
    """

    weights: Weights
    whole: Weights | None
    order: Ints
    key: str
    column: Any
    coordinates: Coordinates | None
    xy: Floats | None


def take_units(
    formula: str,
    table: pd.DataFrame,
    remarks: Remarks,
    unit: str | None,
    weights: Any,
    coords: Any,
    geographic: bool | None,
) -> tuple[Sample, Units]:
    coordinates = find_coordinates(table, weights, coords, geographic)
    xy = None if coordinates is None else coordinates.read(table)
    bare = sparse.issparse(weights) or isinstance(weights, np.ndarray | list)
    if unit is not None:
        key, ids = "column", encode_ids(get_column(table, unit, "unit"))
    elif bare or weights is None:
        key, ids = "position", encode_ids(np.arange(len(table)))
        weights = Weights(weights, ids.labels) if bare else None
    else:
        key, ids = "index", encode_ids(table.index)
    check_unique({unit or "index": ids})

    unusable = {f"missing {unit or 'index'}": ids.codes < 0}
    if weights is None and xy is not None:
        unusable["missing coordinates"] = np.isnan(xy.sum(axis=1))
    sample = take_sample(
        formula, table, remarks, unusable=unusable, reserved=("lambda", "sigma"), spare_rows=3
    )
    order = np.argsort(ids.codes[sample.rows])
    labels = ids.labels[ids.codes[sample.rows[order]]]
    xy = None if xy is None else xy[sample.rows[order]]

    if weights is None:
        assert coordinates is not None
        whole, used = None, shared(Weights.voronoi, xy, labels, geographic=coordinates.geographic)
        remarks.note(coordinates.describe())
    else:
        whole = as_weights(weights)
        if key == "index":
            locate_in(
                whole, labels, "The data's index serves as its ids; name a column with unit=."
            )
            remarks.note("The weights were matched to the data's index.")
        used = _cut(whole, labels, remarks)
    if len(used.islands) == len(used):
        raise InputError("No place has a neighbour in the weights, so lambda cannot be estimated.")
    source = "Voronoi neighbours" if whole is None else "Weights"
    remarks.note(f"{source}: {describe_weights(used)}.")
    return sample, Units(used, whole, order, key, unit, coordinates, xy)


def _cut(whole: Weights, labels: pd.Index, remarks: Remarks) -> Weights:
    used = shared(Weights.subset, whole, labels)
    if len(used) < len(whole):
        rescaled = ", and their rows rescaled" if whole.standardized else ""
        lost = counted(len(whole) - len(used), "place")
        remarks.note(f"{lost} without usable data: the weights were cut to the rest{rescaled}.")
        islands = used.islands
        had_neighbors = np.diff(whole.matrix.indptr)[locate_in(whole, islands)] > 0
        if stranded := [id_ for id_, had in zip(islands, had_neighbors, strict=True) if had]:
            remarks.warn(
                IslandWarning,
                f"Cutting the weights to the data made {counted(len(stranded), 'new island')}"
                f": {listing(stranded)}. Their errors are treated as independent.",
            )
    return used
