"""From a table of markets and periods to a checked panel."""

from typing import Any

import numpy as np
import pandas as pd

from spcore.arrays import Floats
from spcore.kriging.covariance import KERNELS
from spmarket.exceptions import ApproximationWarning, InputError, check_choice, counted, listing
from spmarket.intake.coordinates import Coordinates, locations_by_id
from spmarket.intake.ids import Ids
from spmarket.intake.keys import take_keys
from spmarket.intake.sample import Sample, check_rank, take_sample
from spmarket.intake.terms import find_terms, read_names
from spmarket.kriging.options import label, read_components, read_covariates
from spmarket.kriging.panel import Grid, Panel
from spmarket.kriging.retailers import Retailers
from spmarket.remarks import Remarks
from spmarket.runtime import require_memory
from spmarket.space.geometry import EARTH_RADIUS_KM

LEAST_MARKETS, LEAST_PERIODS = 4, 3
# A plane that stretches some distances by more than this share is worth a warning.
_MOST_STRETCH = 0.1


def take_panel(
    formula: str,
    table: pd.DataFrame,
    remarks: Remarks,
    *,
    market: str,
    time: str,
    coordinates: Coordinates,
    retailers: Any,
    kernel: str,
    controls: Any,
    covariates: Any,
    components: Any,
) -> tuple[Sample, Grid]:
    check_choice("kernel", kernel, KERNELS)
    keys = take_keys(table, {"market": market, "time": time})
    ids, periods, calendar = keys.ids["market"], keys.ids["time"], keys.calendar
    located = locations_by_id(ids, coordinates.read(table), "market")
    sample = take_sample(
        formula,
        table,
        remarks,
        unusable=keys.unusable,
        reserved=lambda name: label(name) != name,
        fate="treated as unobserved",
    )
    design = sample.design
    if str(design.parsed.right[0] if len(design.parsed.right) else "") != "1":
        raise InputError("Each market has an intercept, so the formula must keep its own.")

    used, row_markets = np.unique(ids.codes[sample.rows], return_inverse=True)
    markets, row_periods = ids.labels[used], periods.codes[sample.rows]
    _check_size(len(used), len(np.unique(row_periods)))
    require_memory(
        8.0 * len(used) * len(calendar) * (4 * len(design.names) + 4),
        f"A panel of {len(used):,} markets and {len(calendar):,} periods",
        "Use fewer or longer periods.",
    )
    if (lost := np.isnan(located[used]).any(axis=1)).any():
        raise InputError(
            f"There are no coordinates for market {listing(markets[lost])}. Add them, or remove "
            "those rows."
        )
    if len(used) < len(ids.labels):
        remarks.note(
            f"No row can be used in market {listing(ids.labels.delete(used))}: predict it as a new "
            "market."
        )
    control_names = find_terms(design, read_names(controls, "controls"), "controls", jointly=False)
    terms = [name for name in design.names[1:] if name not in control_names]
    codes = np.full(len(ids.labels) + 1, -1)
    codes[used] = np.arange(len(used))
    panel = Panel(
        market,
        time,
        markets,
        calendar,
        coordinates,
        located[used],
        row_markets,
        row_periods,
        _check_retailers(retailers, coordinates),
        kernel,
        control_names,
        read_components(components, terms, retailers is not None),
        *read_covariates(covariates, terms, table, Ids(codes[ids.codes], markets)),
    )
    _check_places(panel, remarks)
    grid = Grid.build(design, panel)
    _check_variation(grid, design.response_name)
    _describe(grid, remarks)
    return sample, grid


def _check_size(markets: int, periods: int) -> None:
    if markets < LEAST_MARKETS or periods < LEAST_PERIODS:
        raise InputError(
            f"Too few rows: the model needs at least {LEAST_MARKETS} markets and {LEAST_PERIODS} "
            f"periods, and has {counted(markets, 'market')} and {counted(periods, 'period')}. For "
            "one period, use SpatialError."
        )


