"""A parameter's range, and the values that users give for parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from spcore.arrays import Floats
from spmarket.arguments import real_number
from spmarket.exceptions import InputError, listing, suggestion
from spmarket.storable import storable


@storable("parameter")
@dataclass(frozen=True)
class Parameter:
    """`closed` says whether each end is allowed. `link` is the scale on which an interval is
    symmetric: "identity", "log", "reciprocal", "logit" (between the ends) or "gap" (log of upper
    - value)."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    closed: tuple[bool, bool] = (False, False)
    link: str = "identity"
    integer: bool = False

    def check(self, value: Any) -> float:
        value = real_number(self.name, value)
        above = value >= self.lower if self.closed[0] else value > self.lower
        below = value <= self.upper if self.closed[1] else value < self.upper
        if not (above and below):
            left, right = "(["[self.closed[0]], ")]"[self.closed[1]]
            span = f"{left}{self.lower:.7g}, {self.upper:.7g}{right}"
            raise InputError(f"{self.name} must lie in {span}, not {value:g}.")
        if self.integer and not value.is_integer():
            raise InputError(f"{self.name} must be a whole number, not {value:g}.")
        return value

    def moved(self, value: float, reach: Floats) -> Floats:
        """The value after moves along the link's scale, which are given in its own units."""
        above, below = value - self.lower, self.upper - value
        with np.errstate(all="ignore"):
            if self.link == "log" and above > 0:
                ends = self.lower + above * np.exp(reach / above)
            elif self.link == "reciprocal" and above > 0:
                ends = self.lower + above / np.maximum(1 - reach / above, 0.0)
            elif self.link == "gap" and below > 0:
                ends = self.upper - below * np.exp(-reach / below)
            elif self.link == "logit" and above > 0 and below > 0:
                span = above + below
                ends = self.lower + span * expit(logit(above / span) + reach * span / above / below)
            else:
                ends = value + reach
        return np.clip(ends, self.lower, self.upper)


def scale_parameter(name: str = "sigma") -> Parameter:
    """A standard deviation that cannot be zero."""
    return Parameter(name, 0.0, link="log")


def read_values(
    given: Any, parameters: Sequence[Parameter], argument: str, *, required: Sequence[str] = ()
) -> dict[str, float]:
    """The checked values of a mapping such as `fixed`. Spaces in a name do not matter."""
    if given is None:
        given = {}
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{argument} must map names to values, such as {{'sigma': 0.5}}.")
    known = {parameter.name.replace(" ", ""): parameter for parameter in parameters}
    known |= {parameter.name: parameter for parameter in parameters}
    values = {}
    for name, value in given.items():
        parameter = known.get(str(name)) or known.get(str(name).replace(" ", ""))
        if parameter is None:
            hint = suggestion(str(name), [parameter.name for parameter in parameters])
            raise InputError(f"{argument} names {name!r}, which this model does not have. {hint}")
        values[parameter.name] = parameter.check(value)
    if absent := [name for name in required if name not in values]:
        raise InputError(f"{argument} lacks {listing(absent, 12)}.")
    return values
