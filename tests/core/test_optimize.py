import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from spcore.optimize import derivatives, maximize


def test_differences_match_known_derivatives():
    def f(p):
        return np.exp(p[:, 0]) * p[:, 1] ** 2 + p[:, 0] * p[:, 2]

    gradient, hessian = derivatives(f, np.array([0.0, 2.0, 3.0]), [1e-4, 1e-3, 1e-2])
    np.testing.assert_allclose(gradient, [7, 4, 0], atol=1e-6)
    np.testing.assert_allclose(hessian, [[4, 4, 1], [4, 2, 0], [1, 0, 0]], atol=1e-5)


@given(st.integers(0, 10_000), st.integers(1, 3))
def test_the_optimum_in_a_box_is_found_without_leaving_it(seed, size):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(5, size)), rng.normal(size=5)

    def f(points):
        assert ((points >= 0) & (points <= 1)).all()
        return -((points @ a.T - b) ** 2).sum(axis=1)

    optimum = maximize(f, rng.uniform(size=(1, size)), np.zeros(size), np.ones(size))
    assert optimum.converged
    assert optimum.value == pytest.approx(
        -2 * lsq_linear(a, b, (0, 1), method="bvls").cost, abs=1e-9
    )
