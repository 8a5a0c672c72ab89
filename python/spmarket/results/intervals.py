"""Confidence intervals, and their correction for a sample with few independent places.

Call the parameters of the mean m, those of the covariance theta, and m's covariance at a given
theta C. Maximum likelihood fits theta as if m were known, which understates the dependence; and
Wald's interval for m takes that theta as known. Both faults are mended from the slopes of C:

    theta moves by Cov(theta) grad ln|C| / 2, a Newton step on the restricted likelihood;
    m_j gets its variance at that theta, and 2 / Var(ln C_jj) degrees of freedom (Satterthwaite).
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.special import stdtr, stdtrit

from spcore.arrays import Floats
from spmarket.parameters import Parameter
from spmarket.results.estimates import Estimates

# Past this many rows the correction is left out, for its cost.
MOST_CORRECTED = 20_000
# Slopes are taken over this share of a standard error.
_STEP = 0.01
# Slopes say nothing of a theta that is hardly identified: these limits keep its part finite.
_MOST_SHIFT, _LEAST_FREEDOM, _MOST_INFLATION = 1.0, 2.0, 4.0


class Intervals:
    """Wald's, on each parameter's link.

    The truth is the estimate plus shift + scale t, where t has `freedom` degrees of freedom. Shift
    and scale are in the parameter's own units. `notes` go in the summary.
    """

    notes: tuple[str, ...] = ()

    def __init__(self, estimates: Estimates) -> None:
        self._estimates, self._parameters = estimates, estimates.parameters
        self._scale = np.sqrt(estimates.cov.diagonal())
        self._shift, self._freedom = np.zeros_like(self._scale), np.full_like(self._scale, np.inf)

    def ends(self, level: float) -> Floats:
        """Parameters x (lower, upper). An interval always holds its estimate."""
        (lower, upper), values = self._ends(level).T, self._estimates.values
        return np.column_stack([np.minimum(lower, values), np.maximum(upper, values)])

    def p_values(self) -> Floats:
        """Against zero, two-sided."""
        distance = np.abs(self._estimates.values + self._shift) / self._scale
        return 2 * stdtr(self._freedom, -distance)

    def _ends(self, level: float) -> Floats:
        reach = self._scale * stdtrit(self._freedom, (1 + level) / 2)
        moves = self._shift[:, None] + np.outer(reach, [-1, 1])
        rows = zip(self._parameters, self._estimates.values, moves, strict=True)
        return np.array([parameter.moved(value, move) for parameter, value, move in rows])


class UncorrectedIntervals(Intervals):
    notes = ("Intervals are Wald's: the correction for small samples was too costly, or failed.",)


class CorrectedIntervals(Intervals):
    """`information` gives C^-1 for the `means`, at the values of all parameters.

    `relinked` replaces the parameter of its name. It is the strength of the dependence, with a link
    on which an estimate that is too low does not get a shorter interval for it.
    """

    def __init__(
        self,
        estimates: Estimates,
        means: Sequence[str],
        information: Callable[[Mapping[str, float]], Floats],
        relinked: Parameter,
    ) -> None:
        super().__init__(estimates)
        self._parameters = tuple(
            relinked if p.name == relinked.name else p for p in self._parameters
        )
        names = estimates.names
        free = [name for name in names if name not in estimates.no_error]
        kept = [j for j, name in enumerate(means) if name in free]
        own = [names.index(means[j]) for j in kept]
        theta = [names.index(name) for name in free if name not in means]
        if not own or not theta:
            return

        def logs(values: Floats) -> Floats:
            at = dict(zip(names, values.tolist(), strict=True))
            return _log_spreads(information(at)[np.ix_(kept, kept)])

        slopes, cov = self._slopes(logs, theta), estimates.cov[np.ix_(theta, theta)]
        shift, each = cov @ slopes[:, -1] / 2, slopes[:, :-1]
        shift /= max(np.abs(shift / self._scale[theta]).max() / _MOST_SHIFT, 1.0)
        unsure = np.einsum("ij,ij->j", each, cov @ each)
        self.notes = ("Intervals and p-values are corrected for the size of the sample.",)
        self._shift[theta] = shift
        self._scale[own] *= np.exp(np.clip(shift @ each, 0.0, np.log(_MOST_INFLATION)) / 2)
        self._freedom[own] = np.maximum(2 / np.maximum(unsure, 1e-12), _LEAST_FREEDOM)

    def _slopes(self, logs: Callable[[Floats], Floats], theta: list[int]) -> Floats:
        values = self._estimates.values
        centre, slopes = logs(values), []
        for i in theta:
            parameter, moved = self._estimates.parameters[i], values.copy()
            room = min(values[i] - parameter.lower, parameter.upper - values[i])
            step = _STEP * (min(self._scale[i], room) or self._scale[i])
            moved[i] += step
            slopes.append((logs(moved) - centre) / step)
        return np.array(slopes)


def _log_spreads(information: Floats) -> Floats:
    """ln C_jj for each j, and then ln|C|. Raises LinAlgError unless C is positive definite."""
    if not (np.isfinite(information).all() and (information.diagonal() > 0).all()):
        raise np.linalg.LinAlgError("the information is not positive")
    scale = np.sqrt(information.diagonal())
    root = np.linalg.inv(np.linalg.cholesky(information / np.outer(scale, scale))) / scale
    return np.append(np.log((root**2).sum(axis=0)), 2 * np.log(root.diagonal()).sum())
