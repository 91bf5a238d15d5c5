"""The skewness that an estimate would have, were every arm's residuals like all the arms'.

A small arm usually misses the rare large outcomes, so its mean and its variance are low together.
The other arms have seen that tail.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skrand.numerics import Array, Factor
from skrand.numerics.sums import Largest

FEW = 3  # draws that may dominate a variance


class Powers(NamedTuple):
    """Sums over an arm's draws of the residual totals e of each outcome. Blocks add."""

    second: Array  # of e_a e_b
    third: Array  # of e_a^2 e_b, which is enough for any combination of two outcomes
    largest: Largest  # of e_a^2

    @classmethod
    def of(cls, residuals: Array) -> Powers:
        squares = residuals * residuals
        second = residuals.dot(residuals.T)
        largest = np.maximum.reduce(squares, axis=1, keepdims=True)
        # Sorting is slow, and these draws cannot dominate anything unless the largest is large.
        matters = (10 * FEW * largest[:, 0] > second.diagonal()).any()
        return cls(
            second, squares.dot(residuals.T), Largest.of(squares if matters else largest, FEW)
        )


@dataclass(frozen=True)
class Tails:
    """Each arm's powers of residuals, and of its draws' loadings on the arm's mean."""

    means: Array  # (outcomes, arms): where each arm mean stands among the estimates
    second: Array  # (arms, outcomes, outcomes), as is the next
    third: Array
    largest: list[Array]
    loadings: Array  # (3, arms): the number of draws, and the sums of loading^2 and loading^3

    @classmethod
    def of(cls, means: Array, powers: list[Powers], draws: Array, loadings: Array) -> Tails:
        second, third, largest = zip(*powers)
        squares = draws * loadings**2
        sums = np.array([draws, squares, squares * loadings]).sum(axis=1)
        return cls(means, np.array(second), np.array(third), [x.values for x in largest], sums)

    def of_outcomes(self, first: int, last: int) -> Tails:
        own = slice(first, last)
        means = np.arange(self.means[own].size).reshape(last - first, -1)
        largest = [values[own] for values in self.largest]
        return Tails(
            means, self.second[:, own, own], self.third[:, own, own], largest, self.loadings
        )

    def _combined(self, gradient: Array) -> tuple[Array, Array, Array]:
        """Return, by estimate and arm, the pull of the first outcome and the powers of e.

        The other outcome, if any, joins e in proportion to its own pull.
        """
        if len(self.means) == 1:
            return gradient[:, self.means[0]], self.second[:, 0, 0], self.third[:, 0, 0]
        pulls = gradient[:, self.means]
        first = pulls[:, 0]
        mix = pulls / np.where(first != 0, first, 1)[:, None]
        second = np.einsum("jak,kab,jbk->jk", mix, self.second, mix)
        third = 3 * np.einsum("jak,kab,jbk->jk", mix**2, self.third, mix)
        return first, second, third - 2 * np.einsum("jak,kaa->jk", mix**3, self.third)

    def lean(self, gradient: Array, std_error: Factor) -> Array:
        """Return c: the upper limit moves out by c (2 q^2 + 1), or the lower one if c < 0."""
        pulls, second, third = self._combined(gradient)
        used, (draws, squares, cubes) = pulls != 0, self.loadings
        count = np.maximum(used.dot(draws), 1)
        pooled = np.sqrt(np.abs((second * used).sum(axis=1)) / count * (pulls**2).dot(squares))
        skew = (third * used).sum(axis=1) / count * (pulls**3).dot(cubes) / (pooled**3 + 1e-300)
        size = np.abs(skew)
        # Sampling noise alone gives a little skewness, which moves nothing.
        size = np.minimum(np.maximum(2 * size - 0.2, 0), np.minimum(size, 1))
        return np.copysign(size, skew) * np.maximum(pooled, std_error) / 6

    def dominance(self, gradient: Array) -> float:
        """Return the largest share of an estimate's variance that ``FEW`` draws carry."""
        weights = gradient[:, self.means[0]] ** 2 * (self.loadings[1] / self.loadings[0])
        totals, share = weights.dot(self.second[:, 0, 0]).tolist(), 0.0
        largest = [values[0].tolist() for values in self.largest]
        for row, total in zip(weights.tolist(), totals):
            terms = sorted(weight * x for weight, values in zip(row, largest) for x in values)
            share = max(share, sum(terms[-FEW:]) / total if total else 0.0)
        return share
