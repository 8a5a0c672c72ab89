import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, sparse, stats
from scipy.special import log_expit

import spcore
from dense import panel
from spcore import _panel
from spcore.panel.blocks import period_blocks, store_blocks
from spcore.panel.models import elimination_rank
from spcore.panel.prediction import PanelKriging
from spcore.panel.product import log_product_quantile
from spcore.panel.search import climb


def directed_weights(rng, size, density=0.3):
    links = rng.random((size, size)) * (rng.random((size, size)) < density)
    np.fill_diagonal(links, 0)
    return panel.cut(links, np.arange(size))


def listed_cells(rng, shape, share):
    cells = np.argwhere(rng.random(shape) < share)
    return rng.permutation(cells if len(cells) else np.zeros((1, len(shape)), dtype=int)).T


def assert_terms(terms, z, cov):
    assert terms.logdet == pytest.approx(-np.linalg.slogdet(cov)[1] / 2, abs=1e-9)
    np.testing.assert_allclose(terms.gram, z.T @ np.linalg.solve(cov, z), rtol=1e-9, atol=1e-9)


SEEDS, LAMBDAS = st.integers(0, 10**6), st.just(0.0) | st.floats(-0.95, 0.95)
RATIOS, SHARES = st.just(0.0) | st.floats(0, 50), st.sampled_from([0.2, 0.7, 1.0])


@given(SEEDS, st.integers(1, 12), st.integers(1, 5), SHARES, LAMBDAS, RATIOS)
def test_panel_terms_match_dense_algebra(seed, units, periods, share, lam, ratio):
    rng = np.random.default_rng(seed)
    w, (unit, period) = directed_weights(rng, units), listed_cells(rng, (units, periods), share)
    z = rng.normal(size=(len(unit), 3))
    terms = spcore.PanelGls(w, unit, 10**9 * period, z).terms(lam, ratio)
    assert_terms(terms, z, panel.unit_cov(w, unit, period, lam, ratio))


@given(SEEDS, st.integers(1, 10), SHARES, SHARES, LAMBDAS, RATIOS, st.booleans())
def test_store_terms_match_dense_algebra(seed, zones, share, seen, lam, ratio, rescale):
    rng = np.random.default_rng(seed)
    w, cells = directed_weights(rng, zones), listed_cells(rng, (3, 3, zones), share)
    z = rng.normal(size=(rows := max(int(seen * cells.shape[1]), 1), 2))
    terms = spcore.StoreGls(w, *cells, z, rescale=rescale).terms(lam, ratio)
    assert_terms(terms, z, panel.store_cov(w, *cells, lam, ratio, rescale)[:rows, :rows])


def test_a_huge_ratio_costs_no_digits():
    """A constant column on a ring is an eigenvector, so its product is known."""
    ring = (np.roll(np.eye(20), 1, axis=0) + np.roll(np.eye(20), -1, axis=0)) / 2
    period, unit = np.divmod(np.arange(100), 20)
    gram = spcore.PanelGls(ring, unit, period, np.ones((100, 1))).terms(0.5, 1e12).gram
    assert gram[0, 0] == pytest.approx(100 / (4 + 5e12), rel=1e-10, abs=0)


@pytest.mark.parametrize("count", [1, 8, 11])
def test_area_logdets_match_dense_algebra(count):
    rng = np.random.default_rng(0)
    areas = [directed_weights(rng, size, 4 / size) for size in (5, 1, 64, 200, 65)]
    weights = sparse.csr_array(sparse.block_diag([sparse.csr_array(area) for area in areas]))
    start, lams = np.cumsum([0, *map(len, areas)]), np.linspace(-0.999, 0.999, count)
    wanted = [[np.linalg.slogdet(np.eye(len(a)) - lam * a)[1] for lam in lams] for a in areas]
    for rank in (elimination_rank(weights), rng.integers(0, 9, start[-1])):
        found = _panel.area_logdets(weights, start, rank, lams, 1)
        np.testing.assert_allclose(found, wanted, atol=1e-10)


