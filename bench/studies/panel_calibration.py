"""Bias and coverage of 95% intervals in both panel models, and the size of their tests."""

import argparse
import warnings

import pandas as pd

import spmarket as spm

# name: the model, its simulator and size, and the number of samples
DESIGNS = {
    "50 units": (spm.SpatialPanel, spm.simulate.spatial_panel, {"units": 50}, 200),
    "200 units": (spm.SpatialPanel, spm.simulate.spatial_panel, {"units": 200}, 150),
    "25 stores": (spm.StorePanel, spm.simulate.store_panel, {"stores": 30, "zones": 15}, 200),
    "100 stores": (spm.StorePanel, spm.simulate.store_panel, {"stores": 105, "zones": 8}, 150),
}


def fit(model, table, rows=slice(None)):
    return model(table.attrs["formula"], table[rows], **table.attrs["arguments"]).fit(threads=1)


def one_sample(model, table) -> pd.DataFrame:
    """Fits five periods with a twentieth of the cells hidden, and without five of any stores."""
    response = "sales" if "unit" in table else "visits"
    new_store = table["store"] <= 5 if "store" in table else table["unit"] < 0
    later = (table["period"] == 6) & ~new_store
    hidden = table.index.isin(table.sample(frac=0.05, random_state=0).index) & ~later & ~new_store
    known = table.copy()
    known.loc[hidden, response] = None
    result = fit(model, known, ~later & ~new_store)
    truth, ends = pd.Series(table.attrs["params"]), result.conf_int()
    rows = pd.DataFrame(
        {"bias": result.params - truth, "coverage": truth.between(ends["lower"], ends["upper"])},
        dtype=float,
    )
    kinds = {"missing cell": hidden, "next period": later, "new store's zone": new_store}
    new = table[hidden | later | new_store]
    predicted = result.predict(new, original_scale=True)
    covered = new[response].between(predicted["lower"], predicted["upper"])
    for kind, chosen in kinds.items():
        if len(index := table.index[chosen]):
            excess = 1 - (new[response] / predicted["mean"])[index].mean()
            rows.loc[kind] = excess, covered[index].mean()
    return rows


def rejections(model, simulate, size, seed) -> dict[str, bool]:
    effect = "sigma_unit" if model is spm.SpatialPanel else "sigma_store"
    no_space, no_effect = (
        fit(model, simulate(**size, periods=5, params={name: 0.0}, seed=seed))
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
    small = parser.parse_args().small
    warnings.simplefilter("ignore", spm.SpmarketWarning)
    for name, (model, simulate, size, samples) in DESIGNS.items():
        seeds = range(2 if small else samples)
        outcomes = pd.concat(one_sample(model, simulate(**size, periods=6, seed=s)) for s in seeds)
        print(f"\n{name}, {len(seeds)} samples")
        print(outcomes.groupby(level=0, sort=False).mean().round(3).to_string(), flush=True)
        if samples == 200:
            tests = pd.DataFrame(rejections(model, simulate, size, seed) for seed in seeds[:100])
            print(f"True nulls rejected at 5%, of {len(tests)}:", tests.mean().round(3).to_dict())


if __name__ == "__main__":
    main()
