"""Simulated panels, and a simulated loyalty programme."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import expit

from spcore.arrays import Floats, Ints
from spcore.factor import factorize
from spcore.panel.blocks import store_blocks
from spmarket.arguments import missing_share, whole_number
from spmarket.exceptions import InputError, listing
from spmarket.parameters import Parameter, scale_parameter
from spmarket.simulation import random_generator, simulated_table, true_values
from spmarket.space.weights import Weights

Params = Mapping[str, float]

_SALES = {"Intercept": 2.0, "log(income)": 0.6, "log(price)": -1.5}
_SALES |= {"lambda": 0.5, "sigma": 0.2, "sigma_unit": 0.3}
_PENETRATION = {"Intercept": -3.0, "log(distance)": -0.8, "log(income)": 0.5}
_PENETRATION |= {"lambda": 0.5, "sigma": 0.2, "sigma_unit": 0.4}
_VISITS = {"Intercept": 0.8, "log(distance)": -0.4, "log(income)": 0.1, "log(size)": 0.3}
_VISITS |= {"lambda": 0.5, "sigma": 0.25, "sigma_store": 0.2}
_SPEND = {"Intercept": 1.5, "log(distance)": 0.1, "log(income)": 0.4, "log(size)": 0.15}
_SPEND |= {"lambda": 0.3, "sigma": 0.2, "sigma_store": 0.1}
_RANGES = [
    Parameter("lambda", -1, 1),
    scale_parameter(),
    *(Parameter(name, 0.0, closed=(True, False)) for name in ("sigma_unit", "sigma_store")),
]
_STORE_ARGUMENTS = {"store": "store", "zone": "zone", "time": "period", "coords": ("x", "y")}


def spatial_panel(
    *,
    units: int = 400,
    periods: int = 8,
    missing: float = 0.0,
    params: Params | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Sales in `units` places over `periods`; the share `missing` of the responses is NaN.

    `attrs` holds the true `params`, and the `formula` and `arguments` that fit the table.
    """
    truth, rng = true_values(_SALES, params, _RANGES), random_generator(seed)
    units, periods = whole_number("units", units, least=2), whole_number("periods", periods)
    xy = rng.uniform(0, np.sqrt(units), (units, 2))
    period, unit = np.divmod(np.arange(units * periods), units)
    columns = {"unit": unit + 1, "period": period + 1, "x": xy[unit, 0], "y": xy[unit, 1]}
    columns["income"] = rng.lognormal(3.8, 0.3, units)[unit]
    columns["price"] = rng.lognormal(1.0, 0.15, len(unit))
    errors = _unit_errors(rng, _voronoi(xy), periods, truth)
    columns["sales"] = _hide(rng, np.exp(_mean(columns, truth) + errors), missing)
    arguments = {"unit": "unit", "time": "period", "coords": ("x", "y")}
    return simulated_table(columns, truth, _formula("log(sales)", truth), **arguments)


