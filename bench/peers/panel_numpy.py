"""The store model by the two steps of Hunneman's (2011) appendix, in NumPy.

Each trade area's eigenvalues are taken once, from the symmetric form of its weights, and so are
the lagged data: the steps themselves are then cheap.
"""

import numpy as np
from scipy import optimize


def fit_stores(links, store, period, zone, x, y):
    """The log-likelihood and lambda, for symmetric binary `links` that are cut and row-scaled."""
    data = np.column_stack([np.ones(len(y)), x, y])
    lagged, eigenvalues = np.empty_like(data), []
    store = np.unique(store, return_inverse=True)[1]
    block = store * (period.max() + 1) + period
    for key in np.unique(block):
        rows = np.flatnonzero(block == key)
        cut = links[zone[rows]][:, zone[rows]].toarray()
        degree = np.maximum(cut.sum(axis=1), 1)
        lagged[rows] = cut @ data[rows] / degree[:, None]
        eigenvalues.append(np.linalg.eigvalsh(cut / np.sqrt(np.outer(degree, degree))))
    eigenvalues = np.concatenate(eigenvalues)

    def products(lam, ratio, own, lag):
        """ln|V| and Z' V^-1 Z, for Z after the first column of `own`, which is ones."""
        filtered = own - lam * lag
        sums = np.array([np.bincount(store, filtered[:, 0] * column) for column in filtered.T])
        shrinkage = 1 + ratio * sums[0]
        gram = filtered[:, 1:].T @ filtered[:, 1:] - sums[1:] * (ratio / shrinkage) @ sums[1:].T
        return np.log(shrinkage).sum() - 2 * np.log1p(-lam * eigenvalues).sum(), gram

    def deviance(point, own, lag):
        logdet, sse = products(*point, own, lag)
        return logdet + len(y) * (np.log(2 * np.pi * sse.item() / len(y)) + 1)

    point, previous = np.array([0.0, 1.0]), np.inf
    while True:
        gram = products(*point, data, lagged)[1]
        beta = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        residuals = [
            np.column_stack([z[:, 0], z[:, -1] - z[:, 1:-1] @ beta]) for z in (data, lagged)
        ]
        bounds, options = [(-0.999, 0.999), (0, None)], {"ftol": 1e-12}
        step = optimize.minimize(deviance, point, tuple(residuals), bounds=bounds, options=options)
        if previous - step.fun < 1e-6:
            return -step.fun / 2, step.x[0]
        point, previous = step.x, step.fun
