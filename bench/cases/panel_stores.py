"""StorePanel on all the stores, against the appendix's two steps in NumPy on a tenth of them."""

from functools import partial

import numpy as np

from harness import Agreement, Case, Contender, Ratio


def simulate(stores: int, zones: int, tenth: bool):
    """The table, and the binary links among all its zones."""
    import spmarket as spm

    table = spm.simulate.store_panel(stores=stores, zones=zones, periods=10)
    places = table.groupby("zone")[["x", "y"]].first()
    links = spm.Weights.voronoi(places, places.index, standardize=False)
    return table[table["store"] <= stores // 10] if tenth else table, links


def ours(*size):
    import spmarket as spm

    table, links = simulate(*size)
    weights = spm.Weights(links.matrix, links.ids)

    def work():
        keys = {"store": "store", "zone": "zone", "time": "period"}
        result = spm.StorePanel(table.attrs["formula"], table, weights=weights, **keys).fit()
        return {"loglik": result.loglik, "lambda": result.params["lambda"]}

    return work


def peer(*size):
    from peers.panel_numpy import fit_stores

    table, links = simulate(*size)

    def work():
        store, period = table[["store", "period"]].to_numpy().T
        logs = np.log(table[["distance", "income", "size", "visits"]].to_numpy())
        x, zone = np.column_stack([np.ones(len(logs)), logs[:, :-1]]), table["zone"].to_numpy() - 1
        loglik, lam = fit_stores(links.matrix, store, period, zone, x, logs[:, -1])
        return {"loglik": loglik, "lambda": lam}

    return work


def case(small: bool) -> Case:
    stores, zones = (50, 20) if small else (200, 300)
    everything, mine, theirs = "spmarket, all stores", "spmarket, a tenth", "NumPy, a tenth"
    return Case(
        f"StorePanel, {stores} stores x 10 periods x about {zones} changing zones",
        [
            Contender(everything, partial(ours, stores, zones, False), backends=True),
            Contender(mine, partial(ours, stores, zones, True)),
            Contender(theirs, partial(peer, stores, zones, True), peer=True, repeats=3),
        ],
        [
            Ratio(theirs, everything, at_least=1, label="StorePanel: NumPy on a tenth of the data"),
            Ratio(theirs, mine),
            Ratio(everything, mine),
        ],
        [Agreement(mine, theirs, "loglik", 1e-4), Agreement(mine, theirs, "lambda", 1e-4)],
    )
