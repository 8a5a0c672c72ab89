"""Leaves out each Bay Area station in turn, fits the rest, and forecasts it."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spmarket as spm

DATA = Path(__file__).resolve().parents[3] / "shared" / "data" / "bay_bikeshare"


def main(small: bool) -> None:
    warnings.simplefilter("ignore", spm.SpmarketWarning)
    flows, stations, zones = (
        pd.read_csv(DATA / f"{n}.csv") for n in ("flows", "stations", "zones")
    )
    table = flows.merge(stations, on="station").merge(zones, on="zip", suffixes=("", "_zip"))
    forecasts = []
    for station in stations["station"][: 3 if small else None]:
        result = spm.Gravity(
            "log(trips) ~ log(distance) + log(dock_count)",
            table[table["station"] != station],
            store="station",
            zone="zip",
            store_coords=("east", "north"),
            zone_coords=("east_zip", "north_zip"),
        ).fit(fixed={"neighbors": 34, "decay": 1})
        forecasts.append(result.forecast_store(stations[stations["station"] == station]))
    total, by_zone = (pd.concat(part) for part in zip(*forecasts, strict=True))
    actual = flows.groupby("station")["trips"].sum()[total.index]
    pairs = flows.set_index(["station", "zip"])["trips"][by_zone.index]
    misses = np.log(total["median"] / actual)
    figures = {
        "stations": len(total),
        "sum of means / sum of actual": total["mean"].sum() / actual.sum(),
        "median of mean / actual": (total["mean"] / actual).median(),
        "mean of log(median / actual)": misses.mean(),
        "s.d. of log(median / actual)": misses.std(),
        "totals inside the 95% interval": actual.between(total["lower"], total["upper"]).mean(),
        "zones inside the 95% interval": pairs.between(by_zone["lower"], by_zone["upper"]).mean(),
    }
    print(pd.Series(figures).round(3).to_string())


if __name__ == "__main__":
    main("--small" in sys.argv)
