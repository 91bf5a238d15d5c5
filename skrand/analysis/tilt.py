"""Take out the bias of a fit whose weights differ between the arms.

A unit that stands for many pulls its arm's slopes toward its own residual. Under equal weights the
pulls cancel, and under the same weights in every arm they cancel in each effect. Where the strata's
shares differ they do not, and each slope adds to the bias.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from skrand.analysis.averages import mean_loadings
from skrand.design.design import Design
from skrand.design.influence import MOST_LEVERAGE, Influence
from skrand.exceptions import Finding
from skrand.numerics import Array
from skrand.numerics.rows import Block, Rows

Influences: TypeAlias = Callable[[Block], list[Influence]]

_MOST_TILT = 0.25  # standard errors of bias, were the residuals to follow the weights

UNTILTED = Finding(
    "The arms weigh their units differently, which biases a fit of so many slopes, so each arm's "
    "mean was corrected for the units' leverage."
)


def is_tilted(design: Design, n_slopes: int) -> bool:
    """Tell whether the bias could matter."""
    uneven = n_slopes > 0 and (design.stratified or design.weighted)
    return uneven and n_slopes * _tilt(design) > _MOST_TILT


def _tilt(design: Design) -> float:
    """Return the bias that one slope could bring, in standard errors."""
    inverse, masses = 1 / _chances(design), design.masses.sum(axis=1)
    shares, gaps = masses / masses.sum(), inverse[:, 1:] - inverse[:, :1]
    uneven = 1 if design.clustered else design.n_units * design.squares.sum() / masses.sum() ** 2
    spread = uneven * shares @ gaps**2 - (shares @ gaps) ** 2
    noise = uneven * shares @ (inverse[:, 1:] + inverse[:, :1])
    return float(np.sqrt(np.abs(spread / noise).max() / design.n_units))


def _chances(design: Design) -> Array:
    return np.maximum(design.assigned, 1) / design.assigned.sum(axis=1, keepdims=True)


def untilted(design: Design, influence: Influences, rows: Rows[Block]) -> tuple[Array, Influences]:
    """Return what to add to the (columns, arms) means, and the influence on the corrected means."""
    unseen = 1 - _chances(design)

    def pulls(part: Influence) -> tuple[Array, Array, Array]:
        """Return each unit's weight, the share of it that the fit absorbed, and 1 - leverage."""
        block = part.block
        assert part.hat is not None
        leverage = np.minimum(part.hat.leverage(), MOST_LEVERAGE)
        absorbed = leverage * unseen[0 if block.stratum is None else block.stratum, block.arm]
        return mean_loadings(block, design.totals)[block.arm], absorbed, 1 - leverage

    def terms(block: Block) -> tuple[Array, Array]:
        shifts, means = [], []
        for part in influence(block):
            weights, absorbed, room = pulls(part)
            shifts.append(np.atleast_2d(part.residuals) @ (weights * absorbed / room))
            means.append(weights @ absorbed)
        return np.concatenate(shifts), np.array(means)

    sums = rows.sums(terms)

    def corrected(block: Block) -> list[Influence]:
        parts = influence(block)
        # Weighted residuals sum to zero, so only what a unit has beyond the mean adds noise.
        for part, mean in zip(parts, sums[block.arm][1]):
            weights, absorbed, _ = pulls(part)
            part.loadings[block.arm] += weights * (absorbed - mean)
        return parts

    return np.transpose([sums[arm][0] for arm in range(design.n_arms)]), corrected
