"""How far the arms differ in what was fixed before the assignment."""

import numpy as np

from skrand.design.design import Design
from skrand.numerics import Array

# Shared among all columns and arms. The bound is loose, so false alarms are rarer still.
ALARM = 2e-4


def tail_bound(distance: Array, variance: Array, largest: Array) -> Array:
    """Bound the chance of so large a sum of centred terms, none of which exceeds ``largest``.

    This is Bernstein's inequality, which holds for rare flags and for few draws, where the normal
    approximation would raise false alarms.
    """
    distance = np.abs(distance)
    return 2 * np.exp(-(distance**2) / (2 * (variance + largest * distance / 3) + 1e-300))


def beyond_chance(chances: Array, n_columns: int) -> Array:
    """Tell which columns of a table of (arms, columns) bounds cannot be put down to chance."""
    return chances.min(axis=0) * len(chances) * n_columns < ALARM


def draw_deviations(design: Design, columns: Array) -> Array:
    """Total each column by draw, about its mean; then centre the totals in their strata."""
    totals = columns - columns.mean(axis=1, keepdims=True)
    if design.cluster is not None:
        totals = np.array([np.bincount(design.cluster, row) for row in totals])
    return within_strata(design, totals)


def within_strata(design: Design, values: Array) -> Array:
    """Centre one value for each draw in its stratum."""
    stratum, n = design.strata_of_draws(), design.draws.sum(axis=1)
    centred = values - np.array([np.bincount(stratum, row) / n for row in values])[:, stratum]
    # What is constant in each stratum leaves rounding errors, which can line up with the arms.
    return centred * (np.abs(centred) > 1e-12 * np.abs(values).max(axis=1, keepdims=True))


def comparing_loadings(design: Design) -> Array:
    return design.loadings * design.draws.all(axis=1, keepdims=True)


def arm_loadings(design: Design, draw_arm: Array) -> Array:
    """Return each draw's loading on each arm's mean minus the control's: (..., arms - 1, draws)."""
    loading = comparing_loadings(design)[design.strata_of_draws(), draw_arm][..., None, :]
    member = draw_arm[..., None, :] == np.arange(design.n_arms)[:, None]
    return loading * (member[..., 1:, :] * 1.0 - member[..., :1, :])


def difference_factors(design: Design) -> Array:
    """Return, by stratum, what turns a sum of squared deviations into the differences' covariance.

    A stratum that lacks an arm compares nothing.
    """
    n = design.draws.sum(axis=1)
    inverse = 1 / np.maximum(design.draws, 1)
    factors = inverse[:, 1:, None] * np.eye(design.n_arms - 1) + inverse[:, :1, None]
    return (
        factors
        * (design.shares**2 / np.maximum(n - 1, 1) * design.draws.all(axis=1))[:, None, None]
    )


def imbalance(design: Design, deviations: Array) -> Array:
    """Bound the chance of each column's difference between each arm and the control."""
    stratum = design.strata_of_draws()
    distance = arm_loadings(design, design.draw_arm).dot(deviations.T)
    variance = difference_factors(design).diagonal(0, 1, 2)[stratum].T.dot(deviations.T**2)
    largest = (np.abs(deviations) * design.loadings.max(axis=1)[stratum]).max(axis=1)
    return tail_bound(distance, variance, largest)
