"""How much variance an adjustment removes."""

from collections.abc import Sequence

import numpy as np

from skrand.analysis.averages import Averages, assisted_influence, averages, mean_loadings
from skrand.analysis.estimand import Columns
from skrand.data.experiment import Experiment
from skrand.design.design import Design, differences
from skrand.design.influence import Influence
from skrand.design.variance import Request, covariance
from skrand.models.adjustment import Adjustment
from skrand.models.outcomes import Predictions
from skrand.numerics import Array
from skrand.numerics.rows import Block


def plain_influence(design: Design, means: Array, block: Block) -> Influence:
    """Return the influence on the arms' own (outcomes, arms) means."""
    return Influence(
        block, mean_loadings(block, design.totals), block.y - means[:, block.arm, None]
    )


def plain_request(design: Design, means: Array) -> Request:
    """Ask for the variance that a fit without a model would have, rules for lone draws and all."""
    places = np.arange(means.size).reshape(means.shape)
    return Request("centred", places if design.borrowing.any() else None)


def unadjusted_covariance(
    columns: Columns, fitted: Design, found: Sequence[Averages], population: str
) -> Array:
    """Return as much of Neyman's covariance of the arms' own means as the effects need."""
    experiment, design = columns.experiment, columns.experiment.design
    if fitted is design and design.complete and not design.weighted and len(columns.names) == 1:
        return np.diag(np.ravel([each.observed_sd**2 / (design.sizes - 1) for each in found]))
    rows = experiment.rows()
    # Under cross-fitting, ``found`` holds the means of another design.
    sums = rows.sums(lambda block: block.weighted(np.atleast_2d(block.y)).sum(axis=1))
    means = np.array([sums[arm] for arm in range(design.n_arms)]).T / design.totals
    influence = rows.map(lambda block: [plain_influence(design, means, block)])
    return covariance(design, influence, plain_request(design, means), population).matrix


def residual_variance(experiment: Experiment, predictions: Array, population: str) -> float:
    """Return the variance of the assisted differences, summed over arms, for fixed predictions."""
    design = experiment.design
    adjustment = Adjustment(experiment, Predictions(predictions), experiment.rows())
    influence = assisted_influence(adjustment, averages(adjustment, False), population == "super")
    spread = covariance(
        design, adjustment.rows.map(lambda b: [influence(b)]), Request("neyman"), population
    )
    return float(spread.along(differences(design.n_arms))[0].sum())


def variance_removed(experiment: Experiment, predictions: Array, population: str) -> float:
    """Return the share of the unadjusted variance that fixed predictions remove."""
    before = residual_variance(experiment, 0 * predictions, population)
    if not before:
        raise ValueError(
            "The outcome does not vary within the arms of these rows, so there is no variance to "
            "remove. Score on more rows, or use fewer folds."
        )
    return 1 - residual_variance(experiment, predictions, population) / before
