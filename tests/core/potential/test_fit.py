import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.spatial.distance import cdist, pdist

import spcore
from dense import potential as dense
from spcore.potential.fit import KERNELS, NAMES, Geometry, PotentialLikelihood, measure_lengths
from spcore.potential.prediction import ExactKriging, NeighborKriging

THETA = np.array([50.0, 8.0, 4.0, 9.0, 1.7, 0.45, 1.3])
PARAMS = dict(zip(NAMES, THETA[2:], strict=True))
SHAPE = {"competition_shape": 1.3}


def sample(n, seed=0, theta=THETA, kernel="exponential"):
    """n outlets with sales, two of them at one address, and five without."""
    rng = np.random.default_rng(seed)
    points, x = (
        rng.uniform(0, n**0.5, (n + 5, 2)),
        np.column_stack([np.ones(n), rng.normal(size=n)]),
    )
    points[1] = points[0]
    mean, cov = dense.moments(points, x, theta, kernel)
    return points, x, mean + np.linalg.cholesky(cov) @ rng.normal(size=n)


def likelihood_of(points, x, **options):
    return PotentialLikelihood(Geometry(points, len(x), **options), x)


def estimates(fit):
    return np.append(fit.coefficients, list(fit.params.values()))


def slopes(likelihood, y, theta):
    data = y, likelihood.x @ theta[:2], likelihood.x[:, :0]
    return likelihood.geometry.compiled.evaluate(*data, list(theta[2:]), True, 1)


