import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dense import gravity as dense
from spcore.gravity.dependence import Market, rank_weights
from spcore.gravity.logdet import ExactSurface, SeriesSurface
from spcore.gravity.prediction import Unobserved, leave_one_out
from spcore.gravity.ranks import RankSums


def tied_market(seed, rows=60, zones=16, stores=5):
    """Zones on a small grid, some at one point, with a dense C and S to match."""
    rng = np.random.default_rng(seed)
    points = rng.integers(0, 5, (zones, 2)) * 0.1
    zone = rng.permutation(np.append(np.arange(zones), rng.integers(0, zones, rows - zones)))
    store = rng.permutation(np.append(np.arange(stores), rng.integers(0, stores, rows - stores)))
    g = dense.store_graph(rng.uniform(size=(stores, 2)))
    return Market(zone, store, points, g), points[zone], dense.store_matrix(store, g)


cases = st.tuples(st.integers(0, 10_000), st.integers(1, 36), st.sampled_from([0.0, 0.3, 0.9, 1.0]))


def test_the_papers_example_of_s():
    market = Market(
        [0, 1, 2, 3], [0, 0, 1, 2], np.eye(4, 2) + np.arange(4)[:, None], (1 - np.eye(3)) / 2
    )
    expected = [[0, 0, 0.5, 0.5], [0, 0, 0.5, 0.5], [0.25, 0.25, 0, 0.5], [0.25, 0.25, 0.5, 0]]
    np.testing.assert_array_equal(market.store_lag(np.eye(4)), expected)


@given(cases)
def test_products_and_traces_match_dense_matrices(case):
    seed, neighbors, decay = case
    market, xy, s = tied_market(seed)
    c, dependence = dense.customer_matrix(xy, neighbors, decay), market.dependence(neighbors, decay)
    b = np.eye(60) - 0.5 * c - 0.3 * s
    np.testing.assert_allclose(dependence.filter(0.5, 0.3, np.eye(60)), b, atol=1e-14)
    np.testing.assert_allclose(
        dependence.filter(0.5, 0.3, np.eye(60), transpose=True), b.T, atol=1e-14
    )
    d = 0.7 * c + 0.3 * s
    assert dependence.trace_of_square(0.7) == pytest.approx(np.trace(d @ d))
    sums = d.sum(), ((d + d.T) ** 2).sum() / 2, ((d + d.T).sum(axis=1) ** 2).sum()
    assert dependence.moran_sums(0.7) == pytest.approx(sums)


@given(cases, st.sampled_from([0.0, 0.4, 0.99, 0.99999]), st.sampled_from([0.0, 0.6, 1.0]))
def test_the_zone_level_identity_is_exact(case, lam, w):
    seed, neighbors, decay = case
    market, xy, s = tied_market(seed)
    d = w * dense.customer_matrix(xy, neighbors, decay) + (1 - w) * s
    value = ExactSurface(market.dependence(neighbors, decay), True).at(lam, w).value
    assert value == pytest.approx(np.linalg.slogdet(np.eye(60) - lam * d)[1], abs=1e-8)


@given(cases)
def test_rank_sums_give_any_candidates_moments(case):
    seed, neighbors, decay = case
    market, xy, s = tied_market(seed)
    z = np.random.default_rng(seed).normal(size=(60, 3))
    sums, omega = RankSums(market, z, 36), rank_weights(neighbors, decay, 36)
    c, other = dense.customer_matrix(xy, neighbors, decay), dense.customer_matrix(xy, 9, 0.8)
    mix = np.append([1.0, -0.3], -0.5 * omega)
    filtered = z - 0.3 * s @ z - 0.5 * c @ z
    np.testing.assert_allclose(
        np.einsum("i,j,ijkl", mix, mix, sums.blocks), filtered.T @ filtered, atol=1e-10
    )
    assert sums.trace_of_square(omega) == pytest.approx(np.trace(c @ c))
    assert sums.distance(omega, rank_weights(9, 0.8, 36)) == pytest.approx(
        np.abs(c - other).sum() / 60
    )


@pytest.mark.parametrize("b", [0.0, 0.35])
def test_kriging_matches_the_dense_precision(b, backend):
    market, xy, s = tied_market(3)
    dependence = market.dependence(7, 0.8)
    filtered = np.eye(60) - 0.6 * dense.customer_matrix(xy, 7, 0.8) - b * s
    precision = filtered.T @ filtered
    columns = np.random.default_rng(0).normal(size=(60, 2))
    mean, variance = leave_one_out(dependence, 0.6, b, columns)
    np.testing.assert_allclose(variance, 1 / precision.diagonal())
    np.testing.assert_allclose(
        mean, columns - variance[:, None] * (precision @ columns), atol=1e-12
    )

    unobserved, cov = Unobserved(dependence, 0.6, b, 45), np.linalg.inv(precision[45:, 45:])
    mean, variance = unobserved.krige(columns[:45])
    np.testing.assert_allclose(unobserved.covariance_times(np.eye(15)), cov, atol=1e-12)
    np.testing.assert_allclose(variance, cov.diagonal())
    np.testing.assert_allclose(mean, -cov @ precision[45:, :45] @ columns[:45], atol=1e-12)


@pytest.mark.parametrize("lam", [0.3, 0.9, 0.99])
@pytest.mark.parametrize("w", [0.5, 0.98, 1.0])
@pytest.mark.parametrize(("neighbors", "zones"), [(1, 400), (4, 150), (30, 150), (5, 20)])
def test_the_series_stated_error_covers_the_exact_value(lam, w, neighbors, zones):
    rng = np.random.default_rng(neighbors)
    zone = np.append(np.arange(zones), rng.integers(0, zones, 400 - zones))
    graph = dense.store_graph(rng.uniform(size=(8, 2)))
    market = Market(zone, rng.integers(0, 8, 400), rng.uniform(size=(zones, 2)), graph)
    dependence = market.dependence(neighbors, 0.9)
    exact = ExactSurface(dependence, True).at(lam, w).value
    for held in (w, None):
        estimate = SeriesSurface(dependence, held, seed=0).at(lam, w)
        assert abs(estimate.value - exact) <= estimate.error < 0.05 * abs(exact) + 1


def test_a_market_refuses_what_it_cannot_index():
    points, graph = np.zeros((2, 2)), 1 - np.eye(2)
    with pytest.raises(ValueError, match="zone must lie"):
        Market([0, 2], [0, 1], points, graph)
    with pytest.raises(ValueError, match="needs a row"):
        Market([0, 0], [0, 1], points, graph)
    with pytest.raises(ValueError, match="row-standardised"):
        Market([0, 1], [0, 1], points, 2 * graph)
