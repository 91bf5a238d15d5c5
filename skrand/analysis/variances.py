"""Decide which variance an average effect gets, and refuse one that cannot apply."""

import numpy as np

from skrand.analysis.estimand import Options
from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.design.influence import Influence
from skrand.design.variance import LEVERAGE_POWER, paired_quantiles
from skrand.inference.options import check_choice, check_published
from skrand.models.adjustment import Adjustment
from skrand.numerics.rows import Rows

_VARIANCES = ("auto", "neyman", "published", *LEVERAGE_POWER, "jackknife", "sharp")


def choose_variance(
    options: Options,
    experiment: Experiment,
    adjustment: Adjustment,
    residual_based: tuple[str, ...],
) -> str:
    """Return the method that ``variance`` stands for with these models.

    The ``residual_based`` ones need only residuals, and hold for this estimate with any model.
    """
    variance = options.variance
    design, equations = experiment.design, adjustment.outcomes.equations
    check_choice("variance", variance, _VARIANCES)
    if adjustment.cross_fitted or adjustment.reweighted:
        auto = "welch"
        reason = "reweighting" if adjustment.reweighted else "cross-fitting"
        check_choice("variance", variance, ("auto", *residual_based), f" with {reason}")
    elif not equations:
        auto, reason = "jackknife", " for a model without estimating equations"
        check_choice("variance", variance, ("auto", "jackknife", *residual_based), reason)
    else:
        means_only = sum(fit.root.shape[1] for fit in equations) == design.n_arms
        # A choice among models has spent some of the data, even if it fell on no adjustment.
        auto = "hc2" if means_only and not adjustment.selected else "hc3"

    method = auto if variance == "auto" else variance
    if method in ("jackknife", "sharp") and len(experiment.outcome_names) > 1:
        raise ValueError(
            f'variance="{method}" is not supported for an effect that joins two columns. Use '
            'variance="auto", with cross_fit="auto".'
        )
    if method == "published":
        check_published(design)
    bounded = design.two_arm_complete and options.population == "finite" and not design.weighted
    if method == "sharp" and not (bounded and method in residual_based):
        raise ValueError(
            'variance="sharp" is supported only for unadjusted and model-assisted means, for two '
            'arms under complete randomization, without weights and with population="finite". '
            'Use "auto".'
        )
    return method


def sharpened(neyman: Covariance, influence: Rows[list[Influence]]) -> Covariance:
    """Subtract the least variance of unit effects that the two arms' residuals allow."""
    by_arm = influence.sums(lambda parts: [parts[0].residuals])
    control = np.concatenate(by_arm[0])
    treated = np.concatenate(by_arm[1])
    return neyman.plus(-paired_quantiles([control, treated]) / (len(control) + len(treated)))
