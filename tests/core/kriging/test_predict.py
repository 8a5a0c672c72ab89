import numpy as np
import pytest
from numpy.testing import assert_allclose

from dense import kriging as dense
from dense.normal import gls, log_density
from spcore.kriging.field import Field, Sites
from spcore.kriging.prediction import (
    Mixture,
    Moments,
    centre_moments,
    leave_one_out,
    marginal_loglik,
    series_moments,
)
from spcore.kriging.series import GappedPanel, fit_markets

FITTED, ALL, PERIODS = 6, 8, 5
THETAS = np.array([[0.4, 2.5, 0.6, 0.5, 0.4], [-0.3, 4, 0.9, 1.1, 0.3], [0.5, 1, 0.7, 0, 0.5]])
RNG = np.random.default_rng(0)
POINTS, VOLUMES = RNG.uniform(-1, 1, (ALL, 2)), dense.random_volumes(RNG, 4, ALL)
COVS = np.array([dense.covariance(theta, POINTS, VOLUMES) for theta in THETAS])
OWN = COVS[:, :FITTED, :FITTED]
PANEL = RNG.normal(size=(FITTED, PERIODS))
COLUMNS = np.stack([np.ones_like(PANEL), RNG.normal(size=PANEL.shape)])
OBSERVED = np.ones(PANEL.shape, dtype=bool)
OBSERVED[0, 1:] = OBSERVED[1, [0, 2, 3]] = OBSERVED[2, 4] = False


@pytest.fixture(params=[False, True], ids=["dense", "low rank"])
def fields(request):
    layout = dense.layout_of(POINTS[:FITTED], VOLUMES, low_rank=request.param)
    return [
        Field(layout, theta, Sites(POINTS[FITTED:], np.arange(FITTED, ALL))) for theta in THETAS
    ]


@pytest.mark.parametrize("rho", [0.7, 0.0, -0.4])
@pytest.mark.parametrize("free_levels", [False, True])
def test_any_cell_of_a_series_is_its_conditional_normal(fields, rho, free_levels):
    times = np.arange(-2, PERIODS + 3)
    places, periods = np.repeat(np.arange(ALL), len(times)), np.tile(times, ALL)
    inside = (periods >= 0) & (periods < PERIODS)
    known, same = np.flatnonzero(inside & (places < FITTED)), places[:, None] == places
    cov = np.kron(COVS[0], dense.autoregression(rho, times)) + 1e7 * free_levels * same
    centres = np.arange(FITTED) / 7 if free_levels else None
    found = series_moments(fields[0], rho, PANEL, places, periods, centres)
    for cell, place in enumerate(places):
        others = known != cell
        mean, spread = dense.conditional(
            np.zeros(len(cov)), cov, known[others], PANEL.ravel()[others]
        )
        contrast = np.eye(len(cov))[cell]
        if free_levels and place >= FITTED:
            contrast -= (same[cell] & inside) / PERIODS
        offset = centres[place] if free_levels and place < FITTED else 0
        tolerance = 1e-5 if free_levels else 1e-10
        assert found.mean[cell] == pytest.approx(contrast @ mean - offset, abs=tolerance)
        assert found.variance[cell] == pytest.approx(contrast @ spread @ contrast, abs=tolerance)


def test_centres_are_kriged_with_an_unknown_mean_and_scale(fields):
    centres, ones = 5 + PANEL[:, 0], np.ones((FITTED, 1))
    residuals = centres - gls(ones, centres, OWN[0])[0]
    scale = residuals @ np.linalg.solve(OWN[0], residuals) / (FITTED - 1)
    mean, cov = dense.conditional(np.zeros(ALL), scale * COVS[0] + 1e7, np.arange(FITTED), centres)
    assert_allclose(centre_moments(fields[0], centres), [mean, cov.diagonal()], atol=1e-5)


def test_leave_one_out_integrates_out_the_markets_own_unknowns(fields):
    departures = np.random.default_rng(1).normal(size=(2, FITTED))
    found = leave_one_out(fields[0], 0.6, PANEL, OBSERVED, COLUMNS, fields[1:], departures)
    response = (PANEL + np.einsum("ki,kit->it", departures, COLUMNS)).ravel()
    market = np.repeat(np.arange(FITTED), PERIODS)
    for cell in np.flatnonzero(OBSERVED):
        others = np.delete(np.arange(FITTED), market[cell])
        given = [
            dense.conditional(np.zeros(FITTED), cov, others, values[others])
            for cov, values in zip(OWN[1:], departures, strict=True)
        ]
        mean = np.einsum("ki,kit->it", [mean for mean, _ in given], COLUMNS).ravel()
        cov = dense.panel_covariance(OWN[0], 0.6, COLUMNS, [cov for _, cov in given])
        seen = np.setdiff1d(np.flatnonzero(OBSERVED.ravel() | (market != market[cell])), cell)
        mean, cov = dense.conditional(mean, cov, seen, response[seen])
        assert found.mean.flat[cell] == pytest.approx(mean[cell] - response[cell], abs=1e-10)
        assert found.variance.flat[cell] == pytest.approx(cov[cell, cell], abs=1e-10)


def test_marginal_loglik_is_the_density_of_the_observed_cells(fields):
    seen = np.flatnonzero(OBSERVED)
    cov = dense.panel_covariance(OWN[0], 0.6, COLUMNS, OWN[1:])[np.ix_(seen, seen)]
    found = marginal_loglik(fields[0], 0.6, np.where(OBSERVED, PANEL, np.nan), COLUMNS, fields[1:])
    assert found == pytest.approx(log_density(PANEL[OBSERVED], cov), abs=1e-9)


def test_each_market_alone_is_fitted_by_gls_and_interpolated():
    rho = np.linspace(-0.5, 0.8, FITTED)
    fits = fit_markets(np.where(OBSERVED, PANEL, np.nan), COLUMNS, rho)
    filled = GappedPanel(OBSERVED, rho).interpolate(PANEL)
    assert np.isinf(fits.variances[:, 0]).all() and np.isnan(fits.innovation_variance[:2]).all()
    for i, own in enumerate(OBSERVED):
        seen, cov = np.flatnonzero(own), dense.autoregression(rho[i], PERIODS)
        assert_allclose(
            filled[i], dense.conditional(np.zeros(PERIODS), cov, seen, PANEL[i, own])[0]
        )
        if i > 0:
            beta, beta_cov = gls(COLUMNS[:, i, own].T, PANEL[i, own], cov[np.ix_(seen, seen)])
            assert_allclose(fits.coefficients[:, i], beta)
            assert_allclose(fits.variances[:, i], beta_cov.diagonal())


def test_moments_of_mixtures_and_products():
    mixture = Mixture()
    for mean, variance in ((1e9 + 1, 2.0), (1e9 + 5, 4.0)):
        mixture.add(Moments(np.array([mean]), np.array([variance])))
    assert_allclose(mixture.moments(), [[1e9 + 3], [7]], rtol=1e-15)
    assert Moments(2.0, 3.0).times(Moments(-1.0, 5.0)) == (-2, (4 + 3) * (1 + 5) - 4)