def test_threads_change_nothing():
    rng = np.random.default_rng(0)
    w, cells = directed_weights(rng, 80, 0.05), listed_cells(rng, (40, 8, 80), 0.6)
    z = rng.normal(size=(cells.shape[1] - 100, 2))
    one, three = (spcore.StoreGls(w, *cells, z, threads=n).terms(0.4, 0.7) for n in (1, 3))
    assert one.logdet == three.logdet
    np.testing.assert_array_equal(one.gram, three.gram)


def test_equal_trade_areas_share_their_weights():
    w = directed_weights(np.random.default_rng(0), 5, 0.8)
    store, period = np.repeat([[0, 0, 1], [0, 1, 1]], 3, axis=1)
    zone = np.array([0, 1, 2, 4, 3, 1, 2, 0, 1])
    blocks = store_blocks(sparse.csr_array(w), store, period, zone, True)[0]
    assert blocks.area.tolist() == [0, 1, 0]
    wanted = sparse.block_diag([panel.cut(w, [0, 1, 2]), panel.cut(w, [1, 3, 4])]).toarray()
    np.testing.assert_allclose(blocks.weights.toarray(), wanted)


class UnitVectors:
    """In place of a generator: the draws are then a square root of their covariance."""

    used = 0

    def standard_normal(self, shape):
        self.used += shape[0]
        return np.eye(*shape, k=self.used - shape[0])


