"""Voronoi neighbours that do not depend on the order, units or origin of the points."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree

from spcore.arrays import Floats, Ints
from spmarket.space.geometry import centre, embed, project

# Relative to the points' extent: closer points coincide, and thinner sets lie on a line.
_COINCIDENT, _COLLINEAR = 1e-10, 1e-7
# In radians: four points this close to one circle lie on it.
_COCIRCULAR = 1e-6


def voronoi_links(xy: Floats, geographic: bool) -> sparse.csr_array:
    """1 where two places' Voronoi cells share an edge.

    Cells that meet only at a corner are not neighbours, so a grid gives four each. Places on a
    line neighbour the next on either side. Places at one point neighbour each other and share
    that point's neighbours.
    """
    distinct, site = _distinct_points(xy, geographic)
    points = project(distinct, centre(distinct, geographic), geographic, conformal=True)
    # Along a parallel the degrees are collinear, though the projected points are not.
    lines = [order for view in (points, distinct) if (order := _order_on_line(view)) is not None]
    edges = np.column_stack([lines[0][:-1], lines[0][1:]]) if lines else _shared_edges(points)
    links = _links(edges, len(distinct))
    closed = links + links.T + sparse.eye_array(len(distinct), format="csr")
    result = sparse.csr_array(closed.sign()[site][:, site])
    result.setdiag(0)
    result.eliminate_zeros()
    result.sort_indices()
    return result


def _links(pairs: Ints, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))


def _distinct_points(xy: Floats, geographic: bool) -> tuple[Floats, Ints]:
    """The distinct locations in sorted order, and each place's among them."""
    unique, site = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)
    distinct = np.column_stack([unique.real, unique.imag])
    points = embed(distinct, geographic)
    reach = _COINCIDENT * np.ptp(points, axis=0).max() + 4e-16 * np.abs(points).max()
    close = KDTree(points).query_pairs(reach, output_type="ndarray")
    merged = connected_components(_links(close, len(points)), directed=False)[1]
    return distinct[np.unique(merged, return_index=True)[1]], merged[site]


def _order_on_line(points: Floats) -> Ints | None:
    centred = points - points.mean(axis=0)
    across, along = (centred @ np.linalg.eigh(centred.T @ centred)[1]).T
    return np.argsort(along) if np.ptp(across) <= _COLLINEAR * np.ptp(along) else None


def _shared_edges(points: Floats) -> Ints:
    """Delaunay edges whose opposite angles sum to less than pi: the others' dual has no length."""
    points = points / np.abs(points).max()
    mesh = Delaunay(points)
    corners = mesh.simplices.astype(np.int64)
    left, right = np.roll(corners, 1, axis=1), np.roll(corners, -1, axis=1)
    place = points[:, 0] + 1j * points[:, 1]
    angles = np.abs(np.angle((place[left] - place[corners]) / (place[right] - place[corners])))
    keys = np.minimum(left, right) * len(points) + np.maximum(left, right)
    edges, edge = np.unique(keys.ravel(), return_inverse=True)
    kept = edges[np.bincount(edge, angles.ravel()) < np.pi - _COCIRCULAR]
    pairs = np.column_stack(np.divmod(kept, len(points)))
    # Qhull leaves out a point that it cannot tell from a vertex: treat the two as one.
    twins = mesh.coplanar[:, [0, 2]]
    if len(twins) == 0:
        return pairs
    links = _links(pairs, len(points))
    same = _links(twins, len(points)) + sparse.eye_array(len(points), format="csr")
    return np.column_stack((same @ (links + links.T) @ same.T + same @ same.T).nonzero())
