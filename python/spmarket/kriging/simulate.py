"""Simulated data for market kriging, at the posterior means of the paper's Table 2."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spcore.arrays import Floats
from spcore.kriging.covariance import KERNELS
from spcore.kriging.field import Field, Layout, Sites
from spmarket.arguments import whole_number
from spmarket.exceptions import check_choice
from spmarket.kriging.priors import check_frequency, rho_parameter, theta_parameters
from spmarket.kriging.retailers import Retailers
from spmarket.runtime import limit_threads
from spmarket.simulation import random_generator, simulated_table, true_values
from spmarket.space.geometry import EARTH_RADIUS_KM, centre, project

_PRICE = "log(price)"
# interaction, frequency per radian of the globe, and the retailer, distance and independent sigmas
_FIELDS = {
    "intercept": (0.450, 5.593, 0.623, 1.322, 0.102),
    f"slope:{_PRICE}": (0.082, None, 1.251, None, 0.514),
    "shock": (0.328, 2.414, 0.149, 0.083, 0.069),
    f"shock:{_PRICE}": (0.088, 1.864, 0.040, 0.009, 0.019),
}
_OTHERS = {"Intercept": 1.868, _PRICE: -1.873, "rho": 0.703, f"rho[{_PRICE}]": 0.680}
_SOUTH_WEST, _NORTH_EAST = (-122.0, 28.0), (-72.0, 47.0)
_CHAINS_PER_MARKET = 12


def market_kriging(
    *,
    markets: int = 64,
    periods: int = 104,
    retailers: int = 185,
    kernel: str = "bessel",
    params: Mapping[str, float] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Weekly sales and prices in markets spread over an area like the United States.

    `attrs` holds the true `params`, and the `formula` and `arguments` that fit the table. The
    columns `true_intercept` and `true_slope` hold each market's own values. With `retailers=0`
    there is no retailer component.
    """
    check_choice("kernel", kernel, KERNELS)
    markets, periods = whole_number("markets", markets, 4), whole_number("periods", periods, 3)
    retailers, rng = whole_number("retailers", retailers, least=0), random_generator(seed)
    names, defaults = {}, dict(_OTHERS)
    for field, theta in _FIELDS.items():
        names[field] = _name_theta(field, theta, kernel, retailers > 0, defaults)
    ranges = [parameter for own in names.values() for parameter in theta_parameters(own)]
    truth = true_values(defaults, params, [*ranges, rho_parameter(None), rho_parameter(_PRICE)])

    xy = rng.uniform(_SOUTH_WEST, _NORTH_EAST, (markets, 2))
    sites = Sites(project(xy, centre(xy, True), True), np.arange(markets))
    for name in filter(lambda name: name.startswith("frequency"), truth):
        check_frequency(name, truth[name], sites.extent, "km")
    chains = _territories(rng, sites.points, retailers) if retailers else None
    layout = Layout(sites, kernel, chains._structure if chains else None, kernel == "bessel")

    def draw(field: str, count: int) -> Floats:
        theta = np.array([truth[name] if name else 0.0 for name in names[field]])
        return Field(layout, theta).draw(rng, count)

    with limit_threads(None, blas=1):
        intercepts = truth["Intercept"] + draw("intercept", 1)
        slopes = truth[_PRICE] + draw(f"slope:{_PRICE}", 1)
        prices = 1 + draw(f"shock:{_PRICE}", 1)
        prices = prices + _autoregress(draw(f"shock:{_PRICE}", periods), truth[f"rho[{_PRICE}]"])
        sales = intercepts + slopes * (prices - prices.mean(axis=1, keepdims=True))
        sales += _autoregress(draw("shock", periods), truth["rho"])
    columns = {
        "market": np.repeat(np.arange(1, markets + 1), periods),
        "week": np.tile(np.arange(1, periods + 1), markets),
        "lon": np.repeat(xy[:, 0], periods),
        "lat": np.repeat(xy[:, 1], periods),
        "price": np.exp(prices).ravel(),
        "sales": np.exp(sales).ravel(),
        "true_intercept": np.repeat(intercepts, periods),
        "true_slope": np.repeat(slopes, periods),
    }
    arguments = {"market": "market", "time": "week", "coords": ("lon", "lat"), "kernel": kernel}
    formula = f"log(sales) ~ {_PRICE}"
    return simulated_table(
        columns, truth, formula, **arguments, **({"retailers": chains} if chains else {})
    )


def _name_theta(
    field: str,
    theta: tuple[float | None, ...],
    kernel: str,
    has_retailers: bool,
    values: dict[str, float],
) -> list[str | None]:
    """The names of the field's parameters, whose values it adds to `values`."""
    interaction, frequency, retailer, distance, independent = theta
    scale = frequency and frequency / EARTH_RADIUS_KM
    given = {
        "interaction": interaction if has_retailers else None,
        **({"frequency": scale} if kernel == "bessel" else {"field_range": scale and 1 / scale}),
        "sigma_retailer": retailer if has_retailers else None,
        "sigma_distance": distance,
        "sigma_independent": independent,
    }
    values |= {f"{kind}[{field}]": value for kind, value in given.items() if value is not None}
    return [None if value is None else f"{kind}[{field}]" for kind, value in given.items()]


def _territories(rng: np.random.Generator, points: Floats, count: int) -> Retailers:
    """Chains with a home and a size. Each market has the nearest few, the nearer the larger, so
    that territories overlap; and each chain is at least in the market nearest its home."""
    homes = rng.uniform(points.min(axis=0), points.max(axis=0), (count, 2))
    nearest = KDTree(homes).query(points, [*range(1, min(_CHAINS_PER_MARKET, count) + 1)])[1]
    market, rank = np.indices(nearest.shape).reshape(2, -1)
    pairs = pd.DataFrame(
        {
            "retailer": np.append(nearest, np.arange(count)),
            "market": np.append(market, KDTree(points).query(homes)[1]),
            "rank": np.append(rank, np.full(count, _CHAINS_PER_MARKET)),
        }
    ).drop_duplicates(["retailer", "market"])
    volume = rng.lognormal(0, 1.2, count)[pairs["retailer"]] * rng.lognormal(0, 0.4, len(pairs))
    volume *= rng.lognormal(0, 0.5, len(points))[pairs["market"]] / (1 + pairs["rank"] / 6)
    return Retailers(pairs[["retailer", "market"]].add(1).assign(volume=volume))


def _autoregress(innovations: Floats, rho: float) -> Floats:
    innovations[:, 0] /= np.sqrt(1 - rho**2)
    for period in range(1, innovations.shape[1]):
        innovations[:, period] += rho * innovations[:, period - 1]
    return innovations
