import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import spcore
from dense import kriging as dense
from spcore import _kriging
from spcore.kriging.covariance import KERNELS, RetailerStructure
from spcore.kriging.field import Field, Layout, Sites
from spcore.kriging.sampler import compile_space

THETA = np.array([0.6, 4.0, 0.7, 1.3, 0.4])


@given(
    kernel=st.sampled_from(KERNELS),
    scale=st.floats(-4, 4).map(lambda power: 10.0**power),
    offset=st.sampled_from([0.0, 100.0]),
    sizes=st.tuples(st.integers(0, 40), st.integers(0, 40)),
)
def test_distance_covariance_is_the_formula(kernel, scale, offset, sizes):
    rng = np.random.default_rng(0)
    points, others = (offset + rng.random((size, 2)) for size in sizes)
    found = spcore.distance_covariance(points, others, scale=scale, kernel=kernel)
    assert_allclose(found, dense.correlation(points, others, kernel, scale), rtol=0, atol=1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
def test_distance_covariance_ignores_threads(kernel):
    points = np.random.default_rng(0).random((1100, 2))
    one, two = (
        spcore.distance_covariance(points, points[:300], scale=3, kernel=kernel, threads=threads)
        for threads in (1, 3)
    )
    assert_allclose(one, two, rtol=0, atol=1e-15)


@pytest.mark.parametrize("phase", [1e-3, 0.1, 1, 4, 15, 44, 200, 2000])
def test_features_reproduce_the_bessel_function(phase):
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 60)
    points = 0.5 * np.column_stack([np.cos(angles), np.sin(angles)])
    features = _kriging.bessel_features(points, phase, 1.0)
    expected = dense.correlation(points, points, "bessel", phase)
    assert_allclose(features @ features.T, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("retailers", "markets"), [(1, 3), (6, 9), (80, 7), (1100, 50)])
@pytest.mark.parametrize("interaction", [-0.99, -0.5, 0.0, 0.9])
def test_retailer_covariance_is_equation_18(retailers, markets, interaction):
    rng = np.random.default_rng(1)
    volumes = dense.random_volumes(rng, retailers, markets, min(0.3, 30 / retailers))
    volumes[0] *= 50  # a retailer larger than all its rivals together
    expected = dense.retailer_covariance(volumes, interaction)
    found = spcore.retailer_covariance(volumes, interaction)
    assert_allclose(found, expected, rtol=0, atol=1e-11 * expected.max())


def test_influence_is_equation_16_and_a_monopolist_keeps_a_zero_row():
    volumes = np.array([[6.0, 2, 0], [3, 0, 0], [1, 8, 0], [0, 0, 5]])
    expected = [[0, 3 / 12, 9 / 12, 0], [6 / 7, 0, 1 / 7, 0], [8 / 11, 3 / 11, 0, 0], [0, 0, 0, 0]]
    assert_allclose(RetailerStructure(sparse.csr_array(volumes)).influence, expected)
    assert spcore.retailer_covariance(volumes, 0.5)[2].tolist() == [0, 0, 1]


@pytest.mark.parametrize("markets", [1, 5, 37, 300])
@pytest.mark.parametrize("interaction", [-0.99, -0.31, 0.0, 0.58, 0.99])
def test_low_rank_and_dense_covariances_agree(markets, interaction):
    rng = np.random.default_rng(markets)
    points, volumes = rng.uniform(-1, 1, (markets, 2)), dense.random_volumes(rng, 11, markets)
    theta = np.append(interaction, THETA[1:])
    expected = dense.covariance(theta, points, volumes)
    for low_rank in (False, True):
        layout = dense.layout_of(points, volumes, low_rank=low_rank)
        logdet, inverse = _kriging.solve(compile_space(layout), theta, np.eye(markets))
        assert logdet == pytest.approx(np.linalg.slogdet(expected)[1], rel=1e-10, abs=1e-9)
        assert_allclose(np.linalg.inv(inverse), expected, rtol=0, atol=1e-10 * expected.max())


