"""The hold-out study of Bronnenberg and Sismeiro (2002), Table 3.

As there, kriging starts from each remaining market's own EGLS fit, with given parameters.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from spcore.arrays import Floats, Ints
from spcore.kriging.field import DISTANCE, INDEPENDENT, INTERACTION, RETAILER, Field, Layout
from spcore.kriging.sampler import Plan
from spcore.kriging.series import GappedPanel, fit_markets
from spmarket.arguments import positive_number, whole_number
from spmarket.exceptions import InputError, check_choice
from spmarket.kriging.intake import LEAST_MARKETS
from spmarket.kriging.panel import INTERCEPT, SHOCK, Grid, shock_field
from spmarket.kriging.priors import assemble_priors, herfindahl, read_theta, rho_name, theta_names
from spmarket.kriging.sampling import draw_posterior, make_layout
from spmarket.parameters import Parameter
from spmarket.runtime import limit_threads, progress_bar, run_tasks

DESIGNS = ("random", "circle", "east_west", "north_south")
PREDICTORS = (
    *("full", "direct", "known_price", "no_interaction", "no_retailers"),
    *("near3", "near1", "average", "average_price"),
)
# One chain for each refit: only posterior means are needed of it.
REFIT = Plan(warmup=200, draws=300, kept=0)
_REPEATS_PER_TASK, _MOST_TRIES = 25, 2000


class Study(NamedTuple):
    """`values` are the parameters to use; with `refit`, only those that `held` names."""

    grid: Grid
    low_rank: bool
    values: dict[str, float]
    refit: bool
    held: dict[str, float]
    parameters: Sequence[Parameter]
    priors: Mapping[str, tuple[float, float]]
    seed: int


def draw_holdouts(grid: Grid, design: str, size: Any, repeats: int, seed: int) -> list[Ints]:
    """The markets held out in each repeat. A draw that holds none, or too many, is made again."""
    check_choice("design", design, DESIGNS)
    rng, points = np.random.default_rng(seed), grid.sites.points
    most = len(points) - LEAST_MARKETS
    if most < 1:
        raise InputError(f"A hold-out needs more than {LEAST_MARKETS} markets.")
    if design == "random":
        count = min(max(len(points) // 6, 1), most) if size is None else whole_number("size", size)
        if count > most:
            raise InputError(f"size may be at most {most}, to leave {LEAST_MARKETS} markets.")
        return [np.sort(rng.choice(len(points), count, replace=False)) for _ in range(repeats)]

    length = grid.sites.extent / 8 if size is None else positive_number("size", size)
    axes = {"circle": [0, 1], "east_west": [1], "north_south": [0]}[design]
    points, reach = points[:, axes], length if design == "circle" else length / 2
    holdouts: list[Ints] = []
    for _ in range(_MOST_TRIES * repeats):
        middle = rng.uniform(points.min(axis=0), points.max(axis=0))
        inside = np.flatnonzero(np.linalg.norm(points - middle, axis=1) <= reach)
        if 0 < len(inside) <= most:
            holdouts.append(inside)
        if len(holdouts) == repeats:
            return holdouts
    raise InputError(
        f"A size of {length:g} holds out no market, or nearly all. It is in "
        f"{grid.panel.coordinates.unit}, and the markets span {grid.sites.extent:.4g}."
    )


def run_study(
    study: Study, holdouts: list[Ints], source: str, executor: Any, progress: bool | None
) -> pd.DataFrame:
    step, numbered = 1 if study.refit else _REPEATS_PER_TASK, list(enumerate(holdouts))
    tasks = [(study, numbered[start : start + step]) for start in range(0, len(holdouts), step)]
    with progress_bar(progress, "Holding out", len(tasks), "batches") as advance:
        errors = pd.DataFrame(np.vstack(run_tasks(_score, tasks, executor, advance)))
    columns = {
        "mse": errors.mean().to_numpy(),
        "std_error": errors.sem().to_numpy(),
        "markets": np.mean([len(held) for held in holdouts]),
        "parameters": source,
    }
    return pd.DataFrame(columns, index=pd.Index(PREDICTORS, name="predictor"))


def _score(task: tuple[Study, list[tuple[int, Ints]]]) -> Floats:
    """The mean squared errors, repeats x predictors."""
    study, holdouts = task
    grid, scores = study.grid, []
    layout = make_layout(grid, study.low_rank)
    with limit_threads(None, blas=1):
        if not study.refit:
            models = [Kriger(grid, layout, values) for values in _variants(grid, study.values)]
        for number, held in holdouts:
            if study.refit:
                models = [Kriger(grid, layout, values) for values in _refit(study, held, number)]
            predictions = _predict(models, held)
            scores.append([np.nanmean((p - grid.response[held]) ** 2) for p in predictions])
    return np.array(scores)


def _restrictions(grid: Grid) -> list[dict[str, float]]:
    """What the full model, the one without interaction and the one without retailers hold at 0."""
    names = [theta_names(grid.panel, field) for field in grid.panel.components]
    return [
        {name: 0.0 for own in names for slot in slots if (name := own[slot])}
        for slots in ([], [INTERACTION], [INTERACTION, RETAILER])
    ]


def _variants(grid: Grid, values: dict[str, float]) -> list[dict[str, float]]:
    """Without retailers their variance must go somewhere, and joins the independent component."""
    variants = [values | restriction for restriction in _restrictions(grid)]
    for field in grid.panel.components:
        theta, name = read_theta(grid.panel, field, values), theta_names(grid.panel, field)[-1]
        assert name is not None
        variants[2][name] = np.sqrt(
            theta[INDEPENDENT] ** 2 + herfindahl(grid) * theta[RETAILER] ** 2
        )
    return variants


def _refit(study: Study, held: Ints, number: int) -> list[dict[str, float]]:
    rest = study.grid.take(np.delete(np.arange(len(study.grid.response)), held))
    moving = np.nanmax(rest.regressors, axis=2) > np.nanmin(rest.regressors, axis=2)
    if not moving.any(axis=1).all():
        raise InputError(
            "A regressor changes only in the markets of one hold-out, so the rest cannot be "
            "refitted. Use a smaller size, or refit=False."
        )
    variants: list[dict[str, float]] = []
    for restriction in _restrictions(rest):
        if variants and not restriction:
            variants.append(variants[0])
            continue
        priors = assemble_priors(rest, study.parameters, study.priors, study.held | restriction)
        variants.append(draw_posterior(rest, priors, REFIT, 1, [study.seed, number]).means())
    return variants


def _predict(models: Sequence["Kriger"], held: Ints) -> list[Floats]:
    """Each of PREDICTORS, held-out markets x periods."""
    full, alone, plain = models
    grid = full.grid
    rest = np.delete(np.arange(len(grid.response)), held)
    response, points = full.filled[rest], grid.sites.points
    # Distances are rounded so that ties go to the first market by id, in any units.
    distances = np.round(cdist(points[held], points[rest]) / (grid.sites.extent or 1.0), 10)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :3]
    known = np.isfinite(full.fits.variances[:, rest])
    usual = (full.fits.coefficients[:, rest] * known).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    unknown_price, known_price = full.predict(held)
    return [
        unknown_price,
        full.direct(held),
        known_price,
        alone.predict(held)[0],
        plain.predict(held)[0],
        response[nearest].mean(axis=1),
        response[nearest[:, 0]],
        response.mean(axis=0),
        np.tensordot(usual, grid.field_columns[:, held], 1) + full.controls[held],
    ]


class Kriger:
    """Predicts any set of markets from the rest, at one value of the parameters.

    Each market is fitted, and its gaps filled, from its own series alone, so nothing of a held-out
    market reaches the others.
    """

    def __init__(self, grid: Grid, layout: Layout, values: Mapping[str, float]) -> None:
        self.grid, self._layout, self._values = grid, layout, values
        gamma = np.array([values[name] for name in grid.panel.controls])
        self.controls = np.tensordot(gamma, grid.control_columns, 1)
        rho = values[rho_name(None)]
        self.fits = fit_markets(grid.response - self.controls, grid.field_columns, rho)
        self._shocks = GappedPanel(grid.observed, rho).interpolate(self.fits.residuals)
        self._columns = grid.field_columns.copy()
        for term, column in zip(grid.terms, self._columns[1:], strict=True):
            column[:] = GappedPanel(grid.observed, values[rho_name(term)]).interpolate(column)
        effects = np.einsum("ki,kit->it", self.fits.coefficients, self._columns)
        self.filled = effects + self._shocks + self.controls

        self._fields = {
            name: Field(layout, self._theta(name))
            for name in (SHOCK, *map(shock_field, grid.terms))
        }
        # An estimate's sampling variance keeps a poor market from misleading its neighbours.
        noise = self.fits.variances * self._fields[SHOCK].variances
        for name, own in zip(grid.covariates, noise, strict=True):
            most = 1e8 * np.square(self._theta(name)[RETAILER:]).sum()
            self._fields[name] = Field(layout, self._theta(name), noise=np.minimum(own, most))

    def predict(self, held: Ints) -> tuple[Floats, Floats]:
        """With the regressors kriged, and with their departures from the market's mean known."""
        grid, fields = self.grid, self._fields
        coefficients = [
            _from_rest(fields[name], own[:, None], held, z)
            for (name, (_, z)), own in zip(
                grid.covariates.items(), self.fits.coefficients, strict=True
            )
        ]
        known = (
            coefficients[0] + self.controls[held] + _from_rest(fields[SHOCK], self._shocks, held)
        )
        kriged = known.copy()
        for term, slope, column in zip(
            grid.terms, coefficients[1:], self._columns[1:], strict=True
        ):
            kriged += slope * _from_rest(fields[shock_field(term)], column, held)
            known += slope * column[held]
        return kriged, known

    def direct(self, held: Ints) -> Floats:
        """Each period's response kriged as it is."""
        return _from_rest(self._whole, self.filled, held, np.ones((len(self.filled), 1)))

    @cached_property
    def _whole(self) -> Field:
        """The covariance of one period's response, with every slope at its mean."""
        values, thetas = self._values, [self._theta(INTERCEPT)]
        for term in (None, *self.grid.terms):
            theta = self._theta(SHOCK if term is None else shock_field(term))
            slope = 1.0 if term is None else abs(values[term])
            theta[[RETAILER, DISTANCE, INDEPENDENT]] *= slope / np.sqrt(
                1 - values[rho_name(term)] ** 2
            )
            thetas.append(theta)
        return Field(self._layout, np.array(thetas))

    def _theta(self, field: str) -> Floats:
        return read_theta(self.grid.panel, field, self._values)


def _from_rest(field: Field, values: Floats, held: Ints, z: Floats | None = None) -> Floats:
    """The held rows kriged from the others: -P_hh^-1 P_hr values_r, for the precision P.

    With `z`, P also has the coefficients of the mean integrated out, which is universal kriging.
    """
    picks = np.zeros((len(values), len(held)))
    picks[held, np.arange(len(held))] = 1
    rows = field.solve(picks).T
    if z is not None:
        # Only what the remaining markets can estimate of the mean counts.
        scaled = z / np.abs(z).max(axis=0)
        _, sizes, directions = np.linalg.svd(np.delete(scaled, held, axis=0), full_matrices=False)
        basis = scaled @ directions[sizes > 1e-9 * sizes[0]].T
        weighted = field.solve(basis)
        rows -= weighted[held] @ np.linalg.solve(basis.T @ weighted, weighted.T)
    others = values.copy()
    others[held] = 0
    return np.asarray(-np.linalg.solve(rows[:, held], rows @ others), dtype=float)
