"""Generalised least squares for a random effect by group plus a spatial error by block.

The errors e = effect + B^-1 shock have the covariance sigma^2 V, and ratio = var(effect) / sigma^2.
Write Z as its groups' means M plus deviations D, which are zero in the unseen cells. With G and E
the indicators of the groups and of those cells, J = [G E] and Q = B'B,

    Z' V^-1 Z = min over x = (w, a) of  (D + J x)' Q (D + J x) + |M - w|^2 / ratio
    -ln|V| / 2 = ln|B| - ln|H| / 2,   H = S J'QJ S + diag(I, 0),   S = diag(sqrt(ratio) I, I)

D'QD, J'QD and J'QJ are quadratics in lambda, so the data are read once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spcore import _panel
from spcore.arrays import Floats, Ints, entry_rows, with_values
from spcore.factor import Factorizer
from spcore.gls import combine_gram
from spcore.panel.blocks import Blocks
from spcore.threads import thread_count


class GlsTerms(NamedTuple):
    """For residuals Z c the log-likelihood is
    logdet - (n ln(2 pi sigma^2) + c' gram c / sigma^2) / 2."""

    logdet: float  # -ln|V| / 2
    gram: Floats  # Z' V^-1 Z


class Span(NamedTuple):
    lower: float
    upper: float


class EffectsGls(ABC):
    """What the two panel models share. `seen` gives the cell of each row of `z`."""

    def __init__(self, blocks: Blocks, seen: Ints, z: Floats, threads: int | None) -> None:
        if z.shape[1] == 0:
            raise ValueError("z must have a column")
        if (np.diff(seen) <= 0).any():
            order = np.argsort(seen)
            seen, z = seen[order], z[order]
            if (np.diff(seen) == 0).any():
                raise ValueError("two rows lie in the same cell")
        self.blocks, self._threads = blocks, thread_count(threads)
        self.counts = np.bincount(blocks.group[seen], minlength=blocks.groups)
        self._unseen = np.flatnonzero(~blocks.mask(seen))
        layout = blocks.weights, blocks.area_start, blocks.area, blocks.group, blocks.groups
        self.means, gram, self._sums, self._at_unseen = _panel.centred_moments(
            *layout, seen, z, self._threads
        )
        q = z.shape[1] + 1
        self._within = gram.reshape(2, q, 2, q).transpose(0, 2, 1, 3)[..., 1:, 1:].copy()
        self._logdets = {0.0: 0.0}

    def terms(self, lam: float, ratio: float) -> GlsTerms:
        """-ln|V| / 2 and Z' V^-1 Z, at lambda and the effect's variance over sigma^2."""
        if not (np.isfinite(lam) and 0 <= ratio < np.inf):
            raise ValueError("lam must be finite, and ratio finite and not negative")
        span = self.span()
        if not span.lower < lam < span.upper:
            span = self.widest_span
            if not span.lower < lam < span.upper:
                raise ValueError(f"lam must lie in ({span.lower:g}, {span.upper:g})")
        if lam == 0:
            shrinkage = 1 + ratio * self.counts
            between = (self.means.T * (self.counts / shrinkage)) @ self.means
            return GlsTerms(-0.5 * float(np.log(shrinkage).sum()), self._within[0, 0] + between)

        factorizer, parts, effects, identity, crossed = self._system
        groups, powers, root = self.blocks.groups, np.array([1.0, -lam, lam**2]), np.sqrt(ratio)
        values, cross = powers @ parts, np.tensordot(powers[1:], crossed, 1)
        joint = with_values(factorizer.pattern, values)
        x = np.zeros_like(cross)
        x[:groups] = self.means
        logdet, gram = float(self.filter_logdets([lam])[0]), self.within(np.array(lam))
        if ratio > 0 or len(self._unseen):
            factor = factorizer.factor(values * np.array([1.0, root, ratio])[effects] + identity)
            slope = joint @ x + cross
            slope[:groups] *= root
            step = factor.solve(slope)
            gram += step[:groups].T @ step[:groups]
            step[:groups] *= root
            x -= step
            logdet -= factor.logdet / 2
        # The value at the minimum, and not a difference of two sums: a large ratio costs no digits.
        gram += x.T @ (joint @ x + 2 * cross)
        return GlsTerms(logdet, (gram + gram.T) / 2)

    def within(self, lam: Floats) -> Floats:
        """D'QD, for one lambda or an array of them."""
        return combine_gram(self._within, np.stack([np.ones_like(lam), -lam], axis=-1))

    def filter_logdets(self, lams: Sequence[float]) -> Floats:
        """ln|B| over all blocks. Values are remembered, and several may cost no more than one."""
        if new := sorted(set(lams) - set(self._logdets)):
            self._logdets.update(zip(new, self._filter_logdets(np.array(new)), strict=True))
        return np.array([self._logdets[lam] for lam in lams])

    @property
    def backend(self) -> str | None:
        """The library that factored H, if there was a need."""
        return self._system[0].backend if "_system" in self.__dict__ else None

    @abstractmethod
    def span(self) -> Span:
        """A range of lambda that is cheap to find, and lies inside `widest_span`."""

    @property
    @abstractmethod
    def widest_span(self) -> Span: ...

    @abstractmethod
    def rough_lambda(self, rest: Callable[[Floats], Floats], share: float) -> float:
        """About where share * ln|B| + rest(lambda) is highest."""

    @abstractmethod
    def _filter_logdets(self, lams: Floats) -> Floats: ...

    @abstractmethod
    def _group_parts(self) -> tuple[list[Any], list[Any], Floats]:
        """G'PG and E'PG for P = I, W + W' and W'W; and G'PD (2 x groups x k) for the last two."""

    @cached_property
    def _system(self) -> tuple[Factorizer, Floats, Ints, Floats, Floats]:
        """H's pattern. On it: the three parts of J'QJ, how many of an entry's two indices are
        effects, and diag(I, 0). Last, the two parts of J'QD that are not zero."""
        blocks, unseen = self.blocks, self._unseen
        parts, mixed, crossed = self._group_parts()
        if len(unseen):
            inward = blocks.rows(blocks.weights.T.tocsr(), unseen)
            among = inward[:, unseen]
            own = [sparse.eye_array(len(unseen)), among + among.T, inward @ inward.T]
            parts = [
                sparse.block_array([[a, b.T], [b, c]], format="csr")
                for a, b, c in zip(parts, mixed, own, strict=True)
            ]
            crossed = np.concatenate([crossed, self._at_unseen[..., 1:].swapaxes(0, 1)], axis=1)
        # No entry is negative, so none cancels in the sum.
        factorizer = Factorizer(parts[0] + parts[1] + parts[2], symmetric=True)
        rows, columns = entry_rows(factorizer.pattern), factorizer.pattern.indices
        effects = (rows < blocks.groups).astype(np.int8) + (columns < blocks.groups)
        identity = ((rows == columns) & (effects == 2)).astype(float)
        values = np.array([factorizer.align(part) for part in parts])
        return factorizer, values, effects, identity, crossed
