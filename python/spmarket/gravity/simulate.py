"""A simulated market for the gravity model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, gcrotmk
from scipy.spatial import KDTree

from spcore.arrays import Floats, Ints
from spmarket.arguments import whole_number
from spmarket.exceptions import InputError, SpmarketError
from spmarket.gravity.inference import dependence_parameters
from spmarket.gravity.layout import build_market
from spmarket.simulation import random_generator, simulated_table, true_values

_DEFAULTS = {
    "Intercept": 1.0,
    "log(distance)": -1.4,
    "log(size)": 0.5,
    "log(population)": 0.7,
    "lambda": 0.9,
    "customer_weight": 0.8,
    "neighbors": 20.0,
    "decay": 0.9,
    "sigma": 0.8,
}


def gravity(
    *,
    rows: int | None = None,
    zones: int = 3000,
    stores: int = 14,
    params: Mapping[str, float] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Sales for `rows` pairs of a store and a zone; by default 8,000, the size of the paper's.

    Every zone buys from some store, and more likely from near ones. Coordinates are in km.
    `attrs` holds the true `params`, and the `formula` and `arguments` that fit the table.
    """
    zones, stores = whole_number("zones", zones, 2), whole_number("stores", stores)
    rows = min(zones * 8 // 3, zones * stores) if rows is None else whole_number("rows", rows)
    if not zones <= rows <= zones * stores:
        raise InputError(f"rows must lie between zones and zones * stores, not be {rows:,}.")
    truth = true_values(_DEFAULTS, params, dependence_parameters("both", rows))
    truth["neighbors"] = min(truth["neighbors"], rows - 1)
    rng, width = random_generator(seed), np.sqrt(zones)
    zone_xy, store_xy = (
        rng.uniform(0, width, (zones, 2)),
        width * rng.uniform(0.1, 0.9, (stores, 2)),
    )
    store, zone = _choose_pairs(store_xy, zone_xy, rows, rng)
    size = np.round(rng.lognormal(8.4, 0.25, stores))[store]
    population = np.round(rng.lognormal(7.4, 0.5, zones))[zone]
    lengths = np.linalg.norm(store_xy[store] - zone_xy[zone], axis=1)

    market = build_market(store, zone, store_xy, zone_xy, False)
    dependence = market.dependence(int(truth["neighbors"]), truth["decay"])
    if market.stores == 1:
        truth["customer_weight"] = 1.0
    a, b = (
        truth["lambda"] * truth["customer_weight"],
        truth["lambda"] * (1 - truth["customer_weight"]),
    )
    operator = LinearOperator(
        (rows, rows), lambda v: dependence.filter(a, b, v.reshape(-1, 1)), dtype=float
    )
    errors, failed = gcrotmk(operator, rng.normal(0, truth["sigma"], rows), rtol=1e-10, m=12)
    if failed:
        raise SpmarketError("lambda is too near 1 to simulate a market of this size.")
    terms = {"log(distance)": lengths, "log(size)": size, "log(population)": population}
    response = (
        truth["Intercept"] + errors + sum(truth[name] * np.log(v) for name, v in terms.items())
    )
    columns = {
        "store": store + 1,
        "zone": zone + 1,
        "sales": np.exp(response),
        "size": size,
        "population": population,
        "store_x": store_xy[store, 0],
        "store_y": store_xy[store, 1],
        "zone_x": zone_xy[zone, 0],
        "zone_y": zone_xy[zone, 1],
    }
    return simulated_table(
        columns,
        truth,
        "log(sales) ~ log(distance) + log(size) + log(population)",
        store="store",
        zone="zone",
        store_coords=("store_x", "store_y"),
        zone_coords=("zone_x", "zone_y"),
    )


def _choose_pairs(
    store_xy: Floats, zone_xy: Floats, rows: int, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """The pairs of highest appeal, which falls with distance, and each zone's favourite store."""
    considered = min(len(store_xy), max(14, 3 * rows // len(zone_xy)))
    lengths, store = KDTree(store_xy).query(zone_xy, range(1, considered + 1))
    appeal = rng.logistic(size=lengths.shape) - 3 * np.log(lengths)
    appeal[np.arange(len(zone_xy)), appeal.argmax(axis=1)] = np.inf
    chosen = np.sort(np.argpartition(-appeal.ravel(), rows - 1)[:rows])
    return store.ravel()[chosen], chosen // considered
