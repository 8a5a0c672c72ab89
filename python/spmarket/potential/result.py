"""The result of a market potential model."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spcore.arrays import Floats
from spcore.potential.fit import SMALL, measure_lengths
from spmarket.arguments import flag, real_number, whole_number
from spmarket.exceptions import InputError, check_choice
from spmarket.intake.coordinates import Coordinates
from spmarket.intake.table import as_table
from spmarket.potential import network, refits, verdicts
from spmarket.potential.estimation import Problem, computing, read_parameters
from spmarket.potential.intake import Outlets
from spmarket.potential.prediction import Market, Surface, Uncertainty
from spmarket.results.estimates import AT_BOUND
from spmarket.results.finding import describe_effects
from spmarket.results.intervals import MOST_CORRECTED, Intervals
from spmarket.results.prediction import beside, normal_quantile, prediction_frame
from spmarket.results.result import Result
from spmarket.space.geometry import chord
from spmarket.space.moran import Moran, moran_test
from spmarket.space.weights import Weights
from spmarket.storable import storable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@storable("potential.result")
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class MarketPotentialResult(Result):
    """Where a method takes `uncertainty`, it says how the parameters' error enters an interval:
    "information" (the delta method), "plug-in" (not at all), or the table from `bootstrap`."""

    _title = "Market potential"

    _outlets: Outlets
    _kernel: str
    _method: str
    _neighbors: int | None  # None for the exact likelihood
    _loglik_without: float | None  # the best without competition, if its range was searched

    @property
    def residuals(self) -> pd.Series:
        """Sales with competition undone, less X beta, on the data's index. They hold the field."""
        values = self._surface.residuals[np.argsort(self._outlets.order)]
        return pd.Series(values, self._design.frame.index, name="residual")

    def moran(self, *, filtered: bool = True) -> Moran:
        """Moran's I among Voronoi neighbours: by default of the residuals with the field's
        correlation taken out, which are independent if the model holds."""
        outlets, n = self._outlets, self.nobs
        values = self._surface.residuals
        if filtered:
            with computing():
                values = self._problem().likelihood.whiten(values, self._surface.params)
        geographic = outlets.coordinates.geographic
        weights = Weights.voronoi(outlets.xy[:n], np.arange(n), geographic=geographic)
        return moran_test(values, weights.matrix)

    def predict(
        self,
        new: Any = None,
        level: float = 0.95,
        original_scale: bool = False,
        *,
        conditional: bool = False,
        uncertainty: Any = "information",
    ) -> pd.DataFrame:
        """The potential: what one outlet alone would sell. If `conditional`, what one more outlet
        would sell beside today's. `mean`, `se`, `lower` and `upper` omit an outlet's own noise.

        Without `new`, each fitted outlet is predicted from the others.
        """
        flag("conditional", conditional)
        normal_quantile(level)
        if new is None:
            index, rows = self._design.frame.index, np.argsort(self._outlets.order)
            mean, variance = self._moments(None, self._surface.market.x, conditional, uncertainty)
            mean, variance = mean[rows], variance[rows]
        else:
            index, points, x = self._sites(new, "new")
            mean, variance = self._moments(points, x, conditional, uncertainty)
        return prediction_frame(self._design, mean, variance, index, level, original_scale)

    def field(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The latent w, which has unit variance, with the parameters taken as known. `new` needs
        only coordinates; without it, w at the fitted outlets given all sales."""
        outlets, scale = self._outlets, self._estimates["sigma_field"]
        if new is None:
            index, points = self._design.frame.index, outlets.points[np.argsort(outlets.order)]
        else:
            table = as_table(new, "new")
            index, points = table.index, outlets.locate(table)
        mean, variance = np.zeros(len(points)), np.ones(len(points))
        if scale > 0:
            with computing():
                mean, variance = self._surface.field(points, variance=True)
            mean, variance = mean / scale, variance / scale**2
        return prediction_frame(self._design, mean, variance, index, level, False)

    def profile(
        self, ranges: Any = None, *, exact: bool | None = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """The best `loglik` at each `competition_range`, with the other parameters there.

        The ranges run by default from 0 to the region's diameter. Past 500 outlets the likelihood
        is by default the search's approximate one, and the column `exact` says so.
        """
        if exact is not None:
            flag("exact", exact)
        exact = self.nobs <= SMALL or (self.nobs <= 2 * SMALL if exact is None else exact)
        with computing():
            problem = self._problem()
            if ranges is None:
                _, spacing, diameter = problem.likelihood.lengths
                grid = np.geomspace(spacing / 16, diameter, 30 if self.nobs <= 10_000 else 14)
                ranges = np.unique([0.0, *grid, self._estimates["competition_range"]])
            name = "competition_range"
            listed = list(ranges) if pd.api.types.is_list_like(ranges) else [ranges]
            ranges = [read_parameters({name: value}, (), "ranges")[name] for value in listed]
            start = self._surface.params
            fits = refits.profile_fits(problem, ranges, start, exact=exact, progress=progress)
        frame = (
            refits.tabulate(problem, fits).drop(columns=["at_bound", "note"]).assign(exact=exact)
        )
        return frame[[name, "loglik", *frame.columns.drop([name, "loglik"])]]

    def bootstrap(
        self,
        n: int = 1000,
        *,
        seed: int = 0,
        executor: Any = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """A row for each of `n` refits to sales simulated from this fit, missing the same ones.

        Besides the parameters it has `loglik`, `converged`, `at_bound` (whether the competition
        range ended on a bound) and a `note` that names every parameter that did. None is discarded.
        """
        problem = self._problem()
        options = {"seed": seed, "executor": executor, "threads": threads, "progress": progress}
        fits = refits.simulate_and_refit(
            problem, dict(self.params), self._method, runs=n, **options
        )
        return refits.tabulate(problem, fits).rename_axis("run")

    def competition_test(
        self,
        n: int = 199,
        *,
        seed: int = 0,
        executor: Any = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> refits.CompetitionTest:
        """Whether outlets compete: the likelihood ratio, against `n` simulated without competition.

        The range is searched even if this fit held it.
        """
        problem = self._problem(release=["competition_range"])
        with computing(threads):
            statistic = refits.likelihood_ratio(problem.likelihood.fit(problem.y, problem.held))
            null = problem.likelihood.fit(problem.y, problem.held | {"competition_range": 0.0})
        options = {"seed": seed, "executor": executor, "threads": threads, "progress": progress}
        fits = refits.simulate_and_refit(problem, problem.values(null), "newton", runs=n, **options)
        above = sum(refits.likelihood_ratio(fit) >= statistic for fit in fits)
        return refits.CompetitionTest(statistic, (1 + above) / (1 + n), n)

    def what_if(
        self,
        open: Any = None,
        close: Any = None,
        *,
        level: float = 0.95,
        uncertainty: Any = "information",
    ) -> pd.DataFrame:
        """Each outlet's sales `before` and `after`, and the `change` with its interval.

        `open` is a table of new outlets, and `close` lists labels of the data's index. `basis` says
        whether the sales were observed or estimated.
        """
        surface = self._surface
        opened = network.Sites(pd.Index([]), self._outlets.points[:0], surface.market.x[:0])
        if open is not None:
            opened = self._sites(open, "open")
        closed, z = network.find_outlets(self._outlets, close), normal_quantile(level)
        with computing():
            return network.compare_networks(
                surface, self._uncertainty(uncertainty), opened, closed, z
            )

    def total_potential(
        self,
        candidates: Any,
        max_outlets: int,
        min_distance: float = 0,
        keep_existing: bool = False,
        *,
        by: str = "sales",
        level: float = 0.95,
        uncertainty: Any = "information",
    ) -> pd.DataFrame:
        """Up to `max_outlets` candidates in the order of opening, with the cumulative `volume`.

        Each is the one that would then sell most or, with by="net_gain", add most to the network,
        at least `min_distance` from any other outlet. The list ends early when no candidate is
        left that would sell, or add, anything.
        """
        check_choice("by", by, ("sales", "net_gain"))
        flag("keep_existing", keep_existing)
        if not 0 <= real_number("min_distance", min_distance) <= 1e90:
            raise InputError(f"min_distance must be a distance, or 0, not {min_distance!r}.")
        coordinates, table = self._outlets.coordinates, as_table(candidates, "candidates")
        spacing = chord(max(min_distance, 1e-90), coordinates.geographic) if min_distance else 0.0
        with computing():
            rows, columns = network.grow_network(
                self._surface,
                self._uncertainty(uncertainty),
                self._sites(table, "candidates"),
                most=whole_number("max_outlets", max_outlets),
                min_distance=spacing,
                keep_existing=keep_existing,
                net=by == "net_gain",
                z=normal_quantile(level),
            )
        return beside(table.iloc[rows], columns)

    def plot(self, kind: str | None = None, *, sites: Any = None) -> "Figure":
        """A Matplotlib figure. `sites`, a table of places with their regressors, replaces the
        default places of a map or of the volume curve."""
        plots = self._plots()
        check_choice("kind", kind := kind or next(iter(plots)), list(plots))
        if sites is None:
            return plots[kind](self)
        if kind == "competition":
            raise InputError(f"The {kind} plot has no use for sites.")
        draw: Callable[..., Figure] = plots[kind]
        return draw(self, as_table(sites, "sites"))

    def _rank_sites(self, candidates: Any) -> pd.DataFrame:
        """The candidates' rows, each taken as the only opening, by what it would sell. `taken` is
        what today's outlets would lose to it."""
        table, surface = as_table(candidates, "candidates"), self._surface
        sales, points = self.predict(table, conditional=True), self._outlets.locate(table)
        with computing():
            potential = surface.sales()[0] / surface.share
            taken = surface.competition.taken(self._outlets.points, potential, points)
        columns = {name: sales[name].to_numpy() for name in sales}
        mean = columns["mean"]
        ranked = beside(table, columns | {"taken": taken, "net_gain": mean - taken})
        return ranked.iloc[np.lexsort([*points.T[::-1], -mean])]

    @cached_property
    def _surface(self) -> Surface:
        design, order = self._design, self._outlets.order
        settings = self._kernel, self._neighbors
        market = Market(self._outlets, design.y[order], design.x[order], *settings)
        return Surface(market, self._estimates.values)

    def _moments(
        self, points: Floats | None, x: Floats, conditional: bool, uncertainty: Any
    ) -> tuple[Floats, Floats]:
        # Exact variances on a large grid are products of large matrices.
        with computing(threaded_blas=self._neighbors is None and len(x) * self.nobs > 1e8):
            return self._uncertainty(uncertainty).moments(points, x, conditional)

    def _uncertainty(self, choice: Any) -> Uncertainty:
        return Uncertainty(self._surface, self._estimates, choice)

    def _sites(self, new: Any, name: str) -> network.Sites:
        table = as_table(new, name)
        return network.Sites(table.index, self._outlets.locate(table), self._design.matrix(table))

    def _problem(self, release: Collection[str] = ()) -> Problem:
        held = {name: v for name, v in self._estimates.held().items() if name not in release}
        return Problem(self._design, self._outlets, self._kernel, self._neighbors, held)

    def _corrected_intervals(self) -> Intervals | None:
        return self._problem().intervals(self._estimates) if self.nobs <= MOST_CORRECTED else None

    @cached_property
    def _evidence(self) -> verdicts.Evidence:
        estimates, without = self._estimates, self._loglik_without
        bounded = estimates.no_error.get("competition_range") == AT_BOUND
        upper = (
            bounded
            and estimates["competition_range"] > measure_lengths(self._outlets.points).spacing
        )
        gain = None if without is None else self.loglik - without
        return verdicts.Evidence(estimates, gain, upper, self._outlets.coordinates.unit)

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"Competition": self._evidence.status}

    def _coordinates(self, of: str) -> Coordinates | None:
        return self._outlets.coordinates

    def _finding(self) -> str:
        surface, evidence = self._surface, self._evidence
        text = f"The model rests on the sales of {self.nobs:,} outlets. {evidence.sentence} "
        if evidence.status in ("found", "assumed"):
            share = float(np.median(surface.share))
            text += f"The typical outlet sells {share:.0%} of what it would with no rivals. "
        if surface.params["sigma_field"] > 0:
            local = surface.params["sigma_field"] ** 2 / surface.variance
            text += (
                f"Of the variation in potential that the regressors leave, {local:.0%} is shared "
                "with nearby places, and so can be mapped. "
            )
        effects = describe_effects(self)
        if effects and surface.competition.range > 0:
            effects = f"The regressors' effects are those on an outlet without rivals. {effects}"
        return (text + effects).strip()

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        from spmarket.potential import plots

        return {
            "potential": plots.potential_map,
            "conditional": plots.conditional_map,
            "field": plots.field_map,
            "competition": plots.competition_plot,
            "volume": plots.volume_curve,
        }
