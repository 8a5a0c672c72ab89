"""Bronnenberg and Mahajan's equations 7, 8, 10 and 15, as one covariance matrix."""

from types import SimpleNamespace

import numpy as np

from dense import normal


def split(point, d, p, r):
    """The parts of a point of spcore.ResponseLikelihood."""
    names = ("beta", "mean", "a", "rho", "sigma", "loading", "sigma_slope", "lam")
    parts = np.split(np.asarray(point), np.cumsum([d, p, p + 1, p + 1, p + 1, p, r]))
    return SimpleNamespace(**dict(zip(names, parts, strict=True)))


def psi(theta, periods):
    """Equations 7 and 8."""
    common = np.append(0.0, theta.loading)
    shocks = np.outer(common, common) + np.diag(theta.sigma**2)
    lag = np.subtract.outer(np.arange(periods), np.arange(periods))
    return np.block(
        [
            [
                shocks[j, k] * np.where(lag >= 0, one, other) ** np.abs(lag) / (1 - one * other)
                for k, other in enumerate(theta.rho)
            ]
            for j, one in enumerate(theta.rho)
        ]
    )


def omega(theta, w, market, period, varying):
    """Equation 15 for the given cells, stacked variable by variable."""
    n, periods, variables = len(w), period.max() + 1, len(theta.a)
    a = np.kron(theta.a, np.ones(periods))
    whole = np.kron(psi(theta, periods), np.eye(n))
    whole += np.kron(np.outer(a, a), normal.autoregressive_cov(w, theta.lam[0]))
    rows = np.concatenate([(j * periods + period) * n + market for j in range(variables)])
    cov = whole[np.ix_(rows, rows)]
    scaled = varying * theta.sigma_slope
    cov[: len(market), : len(market)] += scaled @ scaled.T * np.equal.outer(market, market)
    return cov


def errors(theta, y, regressors, marketing):
    return np.concatenate([y - regressors @ theta.beta, (marketing - theta.mean).T.ravel()])


def loglik(point, y, regressors, marketing, market, period, w, varying):
    theta = split(point, regressors.shape[1], marketing.shape[1], varying.shape[1])
    cov = omega(theta, w, market, period, varying)
    return normal.log_density(errors(theta, y, regressors, marketing), cov)


def arrays(table, terms, slopes=(), controls=()):
    """The arguments of `loglik`, less the point and W, for a simulated table."""
    x = np.log(table[[term[4:-1] for term in terms]].to_numpy())
    varying = x[:, [terms.index(term) for term in slopes]]
    return SimpleNamespace(
        y=np.log(table["share"].to_numpy()),
        regressors=np.column_stack([np.ones(len(x)), x, table[list(controls)].to_numpy(float)]),
        marketing=x,
        market=table["market"].to_numpy() - 1,
        period=table["week"].to_numpy() - 1,
        varying=varying - varying.mean(axis=0),
    )


def named(params, terms, slopes=(), controls=(), equations=None):
    """The parts of a point, from a result's labelled parameters. An absent one is zero."""

    def each(kind, *first):
        tied = terms if equations is None else equations
        return np.array([*first, *(params.get(f"{kind}[{term}]", 0.0) for term in tied)])

    return SimpleNamespace(
        beta=np.array([params[name] for name in ("Intercept", *terms, *controls)]),
        mean=each("mean"),
        a=params.get("sigma_market", 0.0) * each("endogeneity", 1.0),
        rho=each("rho", params.get("rho", 0.0)),
        sigma=each("sigma", params["sigma"]),
        loading=each("loading"),
        sigma_slope=np.array([params[f"sigma_slope[{term}]"] for term in slopes]),
        lam=np.array([params.get("lambda", 0.0)]),
    )


def log_density(theta, data, w):
    cov = omega(theta, w, data.market, data.period, data.varying)
    return normal.log_density(errors(theta, data.y, data.regressors, data.marketing), cov)
