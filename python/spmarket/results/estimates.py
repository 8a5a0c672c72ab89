"""Labelled estimates with their covariance, and the pieces from which a model assembles them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from spcore.arrays import Floats
from spmarket.parameters import Parameter
from spmarket.storable import storable

FIXED, AT_BOUND, UNIDENTIFIED = "fixed", "on its bound", "not identified"
FLAT = "the likelihood is flat"


@storable("estimates")
@dataclass(frozen=True, eq=False)
class Estimates:
    """`no_error` gives, for each parameter whose row of `cov` is NaN, the reason."""

    parameters: tuple[Parameter, ...]
    values: Floats
    cov: Floats
    no_error: dict[str, str]

    @classmethod
    def assemble(
        cls,
        parameters: Sequence[Parameter],
        values: Mapping[str, float],
        blocks: Sequence[tuple[Sequence[str], Floats | None]],
        no_error: Mapping[str, str],
    ) -> "Estimates":
        """From uncorrelated blocks (names, covariance); None stands for a singular information.

        Every parameter is in a block or in `no_error`.
        """
        place = {parameter.name: i for i, parameter in enumerate(parameters)}
        cov, reasons = np.zeros((len(place), len(place))), dict(no_error)
        for names, block in blocks:
            if block is None:
                reasons |= dict.fromkeys(names, FLAT)
            else:
                rows = [place[name] for name in names]
                cov[np.ix_(rows, rows)] = block
        assert set(place) == set(reasons).union(*(names for names, _ in blocks))
        unknown = [place[name] for name in reasons]
        cov[unknown, :] = cov[:, unknown] = np.nan
        ordered = np.array([values[name] for name in place], dtype=float)
        return cls(tuple(parameters), ordered, cov, reasons)

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def __getitem__(self, name: str) -> float:
        return float(self.values[self.names.index(name)])

    def held(self, *, implied: bool = False) -> dict[str, float]:
        """The values that the user fixed; with `implied`, also those that the fit had to."""
        return {
            name: self[name]
            for name, reason in self.no_error.items()
            if reason == FIXED or (implied and reason.startswith(FIXED))
        }

    def take(self, names: Sequence[str]) -> tuple[Floats, Floats]:
        """The values and covariance of some parameters; one without an error counts as known."""
        place = {name: i for i, name in enumerate(self.names)}
        rows = np.array([place[name] for name in names], dtype=int)
        return self.values[rows], np.nan_to_num(self.cov[np.ix_(rows, rows)])


def invert_information(hessian: Floats) -> Floats | None:
    """-hessian^-1, or None if the log-likelihood is not strictly concave there."""
    curvature = -hessian.diagonal()
    if not np.isfinite(hessian).all() or (curvature <= 0).any():
        return None
    scale = np.outer(np.sqrt(curvature), np.sqrt(curvature))
    if np.linalg.eigvalsh(-hessian / scale).min(initial=1.0) < 1e-9:
        return None
    return np.linalg.inv(-hessian / scale) / scale
