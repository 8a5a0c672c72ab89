"""Fits a gravity model to a simulated market of the paper's size."""

import spmarket as spm

market = spm.simulate.gravity()
result = spm.Gravity(market.attrs["formula"], market, **market.attrs["arguments"]).fit()
print(result.summary())
print("\nTrue values:", market.attrs["params"])