def store_panel(
    *,
    stores: int = 40,
    zones: int = 40,
    periods: int = 6,
    missing: float = 0.0,
    params: Params | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Visits per member to `stores` stores, from overlapping trade areas of about `zones` zones
    that change every period. The share `missing` of the responses is NaN.

    `attrs` holds the true `params`, and the `formula` and `arguments` that fit the table.
    """
    truth, rng = true_values(_VISITS, params, _RANGES), random_generator(seed)
    stores, periods = whole_number("stores", stores), whole_number("periods", periods)
    zones = whole_number("zones", zones, least=2)
    reach = int(1.5 * zones)
    xy, sites = _map(rng, max(stores * zones // 3, reach), stores)
    nearest = KDTree(xy).query(sites, reach)[1]
    # The nearest zones always belong; the others come and go.
    chance = np.clip(3 * (1 - np.arange(reach) / reach) - 0.5, 0, 1)
    store, period, rank = np.nonzero(rng.random((stores, periods, reach)) < chance)
    zone = nearest[store, rank]
    # The map is that of the zones in the table, as it will be in a fit.
    used, zone = np.unique(zone, return_inverse=True)
    columns = _store_columns(rng, xy[used], sites, store, period, zone)
    errors = _store_errors(rng, _voronoi(xy[used]), store, period, zone, truth)
    columns["visits"] = _hide(rng, np.exp(_mean(columns, truth) + errors), missing)
    return simulated_table(columns, truth, _formula("log(visits)", truth), **_STORE_ARGUMENTS)


def loyalty_sales(
    *,
    stores: int = 40,
    zones: int = 30,
    periods: int = 4,
    params: Mapping[str, Params] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """A loyalty programme: `households`, `penetration`, `visits`, `spend`, and so `sales`.

    In each period a zone belongs to one store, which has about `zones` of them. `params`, and in
    `attrs` the `params`, `formula` and `arguments`, have the keys "penetration", "visits" and
    "spend".
    """
    defaults = {"penetration": _PENETRATION, "visits": _VISITS, "spend": _SPEND}
    params = {} if params is None else params
    if not isinstance(params, Mapping) or not set(params) <= set(defaults):
        raise InputError(f"params must map some of {listing(defaults)} to their own parameters.")
    truth = {name: true_values(own, params.get(name), _RANGES) for name, own in defaults.items()}
    rng, stores = random_generator(seed), whole_number("stores", stores, least=2)
    count = stores * whole_number("zones", zones, least=2)
    xy, sites = _map(rng, count, stores)
    period, zone = np.divmod(np.arange(count * whole_number("periods", periods)), count)
    # Zones near a border change sides.
    distance, nearest = KDTree(sites).query(xy, 2)
    second = distance[zone, 1] < distance[zone, 0] * rng.lognormal(0, 0.15, len(zone))
    store, weights = nearest[zone, second.astype(int)], _voronoi(xy)

    columns = _store_columns(rng, xy, sites, store, period, zone)
    columns["households"] = np.round(rng.lognormal(6.5, 0.4, count))[zone]
    errors = _unit_errors(rng, weights, periods, truth["penetration"])
    columns["penetration"] = expit(_mean(columns, truth["penetration"]) + errors)
    for name in ("visits", "spend"):
        errors = _store_errors(rng, weights, store, period, zone, truth[name])
        columns[name] = np.exp(_mean(columns, truth[name]) + errors)
    columns["sales"] = np.prod([columns[name] for name in ("households", *defaults)], axis=0)
    table = pd.DataFrame(columns)
    links = {"penetration": "logit", "visits": "log", "spend": "log"}
    table.attrs = {
        "params": truth,
        "formula": {name: _formula(f"{links[name]}({name})", truth[name]) for name in truth},
        "arguments": {
            "penetration": {"unit": "zone", "time": "period", "coords": ("x", "y")},
            **{name: dict(_STORE_ARGUMENTS) for name in ("visits", "spend")},
        },
    }
    return table


def _map(rng: np.random.Generator, zones: int, stores: int) -> tuple[Floats, Floats]:
    """The zones' and the stores' locations, at one zone a unit square."""
    return rng.uniform(0, np.sqrt(zones), (zones, 2)), rng.uniform(0, np.sqrt(zones), (stores, 2))


def _voronoi(xy: Floats) -> sparse.csr_array:
    return Weights.voronoi(xy, np.arange(len(xy))).matrix


def _store_columns(
    rng: np.random.Generator, xy: Floats, sites: Floats, store: Ints, period: Ints, zone: Ints
) -> dict[str, Any]:
    return {
        "store": store + 1,
        "zone": zone + 1,
        "period": period + 1,
        "x": xy[zone, 0],
        "y": xy[zone, 1],
        "distance": 0.5 + np.linalg.norm(xy[zone] - sites[store], axis=1),
        "income": rng.lognormal(3.8, 0.3, len(xy))[zone],
        "size": rng.lognormal(0.5, 0.4, len(sites))[store],
    }


def _terms(truth: Params) -> list[str]:
    return [name for name in truth if name.startswith("log(")]


def _formula(response: str, truth: Params) -> str:
    return f"{response} ~ {' + '.join(_terms(truth))}"


def _mean(columns: Mapping[str, Any], truth: Params) -> Floats:
    effects = [truth[term] * np.log(columns[term[4:-1]]) for term in _terms(truth)]
    return truth["Intercept"] + np.sum(effects, axis=0)


def _spatial_errors(
    rng: np.random.Generator, weights: sparse.csr_array, count: int, truth: Params
) -> Floats:
    b = sparse.eye_array(weights.shape[0], format="csr") - truth["lambda"] * weights
    return factorize(b, symmetric=False).solve(rng.normal(0, truth["sigma"], (b.shape[0], count)))


def _unit_errors(
    rng: np.random.Generator, weights: sparse.csr_array, periods: int, truth: Params
) -> Floats:
    effects = rng.normal(0, truth["sigma_unit"], weights.shape[0])
    return (effects + _spatial_errors(rng, weights, periods, truth).T).ravel()


def _store_errors(
    rng: np.random.Generator,
    weights: sparse.csr_array,
    store: Ints,
    period: Ints,
    zone: Ints,
    truth: Params,
) -> Floats:
    blocks, cell = store_blocks(weights, store, period, zone, rescale=True)
    errors = rng.normal(0, truth["sigma_store"], blocks.groups)[blocks.group]
    # A few blocks at a time keep the factors small.
    piece = np.searchsorted(blocks.start[blocks.block], np.arange(0, len(errors), 20_000))
    for cells in filter(len, np.split(np.arange(len(errors)), piece)):
        links = blocks.rows(blocks.weights, cells)[:, cells]
        errors[cells] += _spatial_errors(rng, links, 1, truth)[:, 0]
    return errors[cell]


def _hide(rng: np.random.Generator, values: Floats, missing: float) -> Floats:
    return np.where(rng.random(len(values)) < missing_share(missing), np.nan, values)
