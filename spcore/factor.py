"""Sparse factorisation: analyse a pattern once; refactor, log-determinant, solve.

Pivots are taken from the diagonal, which is stable for the matrices met here: positive definite
ones, and I - lambda W inside lambda's bounds.
"""

import hashlib
from abc import ABC, abstractmethod
from collections import OrderedDict
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from spcore import _sparse
from spcore.arrays import Floats, Ints, as_floats, as_square_csr, entry_rows, with_values
from spcore.backends import choose_backend, load_cholmod, serial_cholmod

_NOT_DEFINITE = "the matrix is not positive definite"
_NOT_POSITIVE = "the matrix is singular, or its determinant is negative"

# A gravity search meets a few dozen patterns.
_PATTERNS_KEPT = 64


class Analyses(OrderedDict[tuple[str, bytes], Any]):
    """The analyses of the last patterns seen, for one thread's factorizers to share."""

    def find(self, key: tuple[str, bytes]) -> Any:
        if key in self:
            self.move_to_end(key)
        return self.get(key)

    def keep(self, key: tuple[str, bytes], analysis: Any) -> None:
        self[key] = analysis
        if len(self) > _PATTERNS_KEPT:
            self.popitem(last=False)


shared_analyses: ContextVar[Analyses | None] = ContextVar("spcore.analyses", default=None)


class Factorizer:
    """Factors matrices that share one pattern: the stored entries of `pattern`, zeros included.

    With `symmetric`, both triangles are stored and each matrix must be positive definite.
    """

    def __init__(self, pattern: Any, *, symmetric: bool, backend: str | None = None) -> None:
        self.pattern = as_square_csr(pattern, "pattern")
        self.size: int = self.pattern.shape[0]
        if self.size == 0:
            raise ValueError("pattern must not be empty")
        self.symmetric = symmetric
        self.backend = choose_backend(self.size, symmetric, backend)
        self._analysis: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_analysis": None}

    def align(self, matrix: Any) -> Floats:
        """The values of `matrix` on the pattern, ready to be combined and passed to `factor`."""
        matrix = as_square_csr(matrix, "matrix", self.size)
        known, given = (entry_rows(m) * self.size + m.indices for m in (self.pattern, matrix))
        place = np.searchsorted(known, given)
        if (np.append(known, -1)[place] != given).any():
            raise ValueError("matrix has an entry outside the pattern")
        values = np.zeros(len(known))
        values[place] = matrix.data
        return values

    def factor(self, values: ArrayLike) -> "Factor":
        """Factor the matrix with `values` in place of `pattern.data`.

        Raises LinAlgError unless it is positive definite or, if not symmetric, has a positive
        determinant.
        """
        kinds: dict[str, Any] = {
            "dense": _DenseFactor,
            "cholmod": _CholmodFactor,
            "superlu": _SuperLUFactor,
        }
        kind, values = kinds[self.backend], as_floats(values, "values", self.pattern.nnz)
        known = shared_analyses.get()
        if known is None or self._analysis is not None or self.backend == "dense":
            return kind(self, values)
        arrays = self.pattern.indptr.astype(np.int64), self.pattern.indices.astype(np.int64)
        key = self.backend, hashlib.sha256(np.concatenate(arrays).data).digest()
        self._analysis = known.find(key)
        if self._analysis is None:
            # SuperLU rounds differently while it finds its ordering. Factoring that matrix again
            # keeps every answer independent of which fit came first.
            try:
                first = kind(self, values)
            finally:
                known.keep(key, self._analysis)
            if self.backend == "cholmod":
                return first
        return kind(self, values)


def factorize(matrix: Any, *, symmetric: bool, backend: str | None = None) -> "Factor":
    """Analyse and factor a matrix that is needed only once."""
    factorizer = Factorizer(matrix, symmetric=symmetric, backend=backend)
    return factorizer.factor(factorizer.pattern.data)


class Factor(ABC):
    """One factored matrix A. Later factorisations leave it valid."""

    logdet: float

    def __init__(self, factorizer: Factorizer, values: Floats) -> None:
        self._factorizer = factorizer
        self._factor(values)

    def solve(self, right: ArrayLike, *, transpose: bool = False) -> Floats:
        """A^-1 right, or A'^-1 right, for a vector or a matrix of columns."""
        shape = (self._factorizer.size, None)[: max(np.ndim(right), 1)]
        right = as_floats(right, "right", *shape)
        return self._solve(right, transpose) if right.size else right.copy()

    def selected_inverse(self, pattern: Any = None) -> sparse.csr_array:
        """The entries of a symmetric A^-1 on `pattern`, by default A's own.

        On A's pattern this costs about two factorisations; entries far outside it add fill.
        """
        owner = self._factorizer
        if not owner.symmetric:
            raise ValueError("the selected inverse needs a symmetric matrix")
        wanted = owner.pattern if pattern is None else as_square_csr(pattern, "pattern", owner.size)
        return with_values(wanted, self._inverse_entries(entry_rows(wanted), wanted.indices))

    def inverse_diagonal(self) -> Floats:
        """The diagonal of a symmetric A^-1."""
        return self.selected_inverse(sparse.eye_array(self._factorizer.size, format="csr")).data

    @abstractmethod
    def _factor(self, values: Floats) -> None: ...

    @abstractmethod
    def _solve(self, right: Floats, transpose: bool) -> Floats: ...

    @abstractmethod
    def _inverse_entries(self, rows: Ints, columns: Ints) -> Floats: ...


