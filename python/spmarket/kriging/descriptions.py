"""What a posterior says about the fields: variance shares, covariograms and slopes compared."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import pdist

from spcore.arrays import Floats, Ints
from spcore.kriging.covariance import TABLE_REACH
from spcore.kriging.field import Field
from spcore.kriging.series import GappedPanel, fit_markets, lag_correlation
from spmarket.kriging.panel import SHOCK, Grid, shock_field
from spmarket.kriging.prediction import state_residuals
from spmarket.kriging.priors import read_theta, rho_name, theta_names
from spmarket.kriging.sampling import Posterior, State, make_layout
from spmarket.space.moran import Moran, moran_test
from spmarket.space.weights import Weights

_COVARIOGRAM_STATES, _COVARIOGRAM_MARKETS = 60, 600


def variance_shares(grid: Grid, posterior: Posterior) -> pd.DataFrame:
    retailers = make_layout(grid, False).retailers
    if retailers is not None:
        # The mean of R's diagonal is smooth on these scales: a spline is good to 1e-6.
        nodes = np.linspace(-TABLE_REACH, TABLE_REACH, 61)
        sizes = [(retailers.loadings(np.tanh(u), grid.sites.hosts) ** 2).sum() for u in nodes]
        log_diagonal = CubicSpline(nodes, np.log(sizes) - np.log(len(grid.response)))
    rows = {}
    for field in grid.panel.components:
        names = theta_names(grid.panel, field)
        zeros = np.zeros_like(posterior.draws[rho_name(None)])
        interaction, _, *sds = (posterior.draws[name] if name else zeros for name in names)
        variances = np.square(sds)
        if retailers is not None:
            variances[0] *= np.exp(log_diagonal(np.arctanh(interaction)))
        rows[field] = (variances / variances.sum(axis=0)).mean(axis=(1, 2))
    columns = ["retailer", "distance", "independent"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("field")


def covariogram(grid: Grid, posterior: Posterior, bins: int) -> pd.DataFrame:
    count, layout = len(grid.response), make_layout(grid, False)
    chosen = np.arange(min(count, _COVARIOGRAM_MARKETS)) * count // min(count, _COVARIOGRAM_MARKETS)
    distances, upper = pdist(grid.sites.points[chosen]), np.triu_indices(len(chosen), 1)
    width = distances.max() / bins or 1.0
    # Bin 0 is each market with itself. The nudge keeps a pair on an edge in one bin in any units.
    place = 1 + np.clip(np.floor(distances / width - 1e-9), 0, bins - 1).astype(int)
    place = np.append(np.zeros(len(chosen), dtype=int), place)
    pairs = np.bincount(place)

    def by_bin(diagonal: Floats, others: Floats) -> Floats:
        return np.bincount(place, np.append(diagonal, others))[pairs > 0] / pairs[pairs > 0]

    curves: dict[str, list[list[Floats]]] = {field: [] for field in grid.panel.components}
    for state in posterior.states(grid, _COVARIOGRAM_STATES):
        for field, values in _field_values(grid, state).items():
            values = values[chosen]
            theta = read_theta(grid.panel, field, state.values)
            both = [values @ values.T / values.shape[1], Field(layout, theta).covariance(chosen)]
            if field in grid.covariates:
                both = [_double_centred(matrix) for matrix in both]
            curves[field].append([by_bin(matrix.diagonal(), matrix[upper]) for matrix in both])
    tables = []
    for field, drawn in curves.items():
        empirical, fitted = np.mean(drawn, axis=0)
        columns = {"distance": by_bin(np.zeros(len(chosen)), distances), "pairs": pairs[pairs > 0]}
        tables.append(
            pd.DataFrame({"field": field, **columns, "empirical": empirical, "fitted": fitted})
        )
    return pd.concat(tables, ignore_index=True)


def _double_centred(matrix: Floats) -> Floats:
    return matrix - matrix.mean(axis=0) - matrix.mean(axis=1, keepdims=True) + matrix.mean()


def _field_values(grid: Grid, state: State) -> dict[str, Floats]:
    """Each field's departures from its mean, markets x replicates."""
    values = {
        field: (own - z @ [state.values[name] for name in names])[:, None]
        for (field, (names, z)), own in zip(grid.covariates.items(), state.fields, strict=True)
    }
    everywhere = np.ones(grid.response.shape, dtype=bool)
    values[SHOCK] = GappedPanel(everywhere, state.values[rho_name(None)]).whiten(
        state_residuals(grid, state)
    )
    for term, panel in zip(grid.terms, state.regressors, strict=True):
        rho = state.values[rho_name(term)]
        residuals = fit_markets(panel, grid.columns[:1], rho).residuals
        values[shock_field(term)] = GappedPanel(everywhere, rho).whiten(residuals)
    return values


def mean_residuals(grid: Grid, posterior: Posterior) -> Floats:
    """The posterior mean of the shocks, in the missing cells too."""
    response = grid.response.copy()
    response[~grid.observed] = posterior.filled[:, 0].mean(axis=0)
    state = State(posterior.means(), posterior.fields.mean(axis=0), response, grid.regressors)
    return state_residuals(grid, state)


def shock_moran(grid: Grid, posterior: Posterior, filtered: bool) -> Moran:
    """Over all observed cells, each with its Voronoi neighbours in the same period."""
    values, (markets, length) = posterior.means(), grid.response.shape
    series = GappedPanel(np.ones((markets, length), dtype=bool), values[rho_name(None)])
    shocks = series.whiten(mean_residuals(grid, posterior))
    if filtered:
        theta = read_theta(grid.panel, SHOCK, values)
        shocks = Field(make_layout(grid, posterior.low_rank), theta).whiten(shocks)
    neighbors = Weights.voronoi(grid.sites.points, np.arange(markets), geographic=False).matrix
    seen: Ints = np.flatnonzero(grid.observed)
    matrix = sparse.csr_array(sparse.kron(neighbors, sparse.eye_array(length), format="csr"))
    return moran_test(shocks.ravel()[seen], matrix[seen][:, seen])


def separate_slopes(grid: Grid) -> dict[str, tuple[Floats, Floats]]:
    """Estimates and standard errors (terms x markets) from each market's own series; NaN where
    it cannot give them. EGLS takes the market's rho from its OLS residuals."""
    ols = fit_markets(grid.response, grid.columns, 0.0)
    rho = lag_correlation(ols.residuals, grid.observed, axis=1)
    slopes, result = slice(1, 1 + len(grid.terms)), {}
    for method, fits in {"ols": ols, "egls": fit_markets(grid.response, grid.columns, rho)}.items():
        variances = np.where(np.isinf(fits.variances), np.nan, fits.variances)[slopes]
        errors = np.sqrt(variances * fits.innovation_variance)
        result[method] = np.where(np.isnan(errors), np.nan, fits.coefficients[slopes]), errors
    return result


def compare_slopes(grid: Grid, posterior: Posterior) -> pd.DataFrame:
    slopes = posterior.fields[:, 1:]
    methods = separate_slopes(grid) | {"spatial": (slopes.mean(axis=0), slopes.std(axis=0, ddof=1))}
    rows = []
    for number, term in enumerate(grid.terms):
        for method, (estimates, errors) in methods.items():
            own = pd.Series(estimates[number]).dropna()
            spread = own.mean(), own.std(), pd.Series(errors[number]).mean()
            rows.append((term, method, *spread, int((own > 0).sum()), len(own)))
    columns = ["term", "method", "mean", "sd", "std_error", "positive", "markets"]
    return pd.DataFrame(rows, columns=columns).set_index(["term", "method"])
