"""Pseudo-outcomes, which stand in for the unseen unit effects, and the variance they bring."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skrand.analysis.estimand import Columns, Options
from skrand.analysis.tilt import untilted
from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.design.design import differences
from skrand.design.influence import MOST_LEVERAGE, Influence, shared_leverage, with_overfit
from skrand.design.variance import LEVERAGE_POWER, Request, covariance, paired_quantiles
from skrand.inference.observed import Support
from skrand.inference.options import check_choice, check_published
from skrand.models.adjustment import Adjustment, Adjustments
from skrand.models.outcomes import OutcomeModels
from skrand.numerics import Array
from skrand.numerics.rows import Block, Rows


class PseudoOutcomes(NamedTuple):
    """Each unit's predicted effects, plus its residual weighted to stand for all units."""

    predicted: Array  # (comparisons, units), as is the next
    factors: Array
    residuals: Array
    weights: Array  # of the units, in an average; they sum to 1

    @classmethod
    def of(cls, experiment: Experiment, predictions: Array) -> PseudoOutcomes:
        design, n = experiment.design, len(predictions)
        mass = design.or_ones(design.mass)
        factors = (differences(design.n_arms) * n / design.totals)[:, design.arm]
        factors *= design.arm_weights() / mass
        residuals = experiment.y - predictions[np.arange(n), design.arm]
        return cls(predictions.T[1:] - predictions.T[0], factors, residuals, mass / n)

    @property
    def values(self) -> Array:
        return self.predicted + self.factors * self.residuals


class Linearized(NamedTuple):
    """Estimates that move as ``pulls.T @ (fitted - effects)`` does, for one arm's unit effects."""

    pulls: Array  # (units, estimates)
    fitted: Array  # the same shape: each unit's pull times the effect that the estimates give it
    slopes: Array  # the same shape: the gradient of the effect that they give it


class UnitEffects(NamedTuple):
    """What the path finds for an estimand that is a function of the unit effects."""

    columns: Columns
    adjustments: Adjustments
    options: Options
    method: str
    pseudo: PseudoOutcomes

    def influence(self, estimates: Sequence[Linearized]) -> Rows[list[Influence]]:
        """Return each unit's influence, given the estimates of each arm against the control."""
        adjustment, pseudo = self.adjustments.parts[0], self.pseudo
        overfit = self.options.overfit(adjustment.experiment)
        if self.method in LEVERAGE_POWER:
            own = _fitted_influence(
                adjustment, pseudo, estimates, self.options.sampling(self.columns)
            )
        else:
            effects, parts = pseudo.values, []
            if adjustment.reweighted and overfit is not None:
                effects = effects + pseudo.factors * overfit.shift
            cluster = adjustment.experiment.design.cluster
            for (pulls, fitted, slopes), effect in zip(estimates, effects):
                leverage = (pulls * slopes).sum(axis=1)
                if cluster is not None:
                    leverage = shared_leverage(pulls.T, slopes.T, cluster, pseudo.weights)
                room = 1 - leverage.clip(0, MOST_LEVERAGE) * (self.method == "welch")
                parts.append((pulls * effect[:, None] - fitted) / room[:, None])
            own = adjustment.experiment.rows(np.hstack(parts)).map(lambda b: Influence(b, b.X.T))
        return own.map(lambda part: [with_overfit(part, overfit)])

    def covariance(self, influence: Rows[list[Influence]]) -> Covariance:
        design = self.adjustments.parts[0].experiment.design
        return covariance(design, influence, Request(self.method), self.options.population)

    def most_dfs(
        self, estimates: Sequence[Linearized], influence: Rows[list[Influence]], gradient: Array
    ) -> Array | None:
        """Return the most df of functions that rest on few draws, such as a rare flag's slope."""
        if self.options.variance != "auto":
            return None
        design, found = self.columns.experiment.design, []
        loadings = np.vstack([x.pulls.T * own for x, own in zip(estimates, self.pseudo.factors)])
        if self.method in LEVERAGE_POWER:  # the outcome models' fit moves weight between units
            for part in influence.sum(list):
                loadings[:, part.block.index] = part.loadings
        draw = design.by_row(np.arange(len(design.draw_arm)))
        usual = design.effective_draws() / 3  # what a normal covariate's slope has
        for own in gradient @ loadings:
            u = np.bincount(draw, np.square(own / (np.abs(own).max() or 1)))
            terms, squares = (np.bincount(design.draw_arm, x) for x in (u, u * u))
            terms[terms < 1e-12] = 0  # rounding, in an arm that takes no part
            draws = terms**2 / np.maximum(squares, 1e-300)
            found.append(Support.of(draws, usual, np.maximum(usual, 12)).df(terms))
        return np.array(found) if np.isfinite(found).any() else None


