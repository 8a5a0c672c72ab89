"""A brand team's weekly refit: every product and window, on one core and on two."""

import resource
import sys
import time

from harness import Agreement, Case, Contender, Ratio, Unavailable


def products(count: int, periods: int):
    """Products in the same 64 markets; `attrs` hold the formula and arguments that fit each."""
    import pandas as pd

    import spmarket as spm

    parts = [spm.simulate.market_response(periods=periods, seed=seed) for seed in range(count)]
    places = parts[0][["east", "north"]]
    table = pd.concat(part.assign(product=i, **places) for i, part in enumerate(parts))
    table.attrs = parts[0].attrs
    return table


def peak_gb() -> float:
    """This process's peak and its largest child's, added: the runner shows only the larger."""
    peaks = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(peak.ru_maxrss for peak in peaks) * (1 if sys.platform == "darwin" else 1024) / 1e9


def case(small: bool) -> Case:
    count, windows = (2, 4) if small else (100, 100)

    def on(cores: int, step: int = 1):
        def prepare():
            import spmarket as spm
            from spcore.threads import thread_count

            if thread_count() < cores:
                raise Unavailable(f"fewer than {cores} cores")
            data = products(count, windows + 3)
            formula, arguments = data.attrs["formula"], data.attrs["arguments"]
            options = {"by": "product", "window": 4, "step": step, "threads": cores, **arguments}

            def work():
                start = time.perf_counter()
                table = spm.fit_many(spm.MarketResponse, formula, data, progress=False, **options)
                seconds = time.perf_counter() - start
                slopes = table[table["parameter"] == "log(price)"]
                return {
                    "fits_per_s": round(len(slopes) / seconds, 1),
                    "all_processes_gb": round(peak_gb(), 3),
                    "table_gb": round(table.memory_usage(deep=True).sum() / 1e9, 3),
                    "failed": table["error"].notna().sum(),
                    "converged": slopes["converged"].mean(),
                    "elasticity": slopes["estimate"].mean(),
                }

            return work

        return prepare

    return Case(
        f"fit_many, {count * windows:,} windows of 64 markets x 4 weeks x 3 variables",
        [
            Contender("one core", on(1), repeats=1),
            Contender("two cores", on(2), repeats=1),
            # The same data and a tenth of the fits, to show what the fits add to the memory.
            Contender("one core, every tenth window", on(1, step=10), repeats=1),
        ],
        [Ratio("one core", "two cores", at_least=1.7)],
        [Agreement("two cores", "one core", "elasticity", 0.0)],
    )
