"""How SpatialPanel's time and memory grow with the number of units."""

from functools import partial

from cases.panel_spreg import PERIODS, ours
from harness import Case, Contender, Ratio


def case(small: bool) -> Case:
    sizes = {f"{units:,} units": units for units in ((200, 2000) if small else (10_000, 100_000))}
    fewer, more = sizes
    return Case(
        f"SpatialPanel, {more} against {fewer}, x {PERIODS} periods",
        [Contender(name, partial(ours, units), backends=True) for name, units in sizes.items()],
        [Ratio(more, fewer, at_most=25)],
        memory_gb={more: 2},
    )