def _check_retailers(retailers: Any, coordinates: Coordinates) -> Retailers | None:
    if retailers is None:
        return None
    if not isinstance(retailers, Retailers):
        raise InputError(
            "retailers must be spm.Retailers(frame, retailer=, market=, volume=), not "
            f"{type(retailers).__name__}."
        )
    if retailers._coordinates and retailers._coordinates.geographic != coordinates.geographic:
        raise InputError(
            "Of the data and the retailer table, one has degrees and the other planar coordinates. "
            "Give both the same kind."
        )
    return retailers


def _check_places(panel: Panel, remarks: Remarks) -> None:
    if (unlisted := panel.sites.hosts < 0).any():
        raise InputError(
            f"The retailer table lacks market {listing(panel.markets[unlisted])}. It must list "
            "every market that has data."
        )
    uses_distance = any("distance" in names for names in panel.components.values())
    if uses_distance and not np.ptp(panel.xy, axis=0).any():
        raise InputError(
            "All markets lie at one point. Check the coordinates, or switch the distance "
            "component off with components=."
        )
    if not panel.coordinates.geographic:
        remarks.note(panel.coordinates.describe())
        return
    stretch = 1 / max(np.sinc(panel.sites.extent / 2 / EARTH_RADIUS_KM / np.pi), 1e-3) - 1
    text = (
        "Coordinates are degrees; distances are in km, on a plane about the markets' centre that "
        f"stretches them by at most {stretch:.1%}."
    )
    if stretch > _MOST_STRETCH and uses_distance:
        remarks.warn(ApproximationWarning, f"{text} Fit each continent on its own.")
    else:
        remarks.note(text)


def _check_variation(grid: Grid, response_name: str) -> None:
    """Each market has its own level, so only what moves within markets can be learned from."""
    observed = grid.observed
    for term, panel in zip(grid.terms, grid.regressors, strict=True):
        if _is_constant(panel, axis=1):
            raise InputError(
                f"{term!r} never changes within a market, so it has no slope there. Take it out of "
                "the formula and pass it in covariates=."
            )
        if _is_common(panel):
            raise InputError(
                f"{term!r} moves in step in all markets, so its shocks have no spatial pattern. "
                "Name its term in controls=, which gives it one coefficient."
            )
    if _is_constant(grid.response, axis=1):
        raise InputError(f"The response {response_name!r} never changes within a market.")
    panels = np.where(observed, [*grid.columns[1:], grid.response], np.nan)
    names = [*grid.terms, *grid.panel.controls]
    moving = [not _is_constant(panel, axis=1) for panel in panels]
    within = (panels - np.nanmean(panels, axis=2, keepdims=True))[moving][:, observed].T
    names = [name for name, moves in zip(names, moving, strict=False) if moves]
    if len(within) - len(observed) <= len(names) + 1:
        raise InputError(
            f"Too few rows: {len(within):,} in {len(observed):,} markets leave almost nothing that "
            "changes within a market."
        )
    check_rank(within[:, :-1], within[:, -1], names, response_name)


def _is_constant(panel: Floats, axis: int) -> bool:
    spread = np.fmax.reduce(panel, axis=axis) - np.fmin.reduce(panel, axis=axis)
    return bool(np.nanmax(spread) <= 1e-12 * np.nanmax(np.abs(panel)))


def _is_common(panel: Floats) -> bool:
    """Whether markets that share a step from one period to the next all move by the same amount."""
    steps = np.diff(panel, axis=1)
    shared = (~np.isnan(steps)).sum(axis=0) > 1
    if not shared.any() or not np.nan_to_num(steps[:, shared]).any():
        return _is_constant(panel, axis=0) and bool(((~np.isnan(panel)).sum(axis=0) > 1).any())
    spread = np.nanmax(steps[:, shared], axis=0) - np.nanmin(steps[:, shared], axis=0)
    return bool(spread.max() <= 1e-12 * np.nanmax(np.abs(panel)))


def _describe(grid: Grid, remarks: Remarks) -> None:
    panel, missing = grid.panel, int((~grid.observed).sum())
    remarks.note(panel.calendar.describe())
    if missing:
        remarks.note(
            f"{missing:,} of {grid.response.size:,} cells have no data, and are drawn by the "
            "sampler."
        )
    if len(grid.columns) > 1 or panel.covariates is not None:
        remarks.note(
            "Regressors are centred within each market, controls over all rows, and covariates "
            "over the markets: Intercept and the slopes' means hold at those centres."
        )
