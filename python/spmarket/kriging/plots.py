"""Plots of market kriging: maps of predictions and their errors, covariograms, and the chains."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from spcore.arrays import Bools, Floats
from spcore.kriging.field import Sites
from spcore.kriging.prediction import Moments
from spmarket.kriging.descriptions import separate_slopes
from spmarket.kriging.prediction import Cells, predict_cells, predict_field
from spmarket.kriging.requests import Places, nearest_hosts
from spmarket.kriging.result import MarketKrigingResult
from spmarket.plotting import ACCENT, COLOR_SCALE, MUTED, inert, map_axes, new_figure

_PIXELS, _STATES, _MOST_TERMS = 2500, 40, 4


class Canvas(NamedTuple):
    """A grid over the markets; `places` are the pixels that lie near enough to be `shown`."""

    x: Floats
    y: Floats
    shown: Bools
    places: Places


def prediction_maps(result: MarketKrigingResult) -> Figure:
    grid, canvas = result._grid, _canvas(result)
    count, last = len(canvas.places.codes), int(result._panel.row_periods.max())
    controls = grid.control_columns[:, grid.observed[:, last], last].mean(axis=1)
    cells = Cells(
        canvas.places,
        np.full(count, last),
        np.full((len(grid.terms), count), np.nan),
        np.repeat(controls[:, None], count, axis=1),
    )
    figure, panels = new_figure(1, 2, _map_size(canvas, 1))
    moments = predict_cells(grid, result._posterior, cells, _STATES)
    period = str(result._panel.calendar.labels[last]).removesuffix(" 00:00:00")
    title = f"Predicted in {result._panel.time_column} {period}"
    _map_pair(panels, result, canvas, moments, title, result._design.response_name)
    return figure


def slope_maps(result: MarketKrigingResult) -> Figure:
    canvas, terms = _canvas(result), result._grid.terms[:_MOST_TERMS]
    figure, panels = new_figure(len(terms), 2, _map_size(canvas, len(terms)))
    for row, term in enumerate(terms):
        moments = predict_field(result._grid, result._posterior, canvas.places, row + 1, _STATES)
        pair = panels[2 * row : 2 * row + 2]
        _map_pair(pair, result, canvas, moments, "Predicted slope", f"slope of {term}")
    return figure


def _canvas(result: MarketKrigingResult) -> Canvas:
    grid, panel = result._grid, result._panel
    xy = _map_locations(result)
    margin = 0.05 * (np.ptp(xy, axis=0).max() or 1e-3)
    low, high = xy.min(axis=0) - margin, xy.max(axis=0) + margin
    side = np.sqrt(np.prod(high - low) / _PIXELS)
    x, y = (np.linspace(a, b, int((b - a) / side) + 2) for a, b in zip(low, high, strict=True))
    points = panel.to_plane(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
    tree = KDTree(grid.sites.points)
    spacing = np.quantile(tree.query(grid.sites.points, 2)[0][:, 1], 0.9)
    distance, nearest = tree.query(points)
    shown = distance <= max(1.5 * spacing, grid.sites.extent / 12, distance.min())
    hosts = nearest[shown] if panel.retailers is None else nearest_hosts(panel, points[shown])
    # A pixel has no covariates of its own, and takes its nearest market's.
    covariates = [z[nearest[shown]] for _, z in grid.covariates.values()]
    codes = len(xy) + np.arange(shown.sum())
    return Canvas(x, y, shown, Places(codes, Sites(points[shown], hosts), covariates))


def _map_locations(result: MarketKrigingResult) -> Floats:
    """Markets on both sides of the date line stay together."""
    xy = result._panel.xy.copy()
    if result._panel.coordinates.geographic and np.ptp(xy[:, 0] % 360) < np.ptp(xy[:, 0]) - 90:
        xy[:, 0] %= 360
    return xy


def _map_size(canvas: Canvas, rows: int) -> tuple[float, float]:
    return 11.0, rows * float(np.clip(2.0 + 6.0 * len(canvas.y) / len(canvas.x), 3.0, 6.5))


def _map_pair(
    panels: list[Axes],
    result: MarketKrigingResult,
    canvas: Canvas,
    moments: Moments,
    title: str,
    label: str,
) -> None:
    xy = _map_locations(result)
    layers = {title: moments.mean, "Its standard error": np.sqrt(moments.variance)}
    for axes, (heading, values) in zip(panels, layers.items(), strict=True):
        image = np.full(len(canvas.shown), np.nan)
        image[canvas.shown] = values
        pixels = image.reshape(len(canvas.y), -1)
        mesh = axes.pcolormesh(canvas.x, canvas.y, pixels, cmap=COLOR_SCALE, rasterized=True)
        size = float(np.clip(1500 / len(xy), 1, 16))
        axes.scatter(
            xy[:, 0],
            xy[:, 1],
            size,
            "white",
            edgecolors="black",
            linewidths=size / 25,
            label="market with data",
        )
        map_axes(axes, result._panel.coordinates, xy)
        axes.set_title(inert(heading), loc="left", fontsize=11)
        axes.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
        axes.figure.colorbar(mesh, ax=axes, label=inert(label), location="bottom", shrink=0.7)


def slope_comparison(result: MarketKrigingResult) -> Figure:
    terms, slopes = result._grid.terms[:_MOST_TERMS], result.slopes
    separate = separate_slopes(result._grid)
    figure, panels = new_figure(len(terms), 1, (8.0, 4.2 * len(terms)))
    for number, (axes, term) in enumerate(zip(panels, terms, strict=True)):
        order = np.argsort(slopes[term].to_numpy())
        own, rank = slopes.iloc[order], np.arange(1, len(order) + 1)
        ends = own[f"lower[{term}]"], own[f"upper[{term}]"]
        axes.fill_between(rank, *ends, color="#dcdcdc", label="95% interval")
        axes.plot(rank, own[term], color=ACCENT, linewidth=2, label="this model")
        size = float(np.clip(1500 / len(rank), 2, 20))
        for method, marker, color in (("ols", "x", "#777777"), ("egls", "o", "black")):
            values, label = separate[method][0][number, order], f"{method.upper()}, market alone"
            axes.scatter(rank, values, size, color, marker=marker, linewidths=0.7, label=label)
        axes.axhline(0, color=MUTED, linewidth=0.8)
        axes.set(xlabel="markets, in order of their slope", ylabel=inert(f"slope of {term}"))
    panels[0].legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def covariograms(result: MarketKrigingResult) -> Figure:
    fields = list(result.covariogram().groupby("field", sort=False))
    figure, panels = _panels(len(fields), 2, (4.5, 3.0))
    for axes, (field, table) in zip(panels, fields, strict=True):
        axes.axhline(0, color=MUTED, linewidth=0.8)
        axes.plot(table["distance"], table["fitted"], color=ACCENT, label="fitted")
        axes.scatter(table["distance"], table["empirical"], 18, "black", label="empirical")
        axes.set(xlabel=f"distance ({result._panel.coordinates.unit})", ylabel="covariance")
        axes.set_title(inert(field))
    panels[0].legend(frameon=False)
    return figure


def posteriors(result: MarketKrigingResult) -> Figure:
    draws, intervals = result._free_draws, result.conf_int()
    figure, panels = _panels(len(draws), 4, (2.8, 1.7))
    for axes, (name, values) in zip(panels, draws.items(), strict=True):
        span = tuple(np.quantile(values, [0.001, 0.999]))
        axes.hist(values.ravel(), 40, range=span, color=MUTED, histtype="stepfilled")
        for end in intervals.loc[name]:
            axes.axvline(end, color=ACCENT, linestyle="--", linewidth=1)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.set_title(inert(name), fontsize=8, y=1)
    figure.suptitle("Posterior distributions; the dashed lines hold 95%")
    return figure


def traces(result: MarketKrigingResult) -> Figure:
    draws, rhat = result._free_draws, result.diagnostics()["rhat"]
    figure, panels = _panels(len(draws), 4, (2.8, 1.7))
    for axes, (name, values) in zip(panels, draws.items(), strict=True):
        length = values.shape[1]
        shown = np.arange(0, length, 1 + length // 400)
        for chain, own in enumerate(values):
            color = MUTED if chain % 2 else ACCENT
            axes.plot(chain * length + shown, own[shown], color=color, linewidth=0.4)
        axes.set_xticks([])
        axes.set_title(f"{inert(name)}\nR-hat {rhat[name]:.3f}", fontsize=8, y=1)
    figure.suptitle("The draws, chain after chain")
    return figure


def _panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure, panels = new_figure(rows, columns, (max(size[0] * columns, 5), size[1] * rows + 0.4))
    for axes in panels:
        axes.tick_params(labelsize=8)
        axes.locator_params(nbins=3 if columns > 2 else 6)  # ticks are most of the drawing time
    for axes in panels[count:]:
        axes.remove()
    return figure, panels[:count]
