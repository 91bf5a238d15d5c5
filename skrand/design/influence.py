"""What estimators hand to the design, and what they get back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skrand.numerics import Array
from skrand.numerics.rows import Block, Rows

SATURATED = 1 - 1e-7  # leverage from which a residual is only rounding error
MOST_LEVERAGE = 0.95  # past this, an approximate leave-one-out residual far overshoots the real one


class Hat(NamedTuple):
    """A fit's hat matrix in factors: H[i, j] = slope[i] basis[:, i]' basis[:, j] score[j]."""

    basis: Array
    slope: Any
    score: Any
    response: Array  # how each unit's outcome moves the whitened parameters, over its score

    def leverage(self) -> Array:
        return np.einsum("ij,ij->j", self.basis, self.basis) * (self.slope * self.score)


@dataclass
class Influence:
    """How far each unit of a block moves d estimates: ``loadings * residuals + rest``.

    Only the residuals are corrected for leverage.
    """

    block: Block
    loadings: Array  # (d, units)
    residuals: Any = 1.0
    rest: Array | None = None
    hat: Hat | None = None
    stand_in: float = 0.0  # replaces the residual of a unit that the model fits exactly


class Overfit(NamedTuple):
    """How far earlier pipeline steps were fitted to each unit's own outcome."""

    leverage: Array
    shift: Array  # how much the unit's residual would grow, were it left out of their fit

    def joined(self, other: Overfit) -> Overfit:
        """Keep the larger of each."""
        return Overfit(np.maximum(self.leverage, other.leverage), _larger(self.shift, other.shift))


def _larger(first: Array, second: Array) -> Array:
    return np.where(np.abs(first) >= np.abs(second), first, second)


def with_overfit(influence: Rows[Influence], overfit: Overfit | None) -> Rows[Influence]:
    """Restore the part of each residual that earlier steps absorbed.

    The steps' leverages overlap, so applying both in full is far too wide. After HC3's division
    by 1 - l, the larger of e / (1 - max(l, earlier l)) and (e + shift) / sqrt(1 - l) stands.
    """
    if overfit is None:
        return influence

    def restored(part: Influence) -> Influence:
        index, room = part.block.index, 1.0 if part.hat is None else 1 - part.hat.leverage()
        residuals = part.residuals * np.maximum(room / (1 - overfit.leverage[index]), 1)
        if np.ndim(part.residuals):
            left_out = part.residuals + overfit.shift[index]
            residuals = _larger(residuals, left_out * np.sqrt(room))
        return replace(part, residuals=residuals)

    return influence.map(restored)


class Totals(NamedTuple):
    """The influence of some draws of one arm, corrected for leverage."""

    arm: int
    stratum: Array | None
    values: Array  # (d, draws)
    sizes: Any  # units in each draw
    weights: Any  # the sum of their weights
    leverage: float = 0.0
    n_saturated: int = 0


def unit_totals(influence: Influence, power: int) -> Totals:
    """Divide each residual by (1 - leverage)^(power / 2)."""
    block, residuals, total, n_saturated = influence.block, influence.residuals, 0.0, 0
    if influence.hat is not None:
        leverage = influence.hat.leverage()
        total = leverage.sum()
        saturated = leverage > SATURATED
        n_saturated = int(np.count_nonzero(saturated))
        if n_saturated and power:
            residuals = np.where(saturated, influence.stand_in, residuals)
            leverage[saturated] = 0
        if power:
            residuals = residuals / (1 - leverage if power == 2 else np.sqrt(1 - leverage))
    values = influence.loadings * residuals
    if influence.rest is not None:
        values += influence.rest
    weights = 1.0 if block.weight is None else block.weight
    return Totals(block.arm, block.stratum, values, 1.0, weights, total, n_saturated)


@dataclass(frozen=True)
class Covariance:
    """A covariance as a sum of independent parts, each with its degrees of freedom."""

    parts: Array  # (parts, d, d)
    dfs: Array
    # Where set, these weigh the parts in Satterthwaite's formula, in place of the parts themselves.
    expected: Array | None = None
    n_saturated: tuple[int, ...] = ()  # by arm

    @cached_property
    def matrix(self) -> Array:
        return self.parts.sum(axis=0)

    def transform(self, gradient: Array) -> Covariance:
        """Apply the delta method; ``gradient`` has one row per new estimate."""
        expected = None if self.expected is None else gradient @ self.expected @ gradient.T
        return Covariance(gradient @ self.parts @ gradient.T, self.dfs, expected, self.n_saturated)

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
