import signal
import threading

import numpy as np
import pytest
from scipy import sparse

import spmarket as spm
from spcore import _series, series_logdet
from spcore.autoregression import SpatialFilter


def nearest(size, k, seed=0):
    return spm.Weights.knn(
        np.random.default_rng(seed).uniform(size=(size, 2)), range(size), k
    ).matrix


def kernel_arguments(rows=50, zones=12, stores=4):
    rng = np.random.default_rng(0)
    m = sparse.random_array((zones, zones), density=0.3, rng=rng, format="csr") / 20
    h = sparse.random_array((stores, stores), density=0.5, rng=rng, format="csr") / rows
    start = np.concatenate([[0], np.sort(rng.integers(0, rows, zones - 1)), [rows]])
    probes = rng.normal(size=(rows, _series.PROBES)).astype(np.float32)
    return [m, m.diagonal(), start, rng.integers(0, stores, rows), h, probes, probes.copy(), 3, 1]


def test_the_kernel_matches_dense_powers():
    arguments = kernel_arguments()
    m, own, start, store, h, probes, x, *_ = arguments
    zone = np.repeat(np.arange(12), np.diff(start))
    d = m.toarray()[np.ix_(zone, zone)] - np.diag(own[zone]) + h.toarray()[np.ix_(store, store)]
    powers = [np.linalg.matrix_power(d, k) @ probes for k in (1, 2, 3)]
    moments = _series.power_moments(*arguments)
    np.testing.assert_allclose(
        moments, [(probes * power).sum(axis=0) for power in powers], atol=1e-6
    )
    np.testing.assert_allclose(x, powers[-1], atol=1e-7)


@pytest.mark.parametrize(
    ("place", "spoil"),
    [
        (0, lambda m: m.tocsc()),
        (0, lambda m: m * np.nan),
        (1, lambda own: own[1:]),
        (2, lambda start: start[::-1]),
        (3, lambda store: store + 1),
        (3, lambda store: store + 0.5),
        (5, lambda probes: probes[:, :8]),
        (6, lambda x: x.astype(float)),
        (6, np.asfortranarray),
        (7, lambda terms: -1),
    ],
)
def test_the_kernel_refuses_bad_arguments(place, spoil):
    arguments = kernel_arguments()
    arguments[place] = spoil(arguments[place])
    with pytest.raises((TypeError, ValueError)):
        _series.power_moments(*arguments)


def test_ctrl_c_stops_the_kernel():
    arguments = kernel_arguments(rows=100_000, zones=100)
    arguments[-2:] = 1_000_000, 2  # over ten minutes of work
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        _series.power_moments(*arguments)


def test_results_do_not_depend_on_the_threads():
    weights = nearest(20_000, 5)
    assert series_logdet(weights, 0.7, threads=1) == series_logdet(weights, 0.7, threads=3)


@pytest.mark.parametrize("k", [2, 3, 8])
def test_the_standard_error_is_honest(k):
    weights, lams = nearest(500, k), [-0.6, 0.8, 0.99]
    exact = [SpatialFilter(weights).logdet(lam) for lam in lams]
    runs = [series_logdet(weights, lams, seed=seed) for seed in range(25)]
    for value, estimates in zip(exact, zip(*runs, strict=True), strict=True):
        errors = np.array([estimate.value - value for estimate in estimates])
        assert (np.abs(errors) <= [estimate.error for estimate in estimates]).all()
        assert 0.6 < errors.std() / np.mean([estimate.std_error for estimate in estimates]) < 1.5


def test_unit_eigenvalues_cost_neither_terms_nor_accuracy():
    cliques = sparse.block_diag([(1 - np.eye(10)) / 9] * 75)
    (estimate,) = series_logdet(cliques, 0.9999)
    exact = 75 * (np.log(1e-4) + 9 * np.log1p(0.9999 / 9))
    assert abs(estimate.value - exact) <= estimate.error < 0.05
    assert estimate.terms < 20


def test_a_tighter_tolerance_takes_more_terms():
    loose, tight = (series_logdet(nearest(300, 6), 0.95, tolerance=t)[0] for t in (1.0, 1e-6))
    assert loose.terms < tight.terms
    assert tight.truncation <= 1e-6
    assert abs(loose.value - tight.value) <= loose.truncation <= 1.0


@pytest.mark.parametrize(("scale", "lam"), [(2.0, 0.1), (-1.0, 0.1), (1.0, 1.0), (1.0, np.nan)])
def test_a_series_that_may_diverge_is_refused(scale, lam):
    with pytest.raises(ValueError, match="must"):
        series_logdet(scale * nearest(20, 3), lam)
