"""Where the stores and zones lie, and which pair each fitted row is."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Floats, Ints
from spcore.gravity.dependence import Market
from spmarket.intake.coordinates import Coordinates
from spmarket.sharing import shared
from spmarket.space.geometry import distance, embed
from spmarket.space.weights import Weights
from spmarket.storable import storable

DISTANCE = "distance"


@storable("gravity.side")
@dataclass(frozen=True, eq=False)
class Side:
    """The stores, or the zones: all that the table locates, those without sales too.

    `traits` has their ids as its index, and the formula's columns that depend on them alone.
    """

    column: Any
    coordinates: Coordinates
    xy: Floats
    traits: pd.DataFrame

    @property
    def ids(self) -> pd.Index:
        return self.traits.index


@storable("gravity.layout")
@dataclass(frozen=True, eq=False)
class Layout:
    """Fitted row i is the pair (store[i], zone[i]).

    `unknown` (2 x pairs) lists the stores and zones of the rows that were dropped though they may
    have had sales. `by_pair` has the regressors that follow from neither store nor zone, for every
    listed pair, indexed by their numbers. `computes_distance` is false
    when the data gave the distances.
    """

    stores: Side
    zones: Side
    store: Ints
    zone: Ints
    unknown: Ints
    by_pair: pd.DataFrame
    computes_distance: bool
    min_distance: float | None

    @property
    def geographic(self) -> bool:
        return self.stores.coordinates.geographic

    @cached_property
    def order(self) -> Ints:
        """The fitted rows by zone and store: the order of `market`, whatever the table's."""
        return np.argsort(self.zone * len(self.stores.xy) + self.store)

    @cached_property
    def market(self) -> Market:
        pairs = self.store[self.order], self.zone[self.order]
        return shared(build_market, *pairs, self.stores.xy, self.zones.xy, self.geographic)

    def distance(self, store_xy: Floats, zone_xy: Floats) -> Floats:
        return np.maximum(distance(store_xy, zone_xy, self.geographic), self.min_distance or 0.0)


def build_market(
    store: Ints, zone: Ints, store_xy: Floats, zone_xy: Floats, geographic: bool
) -> Market:
    """The market of the stores and zones that have a row."""
    (stores, store), (zones, zone) = _in_use(store), _in_use(zone)
    graph = shared(Weights.voronoi, store_xy[stores], stores, geographic=geographic).matrix
    return Market(zone, store, embed(zone_xy[zones], geographic), graph)


def _in_use(codes: Ints) -> tuple[Ints, Ints]:
    used = np.bincount(codes) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[codes]
