"""Arm means from fitted outcome models, and each unit's influence on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skrand.data.experiment import Experiment
from skrand.design.design import Design
from skrand.design.influence import Influence
from skrand.design.variance import covariance
from skrand.models.outcomes import Predictions, check_predictions
from skrand.numerics import Array
from skrand.numerics.rows import Block, Moments, Rows, Span, add


@dataclass
class Averages:
    """What one pass over the rows learns; each array has an entry for each arm."""

    predicted: Array  # over all units
    observed: Array  # over the arm's own units, as are the next three
    observed_sd: Array
    residual: Array
    residual_sd: Array
    gradient: Any  # of ``predicted`` in the model's parameters
    own_gradient: Any
    predictions: Span
    outcomes: Span
    range: Span  # of the outcomes of all arms

    @property
    def assisted(self) -> Array:
        return self.predicted + self.residual


def averages(
    outcomes: Predictions, rows: Rows[Block], design: Design, arms: list[Any], gradients: bool
) -> Averages:
    """Average the predictions and residuals, and their gradients if asked."""
    codes = range(len(arms))

    def terms(block: Block) -> tuple[Any, ...]:
        gradient: Any = 0.0
        own_gradient: Any = 0.0
        if gradients:
            fits = [outcomes.linearize(block, arm) for arm in codes]
            means = np.array([fit.mean for fit in fits])
            gradient = {arm: fit.gradient_sum() for arm, fit in enumerate(fits)}
            weighted = block.weight is not None
            own = fits[block.arm]
            own_gradient = own.gradient_sum(block.weight) if weighted else gradient[block.arm]
        else:
            means = np.array([outcomes.mean(block, arm) for arm in codes])
        y = block.y
        residuals = y - means[block.arm]
        own_sums = Moments.of(np.array([y, residuals]), block.weight), Span(y.min(), y.max())
        span = Span(means.min(axis=1), means.max(axis=1))
        return own_sums, own_gradient, (means.dot(np.ones(len(y))), gradient, span)

    sums = rows.sums(terms)
    shared = sums[0][2]
    for arm in codes[1:]:
        shared = add(shared, sums[arm][2])
    predicted, gradient, predictions = shared
    if not math.isfinite(sum(predicted.tolist())):
        for label, total in zip(arms, predicted):
            check_predictions(total, label)
    moments, spans = zip(*(sums[arm][0] for arm in codes))
    observed, residual = np.array([arm.mean for arm in moments]).T
    observed_sd, residual_sd = np.sqrt([arm.squares / arm.count for arm in moments]).T
    return Averages(
        predicted / design.n_units,
        observed,
        observed_sd,
        residual,
        residual_sd,
        [gradient[arm] / design.n_units for arm in codes] if gradients else None,
        [sums[arm][1] / design.sizes[arm] for arm in codes] if gradients else None,
        predictions,
        Span(np.array([span.low for span in spans]), np.array([span.high for span in spans])),
        Span(min(span.low for span in spans), max(span.high for span in spans)),
    )


def mean_loadings(block: Block, sizes: Array) -> Array:
    """Return how far each unit's outcome moves each arm's weighted mean."""
    loadings = np.zeros((len(sizes), len(block.y)))
    loadings[block.arm] = block.weighted(1 / sizes[block.arm])
    return loadings


def corrected_sds(outcomes: Predictions, found: Averages, design: Design) -> Array:
    """Return each arm's residual standard deviation, corrected for the parameters."""
    ranks = np.array([fit.root.shape[1] for fit in outcomes.equations])
    n = design.n_units if outcomes.pooled else design.sizes
    return found.residual_sd * np.sqrt(n / np.maximum(n - ranks, 1))


def assisted_influence(
    outcomes: Predictions, found: Averages, design: Design, sampled: bool
) -> Callable[[Block], Influence]:
    """Return the influence on the assisted means; with gradients, the fitting is counted."""
    sizes, n_units, codes = design.sizes, design.n_units, range(design.n_arms)
    fitted = found.gradient is not None
    if fitted:
        stand_ins = corrected_sds(outcomes, found, design)
        roots = [outcomes.equations[outcomes.owner(arm)].root for arm in codes]
        gaps = [(found.gradient[arm] - found.own_gradient[arm]) @ roots[arm] for arm in codes]

    def influence(block: Block) -> Influence:
        arm, loadings, rest = block.arm, mean_loadings(block, sizes), None
        if sampled:
            means = np.array([outcomes.mean(block, k) for k in codes])
            rest = (means - found.predicted[:, None]) / n_units
        if not fitted:
            residuals = block.y - outcomes.mean(block, arm) - found.residual[arm]
            return Influence(block, loadings, residuals, rest)
        local = outcomes.linearize(block, arm)
        hat = local.hat(roots[arm], block)
        for k in codes if outcomes.pooled else (arm,):
            loadings[k] += gaps[k].dot(hat.response) * hat.score
        residuals = block.y - local.mean - found.residual[arm]
        return Influence(block, loadings, residuals, rest, hat, stand_ins[arm])

    return influence


def unadjusted_covariance(
    experiment: Experiment, found: Averages, population: str, fitted_on: Experiment
) -> tuple[Array, Array]:
    """Return the arms' own means and their covariance. ``found`` comes from ``fitted_on``."""
    design, sizes = experiment.design, experiment.design.sizes
    if fitted_on is experiment and design.complete:
        return found.observed, np.diag(found.observed_sd**2 / (sizes - 1))
    rows = experiment.rows()
    sums = rows.sums(lambda block: block.weighted(block.y).sum())
    means = np.array([sums[arm] for arm in range(design.n_arms)]) / sizes
    influence = rows.map(lambda b: Influence(b, mean_loadings(b, sizes), b.y - means[b.arm]))
    return means, covariance(design, influence, "neyman", population, means - means[0]).matrix


def residual_variance(experiment: Experiment, predictions: Array, population: str) -> float:
    """Return the variance of the assisted differences, summed over arms, for fixed predictions."""
    design, outcomes, rows = experiment.design, Predictions(), experiment.rows(predictions)
    found = averages(outcomes, rows, design, experiment.arms, gradients=False)
    influence = rows.map(assisted_influence(outcomes, found, design, population == "super"))
    spread = covariance(design, influence, "neyman", population)
    differences = np.eye(design.n_arms)[1:] - np.eye(design.n_arms)[0]
    return float(spread.along(differences)[0].sum())


def variance_removed(experiment: Experiment, predictions: Array, population: str) -> float:
    """Return the share of the unadjusted variance that fixed predictions remove."""
    before = residual_variance(experiment, 0 * predictions, population)
    if not before:
        raise ValueError(
            "The outcome does not vary within the arms of these rows, so there is no variance to "
            "remove. Score on more rows, or use fewer folds."
        )
    return 1 - residual_variance(experiment, predictions, population) / before
