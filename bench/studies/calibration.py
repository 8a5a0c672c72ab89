"""Bias, and the coverage of 95% intervals, for every family on data simulated from its own model.

Samples run on all cores, one thread each. `se` is the standard error of the coverage.
"""

import argparse
import importlib
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd

import spmarket as spm
from outcomes import Outcomes
from spcore.threads import thread_count
from spmarket.runtime import limit_threads

FAMILIES = sorted(path.stem for path in (Path(__file__).parent / "designs").glob("*.py"))
ACCEPTED = 92, 98


def quietly(sample: Callable[[int], Outcomes], seed: int) -> Outcomes:
    with warnings.catch_warnings(action="ignore", category=spm.SpmarketWarning), limit_threads(1):
        return sample(seed)


def summarize(outcomes: Outcomes) -> pd.DataFrame:
    groups = outcomes.groupby(level=0, sort=False)
    table = pd.DataFrame(
        {
            "truth": groups["truth"].first(),
            "bias": groups["error"].mean(),
            "median error": groups["error"].median(),
            "coverage": 100 * groups["covered"].mean(),
            "se": 100 * groups["covered"].sem(),
            "no interval": 100 - 100 * groups["covered"].count() / groups.size(),
        }
    )
    outside = table["coverage"].notna() & ~table["coverage"].round().between(*ACCEPTED)
    return table.assign(outside=outside.map({True: "*", False: ""}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--smallest", action="store_true", help="only each family's first design")
    parser.add_argument("--title", default="", help="only the designs with this in their title")
    parser.add_argument("--samples", type=int, help="this many of each design")
    options = parser.parse_args()
    if unknown := set(options.families) - set(FAMILIES):
        parser.error(f"no such family: {', '.join(unknown)}")
    with ProcessPoolExecutor(thread_count()) as pool:
        for family in options.families or FAMILIES:
            designs = importlib.import_module(f"designs.{family}").DESIGNS
            for design in designs[:1] if options.smallest else designs:
                if options.title not in design.title:
                    continue
                samples = options.samples or design.samples
                table = summarize(
                    pd.concat(pool.map(partial(quietly, design.sample), range(samples)))
                )
                print(f"\n{design.title}, {samples} samples")
                print(table.to_string(float_format="{:.3g}".format, na_rep=""), flush=True)


if __name__ == "__main__":
    main()
