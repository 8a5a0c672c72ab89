"""The time of a sweep after the warm-up, with the Bessel kernel and 185 retailers.

It is the time of a one-chain fit less that of the same fit with fewer draws, over the difference.
"""

import time
from collections.abc import Callable

import spmarket as spm
from harness import Answer, Case, Contender, Ratio


def case(small: bool) -> Case:
    sizes, periods, retailers = ((120, 240), 6, 10) if small else ((500, 5000), 52, 185)
    warmup, sweeps = (0, 4) if small else (32, 300_000)

    def contender(markets: int) -> Contender:
        def prepare() -> Callable[[], Answer]:
            data = spm.simulate.market_kriging(
                markets=markets, periods=periods, retailers=retailers
            )
            model = spm.MarketKriging(data.attrs["formula"], data, **data.attrs["arguments"])
            extra = sweeps if small else sweeps // markets

            def work() -> Answer:
                times = []
                for draws in (4, 4 + extra):
                    began = time.perf_counter()
                    result = model.fit(chains=1, warmup=warmup, draws=draws)
                    times.append(time.perf_counter() - began)
                seconds = times[1] / (4 + extra) if small else (times[1] - times[0]) / extra
                found = {name: result.params[name] for name in ("rho", "sigma_independent[shock]")}
                return {"seconds": seconds} | found

            return work

        return Contender(f"{markets:,} markets", prepare, repeats=1)

    few, many = map(contender, sizes)
    return Case(
        f"MarketKriging, one sweep over {periods} weeks",
        [few, many],
        [Ratio(many.name, few.name, at_most=12)],
        memory_gb={many.name: 2},
    )
