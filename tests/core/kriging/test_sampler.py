import _thread
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dense import kriging as dense
from dense.normal import log_density
from spcore.kriging.diagnostics import effective_draws, split_rhat
from spcore.kriging.sampler import Equation, Plan, Prior, sample_equation

PATHS = pytest.mark.parametrize("low_rank", [False, True], ids=["dense", "low rank"])
VALUES = np.array(
    [0.4, 2.5, 0.6, 0.5, 0.4, 0.6, -0.3, 4, 0.9, 1.1, 0.3, 0.5, 1.5, 0.7, 0.4, 0.5, 1, 0, -2, 0.5]
)


def example(low_rank, demand=True):
    toy = dense.Toy(low_rank, demand)
    values = VALUES[: len(toy.priors)]
    return toy, values, toy.simulate(np.random.default_rng(3), values)[0]


def with_levels(toy, cov):
    """A level for each market, with a prior wide enough to pass for flat."""
    return cov + 1e7 * np.kron(np.eye(toy.markets), np.ones((toy.periods, toy.periods)))


def assert_draws_match(draws, mean, variance):
    """Means and variances within 4.5 Monte Carlo errors."""
    for own, centre, spread in zip(np.moveaxis(draws, 2, 0), mean, variance, strict=True):
        for values, expected in ((own, centre), ((own - centre) ** 2, spread)):
            size = effective_draws(values)
            assert size > values.size / 25
            assert abs(values.mean() - expected) < 4.5 * values.std() / np.sqrt(size)


@PATHS
def test_known_covariances_give_the_exact_normal_posterior(low_rank):
    toy, values, response = example(low_rank)
    priors = [*map(Prior, values[:16]), *toy.priors[16:]]
    chains = toy.sample(response, Plan(10, 1200, 1200), [1], priors)
    mean, cov = toy.joint(values, coefficient_sd=1.5)
    seen = 20 + np.flatnonzero(toy.observed)
    mean, cov = dense.conditional(mean, cov, seen, response[toy.observed])
    draws = np.concatenate([chains.draws[:, :, 16:], chains.states], axis=2)
    assert_draws_match(draws, np.delete(mean, seen), np.delete(cov.diagonal(), seen))
    assert (chains.draws[:, :, :16] == values[:16]).all()


@PATHS
def test_a_regressor_is_imputed_with_its_levels_unknown(low_rank):
    toy, values, response = example(low_rank, demand=False)
    chains = toy.sample(response, Plan(10, 2500, 2500), [1], [*map(Prior, values)])
    mean, cov = toy.joint(values)
    seen = np.flatnonzero(toy.observed)
    mean, cov = dense.conditional(mean, with_levels(toy, cov), seen, response[toy.observed])
    assert_draws_match(chains.states, np.delete(mean, seen), np.delete(cov.diagonal(), seen))


@PATHS
@pytest.mark.parametrize(
    ("demand", "free"), [(True, 0), (True, 5), (True, 7), (True, 15), (False, 3), (False, 5)]
)
def test_one_free_parameter_has_the_posterior_that_quadrature_gives(low_rank, demand, free):
    toy, values, response = example(low_rank, demand)
    prior, seen = toy.priors[free], (20 if demand else 0) + np.flatnonzero(toy.observed)
    edges = np.linspace(prior.lower, min(prior.upper, prior.mean + 5 * prior.sd), 61)
    nodes, heights = (edges[1:] + edges[:-1]) / 2, []
    for node in nodes:
        mean, cov = toy.joint(np.where(np.arange(len(values)) == free, node, values), 1.5)
        cov = (cov if demand else with_levels(toy, cov))[np.ix_(seen, seen)]
        heights.append(log_density(response[toy.observed] - mean[seen], cov))
    weights = np.exp(heights - np.max(heights) - ((nodes - prior.mean) / prior.sd) ** 2 / 2)
    mean = np.average(nodes, weights=weights)

    priors = [*map(Prior, values[:16]), *toy.priors[16:]]
    priors[free] = prior
    draws = toy.sample(response, Plan(50, 600, 0), [2], priors).draws[:, :, [free]]
    assert_draws_match(draws, [mean], [np.average((nodes - mean) ** 2, weights=weights)])