def unit_effects(columns: Columns, adjustments: Adjustments, options: Options) -> UnitEffects:
    adjustments = untilted(adjustments, options.variance)
    adjustment = adjustments.parts[0]
    corrections = LEVERAGE_POWER if isinstance(adjustment.outcomes, OutcomeModels) else ()
    choices = "auto", "neyman", "published", *corrections
    check_choice("variance", options.variance, choices, " with this adjustment")
    if options.variance == "published":
        check_published(columns.experiment.design)
    auto = "hc3" if corrections else "welch"
    method = auto if options.variance == "auto" else options.variance
    pseudo = PseudoOutcomes.of(adjustment.experiment, adjustment.predictions())
    return UnitEffects(columns, adjustments, options, method, pseudo)


def _fitted_influence(
    adjustment: Adjustment, pseudo: PseudoOutcomes, estimates: Sequence[Linearized], sampled: float
) -> Rows[Influence]:
    """Count the fit of the outcome models too."""
    outcomes, n_arms = adjustment.outcomes, len(estimates) + 1
    assert isinstance(outcomes, OutcomeModels)
    pulls = np.hstack([each.pulls for each in estimates]).T
    # The comparison that each estimate belongs to, and the sign with which each arm enters it.
    owner = np.arange(n_arms - 1).repeat([each.pulls.shape[1] for each in estimates])
    signs = differences(n_arms)[owner]
    rest = None
    if sampled:
        fitted = np.hstack([each.fitted for each in estimates]).T
        rest = sampled * (pulls * pseudo.predicted[owner] - fitted)

    def gaps(block: Block) -> tuple[Array, ...]:
        pull, factors = pulls[:, block.index], pseudo.factors[:, block.index][owner]
        fits = (outcomes.linearize(block, arm) for arm in range(n_arms))
        return tuple(
            pull * (signs[:, [arm]] - factors * (arm == block.arm)) @ (fit.columns * fit.slope).T
            for arm, fit in enumerate(fits)
        )

    roots = [fit.root for fit in outcomes.equations]
    slopes = [gap @ root for gap, root in zip(adjustment.rows.sum(gaps), roots)]
    stand_in = float(pseudo.residuals.std())

    def influence(block: Block) -> Influence:
        index = block.index
        hat = outcomes.linearize(block, block.arm).hat(roots[block.arm], block)
        loadings = pulls[:, index] * pseudo.factors[:, index][owner]
        loadings += slopes[block.arm] @ hat.basis * hat.score
        direct = None if rest is None else rest[:, index]
        return Influence(block, loadings, pseudo.residuals[index], direct, hat, stand_in)

    return adjustment.rows.map(influence)


def explained_bounds(experiment: Experiment, X: Array, arm: int, effects: Array) -> Array:
    """Bound the share of an arm's unit effects' variance that the linear fit ``effects`` explains.

    The bounds are Ding, Feller and Miratrix's (2019): the arms' residuals are paired in the
    opposite order, then in the same order.
    """
    design = experiment.design
    weights, residuals, shares = design.arm_weights(), [], []
    for index in design.members()[: arm + 1 : arm]:
        root, y = np.sqrt(weights[index]), experiment.y[index]
        coef = np.linalg.lstsq(X[index] * root[:, None], y * root, rcond=None)[0]
        residuals.append(y - X[index] @ coef)
        shares.append(weights[index])
    difference, explained = np.array([1, -1]), np.cov(effects, aweights=design.mass, ddof=0)
    pairings = (paired_quantiles(residuals, opposite, shares) for opposite in (True, False))
    totals = explained + np.array([difference @ pairing @ difference for pairing in pairings])
    return np.divide(explained, totals, out=np.array([0.0, 1.0]), where=totals > 0)
