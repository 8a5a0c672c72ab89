import numpy as np


def log_density(residuals, cov):
    quadratic = residuals @ np.linalg.solve(cov, residuals)
    return -0.5 * (len(residuals) * np.log(2 * np.pi) + np.linalg.slogdet(cov)[1] + quadratic)


def autoregressive_cov(w, lam):
    b = np.eye(len(w)) - lam * w
    return np.linalg.inv(b.T @ b)


def gls(x, y, cov):
    """The coefficients and their covariance."""
    weighted = np.linalg.solve(cov, x)
    beta_cov = np.linalg.inv(x.T @ weighted)
    return beta_cov @ weighted.T @ y, beta_cov


def profile_loglik(x, y, w, lam):
    """The spatial error likelihood at its best coefficients and scale, and those coefficients."""
    b = np.eye(len(w)) - lam * w
    beta = np.linalg.lstsq(b @ x, b @ y, rcond=None)[0]
    sse = np.sum((b @ (y - x @ beta)) ** 2)
    return np.linalg.slogdet(b)[1] - len(y) / 2 * (np.log(2 * np.pi * sse / len(y)) + 1), beta


def krige(x, y, cov, beta, beta_cov, seen, unseen):
    """The mean and covariance of rows `unseen` given rows `seen`, with the error of beta."""
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[np.ix_(seen, unseen)]).T
    mean = x[unseen] @ beta + gain @ (y[seen] - x[seen] @ beta)
    lever = x[unseen] - gain @ x[seen]
    spread = cov[np.ix_(unseen, unseen)] - gain @ cov[np.ix_(seen, unseen)]
    return mean, spread + lever @ beta_cov @ lever.T


def hessian(f, point, steps):
    shifts = np.diag(steps)
    return np.array(
        [
            [
                (f(point + a + b) - f(point + a - b) - f(point - a + b) + f(point - a - b))
                / (4 * a.sum() * b.sum())
                for b in shifts
            ]
            for a in shifts
        ]
    )
