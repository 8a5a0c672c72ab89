"""The market potential model by other means."""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

import spcore


def gpboost_fit(table, competition_range, neighbors=None):
    """Given the range, sales over their shares are an ordinary Gaussian process. GPBoost is given
    the shares for nothing. Returns the work to time."""
    import gpboost

    xy = table[["x", "y"]].to_numpy()
    share = spcore.competition_share(xy, competition_range)
    x, y = np.column_stack([np.ones(len(xy)), table["traffic"]]), table["sales"].to_numpy() / share
    options = {"gp_approx": "vecchia", "num_neighbors": neighbors} if neighbors else {}

    def work():
        model = gpboost.GPModel(gp_coords=xy, cov_function="exponential", **options)
        model.fit(y=y, X=x)
        covariance = np.asarray(model.get_cov_pars(std_err=True))
        return {
            "loglik": -model.get_current_neg_log_likelihood() - np.log(share).sum(),
            "traffic": np.asarray(model.get_coef(std_err=True))[0, 1],
            "field_range": covariance[0, 2],
        }

    return work


def paper_em(points, y, x, start, tolerance=1e-4, most=1000):
    """Section 4.1 of Finazzi (2013), with one guarded Newton step on Q for each range. It stops
    when no parameter changes by a share of `tolerance`. Returns the log-likelihood."""
    n = len(y)
    distance = cdist(points[:n], points)
    own, projection = distance[:, :n], np.linalg.pinv(x)
    beta, (sigma, gamma, theta, phi) = start[:-4], start[-4:]

    def crowding(reach):
        return np.exp(-distance / reach).sum(axis=1)

    def climb(q, value, step=1e-3):
        low, here, high = (q(value * np.exp(k * step)) for k in (-1, 0, 1))
        move = np.clip(step * (high - low) / 2 / max(abs(2 * here - low - high), 1e-300), -1, 1)
        while abs(move) > 1e-8 and q(value * np.exp(move)) < here:
            move /= 2
        return value * np.exp(move)

    for _ in range(most):
        before = np.array([*beta, sigma, gamma, theta, phi])
        u, r = y * crowding(phi), np.exp(-own / theta)
        gain = gamma * linalg.solve(gamma**2 * r + sigma**2 * np.eye(n), r, assume_a="pos").T
        w, a = gain @ (u - x @ beta), r - gamma * gain @ r
        beta = projection @ (u - gamma * w)
        gamma = (u - x @ beta) @ w / (w @ w + np.trace(a))
        mean, moment = x @ beta + gamma * w, a + np.outer(w, w)
        sigma = np.sqrt((np.sum((u - mean) ** 2) + gamma**2 * np.trace(a)) / n)

        def q_field(reach, moment=moment):
            root = linalg.cho_factor(np.exp(-own / reach), check_finite=False)
            trace = np.trace(linalg.cho_solve(root, moment, check_finite=False))
            return -np.log(root[0].diagonal()).sum() - trace / 2

        def q_competition(reach, mean=mean, sigma=sigma):
            c = crowding(reach)
            return np.log(c).sum() - np.sum((y * c - mean) ** 2) / (2 * sigma**2)

        theta, phi = climb(q_field, theta), climb(q_competition, phi)
        if np.abs(np.array([*beta, sigma, gamma, theta, phi]) / before - 1).max() < tolerance:
            break
    c, cov = crowding(phi), gamma**2 * np.exp(-own / theta) + sigma**2 * np.eye(n)
    e = y * c - x @ beta
    deviance = np.linalg.slogdet(2 * np.pi * cov)[1] + e @ np.linalg.solve(cov, e)
    return np.log(c).sum() - deviance / 2
