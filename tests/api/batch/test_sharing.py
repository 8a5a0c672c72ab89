"""Work that fits have in common is done once, and memory stays flat."""

import gc
from concurrent.futures import Executor, Future

import numpy as np
import pandas as pd
import pytest

import spmarket as spm
from spcore import _potential, autoregression, factor
from spcore.gravity import dependence
from spmarket import sharing
from spmarket.batch import plan
from spmarket.registry import FAMILIES
from spmarket.response import model as response
from spmarket.space import weights


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or original(*a, **k))
    return calls


@pytest.mark.filterwarnings("ignore::spmarket.BoundaryWarning")
@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (spm.MarketResponse, {"by": "product", "market": "market", "time": "week", "window": 6}),
        (spm.SpatialPanel, {"by": "product", "unit": "market", "time": "week", "window": 6}),
        (spm.SpatialError, {"by": ["product", "week"], "unit": "market"}),
    ],
)
def test_one_set_of_weights_serves_all_fits(products, monkeypatch, model, arguments):
    triangulations = count_calls(monkeypatch, weights, "voronoi_links")
    filters = count_calls(monkeypatch, autoregression.SpatialFilter, "__init__")
    formula, coords = products.attrs["formula"], ("east", "north")
    table = spm.fit_many(model, formula, products, coords=coords, threads=1, **arguments)
    assert (table["parameter"] == "lambda").sum() >= 12
    assert (len(triangulations), len(filters)) == (1, 1)


@pytest.mark.filterwarnings("ignore::spmarket.SpmarketWarning")
@pytest.mark.parametrize("backend", ["superlu"], indirect=True)
@pytest.mark.parametrize(
    ("family", "size", "options", "owner", "name"),
    [
        ("gravity", {"zones": 40}, {"fixed": {"neighbors": 4}}, dependence, "rank_neighbors"),
        ("gravity", {"zones": 40}, {"fixed": {"neighbors": 4}}, factor.Analyses, "keep"),
        ("panel", {"units": 30, "missing": 0.1}, {}, factor.Analyses, "keep"),
        ("potential", {"outlets": 30}, {"neighbors": 5}, _potential, "Outlets"),
    ],
)
def test_more_groups_in_the_same_places_need_no_more_set_up(
    family, size, options, owner, name, backend, monkeypatch, same
):
    table = FAMILIES[family].simulate(**size)
    formula, arguments = table.attrs["formula"], table.attrs["arguments"]
    noise = np.random.default_rng(0).lognormal(0, 0.05, (3, len(table)))
    data = pd.concat(table.assign(group=g, sales=table["sales"] * e) for g, e in enumerate(noise))
    calls = count_calls(monkeypatch, owner, name)

    def fit(rows):
        calls.clear()
        model, settings = FAMILIES[family].model, {"fit_options": options, "threads": 1}
        return spm.fit_many(model, formula, rows, by="group", **settings, **arguments), len(calls)

    (three, for_three), (last, for_one) = fit(data), fit(data[data["group"] == 2])
    assert for_three == for_one > 0
    assert three["error"].isna().all()
    same(three[three["group"] == 2].reset_index(drop=True), last)


def test_the_windows_of_a_task_share_one_intake(batch, monkeypatch):
    monkeypatch.setattr(plan, "_LEAST_TASKS", 1)
    intakes = count_calls(monkeypatch, response, "take_panel")
    batch()
    assert len(intakes) == 3


def test_groups_in_other_places_get_other_weights(batch, products, agrees):
    moved = products["east"].where(products["product"] != "b", products["east"] ** 2)
    data, formula = products.assign(east=moved), products.attrs["formula"]
    for product, rows in batch(data, window=None).groupby("product"):
        own = data[data["product"] == product]
        agrees(rows, spm.MarketResponse, formula, own, **products.attrs["arguments"])


def test_a_fit_does_not_depend_on_those_before_it(backend, same):
    parts = [spm.simulate.spatial_error(units=300, seed=seed) for seed in range(2)]
    formula, arguments = parts[0].attrs["formula"], parts[0].attrs["arguments"]
    places = parts[0][list(arguments["coords"])]
    data = pd.concat(part.assign(group=group, **places) for group, part in enumerate(parts))
    both, alone = (
        spm.fit_many(spm.SpatialError, formula, rows, by="group", threads=1, **arguments)
        for rows in (data, data[data["group"] == 1])
    )
    same(both[both["group"] == 1].reset_index(drop=True), alone)


def test_the_store_is_bounded_and_ends_with_its_block():
    store = sharing.Store()
    with sharing.sharing(store):
        first = sharing.shared(list, "kept")
        for number in range(100):
            sharing.shared(list, str(number))
            assert sharing.shared(list, "kept") is first
    assert len(store) == sharing._KEPT
    assert sharing.shared(list, "kept") is not first


def test_no_result_model_or_task_outlives_its_turn(batch, watched):
    alive = []

    def count(model):
        gc.collect()
        kinds = (spm.Result, spm.MarketResponse, plan.Task)
        alive.append(sum(issubclass(type(item), kinds) for item in gc.get_objects()))

    batch(model=watched(count), window=8)
    assert len(alive) == 6
    assert len(set(alive)) == 1


def test_an_executor_gets_a_few_tasks_at_a_time_each_with_its_own_rows(batch, serial, same):
    flying, sent = [], []

    class Collected(Future):
        def result(self):
            flying.append(flying[-1] - 1)
            return super().result()

    class Recorder(Executor):
        _max_workers = 1

        def submit(self, function, task):
            flying.append(flying[-1] + 1 if flying else 1)
            sent.extend(piece.rows for piece in task.pieces)
            future = Collected()
            future.set_result(function(task))
            return future

    same(batch(executor=Recorder()), serial)
    assert max(flying) == 8
    assert [(rows["product"].nunique(), len(rows)) for rows in sent] == [(1, 80)] * 18
