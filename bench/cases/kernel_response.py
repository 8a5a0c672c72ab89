"""The Kronecker/Magnus likelihood and its gradient, against Appendix B in NumPy."""

import time
from functools import partial

import numpy as np

from harness import Agreement, Case, Contender, Ratio

MARKETS, PERIODS, VARIABLES = 64, 4, 3
THETA = {
    "beta": [-2.5, -2.0, 0.05, 0.1],
    "mean": [0.0, -1.5, -1.0],
    "a": [0.25, -0.025, 0.2, 0.15],
    "rho": [0.4, 0.7, 0.25, 0.6],
    "sigma": [0.1, 0.03, 0.6, 0.3],
    "loading": [0.03, -0.6, -0.3],
    "lam": [0.8],
}
POINT = np.concatenate(list(THETA.values()))
# The inverse of Q, and for each cell about eight products of a vector by the shocks' precision.
FLOPS = MARKETS**3 + MARKETS * PERIODS * 8 * (VARIABLES + 1) ** 2


def arrays():
    import spmarket as spm

    data = spm.simulate.market_response(markets=MARKETS, periods=PERIODS, variables=VARIABLES)
    markets = data.drop_duplicates("market")
    w = spm.Weights.voronoi(markets[["east", "north"]], markets["market"]).matrix.toarray()
    logs = np.log(data[["share", "price", "feature", "display"]].to_numpy())
    return logs[:, 0].copy(), logs[:, 1:].copy(), w


def ours(gradient: bool):
    import spcore

    y, x, w = arrays()
    market, period = np.divmod(np.arange(len(y)), PERIODS)
    regressors = np.column_stack([np.ones(len(y)), x])
    likelihood = spcore.ResponseLikelihood(y, regressors, x, market, period, w)
    return likelihood.loglik_and_gradient if gradient else lambda at: (likelihood.loglik(at), at)


def numpy(gradient: bool):
    from scipy.optimize import approx_fprime

    from peers.response_numpy import loglik

    y, x, w = arrays()
    y, x = y.reshape(MARKETS, PERIODS), x.reshape(MARKETS, PERIODS, -1)
    cuts = np.cumsum([len(part) for part in THETA.values()])[:-1]

    def value(at):
        return loglik(dict(zip(THETA, np.split(at, cuts), strict=True)), y, x, w)

    return lambda at: (value(at), approx_fprime(at, value) if gradient else at)


def prepare(make, gradient: bool, calls: int):
    from threadpoolctl import threadpool_limits

    evaluate = make(gradient)
    evaluate(POINT)

    def work():
        with threadpool_limits(1):
            start = time.perf_counter()
            for _ in range(calls):
                value, slopes = evaluate(POINT)
            seconds = (time.perf_counter() - start) / calls
        answer = {"seconds": seconds, "loglik": value}
        answer |= {"gradient_norm": np.linalg.norm(slopes)} if gradient else {}
        return answer | ({"gflops": FLOPS / seconds / 1e9} if make is ours else {})

    return work


def case(small: bool) -> Case:
    calls = 5 if small else 500
    mine, theirs = "spcore, with gradient", "NumPy, with differences"
    return Case(
        f"One likelihood of {MARKETS} markets x {PERIODS} weeks x {VARIABLES} variables",
        [
            Contender("spcore", partial(prepare, ours, False, calls)),
            Contender("NumPy", partial(prepare, numpy, False, calls), peer=True),
            Contender(mine, partial(prepare, ours, True, calls)),
            Contender(theirs, partial(prepare, numpy, True, calls // 5), peer=True),
        ],
        [Ratio("NumPy", "spcore"), Ratio(theirs, mine)],
        [
            Agreement("spcore", "NumPy", "loglik", 1e-8),
            Agreement(mine, theirs, "gradient_norm", 0.1),
        ],
        one_thread=True,
    )