@PATHS
@pytest.mark.parametrize("demand", [True, False])
def test_simulation_based_calibration(low_rank, demand):
    ranks = dense.calibration_ranks(dense.Toy(low_rank, demand), 40, warmup=30, thinning=2)
    assert dense.uniformity(ranks, bins=4).min() > 0.01 / ranks.shape[1]


def test_calibration_notices_a_wrong_model():
    ranks = dense.calibration_ranks(dense.Toy(False, False), 40, 30, 2, stretch=2.0)
    assert dense.uniformity(ranks, bins=4).min() < 0.01 / ranks.shape[1]


@PATHS
def test_a_chain_depends_only_on_its_seed(low_rank):
    toy, _, response = example(low_rank)
    plan, steps = Plan(40, 10, 3), []
    together = toy.sample(response, plan, [7, -8, 9], threads=3, progress=steps.append)
    alone = toy.sample(response, plan, [-8], threads=1)
    assert_array_equal(together.draws[1], alone.draws[0])
    assert_array_equal(together.states[1], alone.states[0])
    assert not np.allclose(together.draws[0], together.draws[1])
    assert sum(steps) == 150
    every = toy.sample(response, plan._replace(kept=10), [-8]).states
    assert_array_equal(every[:, plan.kept_draws], alone.states)


def test_ctrl_c_stops_the_chains():
    toy, _, response = example(False)
    started = threading.Event()

    def press_once(steps):
        if not started.is_set():
            started.set()
            threading.Thread(target=_thread.interrupt_main).start()

    with pytest.raises(KeyboardInterrupt):
        toy.sample(response, Plan(0, 10**6, 0), [1, 2], threads=2, progress=press_once)


@PATHS
@pytest.mark.parametrize(
    ("row", "prior"),
    [
        (0, Prior(0, 1, -1, 1)),
        (1, Prior(0, 1, 0, 1e9)),
        (2, Prior(-1)),
        (3, Prior(1, -1, 0, 2)),
        (4, Prior(0)),
        (5, Prior(1)),
        (7, Prior(1, 1, 3, 2)),
        (19, Prior(np.nan)),
    ],
)
def test_impossible_priors_are_refused(low_rank, row, prior):
    toy, _, response = example(low_rank)
    with pytest.raises(ValueError):
        toy.sample(response, Plan(1, 1, 1), [1], [*toy.priors[:row], prior, *toy.priors[row + 1 :]])


@pytest.mark.parametrize(
    "change",
    [
        {"response": np.zeros((7, 7))},
        {"response": np.full((8, 7), np.inf)},
        {"response": np.zeros((8, 1)), "regressors": np.ones((2, 8, 1))},
        {"regressors": np.ones((0, 8, 7))},
        {"regressors": np.ones((2, 7, 8))},
        {"covariates": []},
        {"priors": dense.THETA_PRIORS},
        {"plan": Plan(-1, 5, 1)},
        {"plan": Plan(1, 5, 6)},
    ],
)
def test_wrong_shapes_are_refused(change):
    toy, _, response = example(False)
    change = dict(change)
    plan = change.pop("plan", Plan(1, 1, 1))
    equation = Equation(response, toy.columns[1:], toy.covariates, toy.priors)._replace(**change)
    with pytest.raises(ValueError):
        sample_equation(toy.space, equation, plan, np.array([1]))


@pytest.mark.parametrize(("carry", "shift"), [(0.0, 0.0), (0.9, 0.0), (0.5, 1.0)])
def test_diagnostics_agree_with_arviz(carry, shift):
    arviz = pytest.importorskip("arviz")
    draws = np.random.default_rng(0).standard_t(3, (4, 1001))
    for step in range(1, 1001):
        draws[:, step] += carry * draws[:, step - 1]
    draws = np.round(draws + shift * np.eye(4)[:, :1], 1)
    assert_allclose(split_rhat(draws), arviz.rhat(draws), rtol=1e-10)
    assert_allclose(effective_draws(draws), arviz.ess(draws), rtol=0.02)


def test_chains_that_never_move_are_not_called_converged():
    assert split_rhat(np.ones((2, 10))) == np.inf
    assert effective_draws(np.ones((2, 10))) == 1
