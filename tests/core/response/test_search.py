import numpy as np
import pytest
from numpy.linalg import LinAlgError
from scipy import optimize

from spcore.response.field import MarketField
from spcore.response.likelihood import Cells
from spcore.response.newton import climb
from spcore.response.search import Place, Restrictions, Search


class Valley:
    """Minus Rosenbrock's function, which has no value beyond 1.5."""

    def __init__(self, point):
        if point.max() > 1.5:
            raise LinAlgError
        self.point, self.value = point, -optimize.rosen(point)

    def derivatives(self, exact):
        return -optimize.rosen_der(self.point), -optimize.rosen_hess(self.point)


class Saddle:
    def __init__(self, point):
        self.x, self.value = point[0], -((point[0] ** 2 - 1) ** 2)

    def derivatives(self, exact):
        return np.array([4 * self.x * (1 - self.x**2)]), np.array([[4 - 12 * self.x**2]])


@pytest.mark.parametrize("top", [np.inf, 0.5])
def test_newton_follows_a_curved_valley_to_its_top_or_its_wall(top):
    start, upper = np.array([-1.2, 1.0, -0.5]), np.array([np.inf, np.inf, top])
    summit = climb(Valley, start, np.full(3, -np.inf), upper, 100.0)
    bounds = [(None, 1.5), (None, 1.5), (None, top)]
    expected = optimize.minimize(
        optimize.rosen, np.zeros(3), jac=optimize.rosen_der, bounds=bounds, tol=1e-14
    )
    assert summit.converged
    np.testing.assert_allclose(summit.point, expected.x, atol=1e-4)


def test_newton_leaves_a_stationary_point_that_is_no_top():
    summit = climb(Saddle, np.zeros(1), np.full(1, -9.0), np.full(1, 9.0), 1.0)
    assert abs(summit.point[0]) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("hope", [{"rival": 1e4}, {"floor": 0.0}])
def test_a_hopeless_climb_is_given_up(hope):
    summit = climb(Valley, np.zeros(2), np.full(2, -9.0), np.full(2, 9.0), 1.0, **hope)
    assert not summit.converged
    assert summit.site.value == -1


@pytest.mark.parametrize("periods", [2, 4])
def test_the_search_s_coordinates_have_the_right_derivatives(periods):
    rng, (market, period) = np.random.default_rng(0), np.divmod(np.arange(12 * periods), periods)
    x = rng.normal(size=(len(market), 3))
    cells = Cells(rng.normal(size=len(x)), x, x, x[:, :1].copy(), market, period)
    ring = np.roll(np.eye(12), 1, axis=0)
    held = np.full(cells.blocks.lam.stop, np.nan)
    held[cells.blocks.rho.start + 1] = 0.3
    rules = Restrictions(held, np.array([np.nan, -0.4, np.nan]), [0, 1, 2], False)
    search = Search(cells, MarketField((ring + ring.T) / 2), rules, -1.0)
    at = rng.uniform(0.4, 0.9, len(search.free))
    gradient, hessian = Place(search, at).derivatives(True)
    for i, shift in enumerate(1e-5 * np.eye(len(at))):
        above, below = Place(search, at + shift), Place(search, at - shift)
        assert gradient[i] == pytest.approx((above.value - below.value) / 2e-5, abs=1e-6)
        change = above.derivatives(True)[0] - below.derivatives(True)[0]
        np.testing.assert_allclose(hessian[i], change / 2e-5, atol=1e-5)