@given(st.integers(4, 60), st.sampled_from(KERNELS), st.sampled_from([0, 0.01, 0.5, 9]))
def test_the_likelihood_is_the_dense_one_and_so_is_vecchia_with_all_neighbours(n, kernel, reach):
    (points, x, y), theta = sample(n, n), np.array([*THETA[:5], reach, 0.7])
    expected = dense.loglik(points, x, y, theta, kernel)
    for neighbors in (None, n - 1, n + 9):
        likelihood = likelihood_of(points, x, kernel=kernel, neighbors=neighbors)
        found = likelihood.loglik(y, theta[:2], dict(zip(NAMES, theta[2:], strict=True)))
        assert found == pytest.approx(expected, abs=1e-8, rel=1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
def test_vecchia_conditions_on_the_nearest_earlier_points_in_max_min_order(kernel):
    points, x, y = sample(150)
    likelihood = likelihood_of(points, x, kernel=kernel, neighbors=6)
    order, neighbors = likelihood.geometry.compiled.conditioning()
    neighbors, distance = neighbors.reshape(150, 6), cdist(points[:150], points[:150])
    assert sorted(order) == list(range(150))
    for k, i in enumerate(order[1:], 1):
        gaps = distance[:, order[:k]].min(axis=1)
        assert gaps[i] == pytest.approx(gaps.max(), abs=1e-5)
        given_ = neighbors[i][neighbors[i] >= 0]
        assert set(given_) <= set(order[:k])
        np.testing.assert_allclose(distance[i, given_], np.sort(distance[i, order[:k]])[:6], 1e-5)
    expected = dense.vecchia_loglik(points, x, y, THETA, kernel, neighbors)
    assert likelihood.loglik(y, THETA[:2], PARAMS) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("neighbors", [None, 5])
def test_the_gradient_matches_differences(kernel, neighbors):
    points, x, y = sample(43)
    likelihood = likelihood_of(points, x, kernel=kernel, neighbors=neighbors)

    def loglik(inner):
        scales = np.sqrt(np.exp(inner[0]) * np.array([inner[1], 1 - inner[1]]))
        return likelihood.loglik(
            y, THETA[:2], dict(zip(NAMES, [*scales, *np.exp(inner[2:])], strict=True))
        )

    inner = np.array([np.log(97), 16 / 97, *np.log(THETA[4:])])
    expected = dense.jacobian(loglik, inner)
    np.testing.assert_allclose(slopes(likelihood, y, THETA)["score"], expected, rtol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("neighbors", [None, 79])
def test_the_covariance_inverts_the_dense_information(kernel, neighbors):
    points, x, y = sample(80, 3, kernel=kernel)
    fit = spcore.fit_potential(points, y, x, kernel=kernel, shape=None, neighbors=neighbors)
    assert fit.converged and not fit.at_bound
    expected = np.linalg.inv(dense.information(points, x, estimates(fit), kernel, None))
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(fit.cov / scale, expected / scale, atol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_em_update_is_the_papers(kernel):
    points, x, y = sample(50)
    found = slopes(likelihood_of(points, x, kernel=kernel), y, THETA)["em_update"]
    np.testing.assert_allclose(found, dense.em_update(points, x, y, THETA, kernel), rtol=1e-10)


@given(st.integers(0, 1000), st.sampled_from(KERNELS), st.sampled_from([0, 0.45]))
def test_em_never_falls_and_ends_where_newton_does(seed, kernel, reach):
    points, x, y = sample(60, seed, np.array([*THETA[:5], reach, 1.0]), kernel)
    em, newton = (
        spcore.fit_potential(points, y, x, kernel=kernel, method=m) for m in ("em", "newton")
    )
    assert em.converged and newton.converged
    assert (np.diff(em.trace) >= 0).all()
    assert em.loglik == pytest.approx(newton.loglik, abs=1e-6)
    assert em.loglik == pytest.approx(dense.loglik(points, x, y, estimates(em), kernel), abs=1e-6)


@pytest.mark.parametrize("neighbors", [None, 10])
def test_em_climbs_from_far_away(neighbors):
    points, x, y = sample(90, 2)
    likelihood = likelihood_of(points, x, neighbors=neighbors)
    start = dict(zip(NAMES, [1.0, 0.1, 9.0, 0.1, 1.3], strict=True))
    fit = likelihood.fit(y, SHAPE, method="em", start=start)
    assert len(fit.trace) > 4 and (np.diff(fit.trace) >= 0).all()
    np.testing.assert_allclose(estimates(fit), estimates(likelihood.fit(y, SHAPE)), rtol=1e-4)


@pytest.mark.parametrize("method", ["em", "newton"])
@pytest.mark.parametrize(
    "held",
    [
        {},
        {"sigma": 3.0},
        {"sigma_field": 7.0},
        {"sigma": 3.0, "sigma_field": 7.0},
        {"field_range": 1.0},
        {"competition_range": 0.3},
    ],
)
def test_a_general_optimiser_cannot_improve_the_fit(held, method):
    points, x, y = sample(50, 1)
    fit = spcore.fit_potential(points, y, x, fixed=held, method=method)
    theta = estimates(fit)
    free = np.array([name not in held for name in ["a", "b", *NAMES[:4]]] + [False])

    def deviance(factors):
        moved = theta.copy()
        moved[free] *= np.exp(factors)
        return -dense.loglik(points, x, y, moved)

    assert fit.converged and all(fit.params[name] == value for name, value in held.items())
    assert fit.loglik == pytest.approx(-deviance(0.0), abs=1e-8)
    assert -optimize.minimize(deviance, np.zeros(free.sum())).fun < fit.loglik + 1e-7
    np.testing.assert_array_equal(np.isnan(fit.cov.diagonal()), ~free)


@pytest.mark.parametrize("seed", range(12))
def test_no_start_finds_a_higher_mode(seed):
    points, x, y = sample(35, seed, np.array([10, 8, 6, 9, 0.5, 0.2 * (seed % 3), 1.3]))
    likelihood, rng = likelihood_of(points, x), np.random.default_rng(seed)
    best = likelihood.fit(y, SHAPE)
    for values in np.exp(rng.uniform(-3, 2, (20, 5))):
        other = likelihood.fit(y, SHAPE, start=dict(zip(NAMES, values, strict=True)))
        # The two outlets at one address allow a spike at zero noise, which is no estimate.
        assert other.loglik < best.loglik + 1e-6 or "sigma" in other.at_bound


@pytest.mark.parametrize(("method", "reach"), [("newton", 0.45), ("em", 0.45), ("newton", 0.0)])
def test_a_search_that_starts_roughly_ends_on_the_exact_optimum(method, reach):
    points, x, y = sample(300, 1, np.array([*THETA[:5], reach, 1.0]))
    fit = spcore.fit_potential(points, y, x, method=method, threads=1)
    theta = estimates(fit)
    free = np.flatnonzero(~np.isnan(fit.cov.diagonal()))
    gradient = dense.jacobian(lambda t: dense.loglik(points, x, y, t), theta, free)
    assert fit.converged and fit.loglik == pytest.approx(
        dense.loglik(points, x, y, theta), abs=1e-8
    )
    assert gradient @ fit.cov[np.ix_(free, free)] @ gradient < 1e-8
    plain = spcore.fit_potential(points, y, x, fixed={"competition_range": 0}, threads=1)
    assert fit.loglik_without == pytest.approx(plain.loglik, abs=5e-3)


@pytest.mark.parametrize("reach", [0.05, 0.45, 3.0, 30.0])
def test_the_histogram_of_distances_is_close_at_every_range(reach):
    points, x, y = sample(600, 1)
    likelihood = likelihood_of(points, x, neighbors=10)
    held = SHAPE | {"competition_range": reach}
    rough, exact = (likelihood.fit(y, held, rough=flag) for flag in (True, False))
    assert rough.loglik != exact.loglik
    assert rough.loglik == pytest.approx(exact.loglik, abs=1.5)
    np.testing.assert_allclose(rough.coefficients, exact.coefficients, rtol=0.01)


def test_a_large_fit_recovers_the_truth_on_any_number_of_threads():
    rng = np.random.default_rng(0)
    points, x = rng.uniform(0, 70, (5100, 2)), np.ones((5100, 1))
    likelihood = likelihood_of(points, x, neighbors=8)
    y = (50 + likelihood.errors(rng.normal(size=(1, 5100)), PARAMS)[0]) * spcore.competition_share(
        points, 0.45, 1.3
    )
    options = {"shape": None, "neighbors": 8, "method": "newton"}
    fits = [spcore.fit_potential(points, y, x, threads=count, **options) for count in (1, 3)]
    np.testing.assert_allclose(*map(estimates, fits), rtol=1e-9)
    assert (
        np.abs(estimates(fits[0]) - np.delete(THETA, 1)) < 3.5 * fits[0].cov.diagonal() ** 0.5
    ).all()


@pytest.mark.parametrize("neighbors", [None, 29])
def test_simulated_errors_have_the_models_covariance(neighbors):
    points, x, y = sample(30)
    likelihood = likelihood_of(points, x, neighbors=neighbors)
    root = likelihood.errors(np.eye(30), PARAMS)
    expected = dense.field_cov(points[:30], points[:30], THETA) + 16 * np.eye(30)
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-10)
    np.testing.assert_allclose(likelihood.whiten(y @ root, PARAMS), y, rtol=1e-10)


@pytest.mark.parametrize("width", [7, 40])
def test_local_kriging_is_exact_kriging_from_the_nearest_points(width):
    points, x, _ = sample(40)
    points, targets, settings = points[1:40], points[[*range(40, 45), 7]], ("matern32", 0.2, 1.5)
    local = NeighborKriging(points, *settings, width)
    mean, variance = local.predict(targets, x[1:], variance=True)
    for k, row in enumerate(np.argsort(cdist(targets, points))[:, :width]):
        one = ExactKriging(points[row], *settings).predict(targets[[k]], x[1:][row], variance=True)
        np.testing.assert_allclose([*mean[k], variance[k]], [*one[0][0], one[1][0]], atol=1e-12)
    weights = local.predict(targets, np.eye(39), variance=False)[0]
    contrast, both = np.hstack([np.eye(6), -weights]), np.vstack([targets, points])
    cov = dense.field_cov(both, both, [0.8**0.5, 1.5, 0, 0], "matern32")
    expected = contrast @ cov @ contrast.T + 0.2 * weights @ weights.T
    np.testing.assert_allclose(local.error_covariance(targets), expected, atol=1e-12)


def test_lengths_ignore_shared_addresses():
    points = sample(200)[0]
    shortest, _, diameter = measure_lengths(points)
    assert (shortest, diameter) == pytest.approx((pdist(points[1:]).min(), pdist(points).max()))


@pytest.mark.parametrize(
    "change",
    [
        {"points": np.zeros((25, 2))},
        {"points": np.eye(25)},
        {"points": np.eye(2)},
        {"y": np.ones(19)},
        {"y": np.full(20, np.nan)},
        {"y": np.zeros(20)},
        {"x": np.ones((20, 2))},
        {"x": np.eye(20)},
        {"kernel": "gaussian"},
        {"method": "bfgs"},
        {"neighbors": 0},
        {"shape": -1.0},
        {"threads": -1},
        {"fixed": {"lambda": 1.0}},
        {"fixed": {"sigma": np.nan}},
        {"fixed": {"sigma": 0.0}},
        {"fixed": {"sigma": 0.0, "sigma_field": 0.0}},
        {"fixed": {"field_range": 0.0}},
    ],
)
def test_bad_arguments_raise(change):
    points, x, y = sample(20)
    with pytest.raises(ValueError):
        spcore.fit_potential(**({"points": points, "y": y, "x": x} | change))
