"""How SpatialError's time and memory grow with the number of units."""

from collections.abc import Callable
from functools import partial

import spmarket as spm
from harness import Answer, Case, Contender, Ratio


def prepare(units: int) -> Callable[[], Answer]:
    """From the table, the Voronoi neighbours included."""
    table = spm.simulate.spatial_error(units=units)

    def work() -> Answer:
        result = spm.SpatialError(table.attrs["formula"], table, **table.attrs["arguments"]).fit()
        return {"loglik": result.loglik, "lambda": result.params["lambda"]}

    return work


def case(small: bool) -> Case:
    sizes = {f"{units:,} units": units for units in ((200, 2000) if small else (25_000, 250_000))}
    fewer, more = sizes
    return Case(
        f"SpatialError, {more} against {fewer}",
        [Contender(name, partial(prepare, units), backends=True) for name, units in sizes.items()],
        [Ratio(more, fewer)],
    )
