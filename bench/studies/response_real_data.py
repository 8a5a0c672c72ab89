"""Every 4-week window of the avocado and cheese panels: convergence, boundaries and estimates."""

import argparse
import sys
import warnings
from pathlib import Path

import spmarket as spm

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from harness import Unavailable, real_data


def avocado() -> spm.MarketResponse:
    table, formula = real_data("avocado/organic_share.csv"), "log(share) ~ log(relative_price)"
    return spm.MarketResponse(
        formula, table, market="market", time="week_ending", coords=("lon", "lat")
    )


def cheese() -> spm.MarketResponse:
    table = real_data("cheese/panel.csv").merge(real_data("cheese/markets.csv"))
    table["account"] = table["market"] + " - " + table["chain"]
    formula = "log(volume) ~ log(price) + display"
    return spm.MarketResponse(formula, table, market="account", time="week", coords=("lon", "lat"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="every 20th window, as a check")
    step = 20 if parser.parse_args().small else 1
    warnings.simplefilter("ignore", spm.SpmarketWarning)
    for build in (avocado, cheese):
        try:
            model = build()
        except Unavailable as error:
            print(f"{build.__name__}: missing: {error}")
            continue
        firsts = range(0, len(model._panel.calendar) - 3, step)
        fits = [model._window(first, 4).fit() for first in firsts]
        peaks = sum(any("more than one peak" in note for note in fit.notes) for fit in fits)
        print(
            f"\n{build.__name__}: {len(fits)} windows, {sum(fit.converged for fit in fits)} "
            f"converged, {sum(bool(fit.warnings) for fit in fits)} with a boundary or other "
            f"warning, {peaks} whose highest peak is not led by the response"
        )
        for first, fit in zip(firsts, fits, strict=True):
            for warning in fit.warnings:
                print(f"  window {first}: {warning}")
        print(f"Means of separate windows\n{model.compare(step=max(step, 4)).round(3)}")


if __name__ == "__main__":
    main()
