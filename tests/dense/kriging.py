"""The market kriging model written out in full, and simulation-based calibration against it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special, stats
from scipy.spatial.distance import cdist

from spcore.kriging.covariance import RetailerStructure
from spcore.kriging.field import Layout, Sites
from spcore.kriging.sampler import Equation, Plan, Prior, compile_space, sample_equation


def correlation(points, others, kernel, scale):
    d = cdist(points, others)
    if kernel == "bessel":
        return special.j0(scale * d)
    s = d / scale * (np.sqrt(3) if kernel == "matern32" else 1)
    return np.exp(-s) * (1 + s if kernel == "matern32" else 1)


def influence(volumes):
    """Equation 16, entry by entry."""
    w = np.zeros((len(volumes), len(volumes)))
    for r, own in enumerate(volumes):
        w[r] = volumes[:, own > 0].sum(axis=1)
        w[r, r] = 0
        w[r] /= w[r].sum() or 1
    return w


def retailer_covariance(volumes, interaction):
    h = volumes / volumes.sum(axis=0)
    spread = np.linalg.inv(np.eye(len(h)) - interaction * influence(volumes))
    return h.T @ spread @ spread.T @ h


def covariance(theta, points, volumes, kernel="bessel", hosts=None):
    interaction, scale, retailer, distance, independent = theta
    total = independent**2 * np.eye(len(points))
    if retailer:
        hosts = np.arange(len(points)) if hosts is None else hosts
        total += retailer**2 * retailer_covariance(volumes, interaction)[np.ix_(hosts, hosts)]
    if distance:
        total += distance**2 * correlation(points, points, kernel, scale)
    return total


def autoregression(rho, periods):
    periods = np.arange(periods) if np.isscalar(periods) else np.asarray(periods)
    return rho ** np.abs(periods[:, None] - periods) / (1 - rho**2)


def panel_covariance(shocks, rho, columns, fields):
    """Of a panel flattened market by market, with the fields integrated out."""
    periods = columns.shape[2]
    total = np.kron(shocks, autoregression(rho, periods))
    for column, field in zip(columns, fields, strict=False):
        total += np.kron(field, np.ones((periods, periods))) * np.outer(column, column)
    return total


def conditional(mean, cov, seen, values):
    """The mean and covariance of a whole normal vector, given some of its elements."""
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
    return mean + gain @ (values - mean[seen]), cov - gain @ cov[seen]


def random_volumes(rng, retailers, markets, density=0.4):
    volumes = rng.lognormal(size=(retailers, markets)) * (
        rng.random((retailers, markets)) < density
    )
    volumes[rng.integers(retailers, size=markets), np.arange(markets)] += 1
    return volumes


def layout_of(points, volumes, kernel="bessel", low_rank=False):
    structure = None if volumes is None else RetailerStructure(sparse.csr_array(volumes))
    return Layout(Sites(points, np.arange(len(points))), kernel, structure, low_rank)


THETA_PRIORS = [
    Prior(0.2, 0.5, -0.99, 0.99, 0.0),
    Prior(0.0, 3.0, 0.0, 9.0, 2.0),
    Prior(0.0, 0.8, 0.0, 50.0, 0.5),
    Prior(0.0, 0.8, 0.0, 50.0, 0.5),
    Prior(0.3, 0.4, 0.05, 50.0, 0.5),
]
RHO_PRIOR = Prior(0.4, 0.4, -0.95, 0.95, 0.3)


@dataclass
class Toy:
    """A small equation with a slope, a control, a covariate and gaps; or a regressor's own.

    One period is empty, one market is seen once, and one market's regressor never moves.
    """

    low_rank: bool
    demand: bool = True
    kernel: str = "bessel"
    gaps: bool = True
    markets: int = 8
    periods: int = 7

    def __post_init__(self):
        rng, shape = np.random.default_rng(5), (self.markets, self.periods)
        self.points = rng.uniform(-0.5, 0.5, (self.markets, 2))
        self.volumes = random_volumes(rng, 4, self.markets)
        self.observed = np.ones(shape, dtype=bool)
        if self.gaps:
            self.observed = rng.random(shape) > 0.15
            self.observed[:, 3] = self.observed[0] = False
            self.observed[:, 1] = True
        self.columns = np.stack([np.ones(shape), *rng.normal(0.3, 1, (2, *shape))])
        self.columns[1, 2] = 0
        ones = np.ones((self.markets, 1))
        self.covariates = [np.hstack([ones, rng.normal(size=ones.shape)]), ones]
        self.priors = [*THETA_PRIORS, RHO_PRIOR]
        if self.demand:
            self.priors += 2 * THETA_PRIORS + [Prior(m, 1.5, -1e3, 1e3) for m in (1, 0, -2, 0.5)]
        layout = layout_of(self.points, self.volumes, self.kernel, self.low_rank)
        self.space = compile_space(layout)

    def draw_parameters(self, rng):
        mean, sd, lower, upper, _ = np.transpose(self.priors)
        ends = special.ndtr([(lower - mean) / sd, (upper - mean) / sd])
        return mean + sd * special.ndtri(rng.uniform(*ends))

    def joint(self, values, coefficient_sd=0.0):
        """The mean and covariance of (phi, gamma, fields, response); or of a regressor's panel."""
        n, periods = self.markets, self.periods

        def field(start):
            return covariance(values[start : start + 5], self.points, self.volumes, self.kernel)

        shocks = np.kron(field(0), autoregression(values[5], periods))
        if not self.demand:
            return np.zeros(n * periods), shocks
        # Everything is linear in (phi, gamma, the fields' departures, the shocks).
        load = np.eye(4 + 2 * n + n * periods)
        load[4 : 4 + 2 * n, :3] = linalg.block_diag(*self.covariates)
        by_market = np.kron(np.eye(n), np.ones((periods, 1)))
        x = np.hstack([by_market * column.reshape(-1, 1) for column in self.columns[:2]])
        load[4 + 2 * n :] += x @ load[4 : 4 + 2 * n]
        load[4 + 2 * n :, 3] = self.columns[2].ravel()
        parts = linalg.block_diag(coefficient_sd**2 * np.eye(4), field(6), field(11), shocks)
        return load[:, :4] @ values[16:], load @ parts @ load.T

    def simulate(self, rng, values):
        """The response with its gaps, and the state that the sampler should recover."""
        mean, cov = self.joint(values)
        skip = 4 if self.demand else 0
        draw = mean[skip:] + np.linalg.cholesky(cov[skip:, skip:]) @ rng.normal(
            size=len(cov) - skip
        )
        fields, panel = np.split(draw, [len(draw) - self.observed.size])
        panel = panel.reshape(self.observed.shape)
        if not self.demand:
            panel = panel + rng.normal(0, 30, (self.markets, 1))
        return np.where(self.observed, panel, np.nan), np.append(fields, panel[~self.observed])

    def sample(self, response, plan, seeds, priors=None, **options):
        columns, covariates = (self.columns[1:], self.covariates)
        if not self.demand:
            columns, covariates = self.columns[:0], []
        equation = Equation(response, columns, covariates, priors or self.priors)
        return sample_equation(self.space, equation, plan, np.array(seeds), **options)


def calibration_ranks(toy, repeats, warmup, thinning, seed=0, stretch=1.0):
    """The rank, from 0 to 19, of each true parameter, field value and missing cell among its
    posterior draws. They are uniform if the sampler is right and the data are not `stretch`ed."""
    rng, plan, ranks = np.random.default_rng(seed), Plan(warmup, 19 * thinning, 19), []
    for repeat in range(repeats):
        values = toy.draw_parameters(rng)
        response, state = toy.simulate(rng, values)
        chains = toy.sample(stretch * response, plan, [seed * repeats + repeat], threads=1)
        draws = np.hstack([chains.draws[0, plan.kept_draws], chains.states[0]])
        ranks.append((draws < np.append(values, stretch * state)).sum(axis=0))
    return np.array(ranks)


def uniformity(ranks, bins):
    """For each quantity, the p-value of a chi-squared test that its ranks are uniform."""
    counts = np.array([np.bincount(own * bins // 20, minlength=bins) for own in ranks.T])
    return stats.chisquare(counts, axis=1).pvalue
