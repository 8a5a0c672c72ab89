"""Plots of a market potential model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spcore.arrays import Floats
from spmarket.plotting import (
    ACCENT,
    COLOR_SCALE,
    MUTED,
    inert,
    map_axes,
    map_values,
    new_figure,
)
from spmarket.potential.estimation import computing
from spmarket.potential.network import Sites, grow_network
from spmarket.potential.result import MarketPotentialResult
from spmarket.potential.verdicts import CLEAR_RATIO
from spmarket.results.prediction import normal_quantile

_CELLS, _MOST_SITES = 12_000, 200


def potential_map(result: MarketPotentialResult, sites: pd.DataFrame | None = None) -> Figure:
    return _sales_maps(result, sites, False, "Potential: what one outlet alone would sell")


def conditional_map(result: MarketPotentialResult, sites: pd.DataFrame | None = None) -> Figure:
    return _sales_maps(result, sites, True, "What one more outlet would sell")


def field_map(result: MarketPotentialResult, sites: pd.DataFrame | None = None) -> Figure:
    figure, (axes,) = new_figure()
    xy, draw = _places(result, sites)
    with computing():
        field = result._surface.field(result._outlets.embed(xy))[0]
    scale = result._estimates["sigma_field"]
    draw(axes, field / (scale or 1.0), "latent field (standard deviations)")
    axes.set_title("Demand beyond the regressors" if scale else "No field was found")
    _legend(figure, axes)
    return figure


def competition_plot(result: MarketPotentialResult) -> Figure:
    figure, (left, right) = new_figure(1, 2, (10.0, 4.2))
    unit, competition = result._outlets.coordinates.unit, result._surface.competition
    profile = result.profile(progress=False)
    ranges = profile["competition_range"].to_numpy()
    drop = (profile["loglik"] - profile["loglik"].max()).to_numpy()
    left.plot(ranges[1:], drop[1:], color=ACCENT, label="best at each range")
    left.axhline(drop[0], color="#333333", linestyle="--", label="no competition")
    left.axhspan(-CLEAR_RATIO / 2, 0, color=MUTED, alpha=0.3, linewidth=0, label="within chance")
    if competition.range:
        label = "assumed" if result._evidence.status == "assumed" else "estimate"
        left.plot(competition.range, drop[ranges == competition.range], "o", c=ACCENT, label=label)
    approximate = "" if profile["exact"].all() else " (approximate)"
    left.set(
        xscale="log",
        xlabel=f"competition range ({unit})",
        ylabel="log-likelihood below the best",
        title=f"How well each range fits{approximate}",
    )
    _legend(figure, left)

    reach = competition.range * min(5 ** (1 / competition.shape), 20) or np.median(ranges)
    apart = np.column_stack([np.linspace(0, reach, 200), np.zeros(200)])
    right.plot(apart[:, 0], 100 * competition.share(apart[:1], apart), color=ACCENT)
    right.set(
        xlabel=f"distance to one rival ({unit})",
        ylabel="share of potential kept (%)",
        ylim=(45, 102),
        title=f"Competition: {result._evidence.status}",
    )
    return figure


def volume_curve(result: MarketPotentialResult, sites: pd.DataFrame | None = None) -> Figure:
    """The paper's Figure 8. By default the candidates are today's addresses."""
    surface, outlets = result._surface, result._outlets
    with computing():
        sales, x = surface.sales()
        candidates = Sites(outlets.labels, outlets.points, x)
        if sites is not None:
            candidates = result._sites(sites, "sites")
        rule: dict[str, Any] = {"min_distance": 0.0, "keep_existing": False, "net": False}
        most = int(np.clip(3 * len(sales), _MOST_SITES, 1000))
        uncertainty, z = result._uncertainty("information"), normal_quantile(0.95)
        curve = grow_network(surface, uncertainty, candidates, most=most, z=z, **rule)[1]
    figure, (axes,) = new_figure()
    count = curve["outlets"]
    band = {"color": MUTED, "alpha": 0.5, "linewidth": 0, "label": "95% interval"}
    axes.fill_between(count, curve["lower"], curve["upper"], **band)  # type: ignore[arg-type]
    source = "today's addresses" if sites is None else "the candidate sites"
    axes.plot(count, curve["volume"], color=ACCENT, label=f"the best of {source}")
    if len(sales) <= 1.5 * len(count):
        axes.plot(len(sales), sales.sum(), "D", color="#333333", label="today's network")
    axes.set(
        xlabel="outlets",
        ylabel=inert(f"total {result._design.response_name}"),
        title="Total volume as outlets are added, best first",
    )
    axes.legend(frameon=False)
    return figure


def _sales_maps(
    result: MarketPotentialResult, sites: pd.DataFrame | None, conditional: bool, title: str
) -> Figure:
    figure, (left, right) = new_figure(1, 2, (11.0, 5.0))
    xy, draw = _places(result, sites)
    x = result._surface.market.x
    if sites is not None:
        x = result._design.matrix(sites)
    else:
        title += ", at the average regressors" if np.ptp(x, axis=0).any() else ""
        x = np.broadcast_to(x.mean(axis=0), (len(xy), x.shape[1]))
    mean, variance = result._moments(result._outlets.embed(xy), x, conditional, "information")
    draw(left, mean, result._design.response_name)
    draw(right, np.sqrt(variance), f"standard error of {result._design.response_name}")
    left.set_title("Estimate")
    right.set_title("Uncertainty")
    figure.suptitle(title)
    _legend(figure, left)
    return figure


def _places(
    result: MarketPotentialResult, sites: pd.DataFrame | None
) -> tuple[Floats, Callable[[Axes, Floats, str], None]]:
    """Where to evaluate a map, and how to draw it: on the sites, or on a grid over the outlets."""
    outlets, coordinates = result._outlets, result._outlets.coordinates
    if sites is None:
        low, high = outlets.xy.min(axis=0), outlets.xy.max(axis=0)
        margin = 0.05 * (high - low).max()
        low, high = low - margin, high + margin
        if coordinates.geographic:
            low[1], high[1] = max(low[1], -90), min(high[1], 90)
        counts = np.ceil((high - low) / np.sqrt(np.prod(high - low) / _CELLS)).astype(int)
        grid = np.meshgrid(*map(np.linspace, low, high, counts))
        xy = np.column_stack([axis.ravel() for axis in grid])
    else:
        xy = coordinates.read(sites, complete=True)

    def draw(axes: Axes, values: Floats, label: str) -> None:
        if sites is None:
            # Rounding must not be stretched into a pattern.
            flat = np.ptp(values) <= 1e-6 * np.abs(values).max()
            shown = np.full_like(values, values[0]) if flat else values
            mesh = axes.pcolormesh(*grid, shown.reshape(grid[0].shape), cmap=COLOR_SCALE)
            mesh.set_rasterized(True)
            map_axes(axes, coordinates, xy)
            axes.figure.colorbar(mesh, ax=axes, label=inert(label), shrink=0.8)
        else:
            map_values(axes, coordinates, xy, values, label)
        _mark_outlets(axes, outlets.xy, outlets.fitted)

    return xy, draw


def _mark_outlets(axes: Axes, xy: Floats, fitted: int) -> None:
    if len(xy) > 3000:  # they would hide the map
        return
    size = float(np.clip(2500 / len(xy), 2, 18))
    for part, marker, label in ((xy[:fitted], "o", "outlet"), (xy[fitted:], "^", "not fitted")):
        if len(part):
            style: dict[str, Any] = {"c": "white", "edgecolors": "black", "linewidths": 0.5}
            axes.scatter(part[:, 0], part[:, 1], s=size, marker=marker, label=label, **style)


def _legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
