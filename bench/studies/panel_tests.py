"""How often the panels' tests reject a true null at the 5% level."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import pandas as pd

import spmarket as spm
from outcomes import build

DESIGNS = {
    "50 units": (spm.SpatialPanel, partial(spm.simulate.spatial_panel, units=50)),
    "30 stores": (spm.StorePanel, partial(spm.simulate.store_panel, stores=30, zones=15)),
}


def rejections(model: type, simulate: Callable[..., pd.DataFrame], seed: int) -> dict[str, bool]:
    effect = "sigma_unit" if model is spm.SpatialPanel else "sigma_store"
    no_space, no_effect = (
        build(model, simulate(periods=5, params={name: 0.0}, seed=seed)).fit(threads=1)
        for name in ("lambda", effect)
    )
    return {
        "spatial_test": no_space.spatial_test().p < 0.05,
        "random_effect_test": no_effect.random_effect_test().p < 0.05,
        "moran": no_effect.moran().p < 0.05,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="two samples of each design")
    samples = 2 if parser.parse_args().small else 100
    warnings.simplefilter("ignore", spm.SpmarketWarning)
    for title, design in DESIGNS.items():
        tests = pd.DataFrame(rejections(*design, seed) for seed in range(samples))
        print(f"{title}, rejections in {samples} samples: {tests.sum().to_dict()}", flush=True)


if __name__ == "__main__":
    main()
