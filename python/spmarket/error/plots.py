"""Plots of a spatial error regression."""

from matplotlib.figure import Figure

from spmarket.error.result import SpatialErrorResult
from spmarket.plotting import map_values, moran_scatter, new_figure


def residual_map(result: SpatialErrorResult) -> Figure:
    units = result._units
    assert units.coordinates is not None and units.xy is not None
    figure, (axes,) = new_figure()
    label = f"residual of {result._design.response_name}"
    map_values(axes, units.coordinates, units.xy, result._errors, label)
    axes.set_title("What the regressors leave unexplained")
    return figure


def moran_plot(result: SpatialErrorResult) -> Figure:
    figure, panels = new_figure(1, 2, (9.0, 4.2))
    weights = result._units.weights
    series = {"Residuals": result._errors, "After the spatial filter": result._shocks}
    for axes, (title, values) in zip(panels, series.items(), strict=True):
        moran_scatter(axes, values, weights.matrix @ values, "own value")
        axes.set_title(title)
    return figure
