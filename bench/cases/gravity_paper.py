"""A market of the paper's size: one exact fit, and the whole search."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import spmarket as spm
from harness import Agreement, Answer, Case, Contender, Ratio
from peers.spatial_error import Arrays, spatialreg, spreg_lu

PAPER = {"neighbors": 34, "decay": 1}


def case(small: bool) -> Case:
    zones = 150 if small else 3000
    table = spm.simulate.gravity(zones=zones, params=PAPER | {"customer_weight": 0.9})

    def model(**options: Any) -> spm.Gravity:
        return spm.Gravity(table.attrs["formula"], table, **table.attrs["arguments"], **options)

    def ours(fixed: dict[str, float] | None, **options: Any) -> Callable[[], Answer]:
        def work() -> Answer:
            result = model(**options).fit(fixed=fixed, logdet="exact" if fixed else "auto")
            return {"loglik": result.loglik, "lambda": result.params["lambda"]}

        return work

    def arrays() -> Arrays:
        """The peers are handed C ready-made; our time includes finding the neighbours."""
        built = model()
        design, order, market = built._sample.design, built._layout.order, built._layout.market
        dependence = market.dependence(**PAPER)
        c = market.by_zone.T @ dependence.zone_weights @ market.by_zone
        c = sparse.csr_array(c - sparse.diags_array(dependence.own[market.zone]))
        c.eliminate_zeros()
        return design.y[order], np.ascontiguousarray(design.x[order, 1:]), c

    return Case(
        f"Gravity, {len(table):,} rows, {zones:,} zones, 14 stores",
        [
            Contender(
                "exact fit", lambda: ours(PAPER, dependence="customers"), backends=True, repeats=9
            ),
            Contender("full search", lambda: ours(None), backends=True, repeats=3),
            Contender("spatialreg LU", lambda: spatialreg(arrays(), "LU", 1), peer=True, repeats=1),
            Contender("spatialreg MC", lambda: spatialreg(arrays(), "MC", 5), peer=True, repeats=1),
            Contender("spreg LU", lambda: spreg_lu(arrays()), peer=True, repeats=1),
        ],
        [
            Ratio(
                "spatialreg LU", "exact fit", at_least=100, label="Gravity, exact: spatialreg LU"
            ),
            Ratio("spatialreg MC", "exact fit", at_least=3, label="Gravity, exact: spatialreg MC"),
            Ratio("spreg LU", "exact fit", at_least=100, label="Gravity, exact: spreg LU"),
            Ratio(
                "spatialreg LU",
                "full search",
                at_least=5,
                label="Gravity, full search: one spatialreg LU fit",
            ),
        ],
        [
            Agreement("exact fit", "spatialreg LU", "loglik", 1e-5),
            Agreement("exact fit", "spatialreg LU", "lambda", 1e-5),
            Agreement("exact fit", "spreg LU", "loglik", 1e-5),
            Agreement("full search", "spatialreg LU", "loglik", 1e-5, or_higher=True),
        ],
    )
