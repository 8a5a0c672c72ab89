"""Appendix B of Bronnenberg and Mahajan (2001) in NumPy, maximised by SciPy's BFGS."""

import numpy as np
from scipy import linalg, optimize


def loglik(theta: dict, y: np.ndarray, x: np.ndarray, w: np.ndarray) -> float:
    """Equation B5, for y (N x T) and x (N x T x P) on a full panel."""
    n, periods, p = x.shape
    errors = np.dstack([y - theta["beta"][0] - x @ theta["beta"][1:], x - theta["mean"]])
    v = errors.transpose(2, 1, 0).reshape(-1, n)
    rho, common = theta["rho"], np.append(0.0, theta["loading"])
    stationary = (np.outer(common, common) + np.diag(theta["sigma"] ** 2)) / (
        1 - np.outer(rho, rho)
    )
    lag = np.subtract.outer(np.arange(periods), np.arange(periods))[None, :, None, :]
    decay = np.where(lag >= 0, rho[:, None, None, None], rho[None, None, :, None]) ** np.abs(lag)
    psi = (stationary[:, None, :, None] * decay).reshape(len(v), len(v))

    root = linalg.cholesky(psi, lower=True, check_finite=False)
    stacked = np.column_stack([np.repeat(theta["a"], periods), v])
    white = linalg.solve_triangular(root, stacked, lower=True, check_finite=False)
    c, z = white[:, 0] @ white[:, 0], white[:, 0] @ white[:, 1:]
    b = np.eye(n) - theta["lam"] * w
    q = linalg.cholesky(b.T @ b + c * np.eye(n), lower=True, check_finite=False)
    logdet = (
        n * np.log(root.diagonal()).sum() + np.log(q.diagonal()).sum() - np.linalg.slogdet(b)[1]
    )
    explained = linalg.solve_triangular(q, z, lower=True, check_finite=False)
    quadratic = (white[:, 1:] ** 2).sum() - explained @ explained
    return float(-logdet - 0.5 * (quadratic + n * periods * (p + 1) * np.log(2 * np.pi)))


def fit(y: np.ndarray, x: np.ndarray, w: np.ndarray) -> tuple[float, np.ndarray]:
    """The log-likelihood and the slopes, from within-market starting values on scaled data."""
    p, scale = x.shape[2], np.append(y.std(), x.std(axis=(0, 1)))
    y, x = (y - y.mean()) / scale[0], (x - x.mean(axis=(0, 1))) / scale[1:]
    within_y, within_x = y - y.mean(axis=1, keepdims=True), x - x.mean(axis=1, keepdims=True)
    slopes = np.linalg.lstsq(within_x.reshape(-1, p), within_y.ravel(), rcond=None)[0]
    shocks = np.append((within_y - within_x @ slopes).std(), within_x.std(axis=(0, 1)))
    start = {
        "beta": np.append(0.0, slopes),
        "mean": np.zeros(p),
        "a": np.append(0.7 * (y - x @ slopes).mean(axis=1).std(), np.zeros(p)),
        "rho": np.full(p + 1, 0.5),
        "sigma": np.log(shocks),
        "loading": 0.3 * shocks[1:],
        "lam": np.array([0.7]),
    }
    cuts = np.cumsum([len(part) for part in start.values()])[:-1]

    def objective(point: np.ndarray) -> float:
        theta = dict(zip(start, np.split(point, cuts), strict=True))
        theta |= {name: np.tanh(theta[name]) for name in ("rho", "lam")}
        try:
            return -loglik(theta | {"sigma": np.exp(theta["sigma"])}, y, x, w) / y.size
        except np.linalg.LinAlgError:
            return 1e10

    best = optimize.minimize(objective, np.concatenate(list(start.values())), method="BFGS")
    value = -y.size * (best.fun + np.log(scale).sum())
    return float(value), best.x[1 : p + 1] * scale[0] / scale[1:]
