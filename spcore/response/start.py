"""Starting values for a market response fit, from moments of the standardised cells."""

import numpy as np

from spcore.arrays import Floats, Ints
from spcore.response.field import MarketField
from spcore.response.likelihood import Cells

# Changes fix the coefficients that they can; levels, with this weight, fix the rest.
_LEVELS = 0.003


class Starts:
    """Each start lets the lasting differences in one equation, its `leader`, define the market
    intercepts. What lasts in the other equations is then put down to a high rho.

    The regressors must be orthogonal, with unit mean square, and orthogonal to y.
    """

    def __init__(self, cells: Cells, field: MarketField) -> None:
        self._blocks, self._field = cells.blocks, field
        y, x, market = cells.y, cells.regressors, cells.market
        later = np.flatnonzero(market[1:] == market[:-1]) + 1
        dx = x[later] - x[later - 1]
        gram = dx.T @ dx + _LEVELS * len(y) * np.eye(x.shape[1])
        self._beta = np.linalg.solve(gram, dx.T @ (y[later] - y[later - 1]))
        errors = np.column_stack([y - x @ self._beta, cells.marketing])
        self._total = (errors * errors).sum(axis=0) / len(y)

        # Half the mean square of a change over k periods is the AR variance times (1 - rho^k).
        changes = errors[later] - errors[later - 1]
        self._changes = changes.T @ changes / (2 * len(later)) if len(later) else np.eye(1)
        self._step = np.maximum(self._changes.diagonal(), 1e-12 * self._total)
        self._passing = self._step / 0.6 if len(later) else 0.3 * self._total
        if len(third := np.flatnonzero(market[2:] == market[:-2]) + 2):
            double = ((errors[third] - errors[third - 2]) ** 2).sum(axis=0) / (2 * len(third))
            self._passing = self._step / np.clip(2 - double / self._step, 0.2, 1.3)
        self._triples = len(third) if 2 * len(third) > len(later) else 0

        counts = np.bincount(market, minlength=field.size)
        sums = np.column_stack([np.bincount(market, column, field.size) for column in errors.T])
        self._levels = sums / np.maximum(counts, 1)[:, None]
        self._between = self._levels.T @ sums / len(y)

    def point(self, leader: int | None, still: bool) -> Floats:
        """A point of the likelihood. No leader means no intercepts; `still` holds rho at 0."""
        total, blocks = self._total, self._blocks
        point = np.zeros(blocks.lam.stop)
        point[blocks.beta], passing = self._beta, total
        if leader is not None:
            lasting = max(total[leader] - self._passing[leader], 0.1 * total[leader])
            shares = self._between[leader] / max(self._between[leader, leader], 1e-12)
            a = shares * np.sqrt(lasting)
            passing = np.maximum(total - a * a, np.minimum(self._step, 0.5 * total))
            point[-1], shrinkage = self._dependence(self._levels[:, leader])
            point[blocks.a] = a * shrinkage
        rho = 0.0 if still else (1 - self._step / passing).clip(-0.7, 0.999)
        shock = np.sqrt(passing * (1 - rho * rho))
        point[blocks.rho], point[blocks.sigma] = rho, shock
        point[blocks.sigma_slope] = 0.5 * shock[0]
        return point

    def misfit(self, rho: Floats) -> float:
        """Roughly a chi-square: by how much the marketing variables' fitted rho's exceed what
        their changes show. Infinite where too few markets have four periods to tell."""
        excess = np.maximum(rho - (1 - self._step / self._passing), 0.0)[1:]
        return self._triples * float(excess @ excess) if self._triples else np.inf

    def correlation(self, variables: Ints) -> Floats:
        """Of the shocks to some marketing variables, shrunk a little."""
        rows = variables + 1
        scale = np.sqrt(self._step[rows])
        raw = self._changes[rows][:, rows] / (scale * scale[:, None])
        return 0.98 * raw + 0.02 * np.eye(len(rows))

    def _dependence(self, levels: Floats) -> tuple[float, float]:
        """lambda from Moran's I, and the size of the innovations beside the levels."""
        upper, size = self._field.spatial.upper, float(levels @ levels) + 1e-12
        lagged = upper * (self._field.lag @ levels)
        moran = float(levels @ lagged) / size
        share = min(max(2 * moran / (1 + abs(moran) ** 1.5), -0.8), 0.95)
        innovations = levels - share * lagged
        return share * upper, max(float(np.sqrt(innovations @ innovations / size)), 0.05)
