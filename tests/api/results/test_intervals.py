"""The small-sample intervals, against exact theory and dense algebra."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import spmarket as spm
from dense import gravity, potential, response
from spcore.response.likelihood import Evaluation
from spmarket.gravity import intervals
from spmarket.parameters import Parameter, scale_parameter
from spmarket.results.estimates import Estimates
from spmarket.results.intervals import CorrectedIntervals

pytestmark = pytest.mark.filterwarnings("ignore::spmarket.BoundaryWarning")
HELD = {"neighbors": 6, "decay": 0.9}


def fit(model, table, fixed=None, **options):
    return model(table.attrs["formula"], table, **table.attrs["arguments"] | options).fit(
        fixed=fixed
    )


def test_an_ordinary_regression_gets_nearly_students_interval():
    rng, (n, k) = np.random.default_rng(0), (30, 3)
    x, y = rng.normal(size=(n, k)), rng.normal(size=n)
    beta, (sse,) = np.linalg.lstsq(x, y)[:2]
    names, unscaled = list("abc"), np.linalg.inv(x.T @ x)
    estimates = Estimates.assemble(
        [*map(Parameter, names), scale_parameter()],
        dict(zip(names, beta, strict=True)) | {"sigma": np.sqrt(sse / n)},
        [(names, sse / n * unscaled), (["sigma"], np.array([[sse / (2 * n * n)]]))],
        {},
    )
    corrected = CorrectedIntervals(
        estimates, names, lambda at: x.T @ x / at["sigma"] ** 2, scale_parameter()
    )
    exact = stats.t.ppf(0.975, n - k) * np.sqrt(sse / (n - k) * unscaled.diagonal())
    assert corrected.ends(0.95)[:k, 1] - beta == pytest.approx(exact, rel=0.01)
    assert (1.96 * np.sqrt(estimates.cov.diagonal()[:k]) < 0.91 * exact).all()


@pytest.mark.parametrize("structure", ["full", "temporal"])
def test_the_responses_information_for_its_means_is_the_dense_one(structure, backend):
    table = spm.simulate.response(markets=15, periods=4, variables=2).sample(
        frac=0.9, random_state=0
    )
    result = fit(spm.MarketResponse, table, structure=structure)
    terms = ["log(price)", "log(feature)"]
    data, theta = response.arrays(table, terms), response.named(result.params, terms)
    w = result._panel.places.weights.matrix.toarray()
    cov = response.omega(theta, w, data.market, data.period, data.varying)
    x = np.zeros((3, len(table), 5))
    x[0, :, :3], x[1, :, 3], x[2, :, 4] = data.regressors, 1, 1
    x = x.reshape(-1, 5)
    likelihood = result._system.cells.likelihood(result._field)
    found = Evaluation(likelihood, result._system.point(result._values)).mean_information()
    np.testing.assert_allclose(found, x.T @ np.linalg.solve(cov, x), rtol=1e-7, atol=1e-7)


def test_the_potentials_information_for_its_mean_is_the_dense_one():
    result = fit(spm.MarketPotential, spm.simulate.potential(outlets=60, seed=2))
    problem, theta = result._problem(), result.params.to_numpy()
    likelihood = problem.likelihood
    expected = potential.information(
        likelihood.points, likelihood.x, theta, "exponential", [0, 1, 5, 6]
    )
    in_logs = np.array([1, 1, *theta[5:]])
    found = likelihood.mean_information(problem.y, dict(result.params[2:]))
    np.testing.assert_allclose(found, expected * np.outer(in_logs, in_logs), rtol=1e-5)


def test_a_high_lambda_and_the_intercept_are_covered_in_a_short_panel():
    covered = pd.Series(0, ["Intercept", "lambda"])
    for seed in range(100):
        table = spm.simulate.response(periods=4, variables=1, seed=seed)
        ends = fit(spm.MarketResponse, table).conf_int().loc[covered.index]
        covered += pd.Series(table.attrs["params"])[covered.index].between(*ends.to_numpy().T)
    assert covered.between(90, 99).all(), covered


@pytest.mark.parametrize("dependence", ["both", "stores"])
def test_gravitys_intervals_follow_the_dense_restricted_likelihood(dependence):
    params = HELD | {"lambda": 0.7, "customer_weight": 0.5 if dependence == "both" else 0.0}
    table = spm.simulate.gravity(zones=110, stores=45, params=params, seed=1)
    result = fit(spm.Gravity, table, HELD, dependence=dependence)
    x, y = gravity.arrays_of(table)
    customers, stores = (gravity.weights_of(table, w, *HELD.values()) for w in (1, 0))

    def restricted(lam, w):
        b = np.eye(len(y)) - lam * (w * customers + (1 - w) * stores)
        root = np.log(np.abs(np.linalg.qr(b @ np.column_stack([x, y]), mode="r").diagonal()))
        return np.linalg.slogdet(b)[1] - root[:-1].sum() - (len(y) - 4) * root[-1]

    def best(f):
        return -optimize.minimize_scalar(
            lambda v: -f(v), bounds=(0, 1), options={"xatol": 2e-3}
        ).fun

    def at_lambda(lam):
        return (
            restricted(lam, 0.0) if dependence == "stores" else best(lambda w: restricted(lam, w))
        )

    ends, top = result.conf_int(0.8), best(at_lambda)
    deviances = [2 * (top - at_lambda(lam)) for lam in ends.loc["lambda"]]
    if dependence == "both":
        for w in ends.loc["customer_weight"]:
            deviances.append(2 * (top - best(lambda lam, w=w: restricted(lam, w))))
    assert np.sqrt(deviances) == pytest.approx(stats.norm.ppf(0.9), abs=0.05)


def test_few_stores_leave_lambda_open_above_but_not_below():
    result = fit(spm.Gravity, spm.simulate.gravity(zones=500, params=HELD, seed=1000), HELD)
    assert result.to_frame().loc["customer_weight", "note"] == "on its bound"
    lower, upper = result.conf_int().loc["lambda"]
    assert result.params["lambda"] - 0.1 < lower < 0.9 < upper < 1
    assert "restricted likelihood" in " ".join(result.summary().split())


@pytest.mark.parametrize(
    ("model", "table", "fixed"),
    [
        (spm.Gravity, spm.simulate.gravity(zones=100), HELD),
        (spm.Gravity, spm.simulate.gravity(zones=100), HELD | {"sigma": 1, "log(size)": 0.5}),
        (spm.MarketResponse, spm.simulate.response(periods=4, variables=1), None),
        (spm.MarketPotential, spm.simulate.potential(outlets=50), None),
    ],
)
def test_intervals_nest_hold_their_estimates_and_agree_with_p_values(model, table, fixed):
    result = fit(model, table, fixed)
    frame = result.to_frame().dropna(subset="lower")
    for level in (0.01, 0.5):
        inner = result.conf_int(level).loc[frame.index]
        ordered = [
            frame["lower"],
            inner["lower"],
            frame["estimate"],
            inner["upper"],
            frame["upper"],
        ]
        assert (np.diff(ordered, axis=0) >= 0).all()
    assert np.isfinite(frame[["lower", "upper"]]).all(axis=None)
    name = frame["p_value"][frame.index.intersection(result._design.names)].idxmax()
    ends = result.conf_int(1 - frame["p_value"][name]).loc[name]
    assert ends.abs().min() == pytest.approx(0, abs=1e-4 * frame["std_error"][name])


def test_a_lambda_of_zero_leaves_the_stores_as_uncertain_as_before():
    for seed in range(20):
        table = spm.simulate.gravity(zones=60, stores=4, params={"lambda": 0}, seed=seed)
        with warnings.catch_warnings(action="ignore", category=spm.IdentificationWarning):
            both = fit(spm.Gravity, table, HELD)
        if both.params["lambda"] == 0:
            break
    stores = fit(spm.Gravity, table, dependence="stores")
    assert both.params["lambda"] == stores.params["lambda"] == 0
    pd.testing.assert_frame_equal(both.conf_int()[:4], stores.conf_int()[:4], rtol=0.05)
    assert both.conf_int().loc["lambda", "upper"] > 0.5


def test_the_summary_says_when_a_fit_was_too_large_to_correct(monkeypatch):
    monkeypatch.setattr(intervals, "_MOST_TERMS", 3)
    result = fit(spm.Gravity, spm.simulate.gravity(zones=60), HELD)
    assert "Intervals are Wald's" in result.summary()
    lower, upper = result.conf_int().loc["Intercept"]
    assert upper - lower == pytest.approx(2 * 1.959964 * result.std_errors["Intercept"])
