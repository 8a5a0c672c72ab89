"""Posterior prediction: conditional moments for each kept state, mixed over the states."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from spcore.arrays import Floats, Ints
from spcore.kriging.field import Field
from spcore.kriging.prediction import (
    Mixture,
    Moments,
    centre_moments,
    field_moments,
    leave_one_out,
    series_moments,
)
from spmarket.kriging.panel import SHOCK, Grid, shock_field
from spmarket.kriging.priors import read_theta, rho_name
from spmarket.kriging.requests import Places
from spmarket.kriging.sampling import Posterior, State, make_layout
from spmarket.runtime import limit_threads, progress_bar

STATES = 200
# New places are predicted in groups of about this many cells.
_CELLS_PER_GROUP = 4_000_000


class Cells(NamedTuple):
    """`regressors` is terms x rows, NaN where unknown; `controls` are centred."""

    places: Places
    periods: Ints
    regressors: Floats
    controls: Floats


def predict_cells(
    grid: Grid, posterior: Posterior, cells: Cells, states: int | None = None
) -> Moments:
    """The response in each cell, given all the data but that cell's own response."""
    result, states = np.empty((2, len(cells.periods))), states or STATES
    groups = list(_groups(grid, cells.places, len(np.unique(cells.periods))))
    total = len(groups) * min(states, len(posterior.fields))
    with limit_threads(None, blas=1), progress_bar(None, "Predicting", total, "draws") as advance:
        for rows, places in groups:
            part = Cells(
                places, cells.periods[rows], cells.regressors[:, rows], cells.controls[:, rows]
            )
            mixture = Mixture()
            for state in posterior.states(grid, states):
                mixture.add(Conditional(grid, posterior, state, places).response(part))
                advance()
            result[:, rows] = mixture.moments()
    return Moments(*result)


def predict_field(
    grid: Grid, posterior: Posterior, places: Places, number: int, states: int | None = None
) -> Moments:
    """One field of coefficients at each row's place."""
    result, states = np.empty((2, len(places.codes))), states or STATES
    with limit_threads(None, blas=1):
        for rows, part in _groups(grid, places, 1):
            mixture = Mixture()
            for state in posterior.states(grid, states):
                mixture.add(Conditional(grid, posterior, state, part).coefficient(number))
            result[:, rows] = mixture.moments()
    return Moments(*result)


def _groups(grid: Grid, places: Places, periods: int) -> Iterator[tuple[Ints, Places]]:
    """Rows, and their places counted afresh. The fitted markets go with the first group."""
    fitted, size = len(grid.response), 1 + _CELLS_PER_GROUP // (periods + 20)
    group = np.maximum(places.codes - fitted, 0) // size
    for number in np.unique(group):
        rows, own = np.flatnonzero(group == number), slice(number * size, (number + 1) * size)
        covariates = [z[own] for z in places.covariates]
        yield rows, Places(places.codes[rows] - own.start, places.sites.take(own), covariates)


class Conditional:
    """Predictions at some places, given one state."""

    def __init__(self, grid: Grid, posterior: Posterior, state: State, places: Places) -> None:
        self._grid, self._state, self._places = grid, state, places
        self._layout, self._fields = make_layout(grid, posterior.low_rank), dict[str, Field]()
        self._gamma = np.array([state.values[name] for name in grid.panel.controls])

    def coefficient(self, number: int) -> Moments:
        name = list(self._grid.covariates)[number]
        moments = field_moments(self._field(name), self._state.fields[number], self._means(number))
        return Moments(*(values[self._places.codes] for values in moments))

    def response(self, cells: Cells) -> Moments:
        grid, codes, periods = self._grid, self._places.codes, cells.periods
        markets, length = grid.response.shape
        seen = (codes < markets) & (periods >= 0) & (periods < length)
        seen[seen] = grid.observed[codes[seen], periods[seen]]
        at = codes[seen], periods[seen]
        residuals = state_residuals(grid, self._state)

        mean, variance = np.zeros((2, len(codes)))
        if not seen.all():
            rho = self._state.values[rho_name(None)]
            mean, variance = series_moments(self._field(SHOCK), rho, residuals, codes, periods)
        if seen.any():
            shortfall, spread = self._leave_one_out(residuals)
            mean[seen], variance[seen] = (residuals + shortfall)[at], spread[at]
        parts = [self.coefficient(0)]
        for number, given in enumerate(cells.regressors):
            given = given.copy()
            given[seen] = np.where(np.isnan(given[seen]), grid.regressors[number][at], given[seen])
            parts.append(
                self.coefficient(number + 1).times(self._regressor(number, given, periods))
            )
        extra = np.sum(parts, axis=0)
        return Moments(mean + extra[0] + self._gamma @ cells.controls, variance + extra[1])

    def _regressor(self, number: int, given: Floats, periods: Ints) -> Moments:
        """A regressor's departure from its market's centre: from its value, or else predicted."""
        term, centres = self._grid.terms[number], self._grid.centres[number]
        codes, unknown = self._places.codes, np.isnan(given)
        centre = Moments(centres, np.zeros(len(centres)))
        if (codes[~unknown] >= len(centres)).any():
            centre = centre_moments(self._field(shock_field(term)), centres)
        mean, variance = np.zeros((2, len(codes)))
        mean[~unknown] = given[~unknown] - centre.mean[codes[~unknown]]
        variance[~unknown] = centre.variance[codes[~unknown]]
        if unknown.any():
            mean[unknown], variance[unknown] = series_moments(
                self._field(shock_field(term)),
                self._state.values[rho_name(term)],
                self._state.regressors[number],
                codes[unknown],
                periods[unknown],
                centres,
            )
        return Moments(mean, variance)

    def _leave_one_out(self, residuals: Floats) -> Moments:
        grid, state = self._grid, self._state
        means = [self._means(number)[: len(residuals)] for number in range(len(state.fields))]
        return leave_one_out(
            self._field(SHOCK),
            state.values[rho_name(None)],
            residuals,
            grid.observed,
            grid.field_columns,
            [self._field(name) for name in grid.covariates],
            state.fields - means,
        )

    def _means(self, number: int) -> Floats:
        names, z = list(self._grid.covariates.values())[number]
        everywhere = np.vstack([z, self._places.covariates[number]])
        return everywhere @ [self._state.values[name] for name in names]

    def _field(self, name: str) -> Field:
        if name not in self._fields:
            theta = read_theta(self._grid.panel, name, self._state.values)
            self._fields[name] = Field(self._layout, theta, self._places.sites)
        return self._fields[name]


def state_residuals(grid: Grid, state: State) -> Floats:
    """The shocks e, markets x periods."""
    gamma: Any = [state.values[name] for name in grid.panel.controls]
    effects = np.einsum("ki,kit->it", state.fields, grid.field_columns)
    return state.response - effects - np.tensordot(gamma, grid.control_columns, 1)
