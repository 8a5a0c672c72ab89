"""What a design of the calibration study is made of. A file in designs/ defines `DESIGNS`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# A row for each quantity: its `truth` if it has one value, the estimate's `error`, and the share
# `covered` by its 95% intervals, which is NaN where there is none.
Outcomes = pd.DataFrame


class Design(NamedTuple):
    title: str
    samples: int
    sample: Callable[[int], Outcomes]  # from a seed


def build(model: type, table: pd.DataFrame, rows: pd.DataFrame | None = None) -> Any:
    """The model that a simulated table asks for, on all its rows or on some."""
    rows = table if rows is None else rows
    return model(table.attrs["formula"], rows, **table.attrs["arguments"])


def of_parameters(result: Any, params: dict[str, float]) -> Outcomes:
    found = result.to_frame().query("note != 'fixed'")
    truth = pd.Series(params)[found.index]
    covered = truth.between(found["lower"], found["upper"]).astype(float)
    covered[found["lower"].isna()] = np.nan
    return pd.DataFrame({"truth": truth, "error": found["estimate"] - truth, "covered": covered})


def of_predictions(name: str, predicted: pd.DataFrame, actual: Any) -> Outcomes:
    """From the columns `mean`, `lower` and `upper`."""
    mean, lower, upper = predicted[["mean", "lower", "upper"]].to_numpy().T
    actual = np.asarray(actual)
    covered = (lower <= actual) & (actual <= upper)
    return pd.DataFrame({"error": np.mean(mean - actual), "covered": covered.mean()}, [name])
