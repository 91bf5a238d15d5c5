"""The skewness that an estimate would have, were every arm's residuals like all the arms'.

A small arm usually misses the rare large outcomes, so its mean and its variance are low together.
The other arms have seen that tail.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skrand.numerics import Array, Factor
from skrand.numerics.sums import Largest

FEW = 3  # draws that may dominate a variance


def credited(skew: Factor) -> Array:
    """Sampling noise alone gives a little skewness, and the expansion overshoots for a lot."""
    size = np.abs(skew)
    return np.copysign(np.minimum(np.maximum(2 * size - 0.2, 0), np.minimum(size, 0.6)), skew)


class Powers(NamedTuple):
    """Sums over an arm's draws of the residual totals e of each outcome. Blocks add."""

    second: Array  # of e_a e_b
    third: Array  # of e_a^2 e_b, for any combination of two outcomes; of more, only e_a^3
    largest: Largest | None  # of e_a^2, where they could dominate

    @classmethod
    def of(cls, residuals: Array, copies: Array | None = None) -> Powers:
        squares = residuals * residuals
        counted = residuals if copies is None else residuals * copies
        second = residuals.dot(counted.T)
        tops = np.maximum.reduce(squares, axis=1).tolist()
        matter = any(8 * FEW * top > total for top, total in zip(tops, second.diagonal().tolist()))
        third = (
            squares.dot(counted.T)
            if len(residuals) <= 2
            else np.diag(np.einsum("ij,ij->i", squares, counted))
        )
        if matter and copies is not None:
            squares = squares.repeat(copies.clip(0, FEW).round().astype(int), axis=1)
        return cls(second, third, Largest.of(squares, FEW) if matter else None)


class ArmTail(NamedTuple):
    """An arm's powers of residuals, and of its draws' loadings on the arm's mean."""

    powers: Powers
    draws: float
    squares: float
    cubes: float


@dataclass(frozen=True)
class Tails:
    """The tails of all arms. Plain floats are used, since the arrays would be tiny."""

    means: Array  # (outcomes, arms): where each arm mean stands among the estimates
    arms: list[ArmTail]

    @classmethod
    def of(cls, means: Array, powers: Sequence[Powers], draws: Array, loadings: Array) -> Tails:
        squares = draws * loadings * loadings
        sums = np.add.reduce([draws, squares, squares * loadings], axis=1).T.tolist()
        return cls(means, [ArmTail(own, *rest) for own, rest in zip(powers, sums)])

    def of_outcome(self, j: int) -> Tails:
        own, arms = slice(j, j + 1), []
        for arm in self.arms:
            second, third, largest = arm.powers
            largest = largest and Largest(largest.values[own], FEW)
            arms.append(arm._replace(powers=Powers(second[own, own], third[own, own], largest)))
        return Tails(np.arange(len(arms))[None], arms)

    def lean(self, gradient: Array, std_error: Array) -> Array:
        """Return c: the upper limit moves out by c (2 q^2 + 1), or the lower one if c < 0."""
        pulls = gradient[:, self.means.T].tolist()
        return np.array([self._lean(*each) for each in zip(pulls, std_error.tolist())])

    def _lean(self, pulls: list[list[float]], std_error: float) -> float:
        count = second = third = squares = cubes = 0.0
        for (pull, *others), arm in zip(pulls, self.arms):
            if not pull:
                continue
            own_second = arm.powers.second.item(0)
            own_third = arm.powers.third.item(0)
            if others:  # a second outcome joins e in proportion to its pull
                mix = np.array([pull, *others]) / pull
                own_second = mix @ arm.powers.second @ mix
                own_third = (
                    3 * mix**2 @ arm.powers.third @ mix - 2 * mix**3 @ arm.powers.third.diagonal()
                )
            count, second, third = count + arm.draws, second + own_second, third + own_third
            squares, cubes = squares + pull * pull * arm.squares, cubes + pull**3 * arm.cubes
        pooled = math.sqrt(abs(second) / max(count, 1) * squares)
        if not 1e-90 < pooled < 1e90:
            return 0.0
        skew = third / count * cubes / pooled**3
        return float(credited(skew)) * max(pooled, std_error) / 6

    def dominance(self, gradient: Array) -> float:
        """Return the largest share of an estimate's variance that ``FEW`` draws carry."""
        share = 0.0
        if not any(arm.powers.largest for arm in self.arms):
            return share
        for pulls in gradient[:, self.means[0]].tolist() if len(self.means) == 1 else ():
            total, terms = 0.0, list[float]()
            for pull, arm in zip(pulls, self.arms):
                weight, largest = pull * pull * arm.squares / arm.draws, arm.powers.largest
                total += weight * arm.powers.second.item(0)
                terms += [] if largest is None else (weight * largest.values[0]).tolist()
            share = max(share, sum(sorted(terms)[-FEW:]) / total if total else 0.0)
        return share
