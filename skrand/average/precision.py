"""How much variance an adjustment removes."""

import numpy as np

from skrand.average.means import Averages, assisted_influence, averages, mean_loadings
from skrand.data.experiment import Experiment
from skrand.design.design import Design
from skrand.design.influence import Influence
from skrand.design.variance import covariance
from skrand.models.adjustment import Adjustment
from skrand.models.outcomes import Predictions
from skrand.numerics import Array


def unadjusted_covariance(
    experiment: Experiment, found: list[Averages], population: str, fitted_on: Design, paired: bool
) -> tuple[Array, Array]:
    """Return the arms' own means of each outcome, and their covariance.

    ``found`` comes from the design ``fitted_on``. Unless the outcomes are ``paired``, only each
    one's own block is needed.
    """
    design, sizes = experiment.design, experiment.design.totals
    means = np.array([each.observed for each in found])
    if fitted_on is design and design.complete and not (design.weighted or paired):
        return means, np.diag(np.ravel([each.observed_sd**2 / (sizes - 1) for each in found]))
    rows = experiment.rows()
    if fitted_on is not design:
        sums = rows.sums(lambda block: block.weighted(block.y).sum(axis=-1))
        means = np.array([sums[arm] for arm in range(design.n_arms)]).T.reshape(means.shape) / sizes
    influence = rows.map(
        lambda b: [Influence(b, mean_loadings(b, sizes), b.y - means[:, b.arm, None])]
    )
    return means, covariance(design, influence, "neyman", population).matrix


def share_removed(error: Array, gradient: Array, unadjusted: Array) -> Array:
    """Compare standard errors with those that ``gradient`` takes from the unadjusted covariance."""
    before = (gradient.dot(unadjusted) * gradient).sum(axis=1)
    return 1 - np.divide(error**2, before, out=np.ones(len(error)), where=before > 0)


def residual_variance(experiment: Experiment, predictions: Array, population: str) -> float:
    """Return the variance of the assisted differences, summed over arms, for fixed predictions."""
    design, adjustment = (
        experiment.design,
        Adjustment(experiment, Predictions(predictions), experiment.rows()),
    )
    influence = assisted_influence(adjustment, averages(adjustment, False), population == "super")
    spread = covariance(design, adjustment.rows.map(lambda b: [influence(b)]), "neyman", population)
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
