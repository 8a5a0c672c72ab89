"""Rolling windows at the size of Bronnenberg and Mahajan (2001)."""

import time

import numpy as np

from harness import Agreement, Case, Contender, Ratio

# The peer fits one window in this many, and its time is scaled up. Answers compare on those.
SAMPLED = 4


def case(small: bool) -> Case:
    windows = 4 if small else 100

    def table():
        import spmarket as spm

        return spm.simulate.market_response(markets=64, periods=windows + 3, variables=3)

    def ours():
        import spmarket as spm

        data = table()

        def work():
            model = spm.MarketResponse(data.attrs["formula"], data, **data.attrs["arguments"])
            fits = [model._window(first, 4).fit() for first in range(windows)]
            return {
                "loglik": np.mean([fit.loglik for fit in fits[::SAMPLED]]),
                "elasticity": np.mean([fit.params["log(price)"] for fit in fits[::SAMPLED]]),
                "converged": np.mean([fit.converged for fit in fits]),
            }

        return work

    def peer():
        from threadpoolctl import threadpool_limits

        import spmarket as spm
        from peers.response_numpy import fit

        data = table()
        markets = data.drop_duplicates("market")
        w = spm.Weights.voronoi(markets[["east", "north"]], markets["market"]).matrix.toarray()
        logs = np.log(data[["share", "price", "feature", "display"]].to_numpy()).reshape(64, -1, 4)

        def work():
            start = time.perf_counter()
            with threadpool_limits(1):  # faster, at this size
                parts = [logs[:, first : first + 4] for first in range(0, windows, SAMPLED)]
                fits = [fit(part[:, :, 0], part[:, :, 1:], w) for part in parts]
            return {
                "seconds": (time.perf_counter() - start) * SAMPLED,
                "loglik": np.mean([value for value, _ in fits]),
                "elasticity": np.mean([slopes[0] for _, slopes in fits]),
            }

        return work

    name = f"NumPy and BFGS (1 window in {SAMPLED}, scaled)"
    return Case(
        f"MarketResponse, {windows} windows of 64 markets x 4 weeks x 3 variables",
        [Contender("spmarket", ours), Contender(name, peer, peer=True, repeats=1)],
        [Ratio(name, "spmarket", at_least=50, label="MarketResponse, windows: NumPy and BFGS")],
        [
            Agreement("spmarket", name, "loglik", 1e-6, or_higher=True),
            Agreement("spmarket", name, "elasticity", 1e-3),
        ],
    )
