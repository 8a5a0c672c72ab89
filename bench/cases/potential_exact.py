"""An exact fit of the market potential, against GPBoost."""

from collections.abc import Callable

import spmarket as spm
from harness import Agreement, Answer, Case, Contender, Ratio
from peers.potential import gpboost_fit

RANGE = 0.4
FIXED = {"competition_range": RANGE}


def ours(outlets: int, **options: object) -> Callable[[], Answer]:
    table = spm.simulate.market_potential(outlets=outlets, params=FIXED)

    def work() -> Answer:
        result = spm.MarketPotential("sales ~ traffic", table, coords=("x", "y")).fit(**options)
        return {"loglik": result.loglik, **result.params[["traffic", "field_range"]]}

    return work


def peer(outlets: int, neighbors: int | None = None) -> Callable[[], Answer]:
    table = spm.simulate.market_potential(outlets=outlets, params=FIXED)
    return gpboost_fit(table, RANGE, neighbors)


def case(small: bool) -> Case:
    n = 300 if small else 2000
    return Case(
        f"MarketPotential, {n:,} outlets, exact",
        [
            Contender("range fixed", lambda: ours(n, fixed=FIXED)),
            Contender("a tenth", lambda: ours(n // 10, fixed=FIXED)),
            Contender("range fixed, EM", lambda: ours(n, fixed=FIXED, method="em"), repeats=1),
            Contender("range free", lambda: ours(n), repeats=3),
            Contender("GPBoost", lambda: peer(n), peer=True, repeats=1),
        ],
        [
            Ratio("GPBoost", "range fixed", at_least=5, label="MarketPotential, exact: GPBoost"),
            Ratio("range fixed, EM", "range fixed"),
            Ratio("range fixed", "a tenth"),
        ],
        [
            Agreement("range fixed", "GPBoost", "loglik", 1e-6, or_higher=True),
            Agreement("range fixed", "GPBoost", "traffic", 0.01),
            Agreement("range fixed", "range fixed, EM", "loglik", 1e-6),
        ],
    )
