"""Plots of a panel."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from spcore.arrays import Floats
from spmarket.panel.result import PanelResult
from spmarket.plotting import ACCENT, MUTED, inert, map_values, moran_scatter, new_figure, thin
from spmarket.space.geometry import centre

_MOST_LABELS = 50


def effect_map(result: PanelResult) -> Figure:
    cells, effects = result._cells, result.random_effects["mean"].to_numpy()
    assert cells.places.xy is not None
    xy, title = cells.places.xy, "The lasting effect of each place"
    figure, (axes,) = new_figure()
    if cells.store is not None:
        east, north = xy[thin(len(xy))].T
        axes.scatter(east, north, s=3, color=MUTED, linewidths=0, label="zones", rasterized=True)
        figure.legend(loc="outside lower center", frameon=False, markerscale=2)
        xy, title = _store_centres(result), "Each store's effect, at the centre of its trade area"
    _draw_map(
        result, figure, xy, effects, f"random effect on {result._design.response_name}", title
    )
    return figure


def residual_map(result: PanelResult) -> Figure:
    """Over all periods a place's residuals nearly cancel, so this shows the last."""
    cells = result._cells
    assert cells.places.xy is not None
    period, place = cells.period[: result.nobs], cells.place[: result.nobs]
    last = period == period.max()
    means = pd.Series(result.residuals.to_numpy()[last]).groupby(place[last]).mean()
    when = inert(cells.calendar.labels[period.max()]).removesuffix(" 00:00:00")
    label = f"residual of {result._design.response_name}"
    if len(means) < last.sum():
        label += ", mean over stores"
    figure, _ = new_figure()
    title = f"Left unexplained in the last period ({when})"
    _draw_map(result, figure, cells.places.xy[means.index], means.to_numpy(), label, title)
    return figure


def effect_ranking(result: PanelResult) -> Figure:
    effects = result.random_effects.sort_values("mean", kind="stable")
    role, count = result._cells.group_role, len(effects)
    labelled = count <= _MOST_LABELS
    figure, (axes,) = new_figure(size=(7.0, max(3.5, 1.4 + 0.17 * count) if labelled else 5.0))
    rank = np.arange(1, count + 1)[thin(count)]
    shown = effects.iloc[rank - 1]
    axes.hlines(
        rank, shown["lower"], shown["upper"], MUTED, label="95% interval", rasterized=not labelled
    )
    axes.plot(shown["mean"], rank, "o" if labelled else "-", color=ACCENT, ms=4, label="estimate")
    axes.axvline(0, color="black", linewidth=0.6)
    if labelled:
        axes.set_yticks(rank, [inert(name) for name in shown.index], fontsize=8)
        axes.set_ylim(0, count + 1)
    axes.set(
        xlabel=inert(f"random effect on {result._design.response_name}"),
        ylabel=inert(effects.index.name) if labelled else f"{role}s, lowest first",
        title=f"How each {role} differs from what the regressors predict",
    )
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def moran_plot(result: PanelResult) -> Figure:
    figure, panels = new_figure(1, 2, (9.0, 4.2))
    for axes, filtered in zip(panels, (False, True), strict=True):
        values, weights, _ = result._moran_inputs(filtered)
        moran_scatter(axes, values, weights @ values, "own value")
        axes.set_title("After the spatial filter" if filtered else "Residuals")
    return figure


def _draw_map(
    result: PanelResult, figure: Figure, xy: Floats, values: Floats, label: str, title: str
) -> None:
    coordinates, axes = result._cells.places.coordinates, figure.axes[0]
    assert coordinates is not None
    located = ~np.isnan(xy).any(axis=1)
    if located.any():
        map_values(axes, coordinates, xy[located], values[located], label)
    absent = np.count_nonzero(~located)
    axes.set_title(title + (f"\n({absent:,} without coordinates not shown)" if absent else ""))


def _store_centres(result: PanelResult) -> Floats:
    cells = result._cells
    xy, coordinates = cells.places.xy, cells.places.coordinates
    assert xy is not None and coordinates is not None
    centres, located = np.full((len(cells.group_ids), 2), np.nan), ~np.isnan(xy[cells.place, 0])
    for store, zones in pd.Series(cells.place[located]).groupby(cells.group[located]):
        points = xy[zones.unique()]
        centres[store] = centre(points, coordinates.geographic)
        if coordinates.geographic:  # longitudes may be written from 0 to 360
            centres[store, 0] += 360 * np.round((points[0, 0] - centres[store, 0]) / 360)
    return centres
