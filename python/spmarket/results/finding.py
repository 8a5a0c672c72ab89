"""Estimates in plain words."""

import re
from collections.abc import Collection

import numpy as np

from spmarket.results.result import Result


def describe_effects(result: Result, skip: Collection[str] = (), most: int = 3) -> str:
    """A sentence on each of the clearest coefficients."""
    table = result.to_frame()
    names = [name for name in result._design.names if name != "Intercept" and name not in skip]
    strength = table["z"].reindex(names).abs().dropna().sort_values(ascending=False)
    clear = strength.index[strength > 1.96][:most]
    if len(strength) and not len(clear):
        return "No regressor has an effect that is clearly different from zero."
    response = result._design.response_name
    return " ".join(_effect(response, name, float(table["estimate"][name])) for name in clear)


def describe_dependence(result: Result) -> str:
    """What lambda says of the errors, as the predicate of a sentence."""
    lam, (lower, upper) = result._estimates["lambda"], result.conf_int().loc["lambda"]
    if "lambda" in result._estimates.held(implied=True):
        return f"is fitted with the likeness of neighbours held at lambda = {lam:.2f}"
    if lower <= 0 <= upper:
        return f"shows no clear pattern among neighbours (lambda = {lam:.2f})"
    return f"is {'alike' if lam > 0 else 'opposite'} among neighbours (lambda = {lam:.2f})"


def _effect(response: str, term: str, slope: float) -> str:
    outcome, cause = _logged(response), _logged(term)
    step = np.log(1.1) if cause else 1.0
    if cause:
        change = f"A 10% rise in {cause}"
    else:
        change = term if term.endswith("]") else f"A rise of one in {term}"
    direction = "higher" if slope > 0 else "lower"
    if outcome and abs(slope * step) < 3:
        return f"{change} goes with {abs(np.expm1(slope * step)) * 100:.3g}% {direction} {outcome}."
    return f"{change} goes with {response} {direction} by {abs(slope * step):.3g}."


def _logged(term: str) -> str | None:
    match = re.fullmatch(r"(?:np\.)?log\(`?([^()]*?)`?\)", term)
    return match[1] if match else None
