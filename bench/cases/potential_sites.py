"""Choosing sites from a fine grid, with the band of the volume curve."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import spmarket as spm
from harness import Answer, Case, Contender


def case(small: bool) -> Case:
    side, most = (40, 20) if small else (500, 200)

    def prepare(outlets: int, **options: object) -> Callable[[], Answer]:
        table = spm.simulate.market_potential(outlets=outlets)
        result = spm.MarketPotential("sales ~ traffic", table, coords=("x", "y")).fit()
        x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, outlets**0.5, side)] * 2))
        grid = pd.DataFrame({"x": x, "y": y, "traffic": 1 + 0.5 * np.sin(x) * np.cos(y)})

        def work() -> Answer:
            sites = result.total_potential(grid, most, **options)
            return {"sites": len(sites), "volume": sites["volume"].iloc[-1]}

        return work

    on_top = {"keep_existing": True, "by": "net_gain"}
    many = 300 if small else 20_000
    return Case(
        f"total_potential: {most} sites from {side**2:,} candidates",
        [
            Contender("75 outlets, from scratch", lambda: prepare(75), repeats=3),
            Contender("75 outlets, on top, by net gain", lambda: prepare(75, **on_top), repeats=3),
            Contender(
                f"{many:,} outlets, on top, by net gain", lambda: prepare(many, **on_top), repeats=1
            ),
        ],
    )
