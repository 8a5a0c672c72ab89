"""Simulation-based calibration of the market kriging sampler (Talts and others, 2018).

Parameters are drawn from the prior and data from a dense NumPy version of the model. If the
sampler, with its tuning, draws from the posterior, the rank of each true value among the draws is
uniform. The panel has 8 markets and 7 periods, a slope, a control and a covariate.
"""

import argparse
import sys
from pathlib import Path

from spmarket.runtime import limit_threads

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

from dense.kriging import Toy, calibration_ranks, uniformity

TOYS = {
    "dense, response, gaps": {"low_rank": False},
    "low rank, response, gaps": {"low_rank": True},
    "dense, response, Matern, no gaps": {"low_rank": False, "kernel": "matern32", "gaps": False},
    "dense, regressor, gaps": {"low_rank": False, "demand": False},
    "low rank, regressor, gaps": {"low_rank": True, "demand": False},
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    repeats, warmup, thinning = (3, 30, 1) if small else (250, 40, 6)
    print(f"{repeats} data sets each; 'adjusted' is the least p-value times the number of tests")
    print(f"{'':34}{'quantities':>11}{'p < 0.05':>10}{'adjusted':>10}{'90% cover':>11}")
    passed = True
    for seed, (name, options) in enumerate(TOYS.items(), 1):
        with limit_threads(1):
            ranks = calibration_ranks(Toy(**options), repeats, warmup, thinning, seed)
        p, covered = uniformity(ranks, bins=10), ((ranks > 0) & (ranks < 19)).mean()
        adjusted = min(p.min() * len(p), 1)
        print(
            f"{name:34}{len(p):11}{(p < 0.05).sum():10}{adjusted:10.3f}{covered:11.1%}", flush=True
        )
        passed &= small or adjusted > 0.01
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
