"""Spatial weights, matched to data by id."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from spcore.arrays import Floats, Ints, as_square_csr, entry_rows, with_values
from spcore.nearest import rank_neighbors
from spmarket.arguments import positive_number, whole_number
from spmarket.exceptions import InputError, counted, listing
from spmarket.intake.coordinates import Coordinates, has_geometry
from spmarket.intake.ids import Ids, as_index, check_unique, distinct_ids, encode_ids, locate_ids
from spmarket.intake.table import as_numbers, as_table, name_rows
from spmarket.runtime import require_memory
from spmarket.space.geometry import chord, embed
from spmarket.space.voronoi import voronoi_links
from spmarket.storable import storable


@storable("weights")
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Weights:
    """How much each place weighs the others: row i of `matrix` belongs to ids[i].

    `matrix` is dense or sparse, non-negative, with a zero diagonal. With `standardize` each row
    is scaled to sum to one; a place without neighbours (an island) keeps a row of zeros.
    """

    _matrix: sparse.csr_array
    ids: pd.Index
    standardized: bool

    def __init__(self, matrix: Any, ids: Any, standardize: bool = True) -> None:
        ids = distinct_ids(ids, "The weights' list of ids")
        if isinstance(matrix, pd.DataFrame):
            matrix = _by_label(matrix, ids)
        try:
            matrix = as_square_csr(matrix, "The weights matrix", len(ids)).copy()
        except (TypeError, ValueError) as error:
            raise InputError(f"{error}; there are {counted(len(ids), 'id')}.") from None
        matrix.eliminate_zeros()
        rows = entry_rows(matrix)
        if (negative := matrix.data < 0).any():
            places = listing(ids[np.unique(rows[negative])])
            raise InputError(f"Weights cannot be negative, as they are for {places}.")
        if (own := rows == matrix.indices).any():
            raise InputError(
                f"A place cannot be its own neighbour, as are {listing(ids[rows[own]])}. "
                "Set the diagonal to zero."
            )
        if standardize:
            matrix = with_values(matrix, matrix.data / np.bincount(rows, matrix.data)[rows])
        self.__dict__.update(_matrix=matrix, ids=ids, standardized=bool(standardize))

    @classmethod
    def from_edges(cls, frame: Any, *, ids: Any = None, standardize: bool = True) -> "Weights":
        """From a table with the columns from, to and, optionally, weight.

        Columns with other names are taken in that order. An edge points one way: list both
        directions for mutual neighbours. An island is a row whose `to` is empty, or one of `ids`.
        """
        source, target, weight = _edge_columns(as_table(frame, "The table of edges"))
        ends = encode_ids(pd.concat([source, target], ignore_index=True).rename(None))
        first, second = ends.codes.reshape(2, -1)
        if (first < 0).any():
            raise InputError(f"The edges have no `from` in {name_rows(source.index, first < 0)}.")
        check_unique({"from": Ids(first, ends.labels), "to": Ids(second, ends.labels)})
        linked = second >= 0
        values = np.ones(len(first)) if weight is None else as_numbers(weight)
        if (bad := linked & ~np.isfinite(values)).any():
            raise InputError(f"The edges have no finite weight in {name_rows(source.index, bad)}.")
        labels, place = ends.labels, np.arange(len(ends.labels))
        if ids is not None:
            labels = distinct_ids(ids, "ids")
            place = locate_ids(ends.labels, labels)
            if (place < 0).any():
                raise InputError(f"The edges name {listing(ends.labels[place < 0])}, not in ids.")
        entries = values[linked], (place[first[linked]], place[second[linked]])
        return cls(sparse.csr_array(entries, shape=(len(labels),) * 2), labels, standardize)

    @classmethod
    def voronoi(
        cls, xy: Any, ids: Any, *, geographic: bool | None = None, standardize: bool = True
    ) -> "Weights":
        """Places whose Voronoi cells share an edge.

        `xy` is an n x 2 array, a table of two columns or a GeoDataFrame. Column names or a CRS
        can mark it as degrees; for an array pass `geographic=True`, longitude first.
        """
        return cls(voronoi_links(*_points(xy, ids, geographic)), ids, standardize)

    @classmethod
    def knn(
        cls, xy: Any, ids: Any, k: int, *, geographic: bool | None = None, standardize: bool = True
    ) -> "Weights":
        """The k nearest places. Those tied for the last ranks share their weight equally."""
        points = embed(*_points(xy, ids, geographic))
        if whole_number("k", k) >= len(points):
            raise InputError(f"k must be below the number of places, {len(points)}, not {k}.")
        ranks = rank_neighbors(points, np.ones(len(points), dtype=np.int64), k)
        return cls(ranks.weights(np.ones(k)), ids, standardize)

    @classmethod
    def distance_band(
        cls,
        xy: Any,
        ids: Any,
        radius: float,
        *,
        geographic: bool | None = None,
        standardize: bool = True,
    ) -> "Weights":
        """All places within `radius`: in km for degrees, else in the units of `xy`."""
        xy, geographic = _points(xy, ids, geographic)
        tree = KDTree(embed(xy, geographic))
        reach = chord(positive_number("radius", radius), geographic) * (1 + 1e-9)
        links = float(np.sum(tree.count_neighbors(tree, reach)))
        require_memory(48 * links, f"A band with {links:,.0f} links", "Use a smaller radius.")
        pairs = tree.query_pairs(reach, output_type="ndarray")
        half = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(xy),) * 2)
        return cls(half + half.T, ids, standardize)

    @property
    def matrix(self) -> sparse.csr_array:
        """A copy of the weights, in the order of `ids`."""
        return self._matrix.copy()

    @property
    def islands(self) -> list[Any]:
        """The ids of the places without neighbours."""
        return self.ids[np.diff(self._matrix.indptr) == 0].tolist()

    def subset(self, ids: Any) -> "Weights":
        """The weights among `ids`, in their order; standardised weights are scaled again."""
        places = locate_in(self, ids)
        return Weights(self._matrix[places][:, places], ids, self.standardized)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"<Weights: {describe_weights(self)}>"


def describe_weights(weights: Weights) -> str:
    matrix = weights._matrix
    parts = [counted(len(weights), "place"), counted(matrix.nnz, "link")]
    if islands := len(weights.islands):
        parts.append(counted(islands, "island"))
    if (components := connected_components(matrix, directed=False)[0]) > 1:
        parts.append(counted(components, "component"))
    parts.append("row-standardised" if weights.standardized else "not standardised")
    return ", ".join(parts)


def locate_in(weights: Weights, ids: Any, hint: str = "") -> Ints:
    """The place of each id in the weights."""
    places = locate_ids(ids, weights.ids)
    if (places < 0).any():
        absent = as_index(ids)[places < 0].unique()
        raise InputError(
            f"The weights lack {counted(len(absent), 'id')} of the data: {listing(absent, 10)}. "
            f"Their own ids begin {listing(weights.ids[:3])}. "
            + (hint or "Add the missing ones to the weights, or remove their rows.")
        )
    return places


def as_weights(weights: Any) -> Weights:
    """Ours as they are; a libpysal W or Graph, row-standardised."""
    if isinstance(weights, Weights):
        return weights
    for attribute in ("id_order", "unique_ids"):
        if hasattr(weights, attribute) and hasattr(weights, "sparse"):
            return Weights(weights.sparse, getattr(weights, attribute))
    raise InputError(
        f"weights must be spm.Weights or a libpysal W or Graph, not {type(weights).__name__}. They "
        "are matched to the data by id: use spm.Weights(matrix, ids) or Weights.from_edges(table)."
    )


def _by_label(matrix: pd.DataFrame, ids: pd.Index) -> Any:
    """A labelled matrix in the order of `ids`; one with default labels is taken as it stands."""
    if all(isinstance(axis, pd.RangeIndex) for axis in matrix.axes):
        return matrix.to_numpy()
    rows, columns = (locate_ids(ids, distinct_ids(axis, "The matrix")) for axis in matrix.axes)
    if (absent := (rows < 0) | (columns < 0)).any():
        raise InputError(f"The matrix has no row or no column labelled {listing(ids[absent])}.")
    return matrix.to_numpy()[np.ix_(rows, columns)]


def _edge_columns(table: pd.DataFrame) -> tuple[pd.Series, pd.Series, pd.Series | None]:
    names = [str(name).strip().lower() for name in table.columns]
    if "from" in names and "to" in names:
        places = [names.index(name) for name in ("from", "to", "weight") if name in names]
        if (
            len(places) == 2
            and len(names) == 3
            and table.dtypes.iloc[3 - sum(places)].kind in "fiu"
        ):
            other = table.columns[3 - sum(places)]
            raise InputError(
                f"The edges have a third column, {other!r}. Rename it 'weight' if it holds the "
                "weights, or leave it out."
            )
    elif len(names) in (2, 3):
        places = list(range(len(names)))
    else:
        raise InputError(
            f"The edges need the columns from, to and optionally weight, not {listing(names)}."
        )
    source, target, *rest = (table.iloc[:, place] for place in places)
    return source, target, rest[0] if rest else None


def _points(xy: Any, ids: Any, geographic: bool | None) -> tuple[Floats, bool]:
    if hasattr(xy, "to_frame") and hasattr(xy, "crs"):
        xy = xy.to_frame("geometry")
    if isinstance(xy, pd.DataFrame) or hasattr(xy, "to_pandas"):
        table = as_table(xy, "xy")
    else:
        array = np.asarray(xy, dtype=object)
        if array.ndim != 2:
            raise InputError(f"xy must have two columns, not the shape {array.shape}.")
        table = as_table(pd.DataFrame(array).infer_objects(), "xy")
    if not has_geometry(table) and table.shape[1] != 2:
        raise InputError(f"xy must have two columns, not {table.shape[1]}.")
    if len(table) != len(as_index(ids)):
        raise InputError(f"xy has {counted(len(table), 'row')}, but there are {len(ids)} ids.")
    columns = None if has_geometry(table) else tuple(table.columns)
    coordinates = Coordinates.find(table, columns, geographic, "xy")
    return coordinates.read(table, complete=True), coordinates.geographic
