"""Which retailers sell in which markets."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spcore.arrays import Floats
from spcore.kriging.covariance import RetailerStructure
from spmarket.exceptions import InputError, counted, listing
from spmarket.intake.coordinates import Coordinates, locations_by_id
from spmarket.intake.ids import check_unique, encode_ids
from spmarket.intake.table import as_numbers, as_table, get_column, name_rows
from spmarket.storable import storable


@storable("kriging.retailers")
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Retailers:
    """Each retailer's volume in each market, from a table with one row for each pair.

    List the markets to be predicted as well as those with data. `volume` is a retailer's sales of
    all goods, in one unit for all markets. With `coords`, a listed market without data can lend
    its retailers to the points nearest to it.
    """

    _volumes: sparse.csr_array  # retailers x markets
    _retailers: pd.Index
    _markets: pd.Index
    _coordinates: Coordinates | None
    _xy: Floats | None

    def __init__(
        self,
        frame: Any,
        *,
        retailer: str = "retailer",
        market: str = "market",
        volume: str = "volume",
        coords: tuple[str, str] | None = None,
        geographic: bool | None = None,
    ) -> None:
        table = as_table(frame, "The retailer table")
        chains = encode_ids(get_column(table, retailer, "retailer"))
        markets = encode_ids(get_column(table, market, "market"))
        amounts = as_numbers(get_column(table, volume, "volume"))
        if len({retailer, market, volume}) < 3:
            raise InputError("retailer, market and volume must name three different columns.")
        faults = {
            f"no {retailer!r}": chains.codes < 0,
            f"no {market!r}": markets.codes < 0,
            f"a missing, infinite or negative {volume!r}": ~np.isfinite(amounts) | (amounts < 0),
        }
        for fault, bad in faults.items():
            if bad.any():
                raise InputError(
                    f"The retailer table has {fault} in {name_rows(table.index, bad)}. Correct or "
                    "remove those rows."
                )
        check_unique({retailer: chains, market: markets})
        volumes = sparse.csr_array((amounts, (chains.codes, markets.codes)))
        volumes.eliminate_zeros()
        if (empty := volumes.sum(axis=0) == 0).any():
            raise InputError(
                f"No retailer has any {volume!r} in market {listing(markets.labels[empty])}, so "
                "their shares are undefined. Correct or remove those rows."
            )
        coordinates = None if coords is None else Coordinates.find(table, coords, geographic)
        xy = coordinates and locations_by_id(markets, coordinates.read(table), "market")
        self.__dict__.update(
            _volumes=volumes,
            _retailers=chains.labels,
            _markets=markets.labels,
            _coordinates=coordinates,
            _xy=xy,
        )

    @property
    def shares(self) -> pd.DataFrame:
        """The paper's H: each retailer's share of each market."""
        return pd.DataFrame(self._structure.shares.toarray(), self._retailers, self._markets)

    @property
    def influence(self) -> pd.DataFrame:
        """The paper's W: in each row, the rivals' shares of that retailer's territory."""
        return pd.DataFrame(self._structure.influence, self._retailers, self._retailers, copy=True)

    def to_frame(self) -> pd.DataFrame:
        """The columns `retailer`, `market` and `volume`, and any coordinates."""
        entries = self._volumes.tocoo()
        columns = {
            "retailer": self._retailers[entries.row],
            "market": self._markets[entries.col],
            "volume": entries.data,
        }
        if self._coordinates and self._coordinates.columns and self._xy is not None:
            columns |= zip(self._coordinates.columns, self._xy[entries.col].T, strict=True)
        return pd.DataFrame(columns)

    @cached_property
    def _structure(self) -> RetailerStructure:
        return RetailerStructure(self._volumes)

    def __repr__(self) -> str:
        retailers, markets = self._volumes.shape
        return f"<Retailers: {counted(retailers, 'retailer')} in {counted(markets, 'market')}>"

    def __deepcopy__(self, memo: Any) -> "Retailers":
        return self  # it never changes, and pandas copies a table's attrs at every step
