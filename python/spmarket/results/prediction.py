"""Normal predictions as a table, on the formula's scale or the response's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from spcore.arrays import Floats
from spmarket.arguments import fraction
from spmarket.exceptions import InputError
from spmarket.intake.design import Design

# Each logarithm is undone by exp(rate * value) + shift.
LOG_INVERSES = {
    "log": (1.0, 0.0),
    "log2": (np.log(2), 0.0),
    "log10": (np.log(10), 0.0),
    "log1p": (1.0, -1.0),
}


def normal_quantile(level: float) -> float:
    """How many standard errors reach to either end of a central interval."""
    return float(ndtri((1 + fraction("level", level)) / 2))


def prediction_frame(
    design: Design,
    mean: Floats,
    variance: Floats,
    index: pd.Index,
    level: float,
    original_scale: bool,
) -> pd.DataFrame:
    se = np.sqrt(variance)
    lower, upper = mean - normal_quantile(level) * se, mean + normal_quantile(level) * se
    if original_scale:
        undo = inverse_link(design)
        lower, upper = undo(lower), undo(upper)
        mean, variance = original_moments(design, mean, variance)
    columns = {"mean": mean, "se": np.sqrt(variance), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=index)


def inverse_link(design: Design) -> Callable[[Floats], Floats]:
    link = design.parsed.link
    if link is None:
        raise InputError(
            f"Only a log or a logit can be undone, not {design.response_name!r}. Transform the "
            "predictions yourself, or fit another response."
        )
    if link in LOG_INVERSES:
        rate, shift = LOG_INVERSES[link]
        return lambda values: np.exp(rate * values) + shift
    return expit if link == "logit" else lambda values: values


def original_moments(design: Design, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of a normal prediction once the response's transform is undone."""
    undo, link = inverse_link(design), design.parsed.link
    if link in LOG_INVERSES:
        rate, shift = LOG_INVERSES[link]
        level = np.exp(rate * mean + rate**2 * variance / 2)
        return level + shift, level**2 * np.expm1(rate**2 * variance)
    if link == "identity":
        return mean, variance
    nodes, weights = np.polynomial.hermite_e.hermegauss(64)
    centre, spread = undo(mean), np.sqrt(variance)
    first, second = np.zeros_like(mean), np.zeros_like(mean)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        departure = undo(mean + spread * node) - centre
        first, second = first + weight * departure, second + weight * departure**2
    return centre + first, second - first**2


def beside(table: pd.DataFrame, columns: Any) -> pd.DataFrame:
    """The user's rows with more columns, matched by position. One of theirs that has the same
    name becomes NAME_given."""
    renamed = table.rename(columns={name: f"{name}_given" for name in columns})
    return renamed.assign(**{name: np.asarray(columns[name]) for name in columns})


def quadratic_rows(x: Floats, cov: Floats) -> Floats:
    """The diagonal of x cov x'."""
    return np.einsum("ij,ij->i", x @ cov, x)
