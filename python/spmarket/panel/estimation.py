"""Maximum likelihood for both panel models, with any of their parameters held."""

import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.special import expit, logit

from spcore.arrays import Floats
from spcore.panel.gls import EffectsGls, Span
from spcore.panel.search import Peak, climb, rough_estimates
from spmarket.intake.design import Design
from spmarket.panel.intake import Cells
from spmarket.parameters import Parameter, scale_parameter
from spmarket.results.estimates import AT_BOUND, FIXED, UNIDENTIFIED, Estimates, invert_information
from spmarket.results.profile import GaussianProfile, gaussian_loglik

# The search runs out to 1e-5 from lambda's bounds, and to effects 1e5 times as large as sigma.
_LAMBDA_REACH, _RATIO_REACH = 12.0, 23.0
# Samples this small can have two peaks, and a look at a grid costs them little. The
# smallest are climbed from each of its rows.
_SMALL, _TINY = 1000, 60
# Less curvature than this, on the search's scales, is a standard error wider than their range.
_FLAT = 1e-3


class Fit(NamedTuple):
    estimates: Estimates
    loglik: float
    converged: bool
    gls: EffectsGls


def panel_parameters(design: Design, cells: Cells, span: Span) -> list[Parameter]:
    return [
        *map(Parameter, design.names),
        Parameter("lambda", *span, link="logit"),
        scale_parameter(),
        Parameter(cells.effect_name, 0.0, closed=(True, False), link="log"),
    ]


def span_around(gls: EffectsGls, lam: float) -> Span:
    """The true bounds of lambda can be costly, so they are found only when it comes near them."""
    span = gls.span()
    return span if 0.9 * span.lower <= lam < span.upper else gls.widest_span


def estimate(
    design: Design,
    cells: Cells,
    held: Mapping[str, float],
    advance: Callable[[], object] = lambda: None,
) -> Fit:
    order = cells.order(len(design.y))
    profile = GaussianProfile(design.x[order], design.y[order], design.names, held)
    gls, effect = cells.gls(order, profile.basis), cells.effect_name
    no_error, lam = dict.fromkeys(held, FIXED), held.get("lambda")
    if lam is None and gls.blocks.weights.nnz == 0:
        lam, no_error["lambda"] = 0.0, f"{FIXED}: {UNIDENTIFIED}"
    span = span_around(gls, lam or 0.0)
    if lam is not None:
        Parameter("lambda", *span).check(lam)

    def search(span: Span, start: tuple[float, float]) -> tuple[_Surface, Peak]:
        surface = _Surface(gls, profile, span, lam, held.get(effect), advance)
        peaks = [climb(surface, at, surface.lower, surface.upper) for at in surface.starts(*start)]
        return surface, max(peaks, key=lambda peak: peak.value)

    start = rough_estimates(gls, lam)
    surface, peak = search(span_around(gls, start[0]), start)
    # The cheap range of lambda may be what stopped the search.
    found = surface.decode(peak.point)
    pressed = lam is None and (found[0] < 0.9 * span.lower or surface.at_bound(peak.point)[0])
    if pressed and not np.allclose(gls.widest_span, surface.span, rtol=1e-6, atol=0):
        surface, peak = search(gls.widest_span, found)

    best, ratio = surface.decode(peak.point)
    terms = gls.terms(best, ratio)
    solution = profile.regression.solve(terms.gram)
    sigma = surface.sigma(solution.sse, ratio)
    values = {"lambda": best, "sigma": sigma, effect: sigma * np.sqrt(ratio), **held}
    values |= dict(zip(profile.names, solution.coefficients, strict=True))
    for axis, at_bound in zip(surface.axes, surface.at_bound(peak.point), strict=True):
        if at_bound:
            name = "lambda" if axis == 0 else "sigma" if effect in held or ratio > 1 else effect
            no_error[name] = AT_BOUND
    names = ["lambda", "sigma", effect]
    free = [place for place, name in enumerate(names) if name not in no_error]
    cov = surface.covariance(peak, sigma)
    blocks = [
        (profile.names, sigma**2 * solution.unscaled_cov),
        ([names[place] for place in free], None if cov is None else cov[np.ix_(free, free)]),
    ]
    parameters = panel_parameters(design, cells, surface.span)
    loglik = terms.logdet + float(gaussian_loglik(solution.sse, sigma**2, profile.rows))
    return Fit(
        Estimates.assemble(parameters, values, blocks, no_error), loglik, peak.converged, gls
    )


