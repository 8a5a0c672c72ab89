"""From a table to the cells of a panel."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Floats, Ints
from spcore.autoregression import SpatialFilter
from spcore.panel.gls import EffectsGls
from spcore.panel.models import PanelGls, StoreGls
from spmarket.exceptions import IdentificationWarning, InputError, counted, listing
from spmarket.intake.keys import take_keys
from spmarket.intake.periods import Calendar
from spmarket.intake.sample import Sample, take_sample
from spmarket.remarks import Remarks
from spmarket.runtime import require_memory
from spmarket.sharing import shared
from spmarket.space.places import Places, take_places
from spmarket.storable import storable

# What an unobserved cell adds to the sparse precision and its factor, roughly.
_BYTES_PER_HOLE = 2500


@storable("panel.cells")
@dataclass(frozen=True, eq=False)
class Cells:
    """Entry i lies in places.ids[place[i]] in the calendar's period[i], for stores[store[i]].

    The first entries are the fitted rows, in the data's order. Any others are zones of a trade area
    whose response is unobserved. `columns` maps "unit" and "time", or "store", "zone" and "time",
    to the data's columns. Without stores, `stores` and `store` are None.
    """

    columns: dict[str, Any]
    places: Places
    calendar: Calendar
    stores: pd.Index | None
    store: Ints | None
    period: Ints
    place: Ints

    @property
    def group_role(self) -> str:
        """What has a random effect."""
        return "unit" if self.store is None else "store"

    @property
    def place_role(self) -> str:
        return "unit" if self.store is None else "zone"

    @property
    def effect_name(self) -> str:
        return f"sigma_{self.group_role}"

    @property
    def group(self) -> Ints:
        return self.place if self.store is None else self.store

    @property
    def group_ids(self) -> pd.Index:
        ids = self.places.ids if self.stores is None else self.stores
        return ids.rename(self.columns[self.group_role])

    @cached_property
    def spatial(self) -> SpatialFilter:
        return shared(SpatialFilter, self.places.weights.matrix)

    def blocks(self) -> Ints:
        """A number for each entry's period, or store-period."""
        return self.period if self.store is None else self.store * len(self.calendar) + self.period

    def order(self, rows: int) -> Ints:
        """The fitted rows in the order of their cells, which the data's own order cannot change."""
        return np.lexsort((self.place[:rows], self.blocks()[:rows]))

    def gls(self, order: Ints, z: Floats) -> EffectsGls:
        """The GLS transform of `z`, which holds the fitted rows in `order`."""
        if self.store is None:
            return PanelGls(self.spatial, self.place[order], self.period[order], z)
        # A store-period without data adds nothing to the likelihood.
        blocks, rows = self.blocks(), len(order)
        entries = np.append(order, rows + np.flatnonzero(np.isin(blocks[rows:], blocks[:rows])))
        keys = self.store[entries], self.period[entries], self.place[entries]
        return StoreGls(self.spatial, *keys, z, rescale=self.places.weights.standardized)


def take_cells(
    formula: str,
    table: pd.DataFrame,
    remarks: Remarks,
    columns: dict[str, Any],
    *,
    weights: Any,
    coords: Any,
    geographic: bool | None,
) -> tuple[Sample, Cells]:
    ids, calendar, unusable = take_keys(table, columns)
    stores = ids.get("store")
    group_role, place_role = ("unit", "unit") if stores is None else ("store", "zone")
    sample = take_sample(
        formula,
        table,
        remarks,
        unusable=unusable,
        reserved=("lambda", "sigma", f"sigma_{group_role}"),
        spare_rows=4,
        fate="left unobserved",
    )
    location = {"weights": weights, "coords": coords, "geographic": geographic}
    places, place = take_places(table, ids[place_role], place_role, remarks, **location)
    entries = sample.rows
    if stores is not None:
        lost = sample.dropped["row"].to_numpy()
        entries = np.append(entries, lost[~np.logical_or.reduce(list(unusable.values()))[lost]])
    cells = Cells(
        columns,
        places,
        calendar,
        None if stores is None else stores.labels,
        None if stores is None else stores.codes[entries],
        ids["time"].codes[entries],
        place[entries],
    )
    remarks.note(calendar.describe())
    _check_repeats(sample, cells, remarks)
    if stores is None:
        _describe_periods(sample, cells, remarks)
    else:
        _describe_trade_areas(sample, cells, remarks)
    return sample, cells


def _check_repeats(sample: Sample, cells: Cells, remarks: Remarks) -> None:
    """The random effect is told from the error by what varies within a group."""
    y, role = sample.design.y, cells.group_role
    group = cells.group[: len(y)]
    counts = np.bincount(group)
    if counts.max() == 1:
        remarks.warn(
            IdentificationWarning,
            f"No {role} has more than one row, so only spatial dependence can tell "
            f"{cells.effect_name} from sigma. Add periods, or fit with "
            f"fixed={{{cells.effect_name!r}: 0}}.",
        )
    elif np.abs(y - np.bincount(group, y)[group] / counts[group]).max() <= 1e-12 * np.abs(y).max():
        raise InputError(
            f"The response {sample.design.response_name!r} never changes within a {role}, so sigma "
            f"would be zero. Keep one row for each {role} and fit spm.SpatialError."
        )


def _describe_periods(sample: Sample, cells: Cells, remarks: Remarks) -> None:
    periods, units = len(pd.unique(cells.period)), len(cells.places.ids)
    holes = periods * units - len(sample.rows)
    require_memory(
        holes * (_BYTES_PER_HOLE + 48 * len(sample.design.names)),
        f"A panel with {holes:,} unobserved cells",
        "Cut the weights to the units that have data with weights.subset(), or use longer periods.",
    )
    shape = f"{counted(units, 'unit')} in {counted(periods, 'period')} with data"
    if holes:
        remarks.note(
            f"{shape}, and {counted(holes, 'cell')} unobserved: the likelihood is that of the "
            "observed cells, under the full weights."
        )
    else:
        remarks.note(f"{shape}: a balanced panel.")


def _describe_trade_areas(sample: Sample, cells: Cells, remarks: Remarks) -> None:
    sizes = pd.Series(cells.blocks()).value_counts()
    span = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
    rescaled = ", and their rows rescaled" if cells.places.weights.standardized else ""
    remarks.note(
        f"{counted(len(sizes), 'store-period')}, with trade areas of {span} "
        f"zone{'' if sizes.max() == 1 else 's'}. The weights are cut to each{rescaled}; a zone "
        "left without neighbours has an independent error."
    )
    if unobserved := len(cells.period) - len(sample.rows):
        remarks.note(f"Listed zones kept in their trade areas, unobserved: {unobserved:,}.")
    seen = np.bincount(cells.group[: len(sample.rows)], minlength=len(cells.group_ids)) > 0
    if not seen.all():
        remarks.note(f"No row is usable for store {listing(cells.group_ids[~seen])}.")
