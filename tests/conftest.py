import signal
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

import spmarket as spm
from spcore import backends

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A shell starts background jobs with SIGINT ignored, and the tests of Ctrl-C would hang."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def real_folder():
    if not DATA.is_dir():
        pytest.skip("the real data sets are not in ../shared/data")
    return DATA


@pytest.fixture(scope="session")
def real_data(real_folder):
    """Reads a table of the real data."""
    return lambda name, **options: pd.read_csv(real_folder / name, **options)


@pytest.fixture(params=["dense", "cholmod", "superlu"])
def backend(request, monkeypatch):
    """Sends even small problems to each back end in turn."""
    if request.param == "cholmod" and backends.load_cholmod()[0] is None:
        pytest.skip("the cholmod extra is not installed")
    if request.param != "dense":
        monkeypatch.setattr(backends, "DENSE_LIMIT", 0)
        monkeypatch.setenv("SPMARKET_SPARSE", request.param)
    return request.param


@pytest.fixture
def reloaded(tmp_path):
    """A result after a trip through a saved file."""

    def trip(result):
        result.save(tmp_path / "model.spm")
        return spm.load(tmp_path / "model.spm")

    return trip
