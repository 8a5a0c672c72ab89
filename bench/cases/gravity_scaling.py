"""The two fits of gravity_paper, on ten times the paper's market."""

from collections.abc import Callable
from functools import partial

import spmarket as spm
from cases.gravity_paper import PAPER
from harness import Answer, Case, Contender, Ratio


def prepare(zones: int, search: bool) -> Callable[[], Answer]:
    table = spm.simulate.gravity(zones=zones, params=PAPER | {"customer_weight": 0.9})
    arguments = table.attrs["arguments"] | {"dependence": "both" if search else "customers"}

    def work() -> Answer:
        model = spm.Gravity(table.attrs["formula"], table, **arguments)
        result = model.fit() if search else model.fit(fixed=PAPER, logdet="exact")
        return {"loglik": result.loglik, **result.params[["lambda", "neighbors"]]}

    return work


def case(small: bool) -> Case:
    fewer, more = (30, 300) if small else (3000, 30_000)
    kinds = {"exact fit": False, "full search": True}
    return Case(
        f"Gravity, {more:,} zones against {fewer:,}, 14 stores",
        [
            Contender(f"{kind}, {zones:,} zones", partial(prepare, zones, search), repeats=3)
            for kind, search in kinds.items()
            for zones in (fewer, more)
        ],
        [Ratio(f"{kind}, {more:,} zones", f"{kind}, {fewer:,} zones") for kind in kinds],
    )
