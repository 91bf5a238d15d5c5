"""Average the predictions and residuals of outcome models, and find each unit's influence."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from skrand.analysis.tilt import Correction
from skrand.design.design import Design
from skrand.design.influence import Influence
from skrand.models.adjustment import Adjustment
from skrand.models.equations import IndexEquations
from skrand.models.outcomes import OutcomeModels, check_predictions
from skrand.numerics import Array
from skrand.numerics.rows import Block
from skrand.numerics.sums import Moments, Span, add, scaled


@dataclass(frozen=True)
class Averages:
    """What one pass over the rows learns. Each array's last axis runs over the arms."""

    predicted: Array  # over all units
    observed: Array  # over the arm's own units, as are the next three
    observed_sd: Array
    residual: Array
    residual_sd: Array
    predictions: Span | None
    outcomes: Span
    gradient: list[Array]  # of ``predicted`` in the model's parameters, if it was asked for
    own_gradient: list[Array]
    correction: Correction | None = None

    @property
    def assisted(self) -> Array:
        return self.predicted + self.residual + (self.correction.means if self.correction else 0)

    def of_outcome(self, j: int) -> "Averages":
        """Take one outcome out of the averages of several."""
        arrays = self.predicted, self.observed, self.observed_sd, self.residual, self.residual_sd
        predicted, observed, observed_sd, residual, residual_sd = (values[j] for values in arrays)
        predictions = self.predictions and Span(self.predictions.low[j], self.predictions.high[j])
        outcomes = Span(self.outcomes.low[j], self.outcomes.high[j])
        return Averages(
            predicted,
            observed,
            observed_sd,
            residual,
            residual_sd,
            predictions,
            outcomes,
            self.gradient,
            self.own_gradient,
            self.correction and self.correction._replace(means=self.correction.means[j]),
        )

    @property
    def range(self) -> Span:
        """The outcomes of all arms."""
        return Span(self.outcomes.low.min(axis=-1), self.outcomes.high.max(axis=-1))


class _Own(NamedTuple):
    """Sums over one arm's units."""

    moments: Moments
    span: Span
    gradient: Array | None


class _Shared(NamedTuple):
    """Sums over all units, for each arm's model."""

    total: Array
    span: Span
    gradients: tuple[Array, ...]


def averages(adjustment: Adjustment, gradients: bool) -> Averages:
    """Average the predictions and residuals, and their gradients if asked."""
    outcomes, design = adjustment.outcomes, adjustment.experiment.design
    arms = range(design.n_arms)

    def terms(block: Block) -> tuple[_Own, _Shared]:
        slopes: tuple[Array, ...] = ()
        own = None
        if gradients:
            assert isinstance(outcomes, OutcomeModels)
            fits = [outcomes.linearize(block, arm) for arm in arms]
            means = np.array([fit.mean for fit in fits])
            slopes = tuple(fit.gradient_sum(block.mass) for fit in fits)
            weighted = block.weight is not None
            own = fits[block.arm].gradient_sum(block.weight) if weighted else slopes[block.arm]
        else:
            means = np.array([outcomes.mean(block, arm) for arm in arms])
        moments = Moments.of(np.array([block.y, block.y - means[block.arm]]), block.weight)
        total = np.add.reduce(means if block.mass is None else means * block.mass, axis=-1)
        return _Own(moments, Span.of(block.y), own), _Shared(total, Span.of(means), slopes)

    sums = adjustment.rows.sums(terms)
    own = [sums[arm][0] for arm in arms]
    shared = reduce(add, (sums[arm][1] for arm in arms))
    if not math.isfinite(shared.total.sum()):
        for label, total in zip(adjustment.experiment.arms, shared.total):
            check_predictions(total, label)
    means = np.array([arm.moments.mean for arm in own]).T
    sds = np.sqrt([arm.moments.squares / arm.moments.count for arm in own]).T
    low, high = np.array([(arm.span.low, arm.span.high) for arm in own]).T.swapaxes(0, -2)
    return Averages(
        shared.total.T / design.n_units,
        means[..., 0, :],
        sds[..., 0, :],
        means[..., 1, :],
        sds[..., 1, :],
        Span(shared.span.low.T, shared.span.high.T),
        Span(low, high),
        [slope / design.n_units for slope in shared.gradients],
        [arm.gradient / n for arm, n in zip(own, design.totals) if arm.gradient is not None],
    )


