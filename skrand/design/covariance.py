"""What the design gives back: a covariance, with its degrees of freedom and its tails."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skrand.design.tails import Tails
from skrand.numerics import Array


@dataclass(frozen=True)
class Covariance:
    """A covariance as a sum of independent parts, each with its degrees of freedom."""

    parts: Array  # (parts, d, d)
    dfs: Array
    # Where set, these weigh the parts in Satterthwaite's formula, in place of the parts themselves.
    expected: Array | None = None
    n_saturated: tuple[int, ...] = ()  # by arm
    tails: Tails | None = None
    unadjusted: Array | None = None  # the covariance of the arms' own means, if it came along

    @cached_property
    def matrix(self) -> Array:
        return self.parts.sum(axis=0)

    @property
    def size(self) -> int:
        return self.parts.shape[1]

    def transform(self, gradient: Array) -> Covariance:
        """Apply the delta method; ``gradient`` has one row per new estimate."""
        expected = None if self.expected is None else gradient @ self.expected @ gradient.T
        return Covariance(gradient @ self.parts @ gradient.T, self.dfs, expected, self.n_saturated)

    def of_outcomes(self, first: int, last: int) -> Covariance:
        """Return the covariance of the arm means of a run of outcomes."""
        assert self.tails is not None
        tails = self.tails.of_outcomes(first, last)
        chosen = np.eye(self.size)[self.tails.means[first:last].ravel()]
        return replace(self.transform(chosen), tails=tails)

    def set_aside(self, count: int) -> Covariance:
        """Move the last estimates to ``unadjusted``."""
        own, rest = np.s_[:, :-count, :-count], self.matrix[-count:, -count:]
        expected = None if self.expected is None else self.expected[own]
        return replace(self, parts=self.parts[own], expected=expected, unadjusted=rest)

    def plus(self, matrix: Array) -> Covariance:
        """Add a part that is treated as known."""
        expected = self.expected
        return replace(
            self,
            parts=np.concatenate([self.parts, matrix[None]]),
            dfs=np.append(self.dfs, np.inf),
            expected=None if expected is None else np.concatenate([expected, [0 * matrix]]),
        )

    def along(self, gradient: Array) -> tuple[Array, Array]:
        """Return the variance and degrees of freedom of each row of ``gradient``."""
        terms = (gradient @ self.parts * gradient).sum(axis=2)
        variance = np.maximum(terms.sum(axis=0), 0)
        if self.expected is not None:
            guide = (gradient @ self.expected * gradient).sum(axis=2)
            terms = np.where(guide.any(axis=0), guide, terms)
        total = variance if self.expected is None else terms.sum(axis=0)
        spread = (1 / self.dfs).dot(np.square(terms / (total + (total == 0))))
        return variance, np.divide(1, spread, out=np.full(len(spread), np.inf), where=spread > 0)
