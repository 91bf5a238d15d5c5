"""From a function of the arms' means to an Analysis."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from skrand.analysis.estimand import Analysis
from skrand.analysis.means import Means, Wording
from skrand.design.covariance import Covariance
from skrand.exceptions import Finding
from skrand.inference.estimates import Estimates
from skrand.inference.limits import ArmMeans, compare_arms
from skrand.inference.scales import Scale
from skrand.inference.setting import Setting
from skrand.models.adapters import is_shrunk
from skrand.models.adjustment import Predictor
from skrand.numerics import Array

_NO_LOSS = -5e-4  # a share removed that prints as 0.0%
_COSTLY = Finding(
    "The adjustment cost precision. Report this result, since choosing by it would void the "
    'interval; for the next experiment, consider GLM(shrinkage="auto").'
)


class ArmValues(NamedTuple):
    """Each arm's own value, for an estimand that has one."""

    name: str
    values: Array
    covariance: Array
    gradient: Array  # in the means

    @classmethod
    def of_means(cls, arms: ArmMeans) -> "ArmValues":
        return cls("mean", arms.values, arms.own_covariance(), arms.own_gradient)


class ArmFit(NamedTuple):
    """What an estimator keeps of one outcome, for summaries, predictions and scores."""

    arms: Sequence[object]
    by_arm: Mapping[str, Array]  # the summary's columns
    covariance: Covariance  # of the means, and of any parameters that follow them
    predictors: list[Predictor]  # one for each column, or none
    mix: Array  # (columns, arms): an arm's error is that of this sum of the columns
    removed: Array  # the share of each effect's variance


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
    gradient = plain = arms.contrasts(scale)[1]
    if means.method == "sharp" and gradient.prod() > 0:
        raise ValueError(
            'variance="sharp" needs a scale that rises in one mean and falls in the other.'
        )
    mix = np.ones((1, len(arms.values)))
    if arms.jacobian is not None:
        mix = np.array([part.diagonal() for part in np.hsplit(arms.jacobian, len(means.found))])
    elif means.unadjusted is not None:
        plain = scale.of_means(means.found[0].observed)[1]
    removed = means.removed(estimates.error, plain)
    return concluded(means, estimates, gradient, removed, mix / mix[0], ArmValues.of_means(arms))


def concluded(
    means: Means,
    estimates: Estimates,
    gradient: Array,
    removed: Array,
    mix: Array,
    own: ArmValues | None = None,
) -> Analysis:
    """Add what the estimator shows beside the estimates, whose ``gradient`` is in the means."""
    columns, notes = means.columns, means.columns.findings
    predictors = [x.predictor for x in means.adjustments.by_column() if x.predictor is not None]
    if max(removed.tolist()) < _NO_LOSS and not is_shrunk(predictors[0].features.model):
        notes = _COSTLY, *notes
    models = [predictor.models() for predictor in predictors]
    by_arm = {"units": columns.experiment.design.sizes, **columns.by_arm}
    attributes = {
        "_fit": ArmFit(columns.experiment.arms, by_arm, means.covariance, predictors, mix, removed),
        "outcome_names_": np.array(columns.experiment.outcome_names[:1], dtype=object),
        "variance_reduction_": removed.copy() if len(removed) > 1 else removed.item(),
        "models_": models[0] if len(models) == 1 else models,
        **means.adjustments.attributes,
        **columns.attributes,
    }
    if own is not None:
        by_arm[own.name] = own.values
        attributes |= {"arm_means_": own.values.copy(), "arm_means_cov_": own.covariance}
    return Analysis(
        estimates.noting(after=notes) if notes else estimates,
        (len(removed),) if len(removed) > 1 else (),
        attributes,
        partial(means.by_row, gradient),
        gradient,
        own and partial(means.by_row, own.gradient),
    )
