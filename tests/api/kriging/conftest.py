import warnings

import numpy as np
import pytest

import spmarket as spm


@pytest.fixture(scope="session")
def table():
    """Twelve markets and ten weeks; the retailer table lists two more markets, 13 and 14."""
    whole = spm.simulate.market_kriging(markets=14, periods=10, retailers=20, seed=3)
    rng = np.random.default_rng(0)
    whole["holiday"] = (whole["week"] % 4 == 0).astype(float)
    whole["income"] = np.repeat(rng.lognormal(4, 0.3, 14), 10)
    whole["display"] = rng.random(len(whole))
    return whole


@pytest.fixture(scope="session")
def data(table):
    return table[table["market"] <= 12]


@pytest.fixture(scope="session")
def build(data):
    def model(rows=None, formula="log(sales) ~ log(price)", **options):
        rows = data if rows is None else rows
        return spm.MarketKriging(formula, rows, **data.attrs["arguments"] | options)

    return model


@pytest.fixture(scope="session")
def quick():
    """A fit too short to converge."""

    def fit(model, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", spm.ConvergenceWarning)
            return model.fit(**{"draws": 10, "warmup": 20, "chains": 2, "threads": 1} | options)

    return fit


@pytest.fixture(scope="session")
def result(build, quick):
    return quick(build())


@pytest.fixture(scope="session")
def rich(build, data, quick):
    """Two regressors, a control, a covariate and missing cells."""
    formula = "log(sales) ~ log(price) + display + holiday"
    rows = data.drop(index=[3, 4, 19, 50, 77])
    return quick(build(rows, formula, controls=["holiday"], covariates=["log(income)"]))
