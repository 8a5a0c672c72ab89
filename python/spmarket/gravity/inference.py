"""Standard errors of a gravity fit, and what must be said about its estimates."""

from collections.abc import Sequence

import numpy as np

from spcore.arrays import Floats
from spcore.gls import combine_gram
from spcore.gravity.logdet import REACH, SeriesSurface
from spcore.gravity.search import MOST_NEIGHBORS, Candidate
from spcore.gravity.strength import filter_terms
from spcore.series import default_tolerance
from spmarket.exceptions import ApproximationWarning, BoundaryWarning, IdentificationWarning
from spmarket.gravity.estimation import Problem, Solution, gram_at
from spmarket.parameters import Parameter, scale_parameter
from spmarket.remarks import Remarks
from spmarket.results.estimates import AT_BOUND, FIXED, FLAT, UNIDENTIFIED, Estimates
from spmarket.results.profile import GaussianProfile

# Half the 95% point of chi-squared on two degrees of freedom.
_INDIFFERENT = 3.0
_EDGE = 1e-6


def dependence_parameters(dependence: str, rows: int) -> list[Parameter]:
    """The parameters besides the coefficients; a kind lacks those that play no part in it."""
    parameters = [
        Parameter("lambda", 0.0, 1.0, (True, False), "gap"),
        Parameter("customer_weight", 0.0, 1.0, (True, True)),
        Parameter("neighbors", 1.0, rows - 1.0, (True, True), integer=True),
        Parameter("decay", 0.0, 1.0, (True, True)),
    ]
    return [*parameters[: {"none": 1, "stores": 2}.get(dependence, 4)], scale_parameter()]


def estimates_of(
    problem: Problem, solution: Solution, parameters: Sequence[Parameter], remarks: Remarks
) -> Estimates:
    profile, best, gls = solution.profile, solution.best, solution.gls
    names = {parameter.name for parameter in parameters}
    sigma = profile.sigma(gls.sse)
    values = dict(zip(profile.names, gls.coefficients, strict=True)) | {
        "lambda": best.fit.lam,
        "customer_weight": best.fit.w,
        "neighbors": best.neighbors,
        "decay": best.decay,
        "sigma": sigma,
    }
    no_error = {name: FIXED for name in problem.held if name in names}
    _mark_unidentified(problem, solution, names, no_error, remarks)
    _mark_bounds(problem, values, names, no_error, remarks)
    if "neighbors" in names:
        no_error.setdefault("neighbors", "a whole number")
    _note_method(problem, solution, remarks)

    free: list[str] = [
        name for name in ("lambda", "customer_weight") if name in names - set(no_error)
    ]
    labels, cov = _strength_covariance(profile, best, free)
    if free == ["lambda"] and no_error.get("customer_weight") == AT_BOUND:
        labels, cov = _covariance_beside_bound(profile, best) or (labels, cov)
    if "decay" in names - set(no_error) and solution.search is not None:
        with_decay = (
            None if cov is None else _add_decay(profile, solution.search.nearby, labels, cov)
        )
        if with_decay is None:
            no_error["decay"] = FLAT
        else:
            labels, cov = [*labels, "decay"], with_decay
    blocks = [(profile.names, sigma**2 * gls.unscaled_cov), (labels, cov)]
    return Estimates.assemble(parameters, values | dict(problem.held), blocks, no_error)


def _mark_unidentified(
    problem: Problem,
    solution: Solution,
    names: set[str],
    no_error: dict[str, str],
    remarks: Remarks,
) -> None:
    best, search = solution.best, solution.search
    idle, why = [], ""
    if best.fit.lam < _EDGE:
        idle, why = ["customer_weight", "neighbors", "decay"], "lambda is zero"
    elif best.fit.w < _EDGE:
        idle, why = ["neighbors", "decay"], "customer_weight is zero"
    elif search and search.spread < _INDIFFERENT:
        idle, why = ["neighbors", "decay"], "all their values fit about equally well"
        if (problem.market.zone_rows[problem.market.zone] > best.neighbors).mean() > 0.5:
            why += ", as happens when zones have more rows than there are neighbors"
    if idle := [name for name in idle if name in names - set(no_error)]:
        no_error |= dict.fromkeys(idle, UNIDENTIFIED)
        remarks.warn(
            IdentificationWarning,
            f"{_joined(idle)} not identified: {why}. Ignore them, or hold them with fixed=.",
        )
    elif best.neighbors == 1 and "decay" in names - set(no_error):
        no_error["decay"] = "no effect with one neighbour"


def _mark_bounds(
    problem: Problem,
    values: dict[str, float],
    names: set[str],
    no_error: dict[str, str],
    remarks: Remarks,
) -> None:
    tops = {
        "lambda": -np.expm1(1 - REACH),
        "customer_weight": 1 - _EDGE,
        "neighbors": min(MOST_NEIGHBORS, problem.market.rows - 1),
        "decay": 1 - _EDGE,
    }
    free = [name for name in tops if name in names - set(no_error)]
    if bound := [name for name in free if not _EDGE <= values[name] < tops[name]]:
        no_error |= dict.fromkeys(bound, AT_BOUND)
        shown = _joined([f"{name} = {values[name]:.7g}" for name in bound])
        advice = " Try more with fixed={'neighbors': ...}." if "neighbors" in bound else ""
        remarks.warn(
            BoundaryWarning, f"{shown} on the bound of the search, with no standard error.{advice}"
        )


