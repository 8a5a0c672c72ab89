"""Plots of a market response fit."""

import math

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from spcore.arrays import Floats
from spmarket.intake.sample import Sample
from spmarket.plotting import ACCENT, MUTED, inert, map_values, new_figure
from spmarket.remarks import Remarks
from spmarket.response.benchmarks import column_means, ols_slopes, within_slopes
from spmarket.response.comparison import roll
from spmarket.response.intake import term_label
from spmarket.response.model import MarketResponse
from spmarket.response.result import MarketResponseResult
from spmarket.runtime import limit_threads

_WINDOW = 4
# The windows are spread out until they hold about this many markets in all.
_MARKETS_REFITTED = 20_000
_MOST_PANELS = 6


def response_plot(result: MarketResponseResult) -> Figure:
    """Each slope with its interval, beside pooled least squares and the markets' own slopes."""
    terms, system = result._panel.marketing[:_MOST_PANELS], result._system
    figure, panels = new_figure(len(terms), 1, (7.0, 0.8 + 1.5 * len(terms)))
    pooled, within = ols_slopes(system), column_means(within_slopes(system))
    table = result.to_frame()
    for j, (axes, term) in enumerate(zip(panels, terms, strict=True)):
        estimate, lower, upper = table.loc[term, ["estimate", "lower", "upper"]]
        axes.plot([lower, upper], [0, 0], color=ACCENT, linewidth=2)
        axes.plot(estimate, 0, "o", color=ACCENT)
        axes.plot(pooled[j], 1, "s", color="#555555")
        labels = ["this model, 95% interval", "pooled least squares"]
        if not np.isnan(within[j]):
            axes.plot(within[j], 2, "D", color="#555555", markerfacecolor="white")
            labels.append("mean within markets")
        axes.axvline(0, color=MUTED, linewidth=0.8)
        axes.set_yticks(range(len(labels)), labels)
        axes.set(ylim=(len(labels) - 0.5, -0.5), xlabel=f"slope on {inert(term_label(term))}")
    panels[0].set_title(f"How {inert(result._design.response_name)} responds")
    return figure


def windows_plot(result: MarketResponseResult) -> Figure:
    """Refits on rolling windows (Bronnenberg and Mahajan 2001, Figure 2)."""
    panel, system = result._panel, result._system
    sample = Sample(result._design, np.arange(result.nobs), result._dropped.iloc[:0])
    no_rows = np.zeros(0, dtype=np.int64)
    model = MarketResponse._from_parts(sample, system, no_rows, result._field, Remarks())
    most = max(_MARKETS_REFITTED // result._field.size, 2)
    step = math.ceil((len(panel.calendar) - _WINDOW + 1) / most)
    with limit_threads(None, blas=1):
        table = roll(model, _WINDOW, step, None, None, quiet=True)
    slopes = table.iloc[:, :-2].where(table.iloc[:, -2], axis=0)

    terms, within = panel.marketing[:_MOST_PANELS], column_means(within_slopes(system))
    figure, panels = new_figure(len(terms), 1, (8.0, 1.4 + 2.1 * len(terms)))
    for axes, term, level in zip(panels, terms, within, strict=False):
        pooled, ours = slopes.loc["ols"][term], slopes.loc["spatial"][term]
        axes.plot(pooled, ":.", color="#777777", markersize=3, label="pooled least squares")
        axes.plot(ours, "-o", color=ACCENT, markersize=2.5, label="this model")
        if not np.isnan(level):
            axes.axhline(
                level, color="black", dashes=(6, 3), lw=1, label="within markets, all periods"
            )
        axes.set_ylabel(f"slope on\n{inert(term_label(term))}")
        if panel.calendar.unit != "number":
            axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    panels[0].set_title(f"Estimates from windows of {_WINDOW} periods")
    panels[-1].set_xlabel(f"first {inert(panel.time_column)} of the window")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure


def baseline_map(result: MarketResponseResult) -> Figure:
    label = f"intercept of {result._design.response_name}"
    return _maps(result, "Where the brand is strong anyway", {label: result.baseline.to_numpy()})


def slope_maps(result: MarketResponseResult) -> Figure:
    slopes = result.slopes
    layers = {
        f"slope on {term_label(term)}": slopes[term].to_numpy()
        for term in result._panel.random_slopes[:_MOST_PANELS]
    }
    return _maps(result, "Each market's own response", layers)


def residual_map(result: MarketResponseResult) -> Figure:
    market, size = result._panel.market, result._field.size
    errors = result._design.y - result.predict()["mean"].to_numpy()
    counts = np.bincount(market, minlength=size)
    typical = np.sqrt(np.bincount(market, errors**2, size) / np.where(counts, counts, np.nan))
    label = f"root mean square error of {result._design.response_name}"
    return _maps(result, "Where periods are hard to predict from the rest", {label: typical})


def _maps(result: MarketResponseResult, title: str, layers: dict[str, Floats]) -> Figure:
    places = result._panel.places
    assert places.coordinates is not None and places.xy is not None
    figure, panels = new_figure(len(layers), 1, (7.0, 0.5 + 4.5 * len(layers)))
    for axes, (label, values) in zip(panels, layers.items(), strict=True):
        shown = ~np.isnan(places.xy[:, 0] + values)
        map_values(axes, places.coordinates, places.xy[shown], values[shown], label)
    panels[0].set_title(title)
    return figure
