"""Every family in a batch, and each family's own parallel work on other processes."""

import inspect
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest

import spmarket as spm
from spmarket.registry import FAMILIES

pytestmark = [
    pytest.mark.filterwarnings(f"ignore::spmarket.{kind}Warning")
    for kind in ("Boundary", "Convergence", "Identification")
]

SIZES = {
    "error": {"units": 60},
    "gravity": {"zones": 60, "stores": 4, "rows": 160},
    "panel": {"units": 30, "periods": 5},
    "store-panel": {"stores": 6, "zones": 12, "periods": 5},
    "response": {"markets": 20, "periods": 5, "variables": 1},
    "kriging": {"markets": 15, "periods": 12, "retailers": 10},
    "potential": {"outlets": 40},
}
OPTIONS = {
    "gravity": {"fixed": {"neighbors": 5, "decay": 0.9}},
    "kriging": {"draws": 30, "warmup": 30, "chains": 2, "seed": 3},
}


def simulated(name, seed=0):
    table = FAMILIES[name].simulate(**SIZES.get(name, {}), seed=seed)
    return table.attrs["formula"], table, table.attrs["arguments"]


def build(name):
    formula, table, arguments = simulated(name)
    return FAMILIES[name].model(formula, table, **arguments)


@pytest.fixture(scope="module", params=["processes", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("cluster")
    else:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool


@pytest.mark.parametrize("name", FAMILIES)
def test_groups(name, executor, agrees, same):
    model, options = FAMILIES[name].model, OPTIONS.get(name)
    formula, first, arguments = simulated(name)
    parts = [first, simulated(name, seed=1)[1]]
    data = pd.concat(pd.DataFrame(dict(p.items())).assign(group=g) for g, p in enumerate(parts))
    call = {"by": "group", "fit_options": options, **arguments}
    table = spm.fit_many(model, formula, data, threads=1, **call)
    same(spm.fit_many(model, formula, data, executor=executor, **call), table)
    for group, part in enumerate(parts):
        agrees(table[table["group"] == group], model, formula, part, options, **arguments)


@pytest.mark.parametrize(
    "name",
    [name for name, f in FAMILIES.items() if "time" in inspect.signature(f.model).parameters],
)
def test_windows_and_a_checkpoint(name, agrees, same, tmp_path):
    model, options = FAMILIES[name].model, OPTIONS.get(name)
    formula, data, arguments = simulated(name)
    time = data[arguments["time"]]
    periods = np.unique(time)
    call = {"window": len(periods) - 1, "fit_options": options, "threads": 1, **arguments}
    table = spm.fit_many(model, formula, data, checkpoint=tmp_path, **call)
    same(spm.fit_many(model, formula, data, checkpoint=tmp_path, **call), table)
    for start, outside in ((periods[0], periods[-1]), (periods[1], periods[0])):
        rows = table[table["window_start"] == start]
        agrees(rows, model, formula, data[time != outside], options, **arguments)


def test_a_geodataframe_and_libpysal_weights(agrees, tmp_path):
    geopandas, libpysal = pytest.importorskip("geopandas"), pytest.importorskip("libpysal")
    formula, data, arguments = simulated("error")
    points = geopandas.points_from_xy(*(data[name] for name in arguments["coords"]))
    data = geopandas.GeoDataFrame(data.assign(half=np.arange(60) // 30), geometry=points)
    for number, given in enumerate([{}, {"weights": libpysal.weights.lat2W(6, 10)}]):
        call = {"by": "half", "checkpoint": tmp_path / str(number), "threads": 1, **given}
        table = spm.fit_many(spm.SpatialError, formula, data, **call)
        agrees(table[table["half"] == 1], spm.SpatialError, formula, data[30:], **given)


def test_avocado_windows_are_those_of_compare(real_data):
    data, term = real_data("avocado/organic_share.csv"), "log(relative_price)"
    arguments = {"market": "market", "time": "week_ending", "coords": ("lon", "lat")}
    formula, windows = f"log(share) ~ {term}", {"window": 4, "step": 16}
    table = spm.fit_many(spm.MarketResponse, formula, data, threads=1, **windows, **arguments)
    ours = table[table["parameter"] == term].set_index("window_start")["estimate"]
    theirs = spm.MarketResponse(formula, data, **arguments).compare(**windows, by_window=True)
    pd.testing.assert_series_equal(ours, theirs.loc["spatial", term], check_names=False)


def test_potential_s_bootstraps(executor, same):
    potential = build("potential").fit()
    same(potential.bootstrap(12, executor=executor), potential.bootstrap(12))
    tests = [potential.competition_test(9, executor=each) for each in (executor, None)]
    assert repr(tests[0]) == repr(tests[1])


def test_gravity_s_bootstrap(executor, same):
    gravity = build("gravity").fit(fixed={"decay": 0.9})
    same(gravity.compare(bootstrap=1, executor=executor), gravity.compare(bootstrap=1))


def test_chains_and_holdouts(executor, same):
    model, options = build("kriging"), OPTIONS["kriging"]
    here, there = model.fit(**options), model.fit(**options, executor=executor)
    np.testing.assert_equal(dict(there.draws), dict(here.draws))
    for study in ({"repeats": 12}, {"repeats": 2, "refit": True}):
        same(here.holdout(size=3, **study, executor=executor), here.holdout(size=3, **study))


def test_windows_beside_other_estimators(executor, same):
    model = build("response")
    same(model.compare(by_window=True, executor=executor), model.compare(by_window=True))
