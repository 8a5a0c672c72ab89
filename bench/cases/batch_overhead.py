"""What fit_many adds to the fits themselves, and what it saves over a loop, on one core."""

from cases.batch_windows import products
from harness import Agreement, Case, Contender, Ratio


def case(small: bool) -> Case:
    def contenders(kind: str, count: int, periods: int):
        def setting():
            import spmarket as spm

            data = products(count, periods)
            return spm, data, data.attrs["formula"], data.attrs["arguments"]

        def models(spm, data, formula, arguments):
            for _, rows in data.groupby("product"):
                for first in range(1, periods - 2):
                    window = rows[rows["week"].between(first, first + 3)]
                    yield spm.MarketResponse(formula, window, **arguments)

        def fit(each):
            slopes = [model.fit(threads=1).params["log(price)"] for model in each]
            return {"elasticity": sum(slopes) / len(slopes)}

        def batch():
            spm, data, formula, arguments = setting()
            options = {"by": "product", "window": 4, "threads": 1, "progress": False, **arguments}

            def work():
                table = spm.fit_many(spm.MarketResponse, formula, data, **options)
                return {"elasticity": table["estimate"][table["parameter"] == "log(price)"].mean()}

            return work

        def loop():
            parts = setting()
            return lambda: fit(models(*parts))

        def bare():
            built = list(models(*setting()))
            fit(built)  # so that each has done its set-up
            return lambda: fit(built)

        ways = {"fit_many": batch, "a loop": loop, "the fits alone": bare}
        return [Contender(f"{kind}: {way}", prepare, repeats=3) for way, prepare in ways.items()]

    fits, kinds = 4 if small else 256, ("groups", "windows")
    return Case(
        f"fit_many, {fits} fits of 64 markets x 4 weeks x 3 variables",
        [*contenders("groups", fits, 4), *contenders("windows", 1, fits + 3)],
        [
            Ratio(f"{kind}: {slow}", f"{kind}: {fast}")
            for kind in kinds
            for slow, fast in (("fit_many", "the fits alone"), ("a loop", "fit_many"))
        ],
        [Agreement(f"{kind}: fit_many", f"{kind}: a loop", "elasticity", 1e-9) for kind in kinds],
    )
