"""The potential model by brute force. `theta` is the coefficients, then sigma, sigma_field,
field_range, competition_range and competition_shape. The first len(x) points have sales."""

import numpy as np
from scipy.spatial.distance import cdist

from dense import normal


def rivalry(a, b, reach, shape):
    return np.exp(-((cdist(a, b) / reach) ** shape)) if reach else np.zeros((len(a), len(b)))


def share(points, reach, shape=1.0):
    f = rivalry(points, points, reach, shape)
    return 1 / (1 + (f - np.diag(f.diagonal())).sum(axis=1))


def field_cov(a, b, theta, kernel="exponential"):
    t = cdist(a, b) / theta[-3]
    r = np.exp(-t) if kernel == "exponential" else (1 + 3**0.5 * t) * np.exp(-(3**0.5) * t)
    return theta[-4] ** 2 * r


def moments(points, x, theta, kernel="exponential"):
    """The mean and covariance of the sales."""
    n = len(x)
    g = share(points, *theta[-2:])[:n]
    v = field_cov(points[:n], points[:n], theta, kernel) + theta[-5] ** 2 * np.eye(n)
    return g * (x @ theta[:-5]), np.outer(g, g) * v


def loglik(points, x, y, theta, kernel="exponential"):
    mean, cov = moments(points, x, theta, kernel)
    return normal.log_density(y - mean, cov)


def vecchia_loglik(points, x, y, theta, kernel, neighbors):
    mean, cov = moments(points, x, theta, kernel)

    def density(rows):
        return normal.log_density((y - mean)[rows], cov[np.ix_(rows, rows)])

    given = [row[row >= 0] for row in neighbors]
    return sum(density(np.append(row, i)) - density(row) for i, row in enumerate(given))


def jacobian(f, theta, free=None):
    """By central differences, the parameter first."""
    steps = np.diag(1e-5 * np.abs(theta))[slice(None) if free is None else free]
    return np.array([(f(theta + h) - f(theta - h)) / (2 * h.sum()) for h in steps])


def information(points, x, theta, kernel, free):
    precision = np.linalg.inv(moments(points, x, theta, kernel)[1])
    means = jacobian(lambda t: moments(points, x, t, kernel)[0], theta, free)
    covs = precision @ jacobian(lambda t: moments(points, x, t, kernel)[1], theta, free)
    return means @ precision @ means.T + np.einsum("aij,bji->ab", covs, covs) / 2


def em_update(points, x, y, theta, kernel):
    """Equations 4.5 and 4.6 of Finazzi (2013), for sigma^2 and sigma_field^2."""
    n, (sigma, gamma) = len(y), theta[-5:-3]
    r = y / share(points, *theta[-2:])[:n] - x @ theta[:-5]
    correlation = field_cov(points[:n], points[:n], theta, kernel) / gamma**2
    gain = gamma * correlation @ np.linalg.inv(gamma**2 * correlation + sigma**2 * np.eye(n))
    w, a = gain @ r, np.trace(correlation - gamma * gain @ correlation)
    return (np.sum((r - gamma * w) ** 2) + gamma**2 * a) / n, (r @ w / (w @ w + a)) ** 2


def krige(points, x, y, theta, kernel, targets):
    """The mean and covariance of sigma_field w at the targets."""
    mean, cov = moments(points, x, theta, kernel)
    cross = (
        field_cov(targets, points[: len(y)], theta, kernel) * share(points, *theta[-2:])[: len(y)]
    )
    gain = np.linalg.solve(cov, cross.T).T
    return gain @ (y - mean), field_cov(targets, targets, theta, kernel) - gain @ cross.T


def greedy(outlets, own, candidates, potential, reach, shape, most, min_distance, net):
    """Section 4.4, with every candidate scored afresh at every step."""
    chosen = []
    while len(chosen) < most:
        points, values = np.vstack([outlets, candidates[chosen]]), np.append(own, potential[chosen])
        crowding, f = 1 / share(points, reach, shape), rivalry(candidates, points, reach, shape)
        score = potential / (1 + f.sum(axis=1))
        if net:
            score -= (values / crowding - values / (crowding + f)).sum(axis=1)
        score[chosen] = 0
        score[(potential <= 0) | (cdist(candidates, points) < min_distance).any(axis=1)] = 0
        if score.max() <= 0:
            break
        chosen.append(int(score.argmax()))
    return chosen
