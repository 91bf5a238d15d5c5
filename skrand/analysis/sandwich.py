"""The sandwich: each unit's influence on the models' parameters, and on functions of them."""

from collections.abc import Callable

import numpy as np

from skrand.analysis.averages import Averages, corrected_sds
from skrand.design.covariance import Covariance
from skrand.design.design import Design
from skrand.design.influence import Influence
from skrand.inference.intervals import pointwise_limits
from skrand.inference.scales import Scale
from skrand.models.outcomes import OutcomeModels
from skrand.numerics import Array
from skrand.numerics.linalg import inverse
from skrand.numerics.rows import Block, Rows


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
            if block.mass is not None:
                values, first, second = (part * block.mass for part in (values, first, second))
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
    stand_ins = corrected_sds(outcomes, found, design)
    breads = []
    nuisances = []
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
        owner = outcomes.owner(block.arm)
        local = outcomes.linearize(block, block.arm)
        root, bread, nuisance = outcomes.equations[owner].root, breads[owner], nuisances[owner]
        hat = local.hat(root, block)
        rest = None if nuisance is None and sampling is None else np.zeros((len(bread), block.size))
        if rest is not None and nuisance is not None:
            inflation = np.maximum(1 - hat.leverage(), 0.01) ** (-power / 2)
            rest += bread @ root.T @ nuisance(outcomes.seen(block, block.arm)) * inflation
        if rest is not None and sampling is not None:
            direct = sampling(block)
            rest[: len(direct)] += direct
        loadings = bread @ hat.basis * hat.score
        return Influence(block, loadings, block.y - local.mean, rest, hat, stand_ins[block.arm])

    return influence


def prediction_limits(outcomes: OutcomeModels, spread: Covariance, X: Array, level: float) -> Array:
    """Return the limits of each row's predicted differences from the control."""
    block, limits = Block.of(X), []
    fits = [outcomes.linearize(block, arm) for arm in range(len(outcomes.arms))]
    slopes = [stacked(outcomes, k, (fit.columns * fit.slope).T) for k, fit in enumerate(fits)]
    for fit, slope in zip(fits[1:], slopes[1:]):
        gradient = np.pad(slope - slopes[0], ((0, 0), (spread.size - slope.shape[1], 0)))
        limits.append(pointwise_limits(fit.mean - fits[0].mean, spread, gradient, level))
    return np.stack(limits, axis=1)
