import os
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import spmarket as spm


@pytest.fixture(scope="session")
def products():
    """Three products in the same 20 markets, for 9 weeks."""
    parts = [
        spm.simulate.market_response(markets=20, periods=9, variables=1, seed=seed)
        for seed in range(3)
    ]
    places = parts[0][["east", "north"]]
    table = pd.concat(
        [part.assign(product=name, **places) for name, part in zip("abc", parts, strict=True)],
        ignore_index=True,
    )
    table.attrs = parts[0].attrs
    return table


@pytest.fixture(scope="session")
def batch(products):
    """fit_many on the products' windows, or on whatever is passed instead."""

    def run(data=products, model=spm.MarketResponse, formula=products.attrs["formula"], **options):
        defaults = {"by": "product", "window": 4, **products.attrs["arguments"]}
        defaults |= {} if "executor" in options else {"threads": 1}
        with warnings.catch_warnings():
            for usual in (spm.BoundaryWarning, spm.IdentificationWarning):
                warnings.simplefilter("ignore", usual)
            return spm.fit_many(model, formula, data, **defaults | options)

    return run


@pytest.fixture(scope="session")
def serial(batch):
    return batch()


@pytest.fixture(scope="session")
def same():
    return partial(pd.testing.assert_frame_equal, check_exact=True)


@pytest.fixture(scope="session")
def agrees():
    """Checks the rows of one fit in a batch against the model fitted by itself."""

    def check(rows, model, formula, data, fit_options=None, **arguments):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", spm.SpmarketWarning)
            result = model(formula, data, **arguments).fit(**fit_options or {})
        assert rows["parameter"].tolist() == result.params.index.tolist()
        np.testing.assert_allclose(rows["estimate"], result.params, rtol=1e-7, atol=1e-9)
        np.testing.assert_allclose(rows["std_error"], result.std_errors, rtol=1e-5)
        assert rows["note"].fillna("").tolist() == result.to_frame()["note"].tolist()
        assert (rows["converged"] == result.converged).all()
        assert rows["error"].isna().all()

    return check


@pytest.fixture(scope="session")
def watched():
    """A MarketResponse that calls `before(model)` at each fit. It is sent to workers by value."""

    def make(before):
        class MarketResponse(spm.MarketResponse):
            def fit(self, *, fixed=None, seed=0, threads=None, progress=None):
                before(self)
                return super().fit(fixed=fixed, seed=seed, threads=threads, progress=progress)

        return MarketResponse

    return make


@pytest.fixture(scope="session")
def until():
    def wait(condition):
        deadline = time.monotonic() + 300
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.05)

    return wait


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, until):
    """A client of a real scheduler with two worker processes, all on loopback."""
    distributed = pytest.importorskip("distributed")
    folder = tmp_path_factory.mktemp("dask")
    address = folder / "scheduler.json"
    shared = ["--host", "127.0.0.1", "--scheduler-file", str(address)]
    shared += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", str(folder)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *command, *shared], env=environment)
        for command in (["scheduler", "--port", "0"], worker, worker)
    ]
    try:
        until(lambda: address.exists() or processes[0].poll() is not None)
        with distributed.Client(scheduler_file=str(address), set_as_default=False) as client:
            client.wait_for_workers(2, timeout=300)
            yield client
    finally:
        for process in processes:
            process.kill()
            process.wait()
