"""Arm means from fitted outcome models, and each unit's influence on them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skrand.average.scales import Scale
from skrand.experiment.design import Design
from skrand.experiment.influence import Influence
from skrand.models.outcomes import OutcomeModels, Predictions, check_predictions
from skrand.numerics import Array
from skrand.numerics.linalg import inverse
from skrand.numerics.rows import Block, Rows, Span, add


@dataclass
class Averages:
    """What one pass over the rows learns; each array has an entry for each arm."""

    predicted: Array  # over all units
    observed: Array  # over the arm's own units, as are the next two
    residual: Array
    residual_sd: Array
    gradient: Any  # of ``predicted`` in the model's parameters
    own_gradient: Any
    predictions: Span
    outcomes: Span

    @property
    def assisted(self) -> Array:
        return self.predicted + self.residual


def averages(
    outcomes: Predictions, rows: Rows[Block], design: Design, arms: list[Any], gradients: bool
) -> Averages:
    """Average the predictions and residuals, and their gradients if asked."""
    codes = range(len(arms))

    def terms(block: Block) -> tuple[Any, ...]:
        gradient = own_gradient = 0.0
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
        weighted_residuals = block.weighted(residuals)
        own_sums = block.weighted(y).sum(), weighted_residuals.sum(), weighted_residuals @ residuals
        spans = Span(means.min(axis=1), means.max(axis=1)), Span(y.min(), y.max())
        return np.array(own_sums), own_gradient, (means.sum(axis=1), gradient, *spans)

    sums = rows.sums(terms)
    shared = sums[0][2]
    for arm in codes[1:]:
        shared = add(shared, sums[arm][2])
    predicted, gradient, predictions, _ = shared
    if not np.isfinite(predicted.sum()):
        for label, total in zip(arms, predicted):
            check_predictions(total, label)
    observed, residual, squares = np.array([sums[arm][0] for arm in codes]).T / design.sizes
    spans = [sums[arm][2][3] for arm in codes]
    return Averages(
        predicted / design.n_units,
        observed,
        residual,
        np.sqrt(np.maximum(squares - residual**2, 0)),
        [gradient[arm] / design.n_units for arm in codes] if gradients else None,
        [sums[arm][1] / design.sizes[arm] for arm in codes] if gradients else None,
        predictions,
        Span(np.array([span.low for span in spans]), np.array([span.high for span in spans])),
    )


def mean_loadings(block: Block, sizes: Array) -> Array:
    """Return how far each unit's outcome moves each arm's weighted mean."""
    loadings = np.zeros((len(sizes), len(block.y)))
    loadings[block.arm] = block.weighted(1 / sizes[block.arm])
    return loadings


def unadjusted_influence(means: Array, design: Design) -> Callable[[Block], Influence]:
    sizes = design.sizes
    return lambda block: Influence(block, mean_loadings(block, sizes), block.y - means[block.arm])


def _stand_ins(outcomes: Predictions, found: Averages, design: Design) -> Array:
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
        stand_ins = _stand_ins(outcomes, found, design)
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
            loadings[k] += gaps[k] @ hat.basis * hat.score
        residuals = block.y - local.mean - found.residual[arm]
        return Influence(block, loadings, residuals, rest, hat, stand_ins[arm])

    return influence


def parameter_slices(outcomes: OutcomeModels) -> list[slice]:
    """Return where each model's whitened parameters stand among those of all the models."""
    ends = np.cumsum([fit.root.shape[1] for fit in outcomes.equations])
    return [slice(start, end) for start, end in zip([0, *ends], ends)]


def stacked(outcomes: OutcomeModels, arm: int, gradient: Array) -> Array:
    """Map gradients of an arm's predictions to the whitened parameters of all the models."""
    slices, owner = parameter_slices(outcomes), outcomes.owner(arm)
    result = np.zeros((*gradient.shape[:-1], slices[-1].stop))
    result[..., slices[owner]] = gradient @ outcomes.equations[owner].root
    return result


def conditional_effects(
    outcomes: OutcomeModels, rows: Rows[Block], scale: Scale, n_units: int
) -> tuple[Array, Array]:
    """Return the average contrast of each unit's predictions, and its gradient."""

    def terms(block: Block) -> tuple[Array, Array]:
        control, effects, gradients = outcomes.linearize(block, 0), [], []
        for arm in range(1, len(outcomes.arms)):
            treated = outcomes.linearize(block, arm)
            values, first, second = scale.contrast(treated.mean, control.mean)
            effects.append(values.sum())
            gradients.append(
                stacked(outcomes, arm, treated.gradient_sum(first))
                + stacked(outcomes, 0, control.gradient_sum(second))
            )
        return np.array(effects), np.array(gradients)

    effects, gradients = rows.sum(terms)
    return effects / n_units, gradients / n_units


def sandwich_influence(
    outcomes: OutcomeModels,
    rows: Rows[Block],
    found: Averages,
    design: Design,
    gradient: Array,
    power: int,
    sampling: Callable[[Block], Array] | None,
) -> Callable[[Block], Influence]:
    """Return the influence on functions of the parameters, by the observed Jacobian.

    ``gradient`` has a row for each function. ``sampling`` gives a unit's direct influence on the
    first few, where the units are a sample.
    """
    stand_ins, breads, nuisances = _stand_ins(outcomes, found, design), [], []
    for owner, (fit, own) in enumerate(zip(outcomes.equations, parameter_slices(outcomes))):
        jacobian, nuisance = fit.jacobian(outcomes.own_rows(rows, owner))
        solve, rank = inverse(fit.root.T @ jacobian @ fit.root)
        if rank < len(solve):
            raise ValueError(
                f"The model for arm {outcomes.arms[owner]!r} has a singular Jacobian, so its "
                "parameters have no variance. Use ModelAssisted, which does not need one."
            )
        breads.append(gradient[:, own] @ solve)
        nuisances.append(nuisance)

    def influence(block: Block) -> Influence:
        owner, local = outcomes.owner(block.arm), outcomes.linearize(block, block.arm)
        root, bread, nuisance = outcomes.equations[owner].root, breads[owner], nuisances[owner]
        hat = local.hat(root, block)
        rest = None if nuisance is None and sampling is None else np.zeros((len(bread), len(block.y)))
        if rest is not None and nuisance is not None:
            inflation = np.maximum(1 - hat.leverage(), 0.01) ** (-power / 2)
            rest += bread @ root.T @ nuisance(outcomes.seen(block, block.arm)) * inflation
        if rest is not None and sampling is not None:
            direct = sampling(block)
            rest[: len(direct)] += direct
        loadings = bread @ hat.basis * hat.score
        return Influence(block, loadings, block.y - local.mean, rest, hat, stand_ins[block.arm])

    return influence
