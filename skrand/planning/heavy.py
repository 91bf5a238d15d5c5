"""Re-draw the differences between arms where the draws are too many to hold.

The draws that weigh most get an arm each, by coins. The rest add up to a nearly normal term.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skrand.design.design import differences
from skrand.numerics import Array

_KEPT = 10_000


@dataclass(frozen=True)
class Heaviest:
    """The draws with the largest fourth moments, the same for rows in any order. Blocks add."""

    fourth: Array
    chances: Array  # (draws, arms)
    loadings: Array  # (draws, arms)
    values: Array  # (draws, columns)

    def __add__(self, other: Heaviest) -> Heaviest:
        joined = map(np.concatenate, zip(vars(self).values(), vars(other).values()))
        return Heaviest(*joined).trimmed()

    def trimmed(self) -> Heaviest:
        size = self.fourth.astype(np.float32)  # rounding errors must not break ties
        near = np.flatnonzero(size >= np.sort(size)[-_KEPT:].min(initial=np.inf))
        keys = (*self.chances[near].T, *self.values[near].round(6).T, -size[near])
        kept = near[np.lexsort(keys)[:_KEPT]]
        return Heaviest(*(each[kept] for each in vars(self).values()))

    def redrawn(
        self, covariance: Array, root: Array, fourth: float, counts: Array
    ) -> Iterator[Array]:
        """Yield batches of (re-draws, arms - 1, columns) differences.

        ``covariance`` is that of all draws, ``root`` whitens it, and ``fourth`` is their sum.
        """
        rng, n_arms = np.random.default_rng(0), self.chances.shape[1]
        signs = differences(n_arms).T
        weights = (self.chances * self.loadings**2).T
        own = sum(
            np.kron(np.outer(sign, sign), self.values.T * weight @ self.values)
            for sign, weight in zip(signs, weights)
        )
        left, axes = np.linalg.eigh(root.T @ (covariance - own) @ root)
        left = left.clip(0)
        rest = covariance @ root @ (axes * np.sqrt(left)) @ axes.T
        # A random scale gives the normal term the fourth moment of the draws that it stands for.
        spread = (fourth - self.fourth.sum()) / (left.sum() ** 2 + 2 * left @ left + 1e-12)
        spread = max(spread, 1e-6)
        edges = self.chances.cumsum(axis=1).T[:-1]
        for count in counts:
            coins = rng.random((count, len(self.values)))
            arm = sum((coins >= edge).view(np.int8) for edge in edges)
            sums = [(arm == k) @ (self.values * self.loadings[:, [k]]) for k in range(n_arms)]
            gaps = np.stack(sums[1:], axis=1) - sums[0][:, None]
            scale = np.sqrt(rng.gamma(1 / spread, spread, (count, 1)))
            yield gaps + (scale * rng.normal(size=(count, len(left))) @ rest.T).reshape(gaps.shape)
