"""The parameters, and the likelihood of some outlets' sales with some of the parameters held."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from spcore.arrays import Floats
from spcore.potential.fit import (
    LONGEST_FIELD,
    NAMES,
    Geometry,
    PotentialFit,
    PotentialLikelihood,
    SingularCovarianceError,
)
from spmarket.exceptions import InputError
from spmarket.intake.design import Design
from spmarket.parameters import Parameter, read_values
from spmarket.potential.intake import Outlets
from spmarket.results.estimates import Estimates
from spmarket.results.intervals import CorrectedIntervals, Intervals
from spmarket.runtime import limit_threads, require_memory
from spmarket.sharing import shared

PARAMETERS = (
    Parameter("sigma", 0.0, closed=(True, False), link="log"),
    Parameter("sigma_field", 0.0, closed=(True, False), link="log"),
    Parameter("field_range", 0.0, link="log"),
    Parameter("competition_range", 0.0, closed=(True, False), link="log"),
    Parameter("competition_shape", 0.01, 100.0, closed=(True, True), link="log"),
)


def read_parameters(
    given: Any, coefficients: Sequence[str], argument: str, required: Sequence[str] = ()
) -> dict[str, float]:
    parameters = [*map(Parameter, coefficients), *PARAMETERS]
    values = read_values(given, parameters, argument, required=required)
    if values.get("sigma") == values.get("sigma_field") == 0:
        raise InputError("sigma and sigma_field cannot both be zero: sales would have no variance.")
    for name in NAMES:
        if values.get(name) and not 1e-90 <= values[name] <= 1e90:
            raise InputError(f"{name} must lie between 1e-90 and 1e90, not {values[name]:g}.")
    return values


@contextmanager
def computing(threads: int | None = None, *, threaded_blas: bool = False) -> Iterator[None]:
    """The kernels use the cores themselves. A singular matrix is the input's fault."""
    try:
        with limit_threads(threads, blas=None if threaded_blas else 1):
            yield
    except SingularCovarianceError:
        raise InputError(
            "The covariance of sales is singular: outlets at or near one address need some noise "
            "of their own. Leave sigma free, or give it a larger value."
        ) from None


class Problem:
    """`held` may name coefficients too. It pickles, for an executor."""

    def __init__(
        self,
        design: Design,
        outlets: Outlets,
        kernel: str,
        neighbors: int | None,
        held: Mapping[str, float],
    ) -> None:
        n = outlets.fitted
        if neighbors is None:
            alternative = "Use approximation='vecchia'."
            require_memory(5 * 8.0 * n * n, f"The exact likelihood of {n:,} outlets", alternative)
        else:
            size = 4 * 8.0 * n * min(neighbors, n)
            require_memory(size, f"Vecchia's likelihood of {n:,} outlets", "Use fewer neighbors.")
        x, self.y = design.x[outlets.order], design.y[outlets.order]
        self.terms = design.names
        self.free_terms = [name for name in design.names if name not in held]
        self.held_terms = {name: held[name] for name in design.names if name in held}
        self.held = {name: held[name] for name in NAMES if name in held}
        free = np.array([name not in held for name in design.names], dtype=bool)
        offset = x[:, ~free] @ np.array(list(self.held_terms.values()))
        geometry = shared(Geometry, outlets.points, n, kernel, neighbors)
        self.likelihood = PotentialLikelihood(geometry, x[:, free], offset)

    def values(self, fit: PotentialFit) -> dict[str, float]:
        """Every parameter of a fit, by name."""
        terms = dict(zip(self.free_terms, fit.coefficients.tolist(), strict=True))
        return self.held_terms | terms | fit.params

    def intervals(self, estimates: Estimates) -> Intervals:
        """Competition acts on the mean, as the coefficients do. The region holds about
        (diameter / field_range)^2 independent patches, so 1 / field_range has an even error."""
        likelihood = self.likelihood
        longest = LONGEST_FIELD * likelihood.lengths.diameter
        return CorrectedIntervals(
            estimates,
            [*self.free_terms, *NAMES[3:]],
            lambda values: likelihood.mean_information(self.y, {n: values[n] for n in NAMES}),
            Parameter("field_range", 0.0, longest, link="reciprocal"),
        )

    def coefficients(self, values: Mapping[str, float]) -> Floats:
        return np.array([values[name] for name in self.free_terms], dtype=float)
