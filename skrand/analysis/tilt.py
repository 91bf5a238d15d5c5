"""Take out the bias of a fit whose weights differ between the arms.

A unit that stands for many pulls its arm's slopes toward its own residual. Under equal weights the
pulls cancel, and under the same weights in every arm they cancel in each effect. Otherwise each
slope adds to the bias. The formulas are under "Unequal weights" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skrand.design.design import Design
from skrand.design.influence import MOST_LEVERAGE, Hat
from skrand.exceptions import Finding
from skrand.models.adjustment import Adjustment, Adjustments
from skrand.models.outcomes import OutcomeModels, Predictions
from skrand.numerics import Array
from skrand.numerics.rows import Block
from skrand.numerics.sums import Keyed

_MOST_TILT = 0.25  # standard errors of bias, were the residuals to follow the weights

UNTILTED = Finding(
    "The arms weigh their units differently, which biases a fit of so many slopes, so the estimate "
    "was corrected for the units' leverage."
)


def is_tilted(design: Design, n_slopes: int) -> bool:
    """Tell whether the bias could matter between any two arms."""
    if n_slopes < 1 or not (design.stratified or design.weighted):
        return False
    inverse, masses = 1 / _chances(design), design.masses.sum(axis=1)
    shares, (one, other) = masses / masses.sum(), np.triu_indices(design.n_arms, 1)
    gaps, sums = inverse[:, one] - inverse[:, other], inverse[:, one] + inverse[:, other]
    squared = 1 if design.clustered else design.n_units * design.squares.sum() / masses.sum() ** 2
    ratios = (squared * shares @ gaps**2 - (shares @ gaps) ** 2) / (squared * shares @ sums)
    return bool(n_slopes**2 * ratios.max() > _MOST_TILT**2 * design.draws.sum())


def _chances(design: Design) -> Array:
    return np.maximum(design.assigned, 1) / design.assigned.sum(axis=1, keepdims=True)


def needs_correction(fit: Adjustment, design: Design, variance: str) -> bool:
    """Tell it for a fit to the design's units, or to those of them that were seen."""
    if variance != "auto" or not isinstance(fit.outcomes, OutcomeModels):
        return False
    ranks = (each.root.shape[1] for each in fit.outcomes.equations)
    return is_tilted(design, max(ranks, default=1) - 1)


class Correction(NamedTuple):
    means: Array  # what to add, with a last axis for the arms
    growth: Callable[[Block], Array]  # of each unit's loading, as a share of its weight


def correction(fit: Adjustment) -> Correction:
    """Return what the arms' means lost to the fit, and the noise that restoring it adds."""
    design, outcomes, leverage = fit.experiment.design, fit.outcomes, _leverage(fit)
    unseen, totals = 1 - _chances(design), design.totals

    def share(block: Block) -> Array:
        return unseen[0 if block.stratum is None else block.stratum, block.arm]

    def terms(block: Block) -> tuple[Array, Array]:
        own, residuals = leverage(block), block.y - outcomes.mean(block, block.arm)
        absorbed = block.weighted(own * share(block)) / totals[block.arm]
        return residuals @ (absorbed / (1 - own)), absorbed.sum()

    sums = fit.rows.sums(terms)
    means, typical = np.transpose([sums[k][0] for k in sorted(sums)]), {k: sums[k][1] for k in sums}
    # Weighted residuals sum to zero, so only what a unit has beyond the typical adds noise.
    return Correction(means, lambda block: leverage(block) * share(block) - typical[block.arm])


def held_out(fit: Adjustment) -> Array:
    """Return the predictions, each unit's own as if it had been left out of the fit."""
    predictions, leverage = fit.predictions().copy(), _leverage(fit)
    for block in fit.rows.sum(lambda block: [block]):
        own, residuals = leverage(block), block.y - fit.outcomes.mean(block, block.arm)
        predictions[block.index, block.arm] -= residuals * own / (1 - own)
    return predictions


def untilted(fits: Adjustments, variance: str) -> Adjustments:
    """Correct one column's predictions, for an estimand that weighs the units in its own way."""
    fit = fits.parts[0]
    if not needs_correction(fit, fit.experiment.design, variance):
        return fits
    fit = replace(fit, outcomes=Predictions(held_out(fit)), rows=fit.experiment.rows(), survey=None)
    return replace(fits, parts=[fit], rows=fit.rows).noting(UNTILTED)


def untilted_among(filled: Adjustment, fit: Adjustment, seen: Array, variance: str) -> Adjustment:
    """Correct the predictions for all the units that a fit to those who were seen has made."""
    if not needs_correction(fit, filled.experiment.design, variance):
        return filled
    predictions = filled.predictions().copy()
    predictions[seen] += held_out(fit) - fit.predictions()
    return replace(filled, outcomes=Predictions(predictions), findings=(*filled.findings, UNTILTED))


def _leverage(fit: Adjustment) -> Callable[[Block], Array]:
    """Return how far a shock to each row's draw moves the draw's own fit."""
    outcomes = fit.outcomes
    assert isinstance(outcomes, OutcomeModels)

    def hat(block: Block) -> Hat:
        root = outcomes.equations[outcomes.owner(block.arm)].root
        return outcomes.linearize(block, block.arm).hat(root, block)

    def totals(block: Block) -> Keyed:
        own, weights = hat(block), block.weighted(np.ones(block.size))
        assert block.cluster is not None
        columns = own.basis * own.score, own.basis * own.slope * weights, weights
        return Keyed.of(block.cluster, np.vstack(columns))

    if not fit.experiment.design.clustered:
        return lambda block: np.minimum(hat(block).leverage(), MOST_LEVERAGE)
    keys, sums = fit.rows.sum(totals).merged()
    left, right = np.split(sums[:-1], 2)
    shared = ((left * right).sum(axis=0) / sums[-1]).clip(0, MOST_LEVERAGE)
    return lambda block: shared[np.searchsorted(keys, np.asarray(block.cluster))]
