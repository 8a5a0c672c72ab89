"""A Gaussian likelihood with its coefficients and scale profiled out, unless they are fixed."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from spcore.arrays import Floats
from spcore.gls import Regression
from spcore.optimize import derivatives
from spmarket.results.estimates import invert_information


class GaussianProfile:
    """For errors of covariance sigma^2 P^-1. A `gram` is basis' P basis, or a stack of them."""

    def __init__(
        self, x: Floats, y: Floats, names: Sequence[str], fixed: Mapping[str, float]
    ) -> None:
        free = np.array([name not in fixed for name in names], dtype=bool)
        self.names = [name for name in names if name not in fixed]
        held = np.array([fixed[name] for name in names if name in fixed])
        self.regression = Regression(x if free.all() else x[:, free], y - x[:, ~free] @ held)
        self.basis = self.regression.basis
        self.rows = len(y)
        self.fixed_sigma = fixed.get("sigma")

    def sigma(self, sse: float) -> float:
        return self.fixed_sigma or float(np.sqrt(sse / self.rows))

    def loglik(self, sse: Floats | float) -> Floats:
        """The log-likelihood without its term ln|P| / 2."""
        variance = self.fixed_sigma**2 if self.fixed_sigma else np.asarray(sse) / self.rows
        return gaussian_loglik(sse, variance, self.rows)

    def covariance_of_sigma(self, sse: float) -> tuple[list[str], Floats | None]:
        """The block of sigma alone, for a known P."""
        if self.fixed_sigma:
            return [], np.zeros((0, 0))
        return ["sigma"], np.array([[sse / (2 * self.rows**2)]])

    def covariance(
        self,
        parts: Callable[[Floats], tuple[Floats, Floats]],
        names: Sequence[str],
        point: Floats,
        steps: Floats,
    ) -> tuple[list[str], Floats | None]:
        """The block of the parameters of P, and of sigma, from the observed information.

        `parts` maps points (count, len(names)) to their (ln|P| / 2, sse).
        """
        free_sigma = self.fixed_sigma is None
        sigma = self.sigma(float(parts(point[None])[1][0]))

        def loglik(points: Floats) -> Floats:
            logdet, sse = parts(points[:, : len(names)])
            scale = points[:, -1] if free_sigma else sigma
            return logdet + gaussian_loglik(sse, scale**2, self.rows)

        if free_sigma:
            point, steps = np.append(point, sigma), np.append(steps, 1e-3 * sigma)
        labels = [*names, "sigma"] if free_sigma else list(names)
        return labels, invert_information(derivatives(loglik, point, steps)[1])


def gaussian_loglik(sse: Floats | float, variance: Floats | float, rows: int) -> Floats:
    return np.asarray(-0.5 * (rows * np.log(2 * np.pi * variance) + sse / variance))
