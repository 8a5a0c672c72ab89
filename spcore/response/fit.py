"""Maximum likelihood for a market response system, in the paper's parameters.

These are laid out like a point of ResponseLikelihood, but with (sigma_v, gamma) in place of a.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from spcore.arrays import Bools, Floats
from spcore.gls import Regression
from spcore.response.field import MarketField
from spcore.response.likelihood import Cells
from spcore.response.search import Restrictions, Search

# An eigenvalue of the information, scaled to a unit diagonal, that counts as zero.
_FLAT = 1e-7


class ResponseFit(NamedTuple):
    """`cov` is meaningless where a parameter is held, `at_bound`, `idle` or `flat`."""

    values: Floats
    cov: Floats
    at_bound: Bools
    idle: Bools  # has no effect at the estimate, and is reported as 0
    flat: Bools  # can be traded against others at no cost
    equal_shares: bool  # two loadings were settled by giving both the same common share
    free_count: int
    loglik: float
    converged: bool
    lesser_peak: tuple[Floats, float] | None  # the values and loglik of one led by the response


def as_point(values: Floats, cells: Cells) -> Floats:
    """The likelihood's point for the paper's parameters."""
    point, a = values.copy(), cells.blocks.a
    point[a.start + 1 : a.stop] *= point[a.start]
    return point


def fit_response(
    cells: Cells, field: MarketField, held: Floats, advance: Callable[[], object] = lambda: None
) -> ResponseFit:
    """Estimate the parameters that are NaN in `held`.

    The first free loading is made non-negative, unless a held one settles the sign.
    """
    held, blocks, spatial = held.copy(), cells.blocks, field.spatial
    idle = np.zeros(len(held), dtype=bool)
    if held[blocks.a.start] == 0:
        idle[blocks.a] = idle[blocks.lam] = True
    sigmas, loadings = held[blocks.sigma][1:], held[blocks.loading]
    loaded = np.flatnonzero(loadings != 0)
    alone = bool(np.isnan(sigmas[loaded]).all() and np.isnan(loadings[loaded]).all())
    if alone and len(loaded) == 1:
        idle[blocks.loading] = True
    idle &= np.isnan(held)
    held[idle] = 0.0

    units = _Units(cells, held)
    rules = units.restrictions(pair=alone and len(loaded) == 2)
    # The true lower bound of lambda is costly in a large field, and seldom matters.
    lowest = spatial.lower if field.backend == "dense" else -spatial.upper
    search = Search(units.cells, field, rules, lowest)
    summit, lesser = search.run(advance)
    if np.isnan(held[-1]) and summit.site.point[-1] < 0.9 * lowest and spatial.lower < lowest:
        search = Search(units.cells, field, rules, spatial.lower)
        summit, lesser = search.run(advance)

    inner, point = units.cells.blocks, summit.site.point.copy()
    stuck = np.zeros(len(point), dtype=bool)
    stuck[search.free] = (summit.point <= search.lower) | (summit.point >= search.upper)
    _clear_floors(point, stuck, units.cells, rules)
    vanished = np.isnan(held[blocks.a.start]) and not search.has_intercepts(point)
    if vanished:
        stuck[inner.a] = stuck[inner.lam] = True
        point[inner.a] = 0.0
    loglik = summit.site.value
    if (point != summit.site.point).any():
        loglik = search.likelihood.loglik(point)

    values, jacobian = units.restore(point, rules)
    at_bound = units.spread(stuck) & np.isnan(held)
    if rules.pair:
        both = np.array(rules.shared)
        places = np.append(blocks.sigma.start + 1 + both, blocks.loading.start + both)
        at_bound[places] = at_bound[places].any()
    if vanished:
        lost = np.append(np.arange(blocks.a.start + 1, blocks.a.stop), blocks.lam.start)
        idle[lost], at_bound[lost], values[lost] = np.isnan(held[lost]), False, 0.0
    moving = ~stuck[search.free]
    information = -summit.site.along_axes(exact=True)[1][moving][:, moving]
    cov, flat = _covariance(information, jacobian @ search.axes[:, moving])
    other_peak = None
    if lesser is not None:
        other_peak = units.restore(lesser.point, rules)[0], lesser.value - units.log_jacobian
    return ResponseFit(
        np.where(np.isnan(held), values, held),
        cov,
        at_bound,
        idle,
        flat & np.isnan(held) & ~at_bound & ~idle,
        rules.pair,
        len(search.free),
        loglik - units.log_jacobian,
        summit.converged,
        other_peak,
    )


class _Units:
    """The cells standardised, so that the search is the same in any units.

    Free coefficients act on an orthogonal basis of their regressors; held ones are taken out of y.
    The paper's parameters are `offset + scale @ point`, until a becomes gamma.
    """

    def __init__(self, cells: Cells, held: Floats) -> None:
        self._held, self._blocks = held, cells.blocks
        blocks, root = self._blocks, np.sqrt(len(cells.y))
        free = np.isnan(held[blocks.beta])
        rest = cells.y - cells.regressors[:, ~free] @ held[blocks.beta][~free]
        regression = Regression(cells.regressors[:, free], rest)
        signs = np.where(regression.triangle.diagonal() < 0, -1.0, 1.0)
        basis = regression.basis * (signs * root)
        triangle = regression.triangle * (signs[:, None] / root)

        centres = cells.marketing.mean(axis=0)
        marketing = cells.marketing - centres
        sizes = np.append(triangle[-1, -1], np.sqrt((marketing**2).mean(axis=0)))
        widths = np.sqrt((cells.varying**2).mean(axis=0))
        self.cells = cells._replace(
            y=np.ascontiguousarray(basis[:, -1]),
            regressors=np.ascontiguousarray(basis[:, :-1]),
            marketing=marketing / sizes[1:],
            varying=cells.varying / widths,
        )
        self.log_jacobian = len(cells.y) * float(np.log(sizes).sum())

        factors, self._offset = np.ones(len(held)), np.zeros(len(held))
        factors[blocks.a] = factors[blocks.sigma] = sizes
        factors[blocks.mean] = factors[blocks.loading] = sizes[1:]
        factors[blocks.sigma_slope] = sizes[0] / widths
        self._offset[blocks.mean], self._factors = centres, factors
        self._kept = np.append(np.flatnonzero(free), np.arange(blocks.beta.stop, len(held)))
        self._scale = np.diag(factors)[:, self._kept]
        if count := int(free.sum()):
            inverse = lapack.dtrtri(triangle[:-1, :-1])[0]
            self._scale[self._kept[:count], :count] = inverse * sizes[0]
            self._offset[self._kept[:count]] = inverse @ triangle[:-1, -1]

    def restrictions(self, pair: bool) -> Restrictions:
        blocks, held = self._blocks, (self._held - self._offset) / self._factors
        gamma = held[blocks.a][1:] * self._factors[blocks.a.start]
        held[blocks.a][1:] = np.nan
        shared = np.flatnonzero(np.isnan(held[blocks.loading])).tolist()
        if pair:
            held[blocks.sigma.start + 1 + shared[0]] = 0.0
        return Restrictions(held[self._kept], gamma, shared, pair)

    def spread(self, flags: Bools) -> Bools:
        """Flags of the standardised point, in the places of the paper's parameters."""
        result = np.zeros(len(self._held), dtype=bool)
        result[self._kept] = flags
        return result

    def restore(self, point: Floats, rules: Restrictions) -> tuple[Floats, Floats]:
        """The paper's parameters, and their derivatives in the point."""
        blocks, values, slopes = (
            self._blocks,
            self._offset + self._scale @ point,
            self._scale.copy(),
        )
        lead, others = blocks.a.start, slice(blocks.a.start + 1, blocks.a.stop)
        if values[lead] != 0:
            values[others] /= values[lead]
            slopes[others] = (slopes[others] - values[others, None] * slopes[lead]) / values[lead]
            slopes[lead] *= np.sign(values[lead])
            values[lead] = abs(values[lead])
        loadings = blocks.loading.start + np.array(rules.shared, dtype=int)
        if rules.pair:
            places = np.append(blocks.sigma.start + 1 + np.array(rules.shared), loadings)
            values[places], turn = _equal_shares(*values[places][1:])
            slopes[places] = turn @ slopes[places[1:]]
        elif (values[loadings[:1]] < 0).any() and not (abs(self._held[blocks.loading]) > 0).any():
            values[loadings], slopes[loadings] = -values[loadings], -slopes[loadings]
        return values, slopes


