"""What the design gives back: a covariance, with its degrees of freedom and its tails."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from skrand.design.tails import Tails
from skrand.numerics import Array
from skrand.numerics.linalg import inverse_root


@dataclass(frozen=True)
class Covariance:
    """A covariance as a sum of independent parts, each with its degrees of freedom."""

    parts: Array  # (parts, d, d)
    dfs: Array
    # Where set, these weigh the parts in Satterthwaite's formula, in place of the parts themselves.
    expected: Array | None = None
    n_saturated: tuple[int, ...] = ()  # by arm
    tails: Tails | None = None
    most_dfs: Array | None = None  # of each estimate, where some rest on few draws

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

    def by_blocks(self, gradients: Sequence[Array]) -> Covariance:
        """Transform each run of estimates by its own gradient, in quadratic time and memory."""
        # One sparse block settles the type of the result, which SciPy is changing.
        gradient = sparse.block_diag([sparse.coo_array(gradients[0]), *gradients[1:]], "csr")

        def moved(parts: Array) -> Array:
            result = np.empty((len(parts), gradient.shape[0], gradient.shape[0]))
            for part, out in zip(parts, result):
                out[:] = gradient @ (gradient @ part).T
            return result

        expected = None if self.expected is None else moved(self.expected)
        return Covariance(moved(self.parts), self.dfs, expected, self.n_saturated)

    def of_outcome(self, j: int) -> Covariance:
        """Return the covariance of one outcome's arm means."""
        assert self.tails is not None
        own = np.ix_(range(len(self.parts)), self.tails.means[j], self.tails.means[j])
        expected = None if self.expected is None else self.expected[own]
        tails = self.tails.of_outcome(j)
        return Covariance(self.parts[own], self.dfs, expected, self.n_saturated, tails)

    def scaled(self, factors: Array) -> Covariance:
        """Multiply each estimate's variance, and keep the correlations."""
        return replace(self, parts=self.parts * np.sqrt(np.outer(factors, factors)))

    def guided_by_first(self, count: int) -> Covariance:
        """Let the first estimates alone set the df, so that the others' units do not matter."""
        if self.expected is None:
            return self
        return replace(self, expected=self.expected * (np.arange(self.size) < count))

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

    def variability(self, rows: Array) -> float:
        """Return how much the covariance of some combinations varies, relative to itself."""
        guided = self.expected is not None and (rows @ self.expected @ rows.T).any()
        parts = self.expected if guided and self.expected is not None else self.parts
        found = _variability(parts, self.dfs, _metric(rows, parts.sum(axis=0)))
        if self.most_dfs is None:
            return found
        return max(found, (2 / np.sort(self.most_dfs[rows.any(axis=0)])[: len(rows)]).sum())


@dataclass(frozen=True)
class Blocks:
    """The covariance of estimates whose groups were each given a covariance of their own.

    Those alone set the degrees of freedom. A covariance between groups would shrink the variance of
    a difference, and make each part seem a larger share of it than it is.
    """

    matrix: Array
    blocks: Sequence[Covariance]
    places: Sequence[Array]  # of each group's estimates

    def along(self, gradient: Array) -> tuple[Array, Array]:
        each = [x.along(gradient[:, own]) for x, own in zip(self.blocks, self.places)]
        terms, dfs = np.transpose(each, (1, 0, 2))
        spread = (np.square(terms / np.maximum(terms.sum(axis=0), 1e-300)) / dfs).sum(axis=0)
        variance = np.maximum((gradient @ self.matrix * gradient).sum(axis=1), 0)
        return variance, np.divide(1, spread, out=np.full(len(spread), np.inf), where=spread > 0)

    def variability(self, rows: Array) -> float:
        apart = np.zeros_like(self.matrix)
        for block, own in zip(self.blocks, self.places):
            apart[np.ix_(own, own)] = block.matrix
        metric = _metric(rows, apart)
        each = zip(self.blocks, self.places)
        return sum(_variability(x.parts, x.dfs, metric[np.ix_(own, own)]) for x, own in each)


@dataclass(frozen=True)
class Mapped:
    """The covariance of linear combinations of some estimates."""

    base: Spread
    rows: Array

    @cached_property
    def matrix(self) -> Array:
        return self.rows @ self.base.matrix @ self.rows.T

    def along(self, gradient: Array) -> tuple[Array, Array]:
        return self.base.along(gradient @ self.rows)

    def variability(self, rows: Array) -> float:
        return self.base.variability(rows @ self.rows)


Spread: TypeAlias = Covariance | Blocks | Mapped


def _metric(rows: Array, matrix: Array) -> Array:
    whitening = inverse_root(rows @ matrix @ rows.T).T @ rows
    return whitening.T @ whitening


def _variability(parts: Array, dfs: Array, metric: Array) -> float:
    """Krishnamoorthy and Yu's sum, which gives Welch's df for a single combination."""
    shares = parts @ metric
    terms = np.einsum("kij,kji->k", shares, shares) + np.einsum("kii->k", shares) ** 2
    return float(terms @ (1 / dfs))
