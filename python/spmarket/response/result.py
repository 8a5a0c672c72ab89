"""The result of a market response fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from spcore.arrays import Floats
from spcore.factor import factorize
from spcore.response.field import MarketField
from spcore.response.likelihood import Evaluation
from spcore.response.prediction import Posterior
from spmarket.exceptions import InputError
from spmarket.intake.coordinates import Coordinates
from spmarket.intake.table import as_table
from spmarket.parameters import Parameter
from spmarket.response.benchmarks import ols_slopes
from spmarket.response.dependence import weights_among
from spmarket.response.intake import Panel, describe_cells, term_label
from spmarket.response.prediction import predict_cells
from spmarket.response.system import System, own
from spmarket.results.finding import describe_effects
from spmarket.results.intervals import MOST_CORRECTED, CorrectedIntervals, Intervals
from spmarket.results.prediction import prediction_frame
from spmarket.results.result import Result
from spmarket.space.moran import Moran, moran_test
from spmarket.storable import storable

# The plot of rolling windows needs this many periods.
_ROLLING_PERIODS = 8
# An interval for lambda stops where the search does.
_NEAR_BOUND = 1 - 1e-5


@storable("response.result")
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class MarketResponseResult(Result):
    _title = "Market response"

    _panel: Panel
    _degrees_of_freedom: int

    @property
    def baseline(self) -> pd.Series:
        """Each market's expected intercept: the overall one, plus the market's own departure."""
        level = self._values.get("Intercept", 0.0) + self._posterior.effects()[:, 0]
        return pd.Series(level, self._panel.places.ids, name="baseline")

    @property
    def slopes(self) -> pd.DataFrame:
        """Each market's expected slope (a row) on each marketing variable or random slope."""
        panel = self._panel
        terms = [n for n in self._design.names if n in panel.marketing + panel.random_slopes]
        table = pd.DataFrame({term: self._values[term] for term in terms}, panel.places.ids)
        for term, effect in zip(panel.random_slopes, self._posterior.effects().T[1:], strict=False):
            table[term] += effect
        return table

    def moran(self, *, filtered: bool = True) -> Moran:
        """Moran's I of the markets' mean residuals: by default less what their neighbours'
        intercepts explain, lambda W mu."""
        panel, size = self._panel, self._field.size
        counts = np.bincount(panel.market, minlength=size)
        means = np.bincount(panel.market, self.residuals.to_numpy(), size) / np.maximum(counts, 1)
        if filtered:
            lagged = self._field.lag @ self._posterior.effects()[:, 0]
            means -= self._values.get("lambda", 0.0) * lagged
        seen = np.flatnonzero(counts)
        return moran_test(means[seen], weights_among(panel.places.weights, seen))

    def endogeneity_test(self) -> pd.DataFrame:
        """Wald tests that each marketing variable, and all of them (`joint`), ignore the market's
        baseline: `statistic`, `df` and `p_value`, beside the `estimate` and its `std_error`."""
        terms = self._tied_terms("endogeneity_test")
        names = [own("endogeneity", term) for term in terms]
        gamma, cov = self._estimates.take(names)
        notes = [self._estimates.no_error.get(name, "") for name in names]
        tested = np.array([not note for note in notes])
        errors = np.where(tested, np.sqrt(cov.diagonal()), np.nan)
        z, joint = gamma / errors, np.nan
        if tested.any():
            correlation = (cov / np.outer(errors, errors))[np.ix_(tested, tested)]
            joint = z[tested] @ np.linalg.pinv(correlation, hermitian=True) @ z[tested]
        statistic, freedom = np.append(z**2, joint), np.append(tested, tested.sum())
        columns = {
            "estimate": np.append(gamma, np.nan),
            "std_error": np.append(errors, np.nan),
            "statistic": statistic,
            "df": freedom,
            "p_value": chdtrc(np.maximum(freedom, 1), statistic),
            "note": [*notes, "" if tested.any() else "nothing to test"],
        }
        return pd.DataFrame(columns, pd.Index([*terms, "joint"], name="variable"))

    def variance_shares(self) -> pd.Series:
        """The share of each variable's unexplained variance that the market intercepts carry."""
        lasting, passing = (cov.diagonal() for cov in self._covariances)
        names = [self._design.response_name, *self._system.equations]
        index = pd.Index(names, name="variable")
        return pd.Series(lasting / (lasting + passing), index, name="spatial_share")

    def ols_bias(self) -> pd.Series:
        """What pooled least squares adds to each slope in a large sample, if the fit is true."""
        terms, (lasting, passing) = self._tied_terms("ols_bias"), self._covariances
        bias = np.linalg.solve((lasting + passing)[1:, 1:], lasting[1:, 0])
        return pd.Series(bias, pd.Index(terms, name="variable"), name="ols_bias")

    def predict(
        self, new: Any = None, level: float = 0.95, original_scale: bool = False
    ) -> pd.DataFrame:
        """The response in a market and period: `mean`, `se`, `lower` and `upper`.

        It draws on the market's other periods and on its neighbours; a fitted cell's own response
        is left out. The marketing variables of `new` are taken as decisions, which say nothing
        about the market's baseline. New markets join the Voronoi neighbours together.
        """
        table = None if new is None else as_table(new, "new")
        index = self._design.frame.index if table is None else table.index
        mean, variance = predict_cells(self, table)
        return prediction_frame(self._design, mean, variance, index, level, original_scale)

    @cached_property
    def _system(self) -> System:
        return System(self._design.y, self._design.x, self._design.names, self._panel)

    @cached_property
    def _field(self) -> MarketField:
        return MarketField(self._panel.places.weights.matrix)

    @cached_property
    def _values(self) -> dict[str, float]:
        return dict(zip(self._estimates.names, self._estimates.values.tolist(), strict=True))

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self._system.cells, self._field, self._system.point(self._values))

    @cached_property
    def _covariances(self) -> tuple[Floats, Floats]:
        """Of the equations' errors in an average cell: the spatial part, and the temporal."""
        point, blocks = self._system.point(self._values), self._system.cells.blocks
        b = self._field.spatial.matrix(point[-1])
        spread = factorize(b.T @ b, symmetric=True).inverse_diagonal().mean()
        a, rho, common = point[blocks.a], point[blocks.rho], np.append(0.0, point[blocks.loading])
        shocks = np.outer(common, common) + np.diag(point[blocks.sigma] ** 2)
        return spread * np.outer(a, a), shocks / (1 - np.outer(rho, rho))

    def _corrected_intervals(self) -> Intervals | None:
        if self.nobs > MOST_CORRECTED:
            return None
        system, estimates = self._system, self._estimates
        likelihood = system.cells.likelihood(self._field)
        lam = next((p for p in estimates.parameters if p.name == "lambda"), Parameter("lambda"))
        return CorrectedIntervals(
            estimates,
            system.slots[: system.cells.blocks.mean.stop],
            lambda values: Evaluation(likelihood, system.point(values)).mean_information(),
            Parameter("lambda", _NEAR_BOUND * lam.lower, _NEAR_BOUND * lam.upper),
        )

    @property
    def _free_count(self) -> int:
        return self._degrees_of_freedom

    def _tied_terms(self, method: str) -> list[str]:
        if self._panel.structure != "full":
            raise InputError(f"{method}() needs the market intercepts: fit with structure='full'.")
        if not self._system.equations:
            raise InputError(
                f"{method}() needs a marketing variable that changes within markets, over two "
                "periods or more."
            )
        return self._system.equations

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {
            "Panel": describe_cells(self._panel),
            "Structure": self._panel.structure,
        }

    def _coordinates(self, of: str) -> Coordinates | None:
        return self._panel.places.coordinates

    def _finding(self) -> str:
        panel, system = self._panel, self._system
        controls = set(self._design.names) - set(panel.marketing)
        parts = [f"The data cover {describe_cells(panel)}.", describe_effects(self, controls)]
        if panel.structure != "full" or not system.equations:
            caveat = "Retailers' habit of promoting a brand where it is strong is not allowed for."
            return " ".join(filter(None, [*parts, caveat]))
        shares, tests = self.variance_shares(), self.endogeneity_test().iloc[:-1]
        parts.append(f"The markets' own baselines are {shares.iloc[0]:.0%} of what is unexplained.")
        if shares.argmax() > 0:
            parts.append(f"Here they say more about {shares.idxmax()} than about the response.")
        if not (tests["p_value"] < 0.05).any():
            parts.append("No marketing variable clearly follows the baselines.")
            return " ".join(filter(None, parts))
        term = str(tests["p_value"].idxmin())
        pooled = ols_slopes(system)[panel.marketing.index(term)]
        parts.append(
            f"Where the brand is strong anyway, {term_label(term)} is "
            f"{'higher' if tests['estimate'][term] > 0 else 'lower'}, so an ordinary regression "
            f"misleads: it puts the response to it at {pooled:.3g}, not {self._values[term]:.3g}."
        )
        return " ".join(filter(None, parts))

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        from spmarket.response import plots

        panel = self._panel
        offered = {
            "response": (plots.response_plot, True),
            "windows": (plots.windows_plot, len(np.unique(panel.period)) >= _ROLLING_PERIODS),
            "baseline": (
                plots.baseline_map,
                panel.places.xy is not None and panel.structure == "full",
            ),
            "slopes": (plots.slope_maps, panel.places.xy is not None and bool(panel.random_slopes)),
            "residuals": (plots.residual_map, panel.places.xy is not None),
        }
        return {name: plot for name, (plot, possible) in offered.items() if possible}
