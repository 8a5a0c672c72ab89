import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spcore
from dense import potential as dense
from spcore import _potential
from spcore.potential.competition import Competition

SHAPES = st.sampled_from([0.3, 1.0, 2.0, 7.5])


def test_the_papers_four_outlets():
    corners = [[0.2, 0.2], [0.2, 0.8], [0.8, 0.2], [0.8, 0.8]]
    np.testing.assert_allclose(10 / spcore.competition_share(corners, 0.3), 13.298, atol=5e-4)


def test_the_papers_two_newsstands():
    share = spcore.competition_share([[0, 0], [200, 0]], 231.69)
    np.testing.assert_allclose(share, 0.703, atol=5e-4)


def test_one_address_is_shared_equally_unless_nothing_competes():
    assert spcore.competition_share(np.ones((4, 2)), 1e-9, 0.3).tolist() == [0.25] * 4
    assert spcore.competition_share(np.ones((4, 2)), 0).tolist() == [1.0] * 4
    assert spcore.competition_share([[1, 1]], 5, targets=[[1, 1], [1e9, 1]]).tolist() == [0.5, 1]


@given(st.integers(1, 600), st.sampled_from([2, 3]), st.floats(-3, 1), SHAPES)
def test_shares_match_dense_sums(n, dimensions, log_range, shape):
    rng, reach = np.random.default_rng(n), 10.0**log_range
    points, targets = rng.uniform(size=(n, dimensions)), rng.uniform(-1, 2, (37, dimensions))
    points[-1] = points[0]
    shares = [spcore.competition_share(points, reach, shape, threads=count) for count in (1, 3)]
    np.testing.assert_array_equal(*shares)
    np.testing.assert_allclose(shares[0], dense.share(points, reach, shape), rtol=1e-13)
    f, competition = dense.rivalry(targets, points, reach, shape), Competition(reach, shape)
    np.testing.assert_allclose(competition.between(targets, points), f, rtol=1e-12, atol=1e-20)
    np.testing.assert_allclose(competition.share(points, targets), 1 / (1 + f.sum(1)), rtol=1e-13)
    own = rng.normal(5, 3, n)
    taken = (own * shares[0] - own / (1 / shares[0] + f)).sum(axis=1)
    np.testing.assert_allclose(competition.taken(points, own, targets), taken, atol=1e-11)


@given(
    st.integers(0, 40),
    st.sampled_from([0.0, 0.005, 0.05, 0.5]),
    SHAPES,
    st.sampled_from([0.0, 0.13]),
    st.booleans(),
)
def test_lazy_choice_equals_scoring_everything_again(existing, reach, shape, spacing, net):
    rng = np.random.default_rng(existing)
    outlets, own = rng.uniform(size=(existing // 2, 2)), rng.normal(6, 4, existing // 2)
    candidates = rng.uniform(size=(900, 2))
    potential = 6 + 7 * np.sin(6 * candidates[:, 0]) * candidates[:, 1] + rng.normal(0, 0.05, 900)
    chosen = Competition(reach, shape).choose(
        (outlets, own), (candidates, potential), 45, spacing, net=net
    )
    expected = dense.greedy(outlets, own, candidates, potential, reach, shape, 45, spacing, net)
    assert chosen.tolist() == expected


@pytest.mark.parametrize("existing", [0, 25])
def test_growth_matches_each_network_in_turn(existing):
    rng = np.random.default_rng(1)
    outlets, sites = rng.uniform(size=(existing, 2)), rng.uniform(size=(9, 2))
    outlets[:3] += 100
    sales = rng.uniform(size=existing)
    shares, kept = Competition(0.2, 1.5).growth(outlets, sales, sites)
    for k in range(9):
        now = dense.share(np.vstack([outlets, sites[: k + 1]]), 0.2, 1.5)
        np.testing.assert_allclose(shares[k], np.append(now[existing:], np.zeros(8 - k)))
        assert kept[k] == pytest.approx(sales / dense.share(outlets, 0.2, 1.5) @ now[:existing])


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ((np.zeros(3), 1.0), {}),
        ((np.zeros((3, 1)), 1.0), {}),
        ((np.zeros((3, 4)), 0.0), {}),
        (([[0, np.nan]], 1.0), {}),
        (([[0, 1e200]], 1.0), {}),
        (([["a", "b"]], 1.0), {}),
        (([[0, 1]], -1.0), {}),
        (([[0, 1]], np.nan), {}),
        (([[0, 1]], 1.0, 0.0), {}),
        (([[0, 1]], 1.0), {"targets": [[0, 1, 2]]}),
        (([[0, 1]], 1.0), {"threads": 0}),
    ],
)
def test_bad_arguments_raise(arguments, options):
    with pytest.raises((ValueError, TypeError)):
        spcore.competition_share(*arguments, **options)


def test_the_bindings_check_their_arrays():
    points, values = np.eye(3)[:, :2].copy(), np.ones(3)
    with pytest.raises(ValueError, match="potential must have shape"):
        _potential.choose_sites(points, values, points, values[:2], 1, 1, 1, 0, True, 1)
    with pytest.raises(ValueError, match="min_distance"):
        _potential.choose_sites(points, values, points, values, 1, 1, 1, np.nan, True, 1)
    with pytest.raises(ValueError, match="skip must lie"):
        _potential.LocalKriging(points).weights(points, np.array([0, 1, 3]), 2, 0.5, 1, False, 1)
    with pytest.raises(ValueError, match="observed"):
        _potential.Outlets(points, 4, False, 0, [1, 1, 1], 1)
    empty = points[:0]
    assert _potential.choose_sites(empty, values[:0], empty, values[:0], 1, 1, 5, 0, 1, 1).size == 0