@pytest.mark.parametrize("stores", [False, True])
def test_joint_draws_have_the_conditional_covariance(stores, backend):
    rng = np.random.default_rng(2)
    w = directed_weights(rng, 9, 0.2)
    store, period, zone = np.argwhere(np.ones((2 if stores else 1, 6, 9))).T
    if stores:
        listed = (zone != period // 2) & (zone != 8 * store)
        store, period, zone = store[listed], period[listed], zone[listed]
        blocks, cell = store_blocks(sparse.csr_array(w), store, period, zone, True)
        cov = panel.store_cov(w, store, period, zone, 0.6, 0.8)
    else:
        blocks, cell = period_blocks(sparse.csr_array(w), zone, period)
        cov = panel.unit_cov(w, zone, period, 0.6, 0.8)
    seen = (store == 0) & ((period < 2) | ((period == 2) & (zone % 4 > 0)))
    kriging = PanelKriging(blocks, cell[seen], np.ones((seen.sum(), 1)), 0.6, 0.8)
    root = kriging.sampler(cell[~seen])(UnitVectors(), 400)
    wanted = np.linalg.inv(np.linalg.inv(cov)[np.ix_(~seen, ~seen)])
    np.testing.assert_allclose(root @ root.T, wanted, atol=1e-10)
    with pytest.raises(ValueError, match="unseen"):
        kriging.sampler(cell)


@pytest.mark.parametrize("ratio", [2e4, 1e10])
def test_a_units_only_cell_is_left_out_accurately_at_a_huge_ratio(ratio):
    rng = np.random.default_rng(0)
    w, unit, z = directed_weights(rng, 9), np.arange(7), rng.normal(size=(7, 1))
    blocks, cell = period_blocks(sparse.csr_array(w), unit, unit % 2)
    mean, variance = PanelKriging(blocks, cell, z, 0.6, ratio).predict(cell)
    precision = np.linalg.inv(panel.unit_cov(w, unit, unit % 2, 0.6, ratio))
    np.testing.assert_allclose(variance, 1 / precision.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(mean, z - precision @ z * variance[:, None], atol=1e-5)


@pytest.mark.parametrize("p", [0.005, 0.5, 0.975])
@pytest.mark.parametrize("case", [(-2, 0.4, 0.3), (-3, 1.5, 0.01), (1, 0.02, 0.8), (2, 1, 0.1)])
def test_product_quantiles_match_integration(p, case):
    centre, spread, log_sd = case
    (value,) = log_product_quantile(p, *np.array(case, dtype=float)[:, None])
    a = np.linspace(-9, 9, 20001)
    below = stats.norm.pdf(a) * stats.norm.cdf((value - log_expit(centre + spread * a)) / log_sd)
    assert integrate.trapezoid(below, a) == pytest.approx(p, abs=2e-4)


@pytest.mark.parametrize(("lower", "wanted"), [(-5.0, [1.0, 1.0]), (1.5, [1.5, 2.25])])
def test_the_climb_follows_a_curved_ridge_and_stops_at_a_bound(lower, wanted):
    def ridge(points):
        a, b = points.T
        return -((1 - a) ** 2 + 5 * (b - a**2) ** 2)[:, None]

    peak = climb(ridge, np.array([3.0, -4.0]), np.array([lower, -5.0]), np.array([5.0, 5.0]))
    assert peak.converged
    np.testing.assert_allclose(peak.point, wanted, atol=1e-4)


W, Z = np.array([[0.0, 1.0], [1.0, 0.0]]), np.ones((2, 1))
CSR, PAIR = sparse.csr_array(W), np.array([0, 1])
ONE_AREA, ONE_BLOCK = np.array([0, 2]), np.array([0])


@pytest.mark.parametrize(
    "call",
    [
        lambda: spcore.PanelGls(W, [0, 2], [0, 0], Z),
        lambda: spcore.PanelGls(W, [0, 0], [0, 0], Z),
        lambda: spcore.PanelGls(W, [0.0, 1.0], [0, 0], Z),
        lambda: spcore.PanelGls(W, [0, 1], [0, -1], Z),
        lambda: spcore.PanelGls(W, [0, 1], [0, 0], Z * np.nan),
        lambda: spcore.PanelGls(W, [0, 1], [0, 0], Z[:, :0]),
        lambda: spcore.PanelGls(W, PAIR[:0], PAIR[:0], Z[:0]),
        lambda: spcore.PanelGls(-W, [0, 1], [0, 0], Z),
        lambda: spcore.PanelGls(W, [0, 1], [0, 0], Z, threads=0),
        lambda: spcore.PanelGls(W, [0, 1], [0, 0], Z).terms(1.0, 1.0),
        lambda: spcore.PanelGls(W, [0, 1], [0, 0], Z).terms(0.5, -1.0),
        lambda: spcore.StoreGls(W, [0], [0], [0], Z),
        lambda: spcore.StoreGls(W, [0, 0, 0], [0, 0, 0], [0, 1, 1], Z),
        lambda: spcore.StoreGls(W, [0, 0], [0, 0], [0, 1], Z).terms(np.nan, 1.0),
        lambda: spcore.StoreGls(W, [0, 0], [0, 0], [0, 1], Z).terms(-1.5, 1.0),
        lambda: _panel.cut_weights(CSR, ONE_AREA, PAIR + 1, True, 1),
        lambda: _panel.cut_weights(CSR, PAIR, PAIR, True, 1),
        lambda: _panel.area_logdets(CSR, np.arange(3), PAIR, np.zeros(1), 1),
        lambda: _panel.area_logdets(CSR, ONE_AREA, PAIR[:1], np.zeros(1), 1),
        lambda: _panel.centred_moments(CSR, ONE_AREA, ONE_BLOCK, PAIR, 1, PAIR, Z, 1),
        lambda: _panel.centred_moments(CSR, ONE_AREA, ONE_BLOCK, PAIR, 2, 1 - PAIR, Z, 1),
        lambda: _panel.centred_moments(CSR, ONE_AREA, ONE_BLOCK + 1, PAIR, 2, PAIR, Z, 1),
        lambda: _panel.filter_cells(CSR, ONE_AREA, ONE_BLOCK, 0.5, False, Z[:1], 1),
        lambda: _panel.filter_cells(W, ONE_AREA, ONE_BLOCK, 0.5, False, Z, 1),
    ],
)
def test_bad_arguments_raise(call):
    with pytest.raises((ValueError, TypeError)):
        call()
