import numpy as np
from scipy.spatial import Delaunay


def customer_matrix(xy, neighbors, decay):
    """C for rows at `xy`; rows at one distance share the weights of the ranks that they span."""
    n = len(xy)
    by_rank = np.zeros(n - 1)
    by_rank[:neighbors] = float(decay) ** np.arange(neighbors)
    by_rank /= by_rank.sum()
    c = np.zeros((n, n))
    for i in range(n):
        others = np.delete(np.arange(n), i)
        lengths = np.round(np.linalg.norm(xy[others] - xy[i], axis=1), 9)
        _, group, sizes = np.unique(lengths, return_inverse=True, return_counts=True)
        c[i, others] = (np.add.reduceat(by_rank, np.cumsum(sizes) - sizes) / sizes)[group]
    return c


def store_graph(xy):
    """G for stores in general position."""
    links = np.ones((len(xy), len(xy)))
    if len(xy) > 3:
        links[:] = 0
        for triangle in Delaunay(xy).simplices:
            links[np.ix_(triangle, triangle)] = 1
    np.fill_diagonal(links, 0)
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1)


def store_matrix(store, g):
    a = np.eye(len(g))[store]
    return a @ g @ np.diag(1 / a.sum(axis=0)) @ a.T


def weights_of(table, w, neighbors, decay):
    """D for a table with the simulator's columns."""
    _, first, store = np.unique(table["store"], return_index=True, return_inverse=True)
    s = store_matrix(store, store_graph(table[["store_x", "store_y"]].to_numpy()[first]))
    c = customer_matrix(table[["zone_x", "zone_y"]].to_numpy(), int(neighbors), decay)
    return w * c + (1 - w) * s


def arrays_of(table):
    """X and y of the simulator's formula."""
    lengths = np.hypot(table["store_x"] - table["zone_x"], table["store_y"] - table["zone_y"])
    columns = [
        np.ones(len(table)),
        np.log(lengths),
        np.log(table["size"]),
        np.log(table["population"]),
    ]
    return np.column_stack(columns), np.log(table["sales"].to_numpy())


def best_on_grid(x, y, d, lams):
    """The highest profile log-likelihood among `lams`."""
    logdet = np.log(np.abs(1 - lams[:, None] * np.linalg.eigvals(d))).sum(axis=1)
    z = np.column_stack([x, y])
    sse = np.linalg.qr(z - lams[:, None, None] * (d @ z), mode="r")[:, -1, -1] ** 2
    return np.max(logdet - len(y) / 2 * (np.log(2 * np.pi * sse / len(y)) + 1))
