import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

import spmarket as spm
from dense.gravity import customer_matrix, store_graph
from spmarket.space.geometry import distance, embed

GRID = np.array([(x, y) for x in range(6) for y in range(5)], dtype=float)


def links(xy, **options):
    return spm.Weights.voronoi(xy, range(len(xy)), standardize=False, **options).matrix.toarray()


def apart(xy):
    return np.linalg.norm(xy[:, None] - xy, axis=2)


def test_voronoi_neighbours_are_delaunays():
    xy = np.random.default_rng(0).uniform(size=(60, 2))
    np.testing.assert_allclose(spm.Weights.voronoi(xy, range(60)).matrix.toarray(), store_graph(xy))


@given(st.integers(0, 1000), st.sampled_from([1e-3, 0.1, 1 / 3, 1e3]), st.sampled_from([0, 1e5]))
def test_grids_and_lines_have_one_rule_in_any_order_and_units(seed, scale, origin):
    rng = np.random.default_rng(seed)
    angle = rng.choice([0, rng.uniform(0, 3)])
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    for points in (GRID, GRID[:5], GRID[:2], GRID[:1]):
        xy = rng.permutation(points)
        moved = scale * (xy @ turn + origin)
        np.testing.assert_array_equal(links(moved), apart(xy) == 1)
        if len(xy) > 3:
            nearest = spm.Weights.knn(moved, range(len(xy)), 3).matrix.toarray()
            np.testing.assert_allclose(nearest, customer_matrix(xy, 3, 1))


def test_places_at_one_point_share_its_neighbours():
    xy = np.random.default_rng(1).uniform(size=(12, 2))
    site = np.array([*range(12), 3, 3, 7])
    nudged = xy[site] + 1e-16 * np.arange(15)[:, None]
    np.testing.assert_array_equal(
        links(nudged), (links(xy) + np.eye(12))[np.ix_(site, site)] - np.eye(15)
    )
    np.testing.assert_array_equal(links(np.zeros((3, 2))), 1 - np.eye(3))


def test_degrees_give_the_spheres_neighbours_across_the_date_line():
    rng = np.random.default_rng(2)
    lonlat = np.column_stack([rng.uniform(160, 200, 40), rng.uniform(50, 75, 40)])
    wrapped = pd.DataFrame({"lat": lonlat[:, 1], "lon": (lonlat[:, 0] + 180) % 360 - 180})
    on_hull = np.zeros((40, 40), bool)
    for face in ConvexHull(embed(lonlat, True)).simplices:
        on_hull[np.ix_(face, face)] = True
    found = links(wrapped) > 0
    np.testing.assert_array_equal(found, links(lonlat, geographic=True))
    assert on_hull[found].all()
    assert found.sum() > 5 * 40


def test_a_band_is_in_km_for_degrees():
    paris_london = np.array([[2.3522, 48.8566], [-0.1276, 51.5072]])
    assert distance(*paris_london, True) == pytest.approx(343.5, abs=0.5)
    bands = [
        spm.Weights.distance_band(paris_london, ["P", "L"], r, geographic=True) for r in (343, 344)
    ]
    assert [band.islands for band in bands] == [["P", "L"], []]
    band = spm.Weights.distance_band(0.1 * GRID, range(30), 0.1, standardize=False)
    np.testing.assert_array_equal(band.matrix.toarray(), apart(GRID) == 1)


def test_edges_subsets_and_islands():
    edges = pd.DataFrame(
        {
            "Weight": [1, 3, 2, None],
            "From": ["01", "01", "02", "04"],
            "To": ["02", "03", "01", None],
        }
    )
    weights = spm.Weights.from_edges(edges)
    assert weights.ids.tolist() == ["01", "02", "03", "04"]
    assert weights.islands == ["03", "04"]
    np.testing.assert_array_equal(weights.matrix.toarray()[0], [0, 0.25, 0.75, 0])
    np.testing.assert_array_equal(weights.subset([3, 1]).matrix.toarray(), [[0, 0], [1, 0]])
    assert spm.Weights.from_edges(edges, standardize=False).subset([3, 1]).matrix[1, 0] == 3
    weights.matrix.data[:] = 9
    assert weights.matrix.max() == 1


def test_a_labelled_matrix_is_matched_by_label():
    matrix = pd.DataFrame([[2, 0], [0, 1]], index=["a", "b"], columns=["b", "a"])
    weights = spm.Weights(matrix, ["b", "a"], standardize=False)
    np.testing.assert_array_equal(weights.matrix.toarray(), [[0, 1], [2, 0]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: spm.Weights(np.eye(2), [1, 2]), "own neighbour"),
        (lambda: spm.Weights(np.eye(2) - 1, [1, 2]), "negative"),
        (lambda: spm.Weights([[0, np.nan], [1, 0]], [1, 2]), "finite"),
        (lambda: spm.Weights(1 - np.eye(2), [1, 2, 3]), "3 x 3"),
        (lambda: spm.Weights(1 - np.eye(2), [7, "7"]), "repeats 7"),
        (lambda: spm.Weights.from_edges({"from": [1, 1], "to": [2, 2]}), "from 1, to 2"),
        (lambda: spm.Weights.from_edges({"from": [1], "to": [2], "w": [3]}), "Rename it 'weight'"),
        (lambda: spm.Weights.knn(GRID, range(30), 30), "below the number of places"),
        (lambda: spm.Weights.voronoi(GRID, range(29)), "30 rows"),
        (lambda: spm.Weights.voronoi([[0, 1], [np.nan, 2]], [1, 2]), "missing in row 1"),
        (lambda: spm.Weights.distance_band(GRID, range(30), -1), "radius"),
        (lambda: spm.moran(np.ones(30), spm.Weights.voronoi(GRID, range(30))), "all the same"),
        (lambda: spm.moran(np.ones(3), spm.Weights.voronoi(GRID, range(30))), "30 places"),
    ],
)
def test_bad_weights_are_named(build, message):
    with pytest.raises(spm.InputError, match=message):
        build()


def test_morans_i_and_its_null_distribution():
    rng = np.random.default_rng(0)
    weights = spm.Weights.knn(rng.uniform(size=(30, 2)), range(30), 3)
    w, values = weights.matrix.toarray(), rng.normal(size=30)
    centring = np.eye(30) - 1 / 30
    test = spm.moran(pd.Series(values).sample(frac=1, random_state=0), weights)
    assert pytest.approx(values @ centring @ w @ centring @ values / (30 * values.var())) == test.I
    # The exact moments of a ratio of quadratic forms in normal variables.
    form = centring @ (w + w.T) / 2 @ centring
    mean = np.trace(form) / 29
    variance = (2 * np.trace(form @ form) + np.trace(form) ** 2) / (29 * 31) - mean**2
    assert test.z == pytest.approx((test.I - mean) / np.sqrt(variance))
    assert test == pytest.approx(spm.moran(values, weights))
