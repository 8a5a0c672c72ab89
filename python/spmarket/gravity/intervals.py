"""Intervals from the restricted likelihood, for a fit with dependence among stores.

The customers pin a = lambda w. The stores' own strength, y = lambda (1 - w) / (1 - a), rests on
one value for each store: its likelihood is wide and skewed, and often highest on the bound y = 0.
So it is tabulated. lambda and w get profile intervals, and the coefficients a mixture over y.
"""

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from spcore.arrays import Floats
from spcore.gls import combine_gram
from spcore.gravity.logdet import REACH
from spcore.gravity.strength import filter_terms, split_strength
from spmarket.gravity.estimation import Problem, Solution, solve
from spmarket.results.estimates import Estimates
from spmarket.results.intervals import Intervals

# 1 - y is the square of these, which crowds the table where y is near 1.
_ROOTS = np.linspace(1, 0, 201)[:-1]
# a is tabulated over this many standard errors on either side. The regression is smooth in it, and
# is solved at a few values only.
_SIDE, _CUSTOMER_STEPS, _CUSTOMER_NODES = 6.0, 97, 9
_MOST_TERMS = 100


def has_free_stores(problem: Problem) -> bool:
    """Whether y is estimated freely."""
    return problem.strength.lam is None and problem.strength.w in (None, 0)


def is_affordable(problem: Problem) -> bool:
    return problem.is_cheap and len(problem.names) <= _MOST_TERMS


class RestrictedIntervals(Intervals):
    """`problem` holds neighbors and decay at their estimates."""

    notes = (
        "The intervals of the coefficients, lambda and customer_weight come from the restricted "
        "likelihood, and allow for how little a few stores say about the dependence among them.",
    )

    def __init__(self, estimates: Estimates, problem: Problem) -> None:
        super().__init__(estimates)
        self._solution = solution = solve(problem)
        customers = np.zeros(1) if problem.strength.w == 0 else self._customer_axis()
        stores = -2 * np.log(_ROOTS)
        self._lam, self._w = split_strength(*np.meshgrid(customers, stores, indexing="ij"))
        nodes = np.linspace(customers[0], customers[-1], min(_CUSTOMER_NODES, len(customers)))
        table = np.array([self._fit_part(*split_strength(0 * stores + at, stores)) for at in nodes])
        if len(nodes) > 1:
            table = make_interp_spline(nodes, table, 5)(customers)
        table += [solution.best.fit.surface(*row) for row in zip(self._lam, self._w, strict=True)]
        self._deviance = 2 * (table.max() - table)
        self._strengths = {
            estimates.names.index(name): values
            for name, values in (("lambda", self._lam), ("customer_weight", self._w))
            if name not in problem.held
        }
        self._terms = [estimates.names.index(name) for name in solution.profile.names]
        # A flat prior on y, along the ridge of the table.
        ridge = table.argmax(axis=0), np.arange(len(_ROOTS))
        weights = np.exp(-self._deviance[ridge] / 2) * _ROOTS
        self._weights = weights / weights.sum()
        self._means, self._errors = _coefficients(solution, self._lam[ridge], self._w[ridge])

    def p_values(self) -> Floats:
        p_values = super().p_values()
        for term, place in enumerate(self._terms):
            p_values[place] = 2 * min(self._below(0.0, term), self._below(0.0, term, -1))
        return p_values

    def _ends(self, level: float) -> Floats:
        ends, z = super()._ends(level), float(ndtri((1 + level) / 2))
        for place, values in self._strengths.items():
            inside = values[self._deviance <= z**2]
            ends[place] = inside.min(), inside.max()
        for term, place in enumerate(self._terms):
            ends[place] = [self._quantile(term, side * z) for side in (-1, 1)]
        return ends

    def _below(self, value: float, term: int, sign: int = 1) -> float:
        return float(self._weights @ ndtr(sign * (value - self._means[term]) / self._errors[term]))

    def _quantile(self, term: int, z: float) -> float:
        own, least = self._means[term] + z * self._errors[term], self._errors[term].min()
        bracket = own.min() - least, own.max() + least
        return float(
            brentq(lambda at: self._below(at, term) - ndtr(z), *bracket, xtol=1e-9 * least)
        )

    def _customer_axis(self) -> Floats:
        """Values of -ln(1 - a) around the estimate, with the surface made accurate over them."""
        fit, step = self._solution.best.fit, 0.02
        centre, stores = fit.point
        near = max(centre, step) + step * np.array([-1.0, 0.0, 1.0])
        lam, w = split_strength(near, np.full(3, stores))
        bend = -(fit.surface(lam, w) + self._fit_part(lam, w)) @ [1, -2, 1] / step**2
        reach = _SIDE / max(float(bend), 1.0) ** 0.5
        low, high = max(centre - reach, 0.0), min(centre + reach, REACH)
        for node in np.linspace(low, high, 5):
            fit.surface.improve(float(-np.expm1(-node)), 1.0)
        return np.linspace(low, high, _CUSTOMER_STEPS)

    def _fit_part(self, lam: Floats, w: Floats) -> Floats:
        """The restricted log-likelihood less its determinant, with sigma at its best."""
        profile, fit = self._solution.profile, self._solution.best.fit
        root = np.linalg.cholesky(combine_gram(fit.blocks, filter_terms(lam, w)))
        pivots = np.einsum("...ii->...i", root)
        sse = (pivots[:, -1] * profile.regression.triangle[-1, -1]) ** 2
        freedom = profile.rows - len(profile.names)
        scale = sse / profile.fixed_sigma**2 if profile.fixed_sigma else freedom * np.log(sse)
        return -np.log(pivots[:, :-1]).sum(axis=1) - scale / 2


def _coefficients(solution: Solution, lam: Floats, w: Floats) -> tuple[Floats, Floats]:
    """GLS estimates and their standard errors, terms x points."""
    profile = solution.profile
    grams = combine_gram(solution.best.fit.blocks, filter_terms(lam, w))
    fits, freedom = list(map(profile.regression.solve, grams)), profile.rows - len(profile.names)
    sigmas = np.array([profile.fixed_sigma or np.sqrt(fit.sse / freedom) for fit in fits])
    spreads = np.sqrt([fit.unscaled_cov.diagonal() for fit in fits])
    return np.transpose([fit.coefficients for fit in fits]), spreads.T * sigmas
