"""Plots of a gravity fit."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from spmarket.gravity.result import GravityResult
from spmarket.plotting import ACCENT, MUTED, inert, map_axes, map_values, new_figure, thin
from spmarket.space.geometry import EARTH_RADIUS_KM

_BINS, _MOST_LABELS = 20, 30


def distance_decay(result: GravityResult) -> Figure:
    fitted, layout = result._fitted, result._layout
    lengths = layout.distance(layout.stores.xy[fitted.store], layout.zones.xy[fitted.zone])
    figure, (axes,) = new_figure()
    shown = thin(len(lengths))
    axes.scatter(
        lengths[shown],
        fitted.y[shown],
        s=4,
        color=MUTED,
        alpha=0.5,
        linewidths=0,
        rasterized=True,
        label="a store and a zone",
    )
    bins = np.digitize(lengths, np.quantile(lengths, np.linspace(0, 1, _BINS + 1)[1:-1]))
    # The level is arbitrary when lambda is near 1, so the curve is set to the data's mean.
    trend = fitted.x @ fitted.beta + fitted.residuals.mean()
    means = (
        pd.DataFrame({"length": lengths, "observed": fitted.y, "trend": trend}).groupby(bins).mean()
    )
    axes.plot(means["length"], means["observed"], "o", color="black", ms=4, label="observed mean")
    axes.plot(means["length"], means["trend"], color=ACCENT, lw=2, label="the regressors' part")
    if lengths.min() > 0:
        axes.set_xscale("log")
    axes.set(
        xlabel=f"distance ({layout.stores.coordinates.unit})",
        ylabel=inert(result._design.response_name),
        title="Sales by distance from the store",
    )
    axes.legend(frameon=False)
    return figure


def trade_area_map(result: GravityResult) -> Figure:
    layout, areas = result._layout, result.trade_areas()
    stores, zones = layout.stores.xy[np.unique(layout.store)], layout.zones.xy
    figure, (axes,) = new_figure(size=(7.0, 6.5))
    shown = zones[thin(len(zones))]
    axes.scatter(
        shown[:, 0], shown[:, 1], s=4, color=MUTED, linewidths=0, rasterized=True, label="zone"
    )
    angle = np.linspace(0, 2 * np.pi, 121)
    reach = areas["radius"].to_numpy()[:, None, None] * np.column_stack(
        [np.cos(angle), np.sin(angle)]
    )
    if layout.geographic:
        reach = np.degrees(reach / EARTH_RADIUS_KM)
        reach[:, :, 0] /= np.cos(np.radians(stores[:, 1:]))
    few = len(stores) <= _MOST_LABELS
    circles = LineCollection(
        list(stores[:, None] + reach),
        colors=ACCENT,
        linewidths=1.0 if few else 0.5,
        alpha=0.7,
        label="80% of its sales",
    )
    axes.add_collection(circles)
    axes.scatter(
        stores[:, 0],
        stores[:, 1],
        marker="^",
        s=45 if few else 15,
        color="black",
        zorder=3,
        label="store",
    )
    if few:
        for store, point in zip(areas.index, stores, strict=True):
            axes.annotate(
                inert(store), point, xytext=(5, 4), textcoords="offset points", fontsize=9
            )
    axes.autoscale_view()
    map_axes(axes, layout.zones.coordinates, zones)
    axes.set_title("Trade areas")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def residual_map(result: GravityResult) -> Figure:
    fitted, layout = result._fitted, result._layout
    by_zone = pd.Series(fitted.residuals - fitted.residuals.mean()).groupby(fitted.zone).mean()
    figure, (axes,) = new_figure()
    label = f"mean residual of {result._design.response_name}"
    map_values(
        axes, layout.zones.coordinates, layout.zones.xy[by_zone.index], by_zone.to_numpy(), label
    )
    axes.set_title("Zones that buy more or less than expected")
    return figure
