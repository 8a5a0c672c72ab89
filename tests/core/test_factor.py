import pickle
import subprocess
import sys
import types

import numpy as np
import pytest
from numpy.linalg import LinAlgError
from scipy import sparse

from spcore import backends, exact_logdet
from spcore.autoregression import SpatialFilter
from spcore.factor import Analyses, Factorizer, factorize, shared_analyses
from spcore.gls import Regression, combine_gram, lag_gram


def random_links(size, seed=0, density=0.05):
    links = sparse.random_array((size, size), density=density, rng=seed, format="lil")
    links.setdiag(0)
    return links.tocsr()


def dominant(size, symmetric, seed=0):
    links = random_links(size, seed)
    links = links + links.T if symmetric else links
    return sparse.diags_array(1 + links.sum(axis=1)).tocsr() - links


@pytest.mark.parametrize("symmetric", [True, False])
def test_refactoring_matches_dense_algebra(symmetric, backend):
    matrix = dominant(90, symmetric)
    factorizer = Factorizer(matrix, symmetric=symmetric)
    assert factorizer.backend == (backend if symmetric or backend == "dense" else "superlu")
    matrices = [matrix + shift * sparse.eye_array(90) for shift in (0.0, 1.0, 2.0)]
    factors = [factorizer.factor(factorizer.align(each)) for each in matrices]
    right = np.random.default_rng(0).normal(size=(90, 3))
    for each, factor in zip(matrices, factors, strict=True):
        full = each.toarray()
        assert factor.logdet == pytest.approx(np.linalg.slogdet(full)[1], abs=1e-10)
        np.testing.assert_allclose(full @ factor.solve(right), right, atol=1e-12)
        np.testing.assert_allclose(
            full.T @ factor.solve(right[:, 0], transpose=True), right[:, 0], atol=1e-12
        )
    copy = pickle.loads(pickle.dumps(factorizer))
    assert copy.factor(matrix.data).logdet == pytest.approx(factors[0].logdet)


@pytest.mark.parametrize("size", [1, 40, 400])
def test_the_selected_inverse_matches_the_dense_one(size, backend):
    matrix = dominant(size, True)
    factorizer, inverse = Factorizer(matrix, symmetric=True), np.linalg.inv(matrix.toarray())
    for _ in range(2):
        factor = factorizer.factor(matrix.data)
        np.testing.assert_allclose(factor.inverse_diagonal(), inverse.diagonal())
        for pattern in (None, random_links(size, seed=5, density=0.01)):
            entries = factor.selected_inverse(pattern).tocoo()
            np.testing.assert_allclose(entries.data, inverse[entries.row, entries.col], atol=1e-14)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[0, 1], [1, 0]]])
def test_a_matrix_without_a_log_determinant_raises(matrix, symmetric, backend):
    with pytest.raises(LinAlgError):
        factorize(matrix, symmetric=symmetric)


def test_bad_arguments_raise():
    factorizer = Factorizer(sparse.eye_array(3), symmetric=True)
    broken = sparse.eye_array(3, format="csr")
    broken.indices[0] = 7
    for call in (
        lambda: factorizer.factor([1.0, 2.0]),
        lambda: factorizer.factor([1.0, 2.0, np.nan]),
        lambda: factorizer.align(np.ones((3, 3))),
        lambda: factorizer.factor(np.ones(3)).solve(np.ones(4)),
        lambda: factorize(broken, symmetric=False),
        lambda: factorize(np.ones((2, 3)), symmetric=False),
    ):
        with pytest.raises(ValueError, match="must|outside"):
            call()


def test_an_unknown_scikit_sparse_means_superlu_and_a_note(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse", types.SimpleNamespace(__version__="0.5.0"))
    monkeypatch.setattr(backends, "load_cholmod", backends.load_cholmod.__wrapped__)
    assert Factorizer(dominant(300, True), symmetric=True).backend == "superlu"
    assert "0.5.0 is not supported" in backends.describe_backend("superlu")


@pytest.mark.parametrize("size", [60, 500])
@pytest.mark.parametrize("kind", ["symmetric", "rescaled", "directed", "mutual"])
def test_the_filters_bounds_and_determinant(size, kind):
    links = random_links(size, density=4 / size)
    if kind != "directed":
        links = links + (2 if kind == "mutual" else 1) * links.T
    if kind == "rescaled":
        links = sparse.diags_array(np.random.default_rng(0).uniform(1, 2, size)) @ links
    spatial, roots = SpatialFilter(links), np.linalg.eigvals(links.toarray()).real
    assert (spatial.symmetric is not None) == (kind in ("symmetric", "rescaled"))
    assert (spatial.lower, spatial.upper) == pytest.approx(
        (1 / roots.min(), 1 / roots.max()), rel=1e-7
    )
    with pytest.raises(ValueError, match="must lie between"):
        exact_logdet(links, 1.01 * spatial.lower)
    for lam in (0.99 * spatial.lower, 0.99 * spatial.upper):
        assert exact_logdet(links, lam)[0] == pytest.approx(
            np.linalg.slogdet(spatial.matrix(lam).toarray())[1], abs=1e-9
        )


def test_gls_from_cross_products_survives_bad_scaling():
    rng = np.random.default_rng(0)
    year = rng.uniform(1990, 2020, 700)
    x, links = (
        np.column_stack([np.ones(700), year, 1e6 * year**2]),
        random_links(700, density=0.003),
    )
    y = 0.1 * year + rng.normal(size=700)
    regression = Regression(x, y)
    gram = combine_gram(lag_gram(links, regression.basis), [1, -0.2])
    b = np.eye(700) - 0.2 * links.toarray()
    tame = b @ np.column_stack([np.ones(700), year - 2005, (year - 2005) ** 2])
    beta, sse = np.linalg.lstsq(tame, b @ y, rcond=None)[:2]
    solution = regression.solve(gram)
    assert solution.sse == pytest.approx(sse[0], rel=1e-9) == regression.sse(gram)
    assert solution.coefficients[2] * 1e6 == pytest.approx(beta[2], rel=1e-8)


def test_cholmod_starts_no_threads_of_its_own_and_leaves_openmp_as_it_was():
    if backends.cholmod_openmp() is None:
        pytest.skip("there is no CHOLMOD with OpenMP")
    code = """
import numpy as np, psutil
from spcore import backends, factor
openmp, process = backends.cholmod_openmp(), psutil.Process()
def state():
    return process.num_threads(), openmp.omp_get_max_active_levels(), openmp.omp_get_max_threads()
before = state()
factor.factorize(np.eye(400) + 1, symmetric=True, backend="cholmod")
assert state() == before, (state(), before)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("backend", ["cholmod", "superlu"], indirect=True)
def test_factorizers_share_the_analysis_of_a_pattern_and_round_alike(backend):
    ring = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-7, 0, 7], shape=(50, 50), format="csr")
    token = shared_analyses.set(Analyses())
    try:
        factorizers = [Factorizer(m, symmetric=True) for m in (ring, ring.copy(), ring @ ring)]
        logdets = [each.factor(each.pattern.data).logdet for each in factorizers]
    finally:
        shared_analyses.reset(token)
    first, same, other = (each._analysis for each in factorizers)
    assert first is same is not other
    assert logdets[0] == logdets[1] == pytest.approx(np.linalg.slogdet(ring.toarray())[1])
    assert logdets[2] == pytest.approx(2 * logdets[0])
