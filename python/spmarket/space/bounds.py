"""The range of lambda that a set of weights allows."""

from numbers import Real
from typing import Any

from spcore.autoregression import SpatialFilter
from spmarket.parameters import Parameter


def lambda_parameter(spatial: SpatialFilter, values: Any = None) -> Parameter:
    """lambda, between minus and plus the reciprocal of W's largest eigenvalue.

    The true lower bound lies at or below that, and is costly to find: it is used when `values`
    has a lambda that comes near.
    """
    lam = values.get("lambda") if hasattr(values, "get") else None
    near = isinstance(lam, Real) and float(lam) < -0.9 * spatial.upper
    return Parameter(
        "lambda", spatial.lower if near else -spatial.upper, spatial.upper, link="logit"
    )
