"""Growth to a million rows. Both sizes use the series, to compare like with like."""

from collections.abc import Callable

import spmarket as spm
from harness import Agreement, Answer, Case, Contender, Ratio


def case(small: bool) -> Case:
    rows, stores = (8_000, 20) if small else (1_000_000, 500)

    def ours(size: int, logdet: str) -> Callable[[], Answer]:
        table = spm.simulate.gravity(
            rows=size, zones=size * 3 // 8, stores=stores, params={"neighbors": 34, "decay": 1}
        )

        def work() -> Answer:
            model = spm.Gravity(table.attrs["formula"], table, **table.attrs["arguments"])
            result = model.fit(fixed={"neighbors": 34, "decay": 1}, logdet=logdet)
            distance = result.params["log(distance)"]
            return {"loglik": result.loglik, "error": result.loglik_error, "distance": distance}

        return work

    return Case(
        f"Gravity, {rows:,} rows and a tenth of them, {stores} stores, neighbors and decay fixed",
        [
            Contender("a tenth, exact", lambda: ours(rows // 10, "exact"), repeats=1),
            Contender("a tenth", lambda: ours(rows // 10, "series"), repeats=3),
            Contender("all", lambda: ours(rows, "series"), repeats=1),
        ],
        [Ratio("all", "a tenth", at_most=15)],
        [Agreement("a tenth", "a tenth, exact", "distance", 1e-3)],
        memory_gb={"all": 4},
    )
