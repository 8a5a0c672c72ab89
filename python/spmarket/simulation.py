"""What the families' simulators share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spmarket.arguments import whole_number
from spmarket.parameters import Parameter, read_values


def random_generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, least=0))


def true_values(
    defaults: Mapping[str, float], params: Any, ranges: Sequence[Parameter]
) -> dict[str, float]:
    """The defaults, overridden by the user's `params`; a name not in `ranges` is unbounded."""
    bounded = {parameter.name: parameter for parameter in ranges}
    parameters = [bounded.get(name, Parameter(name)) for name in defaults]
    return dict(defaults) | read_values(params, parameters, "params")


def simulated_table(
    columns: Mapping[str, Any], params: Mapping[str, float], formula: str, **arguments: Any
) -> pd.DataFrame:
    """A table whose `attrs` hold the true `params`, and the `formula` and `arguments` to fit it."""
    table = pd.DataFrame(dict(columns))
    table.attrs = {"params": dict(params), "formula": formula, "arguments": arguments}
    return table
