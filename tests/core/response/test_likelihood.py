import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import spcore
from dense import response as dense
from spcore import _response
from spcore.response.field import PROBED_SIZE
from spcore.response.likelihood import Evaluation


def problem(p=2, r=1, missing=0.3, markets=9, periods=5, seed=0, directed=False):
    """The arguments of a likelihood, and a point with unequal rho's."""
    rng = np.random.default_rng(seed)
    links = np.zeros((markets, markets))
    for shift in (1, 3):
        links[np.arange(markets), (np.arange(markets) + shift) % markets] = 1
    links = links * rng.uniform(0.5, 1, links.shape) if directed else links + links.T
    np.fill_diagonal(links, 0)
    kept = rng.random((markets, periods)) >= missing
    kept[0, 0], kept[2] = True, kept[2] & (missing == 0)
    market, period = np.nonzero(kept)
    marketing = rng.normal(size=(len(market), p))
    arguments = {
        "y": rng.normal(size=len(market)),
        "regressors": np.column_stack([np.ones(len(market)), marketing, np.sin(period)]),
        "marketing": marketing,
        "market": market,
        "period": period,
        "weights": links / links.sum(axis=1, keepdims=True),
        "varying": rng.normal(size=(len(market), r)),
    }
    point = np.concatenate(
        [
            rng.normal(size=3 * p + 3),
            rng.uniform(-0.9, 0.9, p + 1),
            rng.uniform(0.5, 1.5, p + 1),
            rng.normal(size=p + r),
            rng.uniform(-0.9, 0.9, 1),
        ]
    )
    return arguments, point


def differences(f, point, step=1e-5):
    shifts = step * np.eye(len(point))
    return np.array([(f(point + shift) - f(point - shift)) / (2 * step) for shift in shifts])


@pytest.mark.parametrize("p", [0, 1, 2, 3, 4])
@pytest.mark.parametrize("r", [0, 1, 2])
@pytest.mark.parametrize("missing", [0.0, 0.35])
def test_loglik_matches_the_dense_covariance(p, r, missing, backend):
    arguments, point = problem(p, r, missing, seed=p + r)
    value = spcore.ResponseLikelihood(**arguments).loglik(point)
    assert value == pytest.approx(dense.loglik(point, *arguments.values()), abs=1e-9, rel=0)


@given(
    st.integers(0, 4),
    st.integers(0, 3),
    st.floats(0, 0.8),
    st.integers(1, 9),
    st.integers(0, 10**6),
    st.booleans(),
)
def test_any_pattern_of_cells_matches(p, r, missing, periods, seed, directed):
    arguments, point = problem(p, r, missing, 7, periods, seed, directed)
    value = spcore.ResponseLikelihood(**arguments).loglik(point)
    assert value == pytest.approx(dense.loglik(point, *arguments.values()), abs=1e-8, rel=0)


@pytest.mark.parametrize(
    ("p", "r", "missing", "directed"),
    [(0, 0, 0, False), (1, 0, 0, True), (3, 0, 0.4, False), (2, 1, 0, False), (4, 2, 0.4, True)],
)
def test_derivatives_match_differences(p, r, missing, directed, backend):
    arguments, point = problem(p, r, missing, directed=directed)
    likelihood = spcore.ResponseLikelihood(**arguments)
    value, gradient = likelihood.loglik_and_gradient(point)
    assert value == likelihood.loglik(point)
    np.testing.assert_allclose(gradient, differences(likelihood.loglik, point), 1e-6, 1e-6)
    expected = differences(lambda at: likelihood.loglik_and_gradient(at)[1], point, 1e-4)
    np.testing.assert_allclose(likelihood.hessian(point), expected, rtol=1e-5, atol=1e-4)