class _DenseFactor(Factor):
    def _factor(self, values: Floats) -> None:
        matrix = with_values(self._factorizer.pattern, values).toarray(order="F")
        if self._factorizer.symmetric:
            self._lu, info = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
            if info:
                raise LinAlgError(_NOT_DEFINITE)
            self.logdet = 2 * float(np.log(self._lu.diagonal()).sum())
        else:
            self._lu, self._pivots, _ = lapack.dgetrf(matrix, overwrite_a=True)
            swaps = np.count_nonzero(self._pivots != np.arange(len(matrix)))
            self.logdet = _log_product(self._lu.diagonal(), int(swaps))

    def _solve(self, right: Floats, transpose: bool) -> Floats:
        if self._factorizer.symmetric:
            return lapack.dpotrs(self._lu, right, lower=True)[0]
        # The wrapper shifts the pivots in place while it runs, so threads cannot share them.
        return lapack.dgetrs(self._lu, self._pivots.copy(), right, trans=transpose)[0]

    def _inverse_entries(self, rows: Ints, columns: Ints) -> Floats:
        inverse = lapack.dpotri(self._lu, lower=True)[0]
        return inverse[np.maximum(rows, columns), np.minimum(rows, columns)]


class _CholmodFactor(Factor):
    def _factor(self, values: Floats) -> None:
        cholmod, owner = load_cholmod()[0], self._factorizer
        arrays = values, owner.pattern.indices.astype(int), owner.pattern.indptr.astype(int)
        matrix = sparse.csc_matrix(owner.pattern.shape)
        matrix.data, matrix.indices, matrix.indptr = arrays  # the constructor would narrow them
        if owner._analysis is None:
            owner._analysis = cholmod.analyze(matrix, use_long=True)
        try:
            with serial_cholmod():
                self._cholesky = owner._analysis.cholesky(matrix)
        except cholmod.CholmodNotPositiveDefiniteError:
            raise LinAlgError(_NOT_DEFINITE) from None
        pivots = self._cholesky.D()
        if not (pivots > 0).all():  # the simplicial LDL' accepts negative pivots
            raise LinAlgError(_NOT_DEFINITE)
        self.logdet = float(np.log(pivots).sum())

    def _solve(self, right: Floats, transpose: bool) -> Floats:
        return self._cholesky(right)

    def _inverse_entries(self, rows: Ints, columns: Ints) -> Floats:
        place = np.argsort(self._cholesky.P())
        lower = self._cholesky.copy().L()  # L() would leave the factor itself simplicial
        return _takahashi(lower, place[rows], place[columns])


class _SuperLUFactor(Factor):
    """Factors A', whose columns are A's rows. The first factorisation's ordering is kept."""

    def _factor(self, values: Floats) -> None:
        owner = self._factorizer
        pattern, known = owner.pattern, owner._analysis
        if known is None:
            self._order, matrix = np.arange(owner.size), with_values(pattern, values).T
        else:
            self._order, source = known
            matrix = with_values(source, values[source.data]).T
        # Contiguity weights have small supernodes, for which SuperLU's usual panels are too wide.
        width = 4 if pattern.nnz < 10 * owner.size else None
        try:
            self._lu = splu(
                matrix,
                permc_spec="MMD_AT_PLUS_A" if known is None else "NATURAL",
                diag_pivot_thresh=0.0,
                relax=width,
                panel_size=width,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise LinAlgError(_NOT_POSITIVE) from None
        if known is None:
            order = np.argsort(self._lu.perm_c)
            source = with_values(pattern, np.arange(pattern.nnz))[order][:, order]
            source.sort_indices()
            owner._analysis = order, source

        self._pivots = self._lu.U.diagonal()
        pivoted = not np.array_equal(self._lu.perm_r, self._lu.perm_c)
        if owner.symmetric and (pivoted or not (self._pivots > 0).all()):
            raise LinAlgError(_NOT_DEFINITE)
        swaps = _swap_count(self._lu.perm_r) + _swap_count(self._lu.perm_c) if pivoted else 0
        self.logdet = _log_product(self._pivots, swaps)

    def _solve(self, right: Floats, transpose: bool) -> Floats:
        direct = transpose or self._factorizer.symmetric
        solution = np.empty_like(right)
        solution[self._order] = self._lu.solve(right[self._order], "N" if direct else "T")
        return solution

    def _inverse_entries(self, rows: Ints, columns: Ints) -> Floats:
        place = self._lu.perm_c[np.argsort(self._order)]
        lower = self._lu.L @ sparse.diags_array(np.sqrt(self._pivots))
        return _takahashi(lower, place[rows], place[columns])


def _takahashi(lower: Any, rows: Ints, columns: Ints) -> Floats:
    """Entries (rows, columns) of (L L')^-1."""
    first, second = np.minimum(rows, columns), np.maximum(rows, columns)
    order = np.argsort(first, kind="stable")
    start = np.searchsorted(first[order], np.arange(lower.shape[0] + 1))
    wanted = sparse.csr_array((np.ones(len(rows)), second[order], start), shape=lower.shape)
    entries = np.empty(len(rows))
    entries[order] = _sparse.selected_inverse(lower.tocsc().T, wanted)
    return entries


def _log_product(pivots: Floats, swaps: int) -> float:
    if not pivots.all() or (np.count_nonzero(pivots < 0) + swaps) % 2:
        raise LinAlgError(_NOT_POSITIVE)
    return float(np.log(np.abs(pivots)).sum())


def _swap_count(permutation: Ints) -> int:
    size = len(permutation)
    links = sparse.csr_array((np.ones(size), (np.arange(size), permutation)))
    return size - sparse.csgraph.connected_components(links, return_labels=False)
