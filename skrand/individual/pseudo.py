"""Pseudo-outcomes, which stand in for the unseen unit effects, and the variance they bring."""

from dataclasses import dataclass

import numpy as np

from skrand.data.experiment import Experiment
from skrand.design.influence import Influence
from skrand.design.variance import paired_quantiles
from skrand.models.outcomes import OutcomeModels
from skrand.numerics import Array
from skrand.numerics.rows import Block, Rows


@dataclass
class PseudoOutcomes:
    """Each unit's predicted effect, plus its residual weighted to stand for both arms."""

    predicted: Array
    residuals: Array
    factors: Array

    @classmethod
    def of(cls, experiment: Experiment, predictions: Array) -> "PseudoOutcomes":
        design = experiment.design
        factors = (np.array([-1, 1]) * design.n_units / design.sizes)[design.arm]
        weights = design.row_weights()
        residuals = experiment.y - np.where(design.arm, predictions[:, 1], predictions[:, 0])
        predicted = predictions[:, 1] - predictions[:, 0]
        return cls(predicted, residuals, factors if weights is None else factors * weights)

    @property
    def values(self) -> Array:
        return self.predicted + self.factors * self.residuals


def fitted_influence(
    outcomes: OutcomeModels,
    rows: Rows[Block],
    pseudo: PseudoOutcomes,
    pulls: Array,
    rest: Array | None,
) -> Rows[Influence]:
    """Return the influence on ``pseudo.values @ pulls``, counting the fit of the outcome models."""

    def gaps(block: Block) -> tuple[Array, ...]:
        pull = pulls[block.index].T
        own = np.abs(pseudo.factors[block.index])
        fits = (outcomes.linearize(block, arm) for arm in (0, 1))
        return tuple(
            pull * (1 - own * (arm == block.arm)) @ (fit.columns * fit.slope).T
            for arm, fit in enumerate(fits)
        )

    roots = [fit.root for fit in outcomes.equations]
    slopes = [sign * gap @ root for sign, gap, root in zip((-1, 1), rows.sum(gaps), roots)]
    stand_in = float(pseudo.residuals.std())

    def influence(block: Block) -> Influence:
        index = block.index
        hat = outcomes.linearize(block, block.arm).hat(roots[block.arm], block)
        loadings = (
            pulls[index].T * pseudo.factors[index] + slopes[block.arm] @ hat.basis * hat.score
        )
        direct = None if rest is None else rest[index].T
        return Influence(block, loadings, pseudo.residuals[index], direct, hat, stand_in)

    return rows.map(influence)


def explained_bounds(experiment: Experiment, X: Array, effects: Array) -> Array:
    """Bound the share of the unit effects' variance that the linear fit ``effects`` explains.

    The bounds are Ding, Feller and Miratrix's (2019): the arms' residuals are paired in the
    opposite order, then in the same order.
    """
    design = experiment.design
    weights = design.row_weights()
    weights = np.ones(len(X)) if weights is None else weights
    residuals, shares = [], []
    for index in design.members():
        root, y = np.sqrt(weights[index]), experiment.y[index]
        coef = np.linalg.lstsq(X[index] * root[:, None], y * root, rcond=None)[0]
        residuals.append(y - X[index] @ coef)
        shares.append(weights[index])
    difference, explained = np.array([1, -1]), effects.var()
    pairings = (paired_quantiles(residuals, opposite, shares) for opposite in (True, False))
    totals = explained + np.array([difference @ pairing @ difference for pairing in pairings])
    return np.divide(explained, totals, out=np.array([0.0, 1.0]), where=totals > 0)
