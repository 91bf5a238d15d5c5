"""From a function of the arms' means to an Analysis."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from skrand.analysis.estimand import Analysis
from skrand.analysis.means import Means, Wording
from skrand.analysis.precision import share_removed
from skrand.exceptions import Finding
from skrand.inference.estimates import Estimates
from skrand.inference.limits import ArmMeans, compare_arms
from skrand.inference.scales import Scale
from skrand.inference.setting import Setting
from skrand.models.adapters import is_shrunk
from skrand.models.adjustment import Predictor
from skrand.numerics import Array

_COSTLY = Finding(
    "The adjustment cost precision. Report this result, since choosing by it would void the "
    'interval; for the next experiment, consider GLM(shrinkage="auto").'
)


class ArmFit(NamedTuple):
    """What an estimator keeps of one outcome, for summaries, contrasts and predictions."""

    means: ArmMeans
    scale: Scale
    predictors: list[Predictor]  # one for each column, or none
    mix: Array  # (columns, arms): an arm's error is that of this sum of the columns
    removed: Array  # the share of each effect's variance
    by_arm: Mapping[str, Array]  # more columns for the summary


def describe(means: Means, scale: Scale, wording: Wording) -> Setting:
    """Say what is compared, and what the fit of the models showed."""
    experiment = means.columns.experiment
    title = f"{wording.title}: {scale.axis.words} against arm {experiment.labels().tolist()[0]!r}"
    modelled = means.unadjusted is not None or len(means.found) > 1
    sentences = *wording.sentences, *[means.adjustments.model] * modelled
    return means.options.setting(
        experiment.design, title, sentences, means.method, means.findings()
    )


def compared(means: Means, arms: ArmMeans, scale: Scale, wording: Wording) -> Analysis:
    """Compare each arm's value with the control's."""
    estimates = compare_arms(arms, scale, describe(means, scale, wording))
    mix = np.ones((1, len(arms.values)))
    if arms.jacobian is not None:
        mix = np.array([part.diagonal() for part in np.hsplit(arms.jacobian, len(means.found))])
    return concluded(means, arms, scale, estimates, mix / mix[0], {})


def concluded(
    means: Means,
    arms: ArmMeans,
    scale: Scale,
    estimates: Estimates,
    mix: Array,
    by_arm: Mapping[str, Array],
) -> Analysis:
    """Add what the estimator shows beside the estimates."""
    columns, gradient = means.columns, arms.contrasts(scale)[1]
    if means.method == "sharp" and gradient.prod() > 0:
        raise ValueError(
            'variance="sharp" needs a scale that rises in one mean and falls in the other.'
        )
    predictors = [x.predictor for x in means.adjustments.by_column() if x.predictor is not None]
    removed, notes = np.zeros(len(estimates)), columns.findings
    if means.unadjusted is not None:
        plain = gradient if len(mix) > 1 else scale.of_means(means.found[0].observed)[1]
        removed = share_removed(estimates.error, plain, means.unadjusted)
        if max(removed.tolist()) < 0 and not is_shrunk(predictors[0].features.model):
            notes = _COSTLY, *notes
    models = [predictor.models() for predictor in predictors]
    attributes = {
        "_fit": ArmFit(arms, scale, predictors, mix, removed, {**columns.by_arm, **by_arm}),
        "outcome_names_": np.array(columns.experiment.outcome_names[:1], dtype=object),
        "arm_means_": arms.values.copy(),
        "arm_means_cov_": arms.own_covariance(),
        "variance_reduction_": removed.copy() if len(removed) > 1 else removed.item(),
        "models_": models[0] if len(models) == 1 else models,
        **means.adjustments.attributes,
        **columns.attributes,
    }
    estimates = estimates.noting(after=notes) if notes else estimates
    shape = (len(removed),) if len(removed) > 1 else ()
    influence, own = (partial(means.by_row, x) for x in (gradient, arms.own_gradient))
    return Analysis(estimates, shape, attributes, influence, gradient, own)
