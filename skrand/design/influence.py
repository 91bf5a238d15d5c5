"""What estimators hand to the design, and what they get back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skrand.numerics import Array, Factor
from skrand.numerics.rows import Block
from skrand.numerics.sums import scaled

SATURATED = 1 - 1e-7  # leverage from which a residual is only rounding error
MOST_LEVERAGE = 0.95  # past this, an approximate leave-one-out residual far overshoots the real one
_MUCH_SHARED = 0.12  # mean leverage of the clusters


class Hat(NamedTuple):
    """A fit's hat matrix in factors: H[i, j] = slope[i] basis[:, i]' basis[:, j] score[j]."""

    basis: Array
    slope: Factor
    score: Factor
    response: Array  # how each unit's outcome moves the whitened parameters, over its score

    def leverage(self) -> Array:
        return scaled(np.einsum("ij,ij->j", self.basis, self.basis), self.slope * self.score)

    def shared_leverage(self, block: Block) -> Array:
        """Return each unit's leverage or, where that is far more, its cluster's."""
        if block.cluster is None:
            return self.leverage()
        left, right = self.basis * self.score, self.basis * self.slope
        return shared_leverage(left, right, block.cluster, block.weighted(np.ones(block.size)))


def shared_leverage(left: Array, right: Array, cluster: Array, weights: Array) -> Array:
    """For a hat matrix right' left, return how far a shock to a unit's cluster moves its fit.

    Covariates measured on few clusters fit those shocks, though no one unit has much leverage.
    Where the clusters have little, the design's own correction is enough, and the units' stands.
    """
    own, codes = np.einsum("ij,ij->j", left, right), np.unique(cluster, return_inverse=True)[1]
    moved = sum(
        np.bincount(codes, a) * np.bincount(codes, b * weights) for a, b in zip(left, right)
    )
    shared = moved / np.bincount(codes, weights)
    return np.maximum(own, shared[codes]) if shared.mean() > _MUCH_SHARED else own


@dataclass
class Influence:
    """How far each unit of a block moves d estimates: ``loadings * residuals + rest``.

    Only the residuals are corrected for leverage. Outcomes that share a fit have a row of
    residuals each, and their estimates follow one another.
    """

    block: Block
    loadings: Array  # (d, units)
    residuals: Factor = 1.0
    rest: Array | None = None
    hat: Hat | None = None
    stand_in: Factor = 0.0  # replaces the residual of a unit that the model fits exactly
    alone: bool = False  # whether the estimates are arm means, of which a unit moves its own only

    def values(self, residuals: Factor) -> Array:
        if isinstance(residuals, np.ndarray) and residuals.ndim == 2:
            values = (residuals[:, None] * self.loadings).reshape(-1, self.block.size)
        else:
            values = self.loadings * residuals
        if self.rest is not None:
            values += self.rest
        return values


def from_columns(block: Block) -> list[Influence]:
    """Take a block's covariates as its units' influence, with a column for each estimate."""
    return [Influence(block, block.X.T)]


class Overfit(NamedTuple):
    """How far earlier pipeline steps were fitted to each unit's own outcome."""

    leverage: Array
    shift: Array  # how much the unit's residual would grow, were it left out of their fit

    def placed(self, index: Array, n_units: int) -> Overfit:
        """Return it among all the units, of which the others took no part in the fit."""
        values = np.zeros((2, n_units))
        values[:, index] = self
        return Overfit(*values)

    def joined(self, other: Overfit) -> Overfit:
        """Keep the larger of each."""
        return Overfit(np.maximum(self.leverage, other.leverage), _larger(self.shift, other.shift))


def _larger(first: Array, second: Array) -> Array:
    return np.where(np.abs(first) >= np.abs(second), first, second)


def with_overfit(part: Influence, overfit: Overfit | None) -> Influence:
    """Restore the part of each residual that earlier steps absorbed.

    The steps' leverages overlap, so applying both in full is far too wide. After HC3's division
    by 1 - l, the larger of e / (1 - max(l, earlier l)) and (e + shift) / sqrt(1 - l) stands.
    """
    if overfit is None:
        return part
    index = part.block.index
    room = 1.0 if part.hat is None else np.maximum(1 - part.hat.shared_leverage(part.block), 0)
    residuals = part.residuals * np.maximum(room / (1 - overfit.leverage[index]), 1)
    if np.ndim(part.residuals):
        residuals = _larger(residuals, (part.residuals + overfit.shift[index]) * np.sqrt(room))
    return replace(part, residuals=residuals)


class Totals(NamedTuple):
    """The influence of some draws of one arm, corrected for leverage."""

    arm: int
    stratum: Array | None
    values: Array  # (d, draws)
    sizes: Factor  # each draw's weight in its arm
    fit: Fitting
    copies: Array | None = None  # how many equal draws each stands for

    def counted(self, values: Array) -> Array:
        return values if self.copies is None else values * self.copies


class Fitting(NamedTuple):
    """What the fit of a model has cost some draws. Blocks add."""

    leverage: float = 0.0
    n_saturated: int = 0
    # For clusters, Bell and McCaffrey's moments of one estimate's variance.
    expected: float = 0.0
    spread: float = 0.0
    products: Factor = 0.0


def side_by_side(parts: Sequence[Totals]) -> Totals:
    """Join the same draws' influence on several sets of estimates. The first gives the fit."""
    if len(parts) == 1:
        return parts[0]
    return parts[0]._replace(values=np.concatenate([part.values for part in parts]))


def unit_totals(influence: Influence, power: int) -> Totals:
    block = influence.block
    residuals, fit = corrected_residuals(influence.residuals, influence, power)
    return Totals(block.arm, block.stratum, influence.values(residuals), block.weighted(1.0), fit)


def corrected_residuals(
    residuals: Factor, influence: Influence, power: int
) -> tuple[Factor, Fitting]:
    """Divide each residual by (1 - leverage)^(power / 2)."""
    fit = Fitting()
    if influence.hat is not None:
        leverage = influence.hat.leverage()
        fit = Fitting(leverage.sum())
        room = np.subtract(1, leverage, out=leverage)
        if room.min() < 1 - SATURATED:
            saturated = room < 1 - SATURATED
            fit = Fitting(fit.leverage, int(np.count_nonzero(saturated)))
            residuals = np.where(saturated, influence.stand_in, residuals) if power else residuals
            room[saturated] = 1
        if power:
            residuals = residuals / (room if power == 2 else np.sqrt(room))
    return residuals, fit
