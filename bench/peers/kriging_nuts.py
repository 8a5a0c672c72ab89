"""The market kriging model in NumPyro, with spmarket's priors, for a simulated balanced panel.

It uses the Kronecker form of the likelihood, and integrates each market's mean price out.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax.scipy.linalg import solve_triangular
from numpyro import distributions
from numpyro.infer import hmc, util

from spmarket.space.geometry import centre, project

numpyro.enable_x64()
PRICE = "log(price)"
# J0 has no stable derivative in JAX. This many plane waves give it to rounding, for every
# frequency that the prior allows.
DIRECTIONS = 45


def make_model(data: pd.DataFrame, priors: pd.DataFrame):
    sales, prices = (
        np.log(data.pivot(index="market", columns="week", values=name).to_numpy())
        for name in ("sales", "price")
    )
    prices = prices - prices.mean(axis=1, keepdims=True)
    markets, periods = sales.shape
    xy = data.groupby("market")[["lon", "lat"]].first().to_numpy()
    angles = np.pi * np.arange(DIRECTIONS) / DIRECTIONS
    along = project(xy, centre(xy, True), True) @ np.array([np.cos(angles), np.sin(angles)])
    retailers = data.attrs["arguments"]["retailers"]
    shares, influence = retailers.shares.to_numpy(), retailers.influence.to_numpy()

    def parameter(name):
        mean, sd = priors.loc[name]
        ends = {
            "rho": (-0.999, 0.999),
            "interaction": (-0.99, 0.99),
            "frequency": (0.0, mean + 5 * sd),
            "sigma_independent": (1e-4 * sd, None),
            "sigma_retailer": (0.0, None),
            "sigma_distance": (0.0, None),
        }
        low, high = ends.get(name.split("[")[0], (None, None))
        return numpyro.sample(name, distributions.TruncatedNormal(mean, sd, low=low, high=high))

    def root(field):
        b = jnp.eye(len(shares)) - parameter(f"interaction[{field}]") * influence.T
        loadings = parameter(f"sigma_retailer[{field}]") * jnp.linalg.solve(b, shares)
        cov = loadings.T @ loadings
        cov += parameter(f"sigma_independent[{field}]") ** 2 * jnp.eye(markets)
        if f"frequency[{field}]" in priors.index:
            phases = parameter(f"frequency[{field}]") * along
            waves = jnp.hstack([jnp.cos(phases), jnp.sin(phases)])
            cov += parameter(f"sigma_distance[{field}]") ** 2 / DIRECTIONS * waves @ waves.T
        return jnp.linalg.cholesky(cov)

    def innovations(series, rho):
        first = jnp.sqrt(1 - rho**2) * series[..., :1]
        return jnp.concatenate([first, series[..., 1:] - rho * series[..., :-1]], axis=-1)

    def log_density(field, values, rho, count):
        factor = root(field)
        squares = (solve_triangular(factor, values, lower=True) ** 2).sum()
        logdet = 2 * count * jnp.log(factor.diagonal()).sum() - markets * jnp.log(1 - rho**2)
        return -(logdet + squares) / 2

    def coefficients(site, mean, field):
        prior = distributions.MultivariateNormal(parameter(mean), scale_tril=root(field))
        return numpyro.sample(site, prior)[:, None]

    def model():
        intercepts = coefficients("intercepts", "Intercept", "intercept")
        slopes = coefficients("slopes", PRICE, f"slope:{PRICE}")
        rho = parameter("rho")
        shocks = innovations(sales - intercepts - slopes * prices, rho)
        numpyro.factor("sales", log_density("shock", shocks, rho, periods))
        rho = parameter(f"rho[{PRICE}]")
        shocks, level = innovations(prices, rho), innovations(jnp.ones(periods), rho)
        shocks -= jnp.outer(shocks @ level, level) / (level @ level)
        density = log_density(f"shock:{PRICE}", shocks, rho, periods - 1)
        numpyro.factor("prices", density - markets / 2 * jnp.log(level @ level))

    return model


def run_nuts(
    data: pd.DataFrame, result, seconds: float, tuning: int = 80
) -> tuple[dict[str, np.ndarray], float]:
    """One chain's draws, and the time that they took, which is about `seconds`.

    A usual warm-up would take far longer, so NUTS is given one for free: it starts at one of
    `result`'s draws, with their variances as its diagonal mass matrix, and tunes only its step
    size, for `tuning` short iterations. Neither those nor the compilation are timed.
    """
    model, posterior = make_model(data, result.priors), result._posterior
    known = {name: posterior.at_states(name) for name in result.priors.index}
    known |= {"intercepts": posterior.fields[:, 0], "slopes": posterior.fields[:, 1]}
    free = jax.jit(jax.vmap(lambda draw: util.unconstrain_fn(model, (), {}, draw)))(known)
    constrain = jax.jit(lambda point: util.constrain_fn(model, (), {}, point))
    start, step = hmc.hmc(lambda point: util.potential_energy(model, (), {}, point))
    variances = np.hstack([np.var(np.asarray(free[name]), axis=0) for name in sorted(free)])
    options = {"step_size": 0.1, "adapt_mass_matrix": False, "max_tree_depth": (4, 10)}
    state = jax.jit(lambda point: start(point, tuning, inverse_mass_matrix=variances, **options))(
        {name: np.asarray(values)[-1] for name, values in free.items()}
    )
    step = jax.jit(step)
    for _ in range(tuning):
        state = jax.block_until_ready(step(state))
    points, began = [], time.perf_counter()
    while time.perf_counter() - began < seconds or len(points) < 8:
        state = jax.block_until_ready(step(state))
        points.append(state.z)
    spent, draws = time.perf_counter() - began, [constrain(point) for point in points]
    return {name: np.array([draw[name] for draw in draws]) for name in known}, spent
