"""How a market response fit grows with the number of markets."""

from functools import partial

from harness import Case, Contender, Ratio


def prepare(markets: int):
    import spmarket as spm

    data = spm.simulate.market_response(markets=markets, periods=4, variables=3)

    def work():
        result = spm.MarketResponse(data.attrs["formula"], data, **data.attrs["arguments"]).fit()
        return {
            "loglik": result.loglik,
            "elasticity": result.params["log(price)"],
            "std_error": result.std_errors["log(price)"],
            "converged": result.converged,
        }

    return work


def case(small: bool) -> Case:
    sizes = (200, 1_000) if small else (2_000, 20_000)
    few, many = names = [f"{size:,} markets" for size in sizes]
    return Case(
        f"MarketResponse, {many} x 4 weeks x 3 variables",
        [
            Contender(name, partial(prepare, size), backends=True, repeats=3)
            for name, size in zip(names, sizes, strict=True)
        ],
        [Ratio(many, few, at_most=25)],
        memory_gb={many: 1.0},
    )