@pytest.mark.parametrize("kernel", KERNELS[1:])
def test_the_sampler_assembles_the_other_kernels(kernel):
    points = np.random.default_rng(0).uniform(-9, 9, (23, 2))
    theta = THETA * [0, 1, 0, 1, 1]
    space = compile_space(dense.layout_of(points, None, kernel))
    inverse = _kriging.solve(space, theta, np.eye(23))[1]
    assert_allclose(inverse @ dense.covariance(theta, points, None, kernel), np.eye(23), atol=1e-12)


@pytest.mark.parametrize("low_rank", [False, True])
@pytest.mark.parametrize("switches", [[1, 1, 1, 1, 1], [1, 1, 0, 1, 1], [1, 1, 0, 0, 1]])
def test_field_matches_dense_conditional_normals(low_rank, switches):
    rng, theta = np.random.default_rng(2), THETA * switches
    points = rng.uniform(-1, 1, (19, 2)) * np.append(np.ones(18), 4)[:, None]
    volumes, hosts = dense.random_volumes(rng, 6, 16), np.append(rng.permutation(16), [3, 3, 9])
    cov = dense.covariance(theta, points, volumes, hosts=hosts)
    sites, own, values = Sites(points, hosts), cov[:14, :14], rng.normal(size=(14, 1))
    structure = RetailerStructure(sparse.csr_array(volumes))
    layout = Layout(sites.take(slice(14)), "bessel", structure, low_rank)
    field = Field(layout, theta, sites.take(slice(14, None)))

    mean, spread = dense.conditional(np.zeros(19), cov, np.arange(14), values[:, 0])
    kriged = field.krige(values)
    assert_allclose(kriged.mean[:, 0], mean[14:], atol=1e-10)
    assert_allclose(kriged.left, spread.diagonal()[14:], atol=1e-10)
    assert_allclose(kriged.left + kriged.explained, cov.diagonal()[14:], atol=1e-10)
    assert_allclose(field.solve(own), np.eye(14), atol=1e-10)
    assert_allclose(field.precisions, np.linalg.inv(own).diagonal())
    assert_allclose(field.variances, own.diagonal())
    assert field.logdet == pytest.approx(np.linalg.slogdet(own)[1])
    assert_allclose(field.whiten(field.whiten(own)), np.eye(14), atol=1e-10)
    assert_allclose(np.cov(field.draw(rng, 40_000)), own, atol=0.04 * own.max())


@pytest.mark.parametrize(
    "call",
    [
        lambda: spcore.distance_covariance(np.ones((3, 3)), scale=1),
        lambda: spcore.distance_covariance([[0, np.nan]], scale=1),
        lambda: spcore.distance_covariance([[0, 0]], scale=0),
        lambda: spcore.distance_covariance([[0, 0]], scale=np.inf),
        lambda: spcore.distance_covariance([[0, 0]], scale=1, kernel="gaussian"),
        lambda: spcore.retailer_covariance([[1, 0], [1, 0]], 0.1),
        lambda: spcore.retailer_covariance([[1, -1], [1, 3]], 0.1),
        lambda: spcore.retailer_covariance(np.empty((0, 2)), 0.1),
        lambda: spcore.retailer_covariance([[1, 1]], 1.0),
        lambda: spcore.retailer_covariance([[1, 1]], np.nan),
        lambda: _kriging.bessel_features(np.ones((2, 2)), 1.0, 1.0),
        lambda: _kriging.bessel_features(np.ones((2, 2)), 1e9, 3.0),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(ValueError):
        call()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("scale", [5e-324, 1.0, 1e308])
def test_extreme_distances_give_finite_correlations(kernel, scale):
    points = np.array([[0, 0], [1e308, -1e308], [-1e308, 1], [1e-300, 0]])
    found = spcore.distance_covariance(points, scale=scale, kernel=kernel)
    assert (np.abs(found) <= 1 + 1e-12).all()
    assert_allclose(found.diagonal(), 1)