class _Surface:
    """The profile likelihood, and ln sigma, over whichever of two axes are free.

    Axis 0 is the logit of lambda's place in its span. Axis 1 is ln(1 + n ratio), for n rows in a
    typical group, so that no random effect is a point of the box. With the effect's size held,
    sigma follows from the ratio, which cannot be zero: axis 1 is then ln(ratio) about its scale.
    """

    def __init__(
        self,
        gls: EffectsGls,
        profile: GaussianProfile,
        span: Span,
        lam: float | None,
        effect: float | None,
        advance: Callable[[], object],
    ) -> None:
        self._gls, self._profile, self._advance = gls, profile, advance
        self.span, self._lam, self._effect = span, lam, effect
        self._tied = bool(effect) and profile.fixed_sigma is None
        self._typical = profile.rows / np.count_nonzero(gls.counts)
        free = [lam is None, effect is None or self._tied]
        self.axes = np.flatnonzero(free)
        self.lower = np.array([-_LAMBDA_REACH, -_RATIO_REACH if self._tied else 0.0])[self.axes]
        self.upper = np.array([_LAMBDA_REACH, _RATIO_REACH])[self.axes]

    def decode(self, point: Floats) -> tuple[float, float]:
        """Lambda and the ratio."""
        lam, (lower, upper) = self._lam, self.span
        if lam is None:
            lam = float(lower + (upper - lower) * expit(point[0]))
        if self._effect is None:
            return lam, float(np.expm1(point[-1])) / self._typical
        if self._tied:
            spread = self._profile.regression.triangle[-1, -1] ** 2 / self._profile.rows
            return lam, float(np.exp(point[-1]) * self._effect**2 / spread)
        return lam, (self._effect / (self._profile.fixed_sigma or 1.0)) ** 2

    def sigma(self, sse: float, ratio: float) -> float:
        if self._effect and self._tied:
            return self._effect / float(np.sqrt(ratio))
        return self._profile.sigma(sse)

    def at_bound(self, point: Floats) -> list[bool]:
        zero = (self.axes == 1) & (not self._tied) & (point <= 0)
        return (zero | (np.abs(point) > self.upper - 1)).tolist()

    def starts(self, lam: float, ratio: float) -> Floats:
        lower, upper = self.span
        place = float(np.clip(logit((lam - lower) / (upper - lower)), -9, 9))
        point = np.array([place, 1.0 if self._tied else np.log1p(self._typical * ratio)])[self.axes]
        if self._profile.rows > _SMALL or len(self.axes) == 0:
            return point[None]
        ticks = [(-4.0, -1.5, 0.0, 1.5, 4.0), (0.0, 0.7, 2.0, 4.0, 7.0)]
        points = np.array([point, *itertools.product(*(ticks[axis] for axis in self.axes))])
        ranked = points[np.argsort(-self(points)[:, 0], kind="stable")]
        if self._profile.rows > _TINY:
            return ranked[:1]
        return ranked[np.unique(ranked[:, 0], return_index=True)[1]]

    def __call__(self, points: Floats) -> Floats:
        pairs = [self.decode(point) for point in points]
        self._gls.filter_logdets([lam for lam, _ in pairs])
        return np.array([self._evaluate(lam, ratio) for lam, ratio in pairs])

    def _evaluate(self, lam: float, ratio: float) -> tuple[float, float]:
        self._advance()
        try:
            terms = self._gls.terms(lam, ratio)
            sse = float(self._profile.regression.sse(terms.gram))
        except LinAlgError:  # a far corner of the box, where rounding leaves nothing definite
            return -np.inf, 0.0
        sigma = self.sigma(sse, ratio)
        loglik = terms.logdet + float(gaussian_loglik(sse, sigma**2, self._profile.rows))
        return loglik, float(np.log(sigma))

    def covariance(self, peak: Peak, sigma: float) -> Floats | None:
        """Of lambda, sigma and the effect's size, from the observed information."""
        inside = ~np.array(self.at_bound(peak.point), dtype=bool)
        hessian = peak.hessian[np.ix_(inside, inside)]
        axes_cov = invert_information(hessian)
        if axes_cov is None or np.linalg.eigvalsh(-hessian).min(initial=1.0) < _FLAT:
            return None
        (lam, ratio), (lower, upper) = self.decode(peak.point), self.span
        scales = np.array([0.0, sigma, sigma * np.sqrt(ratio)])
        jacobian = np.outer(scales, peak.slopes[:, 1])
        if self._lam is None:
            jacobian[0, 0] = (lam - lower) * (upper - lam) / (upper - lower)
        if self._effect is None and ratio > 0:
            jacobian[2, -1] += sigma * (ratio + 1 / self._typical) / (2 * np.sqrt(ratio))
        cov = jacobian[:, inside] @ axes_cov @ jacobian[:, inside].T
        if self._profile.fixed_sigma is None and not self._tied:
            # Given the axes, ln sigma still has the variance 1 / 2n.
            cov += np.outer(scales, scales) / (2 * self._profile.rows)
        return cov