def test_derivatives_hold_where_there_are_no_intercepts():
    arguments, point = problem()
    likelihood = spcore.ResponseLikelihood(**arguments)
    point[likelihood.blocks.a] = 0
    value, gradient = likelihood.loglik_and_gradient(point)
    assert value == pytest.approx(dense.loglik(point, *arguments.values()), abs=1e-9)
    np.testing.assert_allclose(gradient, differences(likelihood.loglik, point), 1e-6, 1e-6)
    expected = differences(lambda at: likelihood.loglik_and_gradient(at)[1], point)
    np.testing.assert_allclose(likelihood.hessian(point), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("noise", [1e-2, 1e-7])
def test_little_noise_costs_no_digits(noise, backend):
    """With one cell a market the dense covariance stays well conditioned."""
    arguments, point = problem(p=0, r=1, missing=0, periods=1)
    likelihood = spcore.ResponseLikelihood(**arguments)
    point[likelihood.blocks.sigma], point[likelihood.blocks.sigma_slope] = noise, noise
    expected = dense.loglik(point, *arguments.values())
    assert likelihood.loglik(point) == pytest.approx(expected, abs=1e-9, rel=0)


def test_the_largest_dense_field_matches():
    arguments, point = problem(1, 0, 0.2, markets=160, periods=2)
    value = spcore.ResponseLikelihood(**arguments).loglik(point)
    assert value == pytest.approx(dense.loglik(point, *arguments.values()), abs=1e-8, rel=0)


def test_the_probed_hessian_is_close_and_the_gradient_exact():
    arguments, point = problem(markets=PROBED_SIZE, periods=3)
    evaluation = Evaluation(spcore.ResponseLikelihood(**arguments), point)
    (first, rough), (gradient, exact) = (evaluation.derivatives(exact=e) for e in (False, True))
    np.testing.assert_array_equal(first, gradient)
    # The probed traces are sums over markets, each of a term near one.
    assert 0 < np.abs(rough - exact).max() < 0.03 * PROBED_SIZE


def test_threads_change_nothing():
    arguments, point = problem(markets=100, periods=400)
    one, three = (spcore.ResponseLikelihood(**arguments, threads=count) for count in (1, 3))
    np.testing.assert_array_equal(one.hessian(point), three.hessian(point))
    with ThreadPoolExecutor(3) as pool:
        for value, gradient in pool.map(three.loglik_and_gradient, [point] * 3):
            assert value == one.loglik(point)
            np.testing.assert_array_equal(gradient, one.loglik_and_gradient(point)[1])
    step = 1e-6 * np.cos(np.arange(len(point)))
    rise = one.loglik(point + step) - one.loglik(point - step)
    assert rise == pytest.approx(2 * step @ gradient, rel=1e-6)


def test_it_pickles_and_does_not_copy(backend):
    arguments, point = problem()
    likelihood = spcore.ResponseLikelihood(**arguments)
    value = likelihood.loglik(point)
    assert pickle.loads(pickle.dumps(likelihood)).loglik(point) == pytest.approx(value, abs=1e-11)
    arguments["y"][0] += 1
    assert abs(likelihood.loglik(point) - value) > 1e-3


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("y", lambda v: v[1:], "shape"),
        ("y", lambda v: v * np.inf, "finite"),
        ("regressors", lambda v: v[:, 0], "shape"),
        ("marketing", lambda v: v * np.nan, "finite"),
        ("varying", lambda v: v.astype(str), "real numbers"),
        ("market", lambda v: v + 1, "must lie in"),
        ("market", lambda v: v[::-1], "sorted"),
        ("market", lambda v: v * 1.0, "integers"),
        ("period", lambda v: v - 1, "must lie in"),
        ("period", lambda v: v * 0, "repeated"),
        ("weights", lambda v: -v, "non-negative"),
        ("weights", lambda v: v[1:], "square"),
        ("weights", lambda v: sparse.csr_array((0, 0)), "empty"),
    ],
)
def test_bad_arrays_are_refused(name, spoil, message):
    arguments, _ = problem()
    with pytest.raises((ValueError, TypeError), match=message):
        spcore.ResponseLikelihood(**arguments | {name: spoil(arguments[name])})


@pytest.mark.parametrize(
    ("block", "value", "message"),
    [
        ("rho", 1.0, "rho must lie"),
        ("sigma", 0.0, "singular"),
        ("sigma", 1e200, "singular"),
        ("lam", 1.0, "lambda must lie"),
        ("lam", -9.0, "lambda must lie"),
        ("beta", np.nan, "finite"),
    ],
)
def test_a_point_outside_the_model_is_refused(block, value, message):
    arguments, point = problem()
    likelihood = spcore.ResponseLikelihood(**arguments)
    point[getattr(likelihood.blocks, block)] = value
    with pytest.raises(ValueError, match=message):
        likelihood.loglik_and_gradient(point)


def test_the_bindings_check_for_themselves():
    column, index = np.ones((2, 1)), np.arange(2)
    markets = _response.Markets(np.ones(2), column, column, column, index, index, 2)
    field = _response.DenseField(np.zeros((2, 2)), np.zeros((2, 2)))
    calls = [
        lambda: _response.Markets(np.ones(2), column, column, column, index, index, 1),
        lambda: _response.Markets(np.ones(3), column, column, column, index, index, 2),
        lambda: markets.reduce(np.zeros(3), None, 1),
        lambda: markets.reduce(np.zeros(10), np.zeros(3), 1),
        lambda: markets.gradient(np.zeros(10), np.zeros(3), np.zeros(2), 1),
        lambda: markets.curvature(np.zeros(10), np.zeros(2), np.zeros(1), 1),
        lambda: _response.DenseField(np.zeros((2, 3)), np.zeros((2, 2))),
        lambda: field.invert(0.0, np.zeros(3)),
        lambda: field.curvature(0.0, np.eye(2), np.zeros((3, 1))),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="must"):
            call()
    assert np.isnan(field.invert(0.0, np.full(2, -2.0))[0])
