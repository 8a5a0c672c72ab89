"""Every compiled function, and every public one, given spoiled copies of arguments that work.

A crash ends the run, and `make sanitize` also catches the reads and writes that would not crash.
"""

import copy
import importlib
import importlib.machinery
import inspect
import pkgutil
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import spcore
import spmarket as spm
from spcore import _kriging, _potential
from spcore.factor import factorize

REFUSALS = (TypeError, ValueError, IndexError, OverflowError, MemoryError, RuntimeError)


def compiled_functions():
    """name -> (its module or class, attribute)"""
    found = {}
    for entry in pkgutil.iter_modules(spcore.__path__):
        module = importlib.import_module(f"spcore.{entry.name}")
        if module.__file__.endswith(tuple(importlib.machinery.EXTENSION_SUFFIXES)):
            for name, value in vars(module).items():
                if inspect.isclass(value) and value.__module__ == module.__name__:
                    methods = [
                        m
                        for m, f in vars(value).items()
                        if m[0] != "_" or (m == "__init__" and "wrapper" not in repr(f))
                    ]
                    found |= {f"{entry.name}.{name}.{m}": (value, m) for m in methods}
                elif callable(value) and name[0] != "_":
                    found[f"{entry.name}.{name}"] = module, name
    return found


COMPILED = compiled_functions()


def use_every_kernel():
    def fitted(model, table, **options):
        return model(table.attrs["formula"], table, **table.attrs["arguments"]).fit(**options)

    factorize(np.eye(3) + 0.1, symmetric=True, backend="superlu").inverse_diagonal()
    fitted(spm.SpatialError, spm.simulate.spatial_error(units=12))
    fitted(
        spm.Gravity,
        spm.simulate.gravity(zones=12),
        logdet="series",
        fixed={"neighbors": 3, "decay": 1},
    )
    fitted(
        spm.StorePanel, spm.simulate.store_panel(stores=5, zones=6, periods=2, missing=0.1)
    ).predict()
    fitted(spm.MarketResponse, spm.simulate.market_response(markets=8, periods=4, variables=2))
    for markets, retailers in ((6, 20), (6, 0)):
        table = spm.simulate.market_kriging(markets=markets, periods=4, retailers=retailers)
        fitted(spm.MarketKriging, table, draws=8, warmup=8, chains=1).predict(table[:2])
    for function, arguments in public_calls().values():
        function(*arguments)
    points = np.random.default_rng(0).uniform(size=(9, 2))
    space = _kriging.Space.factored(points, "bessel", sparse.csr_array(points), np.eye(2)[::-1] / 2)
    _kriging.solve(space, np.array([0.3, 2.0, 1.0, 1.0, 0.5]), np.eye(9))
    _potential.Outlets(points, 9, False, 3, [0.1, 0.1, 1.0], 1).conditioning()
    outlets = spm.simulate.market_potential(outlets=15)
    for options in ({}, {"neighbors": 4}):
        result = fitted(spm.MarketPotential, outlets, fixed={"competition_range": 0.5}, **options)
        result.total_potential(outlets + 0.1, 2, keep_existing=True)
        result._rank_sites(outlets + 0.1)
        result.bootstrap(2)
        result.moran()
        spm.MarketPotential("sales ~ traffic", outlets, coords=("x", "y")).loglik(result.params)


@pytest.fixture(scope="module")
def working_calls():
    """The first call that the models make to each compiled function."""
    calls = {}

    def recording(name, owner, attribute):
        function = getattr(owner, attribute)

        def record(*arguments):
            kept = [
                a.copy() if isinstance(a, np.ndarray) or sparse.issparse(a) else a
                for a in arguments
            ]
            calls.setdefault(
                name, (owner, kept[1:]) if attribute == "__init__" else (function, kept)
            )
            return function(*arguments)

        return staticmethod(record) if isinstance(vars(owner)[attribute], staticmethod) else record

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        for name, (owner, attribute) in COMPILED.items():
            patch.setattr(owner, attribute, recording(name, owner, attribute))
        use_every_kernel()
    return calls


def with_entry(array, value, rng):
    spoiled = array.copy()
    spoiled.flat[rng.integers(array.size)] = value
    return spoiled


def malformed(array, rng):
    """Copies of an array that no function can accept."""
    yield from (array.astype(str), array.astype(complex) + 1j, array[None, None, None])
    if array.size:
        values = (np.inf, -np.inf) if array.dtype.kind == "f" else (-(2**31),)
        yield from (with_entry(array, value, rng) for value in values if array.dtype != bool)


def spoiled(value, rng):
    """Copies of an argument, most of them wrong."""
    yield None
    if sparse.issparse(value):
        yield from (value[:-1], value[:, :-1], value.tocoo(), value[:0])
        for part in ("data", "indices", "indptr"):
            for array in spoiled(getattr(value, part), rng):
                broken = copy.copy(value)
                setattr(broken, part, array)
                yield broken
    elif isinstance(value, np.ndarray):
        yield from malformed(value, rng)
        yield from (value[::-1], value.T, value[:-1], value[..., :-1], value[:0], value[..., :0])
        yield from (np.zeros_like(value), np.concatenate([value, value]), value.astype(np.float32))
        if value.size:
            odd = (
                (np.nan, -1.0, 0.0)
                if value.dtype.kind == "f"
                else (-1, 0, value.max() + 1, 2**31 - 1)
            )
            yield from (with_entry(value, entry, rng) for entry in odd)
    elif isinstance(value, list | tuple):
        yield from ([], [*value, *value], [np.nan] * len(value), [-1.0] * len(value))
    elif isinstance(value, str):
        yield "nonsense"
    elif isinstance(value, int):
        yield from (-1, 0, value + 1, -(2**31), 2**80, 0.5)
    elif isinstance(value, float):
        yield from (np.nan, np.inf, -np.inf, -1.0, 0.0)