def _joined(names: list[str]) -> str:
    return f"{names[0]} is" if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]} are"


def _note_method(problem: Problem, solution: Solution, remarks: Remarks) -> None:
    logdet, market = solution.logdet, problem.market
    if logdet.terms:
        remarks.note(
            f"The log-likelihood is approximate, within {logdet.error:.2g}: a series of "
            f"{logdet.terms} terms, with sampling error {logdet.std_error:.2g} and truncation "
            f"bound {logdet.truncation:.2g}. fit(logdet='exact') gives the exact one."
        )
        if logdet.truncation > 3 * default_tolerance(market.rows):
            remarks.warn(
                ApproximationWarning,
                "lambda is too near 1 for the power series, whose truncation may reach "
                f"{logdet.truncation:.2g}. Use logdet='exact'.",
            )
    else:
        remarks.note("The log-likelihood is exact.")
    if search := solution.search:
        by_series = isinstance(search.best.fit.surface, SeriesSurface)
        searched = {
            "neighbors": f"from 1 to {min(MOST_NEIGHBORS, market.rows - 1)}",
            "decay": "from 0 to 1",
        }
        spans = " and ".join(
            f"{name} {span}" for name, span in searched.items() if name not in problem.held
        )
        remarks.note(f"The search covered {spans}{', with the power series' if by_series else ''}.")
    remarks.note(
        "Standard errors: GLS for the coefficients, the observed information for the rest"
        + (", all given neighbors." if problem.uses_customers else ".")
    )


def _strength_covariance(
    profile: GaussianProfile, best: Candidate, free: list[str]
) -> tuple[list[str], Floats | None]:
    fit = best.fit
    if not free:
        return profile.covariance_of_sigma(float(profile.regression.sse(gram_at(fit))))
    centre = {"lambda": fit.lam, "customer_weight": fit.w}
    reach = {"lambda": 1 - fit.lam, "customer_weight": min(1 - fit.lam * fit.w, 500 * (1 - fit.w))}

    def parts(points: Floats) -> tuple[Floats, Floats]:
        given = dict(zip(free, points.T, strict=True))
        lam, w = (given.get(name, np.full(len(points), value)) for name, value in centre.items())
        gram = combine_gram(fit.blocks, filter_terms(lam, w))
        return fit.surface(lam, w), profile.regression.sse(gram)

    steps = [min(1e-3 * reach[name], centre[name] / 2) for name in free]
    return profile.covariance(
        parts, free, np.array([centre[name] for name in free]), np.array(steps)
    )


def _covariance_beside_bound(
    profile: GaussianProfile, best: Candidate
) -> tuple[list[str], Floats] | None:
    """Lambda's covariance when w is free but on a bound.

    With few stores that is common, and taking w as known would make lambda's interval far too
    narrow. The curvature is taken just inside, over lambda w and lambda (1 - w), which sum to it.
    """
    fit = best.fit
    steps = np.full(2, 1e-3 * (1 - fit.lam))

    def parts(points: Floats) -> tuple[Floats, Floats]:
        lam = points.sum(axis=1)
        gram = combine_gram(fit.blocks, filter_terms(lam, points[:, 0] / lam))
        return fit.surface(lam, points[:, 0] / lam), profile.regression.sse(gram)

    inside = np.maximum(fit.lam * np.array([fit.w, 1 - fit.w]), 2 * steps)
    labels, cov = profile.covariance(parts, ["customers", "stores"], inside, steps)
    if cov is None:
        return None
    summed = np.eye(len(labels))[1:]
    summed[0, 0] = 1.0
    return ["lambda", *labels[2:]], summed @ cov @ summed.T


def _add_decay(
    profile: GaussianProfile, nearby: list[Candidate], labels: list[str], cov: Floats
) -> Floats | None:
    """With v = -1 / the profile's curvature in decay, and g the other estimates' slopes along it,
    the inverse of the whole information is [[cov + v g g', v g], [v g', v]]."""
    if len(nearby) < 3:
        return None
    decays = np.array([candidate.decay for candidate in nearby])
    curvature = 2 * np.polyfit(decays - decays[1], [c.fit.loglik for c in nearby], 2)[0]
    if curvature > -1e-3:
        return None

    def others(candidate: Candidate) -> Floats:
        fit = candidate.fit
        sigma = profile.sigma(float(profile.regression.sse(gram_at(fit))))
        values = {"lambda": fit.lam, "customer_weight": fit.w, "sigma": sigma}
        return np.array([values[name] for name in labels])

    slopes = np.append((others(nearby[2]) - others(nearby[0])) / (decays[2] - decays[0]), 1.0)
    return np.pad(cov, (0, 1)) - np.outer(slopes, slopes) / curvature
