"""What a fit's notes and warnings say."""

from collections.abc import Mapping

import numpy as np

from spcore.arrays import Bools
from spcore.backends import describe_backend
from spcore.response.field import MarketField
from spcore.response.fit import ResponseFit
from spmarket.exceptions import BoundaryWarning, IdentificationWarning, listing
from spmarket.remarks import Remarks
from spmarket.response.system import System, own
from spmarket.results.estimates import AT_BOUND, FIXED, FLAT, UNIDENTIFIED

SINGULAR = (
    "gives the shocks a covariance that is singular or out of range. At most one sigma[x] can be "
    "zero, and its loading[x] cannot be zero too."
)


def remark_on_data(system: System, fixed: Mapping[str, float], remarks: Remarks) -> None:
    panel, cells = system.panel, system.cells
    remarks.note(panel.calendar.describe())
    if system.depth == 1:
        remarks.note(
            "No market has two periods, so the response's equation is fitted alone: the marketing "
            "variables count as exogenous, and the likelihood is the response's given them."
        )
    if system.depth == 2 and panel.structure == "full" and "rho" not in fixed:
        remarks.warn(
            IdentificationWarning,
            "With two periods, only the spatial dependence identifies rho and the endogeneity. "
            "Use three or more, or hold the rho's with fixed=.",
        )
    for name in system.still:
        remarks.warn(
            BoundaryWarning,
            f"{name!r} never changes within a market, which puts {own('sigma', name)} on its bound "
            "of 0. It has no equation of its own here: its coefficient rests on differences "
            "between markets, and is not corrected for endogeneity.",
        )
    typical = np.empty((len(panel.calendar), len(system.equations)))
    typical[cells.period] = cells.marketing
    national = (cells.marketing == typical[cells.period]).all(axis=0)
    if national.any() and cells.market[0] != cells.market[-1]:
        remarks.warn(
            IdentificationWarning,
            f"{listing(np.array(system.equations)[national].tolist())}: the same in all markets "
            "in each period, though a marketing variable's shocks are taken to be each market's "
            "own. List it in controls=.",
        )
    if panel.random_slopes:
        remarks.note("A random slope acts on its regressor's departure from the overall mean.")


def remark_on_fit(
    system: System, fit: ResponseFit, field: MarketField, remarks: Remarks
) -> dict[str, str]:
    """Also returns, for each estimate without a standard error, the reason."""

    def names(flags: Bools) -> list[str]:
        return [system.slots[j] for j in np.flatnonzero(flags)]

    bound, idle, flat = names(fit.at_bound), names(fit.idle), names(fit.flat)
    reasons = dict.fromkeys(bound, AT_BOUND) | dict.fromkeys(flat, FLAT)
    vanished = "sigma_market" in bound
    for name in idle:
        spatial = not name.startswith("loading[")
        reasons[name] = UNIDENTIFIED if vanished and spatial else f"{FIXED}: it has no effect"
    if bound:
        values = dict(zip(system.slots, fit.values, strict=True))
        met = "; ".join(f"{name} = {values[name]:.6g} ({_meaning(name)})" for name in bound)
        remarks.warn(BoundaryWarning, f"On a bound, and so without a standard error: {met}.")
    if flat:
        remarks.warn(
            IdentificationWarning,
            f"The likelihood is flat in {listing(flat, 12)}: other values fit as well, so they "
            "have no standard errors.",
        )
    if fit.lesser_peak:
        remarks.note(_describe_lesser_peak(system, fit))
    if fit.equal_shares:
        remarks.note(
            "Two variables identify only the covariance of their shocks: both were given the same "
            "share of common variance, and count as three parameters, not four."
        )
    if len(system.equations) > 1:
        remarks.note(
            "The common shock has unit variance. Its sign makes the first free loading positive, "
            "unless a fixed one settles it."
        )
    way = f", by {describe_backend(field.backend)}" if system.panel.structure == "full" else ""
    remarks.note(
        f"Exact likelihood of the observed cells{way}. Standard errors: the observed information."
    )
    return reasons


def _describe_lesser_peak(system: System, fit: ResponseFit) -> str:
    assert fit.lesser_peak is not None
    values, loglik = fit.lesser_peak
    slopes = ", ".join(f"{system.names[j]} {values[j]:.4g}" for j in system.marketing)
    rho = values[system.slots.index("rho")]
    return (
        "The likelihood has more than one peak. At this, the highest found, the intercepts may "
        "describe a marketing variable more than the response: see variance_shares(). The peak "
        f"reached from the response's own intercepts is {fit.loglik - loglik:.3g} lower, with "
        f"{slopes} and rho {rho:.3g}."
    )


def _meaning(name: str) -> str:
    meanings = {
        "lambda": "the intercepts follow one smooth or one alternating pattern",
        "sigma_market": "markets do not differ in any lasting way, so lambda and the endogeneity "
        "have no effect",
        "sigma": "the response has next to no noise of its own",
        "sigma[": "it has next to no shock of its own",
        "loading[": "two variables' shocks are all but identical, or one has none",
        "sigma_slope[": "the slope is the same in all markets",
    }
    kind = "".join(name.partition("[")[:2])
    return meanings.get(kind, "its departures last for ever, or alternate exactly")
