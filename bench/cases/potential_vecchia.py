"""The market potential by Vecchia's approximation, against GPBoost's."""

from cases.potential_exact import FIXED, ours, peer
from harness import Agreement, Case, Contender, Ratio

VECCHIA = {"approximation": "vecchia", "neighbors": 20}


def case(small: bool) -> Case:
    n = 1000 if small else 100_000
    return Case(
        f"MarketPotential, {n:,} outlets, Vecchia with 20 neighbours",
        [
            Contender("range fixed", lambda: ours(n, fixed=FIXED, **VECCHIA), repeats=3),
            Contender("a tenth", lambda: ours(n // 10, fixed=FIXED, **VECCHIA)),
            Contender("range free", lambda: ours(n, **VECCHIA), repeats=3),
            Contender("GPBoost", lambda: peer(n, 20), peer=True, repeats=1),
        ],
        [
            Ratio("GPBoost", "range fixed", at_least=10, label="MarketPotential, Vecchia: GPBoost"),
            Ratio("range fixed", "a tenth"),
            Ratio("range free", "range fixed", at_most=3),
        ],
        # GPBoost orders the points at random, so its approximation is a slightly different one.
        [
            Agreement("range fixed", "GPBoost", "loglik", n**0.5 / 10, or_higher=True),
            Agreement("range fixed", "GPBoost", "traffic", 3 / n**0.5),
            Agreement("range free", "range fixed", "loglik", 1e-6, or_higher=True),
        ],
        {"range fixed": 2.0, "range free": 2.0},
    )