def _equal_shares(own: float, first: float, second: float) -> tuple[Floats, Floats]:
    """Two sigmas and two loadings with equal common shares, from the Cholesky factor
    [[first, 0], [second, own]]; and their derivatives in (own, first, second)."""
    total = np.hypot(own, second)
    share, sign = max(abs(second) / total, 1e-100), np.copysign(1.0, second)
    common, alone = np.sqrt(share), np.sqrt(own**2 / total**2 / (1 + share))
    d_first, d_total = np.array([0.0, 1.0, 0.0]), np.array([own, 0.0, second]) / total
    d_share = (np.array([0.0, 0.0, sign]) - share * d_total) / total
    d_common, d_alone = d_share / (2 * common), -d_share / (2 * alone)
    values = [first * alone, total * alone, first * common, sign * total * common]
    slopes = [
        d_first * alone + first * d_alone,
        d_total * alone + total * d_alone,
        d_first * common + first * d_common,
        sign * (d_total * common + total * d_common),
    ]
    return np.array(values), np.array(slopes)


def _clear_floors(point: Floats, stuck: Bools, cells: Cells, rules: Restrictions) -> None:
    """Set to zero each standard deviation on its floor that the likelihood can do without."""
    blocks = cells.blocks
    point[blocks.sigma_slope][stuck[blocks.sigma_slope]] = 0.0
    own, floored = point[blocks.sigma][1:], np.flatnonzero(stuck[blocks.sigma][1:])
    lone = len(floored) == 1 and own.all() and not rules.pair
    if lone and abs(point[blocks.loading][floored[0]]) > 30 * own[floored[0]]:
        own[floored] = 0.0


def _covariance(information: Floats, jacobian: Floats) -> tuple[Floats, Bools]:
    """J I^-1 J' over the directions that have curvature, and the rows of J that leave them."""
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-2))
    sizes, axes = np.linalg.eigh(information / (scale * scale[:, None]))
    along, curved = (jacobian / scale) @ axes, sizes > _FLAT
    flat = (along[:, ~curved] ** 2).sum(axis=1) > 1e-6 * (along**2).sum(axis=1)
    root = along[:, curved] / np.sqrt(sizes[curved])
    return root @ root.T, flat