def linear_averages(adjustment: Adjustment, gradients: bool) -> Averages | None:
    """Return ``averages`` without a pass, where the sums of a least-squares fit hold them.

    The predictions' span is not found. It matters only if the arms' models part ways somewhere.
    """
    survey = adjustment.survey
    if survey is None:
        return None
    rows, slopes, own = [], [], []
    for sums, fit in zip(survey.products, adjustment.outcomes.equations):
        assert isinstance(fit, IndexEquations)
        n = sums.gram[0, 0]
        first = sums.products[..., 0]
        explained = sums.products.dot(fit.root)
        unexplained = sums.squares - np.add.reduce(explained * explained, axis=-1)
        means = fit.coef.dot(survey.centre), sums.level[..., 0] + first / n
        variances = (sums.squares - first * first / n) / n, unexplained / n
        rows.append((*means, sums.span.low, sums.span.high, *variances))
        slopes.append(fit.coef[..., 1:])
        if gradients:
            own.append(sums.gram[0] / n)
    table = np.array(rows).T.swapaxes(0, -2)
    predicted, observed, low, high = table[:4]
    observed_sd, residual_sd = np.sqrt(np.abs(table[4:]))
    if len(survey.origin):
        apart = np.abs(slopes[1:] - slopes[0]).dot(survey.reach).T
        if np.count_nonzero(apart > (high.max(axis=-1) - low.min(axis=-1))[..., None] / 4):
            return None
    spans = None, Span(low, high)
    return Averages(
        predicted,
        observed,
        observed_sd,
        0 * low,
        residual_sd,
        *spans,
        [survey.centre] * len(own),
        own,
    )


def mean_loadings(block: Block, sizes: Array) -> Array:
    """Return how far each unit's outcome moves each arm's weighted mean."""
    loadings = np.zeros((len(sizes), block.size))
    loadings[block.arm] = block.weighted(1 / sizes[block.arm])
    return loadings


def corrected_sds(outcomes: OutcomeModels, found: Averages, design: Design) -> Array:
    """Return each arm's residual standard deviation, corrected for the parameters."""
    ranks = np.array([fit.root.shape[1] for fit in outcomes.equations])
    n = design.n_units if outcomes.pooled else design.sizes
    return found.residual_sd * np.sqrt(n / np.maximum(n - ranks, 1))


def assisted_influence(
    adjustment: Adjustment, found: Averages, sampled: float
) -> Callable[[Block], Influence]:
    """Return the influence on the assisted means; with gradients, the fitting is counted.

    ``sampled`` is as in ``Options.sampling``.
    """
    outcomes, design = adjustment.outcomes, adjustment.experiment.design
    sizes = design.totals
    n_units = design.n_units
    arms = range(design.n_arms)
    if found.gradient:
        assert isinstance(outcomes, OutcomeModels)
        stand_ins = corrected_sds(outcomes, found, design)
        alone = not (sampled or outcomes.pooled)
        centred = np.count_nonzero(found.residual)
        roots = [outcomes.equations[outcomes.owner(arm)].root for arm in arms]

    def influence(block: Block) -> Influence:
        arm, loadings, rest = block.arm, mean_loadings(block, sizes), None
        if sampled:
            means = np.stack([outcomes.mean(block, k) for k in arms], axis=-2)
            rest = (means - found.predicted[..., None]).reshape(-1, block.size) * (
                sampled / n_units
            )
            rest = rest if block.mass is None else rest * block.mass
        if not found.gradient:
            residuals = block.y - outcomes.mean(block, arm) - found.residual[..., arm, None]
            return Influence(block, loadings, residuals, rest)
        assert isinstance(outcomes, OutcomeModels)
        local = outcomes.linearize(block, arm)
        hat = local.hat(roots[arm], block)
        for k in arms if outcomes.pooled else (arm,):
            gap = (found.gradient[k] - found.own_gradient[k]).dot(roots[k])
            loadings[k] += scaled(gap.dot(hat.response), hat.score)
        if found.correction:
            loadings[arm] += mean_loadings(block, sizes)[arm] * found.correction.growth(block)
        residuals = block.y - local.mean
        if centred:
            residuals -= found.residual[..., arm, None]
        return Influence(block, loadings, residuals, rest, hat, stand_ins[..., arm, None], alone)

    return influence
