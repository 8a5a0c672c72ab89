"""The look that all plots share. Importing this loads Matplotlib."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spcore.arrays import Floats
from spmarket.intake.coordinates import Coordinates

# Lightness runs one way along the scale, and the accent is dark, so that plots read in grey.
COLOR_SCALE, ACCENT, MUTED = "viridis", "#14508c", "#a6a6a6"
MOST_POINTS = 20_000


class NotebookFigure(Figure):
    """A figure that pyplot does not track, yet shows in a notebook."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.0, 5.0)
) -> tuple[Figure, list[Axes]]:
    figure = NotebookFigure(figsize=size, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def inert(text: Any) -> str:
    """A user's text as a label: never mathematics, and not hidden from a legend."""
    label = str(text).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def thin(count: int) -> Any:
    """Which of `count` points to draw: all, or a fixed sample of a large set."""
    if count <= MOST_POINTS:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(count, MOST_POINTS, replace=False))


def map_axes(axes: Axes, coordinates: Coordinates, xy: Floats) -> None:
    """True shapes, and axes that name their units."""
    if coordinates.geographic:
        axes.set_aspect(1 / max(np.cos(np.radians(np.nanmean(xy[:, 1]))), 0.05))
        labels = ["longitude (degrees)", "latitude (degrees)"]
    else:
        axes.set_aspect("equal")
        labels = [inert(name) for name in coordinates.columns or ("x", "y")]
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=6)


def map_values(
    axes: Axes, coordinates: Coordinates, xy: Floats, values: Floats, label: str
) -> None:
    """Places shaded by value, with a scale."""
    shown = thin(len(xy))
    xy, values = xy[shown], values[shown]
    many = len(xy) > 500
    low, high = np.nanquantile(values, [0.01, 0.99] if many else [0.0, 1.0])
    points = axes.scatter(
        xy[:, 0],
        xy[:, 1],
        c=values,
        s=float(np.clip(12_000 / len(xy), 3, 70)),
        cmap=COLOR_SCALE,
        vmin=low,
        vmax=high,
        edgecolors="#333333",
        linewidths=0.0 if many else 0.4,
        rasterized=many,
    )
    map_axes(axes, coordinates, xy)
    extend = "both" if many else "neither"
    axes.figure.colorbar(points, ax=axes, label=inert(label), shrink=0.8, extend=extend)


def moran_scatter(axes: Axes, values: Floats, lagged: Floats, label: str) -> None:
    """Each value against its neighbours', with the least-squares line."""
    shown = thin(len(values))
    size = float(np.clip(6_000 / len(values), 2, 25))
    axes.scatter(values[shown], lagged[shown], s=size, color=MUTED, linewidths=0, rasterized=True)
    slope, intercept = np.polyfit(values, lagged, 1)
    ends = np.array([values.min(), values.max()])
    axes.plot(ends, intercept + slope * ends, color=ACCENT, label=f"slope {slope:.2f}")
    axes.set(xlabel=inert(label), ylabel="neighbours' weighted value")
    axes.legend(frameon=False)