def refuses(function, arguments, place, value):
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            function(*arguments[:place], value, *arguments[place + 1 :])
    except REFUSALS:
        return True
    return False


@pytest.mark.parametrize("name", COMPILED)
@pytest.mark.parametrize("seed", [0, 1])
def test_a_compiled_function_raises_and_never_crashes(name, seed, working_calls):
    (function, arguments), rng = working_calls[name], np.random.default_rng(seed)
    function(*arguments)
    for place, argument in enumerate(arguments):
        if (
            inspect.ismodule(COMPILED[name][0])
            or place
            or not hasattr(argument, name.split(".")[-1])
        ):
            for value in spoiled(argument, rng):
                refuses(function, arguments, place, value)
        if isinstance(argument, np.ndarray):
            assert refuses(function, arguments, place, argument.astype(str))
            assert refuses(function, arguments, place, argument[None, None, None])


def public_calls(size=12):
    """name -> a function of positional arguments that returns numbers, and arguments that work."""
    rng = np.random.default_rng(0)
    xy, z = rng.uniform(size=(size, 2)), rng.normal(size=(3 * size, 2))
    w = spm.Weights.knn(xy, range(size), 3).matrix
    unit, period = np.divmod(np.arange(3 * size), 3)

    def response(y, x, market, when, weights, point):
        return spcore.ResponseLikelihood(y, x, x, market, when, weights).loglik_and_gradient(point)[
            1
        ]

    return {
        "exact_logdet": (spcore.exact_logdet, [w, np.array([0.3, 0.8])]),
        "series_logdet": (spcore.series_logdet, [w, np.array([0.3, 0.8])]),
        "lag_gram": (spcore.lag_gram, [w, z[:size]]),
        "PanelGls": (
            lambda *a: spcore.PanelGls(*a[:4]).terms(*a[4:]).gram,
            [w, unit, period, z, 0.4, 1.5],
        ),
        "StoreGls": (
            lambda *a: spcore.StoreGls(*a[:5]).terms(*a[5:]).gram,
            [w, period, 0 * unit, unit, z, 0.4, 1.5],
        ),
        "ResponseLikelihood": (
            response,
            [z[:, 0].copy(), z[:, 1:].copy(), unit, period, w, np.full(10, 0.5)],
        ),
        "distance_covariance": (
            lambda a, b, scale: spcore.distance_covariance(a, b, scale=scale),
            [xy, xy[:5], 2.0],
        ),
        "retailer_covariance": (spcore.retailer_covariance, [rng.uniform(size=(4, size)), 0.3]),
        "competition_share": (spcore.competition_share, [xy, 0.2, 1.5]),
        "fit_potential": (
            lambda *a: spcore.fit_potential(*a).loglik,
            [xy, 5 + z[:size, 0], np.ones((size, 1))],
        ),
    }


def test_every_public_name_is_covered():
    assert sorted(public_calls()) == sorted(spcore.__all__)


@pytest.mark.parametrize("name", spcore.__all__)
@pytest.mark.parametrize("seed", [0, 1])
def test_a_public_function_refuses_what_is_malformed(name, seed):
    (function, arguments), rng = public_calls()[name], np.random.default_rng(seed)
    for place, argument in enumerate(arguments):
        for value in spoiled(argument, rng):
            if not (
                isinstance(value, np.ndarray)
                and value.dtype.kind == "i"
                and value.max(initial=0) > 1e6
            ):
                refuses(function, arguments, place, value)
        if isinstance(argument, np.ndarray):
            assert all(
                refuses(function, arguments, place, value) for value in malformed(argument, rng)
            )
        elif isinstance(argument, float):
            assert refuses(function, arguments, place, np.nan)


@pytest.mark.parametrize("name", spcore.__all__)
def test_strides_and_threads_change_nothing(name):
    function, arguments = public_calls()[name]
    before, expected = copy.deepcopy(arguments), function(*arguments)
    strided = [
        np.repeat(a, 2, axis=-1)[..., ::2] if isinstance(a, np.ndarray) else a for a in arguments
    ]
    with ThreadPoolExecutor(4) as pool:
        for outcome in pool.map(lambda each: function(*each), [arguments, strided] * 4):
            np.testing.assert_allclose(outcome, expected, rtol=1e-9)
    for argument, original in zip(arguments, before, strict=True):
        assert (
            abs(argument - original).sum() == 0
            if hasattr(original, "sum")
            else argument == original
        )


def test_contiguous_input_is_not_copied():
    rows = 20_000
    z, weights = np.ones((rows, 40)), sparse.eye_array(rows, k=1, format="csr")
    tracemalloc.start()
    spcore.lag_gram(weights, z)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < z.nbytes / 3
