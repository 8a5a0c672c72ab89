"""What a fit found about competition, in plain words, and the warnings that go with it."""

from dataclasses import dataclass

from spcore.potential.fit import PotentialFit
from spmarket.exceptions import BoundaryWarning, IdentificationWarning
from spmarket.remarks import Remarks
from spmarket.results.estimates import AT_BOUND, FIXED, UNIDENTIFIED, Estimates

# Without competition, fewer than one likelihood ratio in twenty exceeds this. Chi-squared's 3.84 is
# too lenient for a search over all ranges; bench/studies/potential_null.py measures both.
CLEAR_RATIO = 6.0

_BOUNDS = {
    ("sigma", "lower"): "The field accounts for all that the regressors leave, with no noise.",
    ("sigma_field", "lower"): "What the regressors leave shows no spatial pattern, so the "
    "potential follows them alone and field_range has no meaning.",
    ("field_range", "lower"): "The field links only outlets at one address.",
    ("field_range", "upper"): "The field is acting as a mean or a trend that the formula lacks.",
    ("competition_range", "lower"): "Only outlets at one address appear to compete.",
    ("competition_range", "upper"): "That is the region's diameter. When every outlet competes "
    "with all, sales look just as they do when none competes, but the potential comes out many "
    "times larger. Do not rely on it: hold the range with fixed={'competition_range': ...}.",
    ("competition_shape", "lower"): "Competition falls at once, and then hardly at all.",
    ("competition_shape", "upper"): "Competition ends abruptly at its range.",
}


@dataclass(frozen=True)
class Evidence:
    """`gain` is the log-likelihood over that of no competition; `at_diameter`, whether the range
    ended on its upper bound."""

    estimates: Estimates
    gain: float | None
    at_diameter: bool
    unit: str

    @property
    def status(self) -> str:
        reach = self.estimates["competition_range"]
        reason = self.estimates.no_error.get("competition_range")
        if reason == FIXED:
            return "assumed" if reach else "assumed absent"
        if reach == 0:
            return "none found"
        if self.at_diameter:
            return "cannot be measured"
        if self.gain is not None and 2 * self.gain < CLEAR_RATIO:
            return "weak evidence"
        return "found at shared addresses only" if reason == AT_BOUND else "found"

    @property
    def sentence(self) -> str:
        # At the range f = 1 / e, whatever the shape, and each of two outlets loses 1 / (1 + e).
        reach = self.estimates["competition_range"]
        distance = f"{reach:,.0f}" if reach >= 100 else f"{reach:.3g}"
        effect = (
            f"two outlets {distance} {self.unit} apart each sell 27% less than either would alone"
        )
        return {
            "assumed": f"Competition was assumed, not measured: {effect}.",
            "assumed absent": "Outlets were assumed not to compete.",
            "none found": "The sales show no competition: outlets with close neighbours sell no "
            "less. That also happens when outlets cluster where demand is high.",
            "cannot be measured": "Competition cannot be measured from these sales, and so neither "
            "can the level of the potential.",
            "weak evidence": "The evidence of competition is weak. The best estimate is that "
            f"{effect}, but no competition at all fits nearly as well.",
            "found at shared addresses only": "Outlets compete only with others at their address.",
            "found": f"Outlets compete: {effect}.",
        }[self.status]


def remark_on_fit(remarks: Remarks, fit: PotentialFit, estimates: Estimates, unit: str) -> None:
    for name, end in fit.at_bound.items():
        if name == "competition_range" and fit.params[name] == 0:
            text = (
                "No competition was found: the sales fit best when outlets take nothing from each "
                "other, so competition_range is on its bound, 0. Outlets often cluster where "
                "demand is high, which hides competition. To assume some, pass "
                "fixed={'competition_range': ...}."
            )
        else:
            text = (
                f"{name} is on its {end} bound, {fit.params[name]:.4g}, so it has no standard "
                f"error. {_BOUNDS[name, end]}"
            )
        remarks.warn(BoundaryWarning, text)
    idle = {"field_range": "sigma_field", "competition_shape": "competition_range"}
    for name, reason in estimates.no_error.items():
        if reason == UNIDENTIFIED and (name not in idle or fit.params[idle[name]] > 0):
            remarks.warn(
                IdentificationWarning,
                f"The likelihood is flat in {name}, so it has no standard error, and the others "
                "take it as known. Hold it with fixed=.",
            )
    if fit.params["competition_range"] > 0 and fit.loglik_without is not None:
        gain = fit.loglik - fit.loglik_without
        evidence = Evidence(estimates, gain, fit.at_bound.get("competition_range") == "upper", unit)
        remarks.note(
            f"{evidence.sentence} Against no competition the likelihood ratio is {2 * gain:,.2f}; "
            f"about {CLEAR_RATIO:g} rules out chance, and competition_test() gives a p-value."
        )
