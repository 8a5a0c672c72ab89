"""ln|I - lambda D| = -sum_k lambda^k tr(D^k) / k, with traces sampled (Barry and Pace 1999)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.special import stdtrit

from spcore import _series
from spcore.arrays import Floats, Ints, as_floats, as_square_csr
from spcore.autoregression import within_components
from spcore.threads import thread_count

MOST_TERMS = 5000
# Two degrees of freedom go to the exact traces and one to the mean.
_FREEDOM = _series.PROBES - 3
_COVERAGE = 0.999


class SeriesEstimate(NamedTuple):
    """The exact log-determinant lies within `error` of `value`, with 99.9% confidence."""

    value: float
    std_error: float  # from sampling
    truncation: float  # a bound on the terms left out
    terms: int

    @property
    def error(self) -> float:
        return float(stdtrit(_FREEDOM, (1 + _COVERAGE) / 2)) * self.std_error + self.truncation


class Operator(NamedTuple):
    """D = E M E' - diag(own) + A H A' as the kernel takes it, with spectral radius at most one.

    `closed` (classes x rows) marks the sets of rows on which D averages; each gives one unit
    eigenvalue. `traces` are tr(D) and tr(D^2). Row i takes probe number `probe_order[i]`.
    """

    zone_weights: sparse.csr_array
    own: Floats
    zone_start: Ints
    store: Ints
    store_weights: sparse.csr_array
    closed: sparse.csr_array
    traces: tuple[float, float]
    probe_order: Ints


@dataclass(frozen=True, eq=False)
class Series:
    """Sampled traces of D without its unit eigenvalues, which enter exactly as ln(1 - lambda)."""

    moments: Floats  # terms x probes, less the exact traces in the first two rows
    probe_weights: Floats
    traces: Floats
    unit_eigenvalues: int
    tail_size: float  # bounds every trace beyond the last

    def __call__(self, lam: Floats) -> Floats:
        sampled = _powers(lam, len(self.traces)) @ self.traces
        return self.unit_eigenvalues * np.log1p(-lam) - sampled

    def estimate(self, lam: float) -> SeriesEstimate:
        by_probe = _powers(np.array(lam), len(self.traces))[2:] @ self.moments[2:]
        controls = _controls(self.moments)
        misfit = by_probe - controls @ np.linalg.lstsq(controls, by_probe, rcond=1e-6)[0]
        variance = misfit @ misfit / _FREEDOM * (self.probe_weights @ self.probe_weights)
        # Single precision leaves a little in each term even when sampling leaves nothing.
        rounding = 1e-6 * (1 + np.abs(by_probe).max() - np.log1p(-abs(lam)))
        truncation = _tail(lam, len(self.traces)) * self.tail_size
        value = float(self(np.array(lam)))
        return SeriesEstimate(
            value, float(np.sqrt(variance) + rounding), truncation, len(self.traces)
        )


def default_tolerance(rows: int) -> float:
    """A truncation bound well below the sampling error, which grows as the root of the rows."""
    return max(5e-4 * float(np.sqrt(rows)), 0.005)


def draw_probes(operator: Operator, seed: int) -> NDArray[np.float32]:
    """Random signs, rows x probes, centred on each closed class."""
    shape = len(operator.store), _series.PROBES // 8
    signs = np.random.default_rng(seed).integers(0, 256, shape, np.uint8)
    probes = np.unpackbits(signs[operator.probe_order], axis=1).astype(np.float32)
    probes *= 2
    probes -= 1
    _centre(probes, operator.closed)
    return probes


def sample_series(
    operator: Operator,
    probes: NDArray[np.float32],
    *,
    lam: float = 0.0,
    tolerance: float = np.inf,
    least_terms: int = 0,
    threads: int | None = None,
) -> Series:
    """At least `least_terms`, and as many as bring the truncation at `lam` within `tolerance`.

    With P the projection that centres each closed class, PD has D's other eigenvalues mu. For
    k >= 2j, |tr (PD)^k| <= sum |mu|^2j <= |(PD)^j|_F^2 (Weyl), and the probes measure that norm.
    """
    rows = len(operator.store)
    x, blocks, norms = probes.copy(), [], {0: float(rows)}
    terms, tail_size = 0, float(rows)
    while terms < MOST_TERMS:
        # A known length takes two steps: the norm halfway is the one that bounds the tail.
        planned = least_terms - terms if terms else least_terms // 2
        step = min(planned if planned > 0 else max(6, terms // 2), MOST_TERMS - terms)
        blocks.append(_series.power_moments(*operator[:5], probes, x, step, thread_count(threads)))
        terms += step
        tail_size = min(norm for power, norm in norms.items() if 2 * power <= terms)
        if terms >= least_terms and _tail(lam, terms) * tail_size <= tolerance:
            break
        _centre(x, operator.closed)
        squares = np.einsum("ij,ij->j", x, x).astype(float)
        norms[terms] = float(squares.mean() + 4 * squares.std() / np.sqrt(len(squares)))

    moments, classes = np.concatenate(blocks), operator.closed.shape[0]
    exact = np.array(operator.traces) - classes
    moments[:2] -= exact[:, None]
    # A probe that errs on the known traces errs alike on the next ones: regress that out.
    weights = np.linalg.pinv(_controls(moments), rcond=1e-6)[0]
    return Series(
        moments, weights, np.concatenate([exact, moments[2:] @ weights]), classes, tail_size
    )


def matrix_operator(matrix: sparse.csr_array, probe_order: Ints | None = None) -> Operator:
    """A non-negative matrix whose rows sum to one or less."""
    size = matrix.shape[0]
    inside, component = within_components(matrix)
    leaks = np.bincount(component, np.abs(1 - inside.sum(axis=1)) > 1e-12) > 0
    members = sparse.csr_array((np.ones(size), (component, np.arange(size))))
    return Operator(
        inside,
        np.zeros(size),
        np.arange(size + 1),
        np.zeros(size, dtype=np.int64),
        sparse.csr_array((1, 1)),
        members[np.flatnonzero(~leaks)],
        (float(inside.diagonal().sum()), float(inside.multiply(inside.T).sum())),
        np.arange(size) if probe_order is None else probe_order,
    )


def series_logdet(
    weights: Any,
    lam: ArrayLike,
    *,
    tolerance: float | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> list[SeriesEstimate]:
    """ln|I - lambda W| for each lambda in (-1, 1), all from one run of the power series.

    W is non-negative, with rows that sum to one or less. The series runs until its truncation
    bound is within `tolerance`, or for 5,000 terms. One seed gives one smooth curve.
    """
    matrix = as_square_csr(weights, "weights")
    values = as_floats(np.atleast_1d(lam), "lam", None)
    if matrix.shape[0] == 0 or (matrix.data < 0).any() or matrix.sum(axis=1).max() > 1 + 1e-12:
        raise ValueError("weights must be non-negative, with rows that sum to one or less")
    if len(values) == 0 or np.abs(values).max() >= 1:
        raise ValueError("lam must lie between -1 and 1")
    if tolerance is None:
        tolerance = default_tolerance(matrix.shape[0])
    if not tolerance > 0:
        raise ValueError("tolerance must be above zero")
    largest = float(np.abs(values).max())
    operator = matrix_operator(matrix)
    probes = draw_probes(operator, seed)
    series = sample_series(operator, probes, lam=largest, tolerance=tolerance, threads=threads)
    return [series.estimate(float(value)) for value in values]


def _powers(lam: Floats, terms: int) -> Floats:
    """lambda^k / k for k = 1..terms, on the last axis."""
    powers = np.cumprod(np.broadcast_to(lam[..., None], (*lam.shape, terms)), axis=-1)
    return powers / np.arange(1, terms + 1)


def _tail(lam: float, terms: int) -> float:
    """A bound on the sum of |lambda|^k / k over k > terms."""
    size = abs(lam)
    return float(min(size ** (terms + 1) / ((terms + 1) * (1 - size)), -np.log1p(-size)))


def _controls(moments: Floats) -> Floats:
    """A constant, and each probe's errors on the first two traces unless they are only rounding."""
    errors = moments[:2].T
    spread = errors.std(axis=0)
    return np.column_stack([np.ones(len(errors)), errors / np.where(spread > 1e-4, spread, np.inf)])


def _centre(x: NDArray[np.float32], closed: sparse.csr_array) -> None:
    if closed.shape[0] == 1 and closed.nnz == len(x):
        x -= np.ones(len(x), np.float32) @ x / np.float32(len(x))
    elif closed.nnz:
        members = closed.astype(np.float32)
        x -= members.T @ (members @ x / np.diff(closed.indptr)[:, None].astype(np.float32))
