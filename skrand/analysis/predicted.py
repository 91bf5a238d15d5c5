"""Arm means that are mean predictions, without the residuals' correction."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from skrand.analysis.averages import Averages, assisted_influence, averages
from skrand.analysis.estimand import Columns, Options
from skrand.analysis.means import Means, Wording
from skrand.analysis.precision import unadjusted_covariance
from skrand.analysis.sandwich import conditional_effects, sandwich_influence, stacked
from skrand.analysis.variances import choose_variance
from skrand.data.experiment import Experiment
from skrand.design.influence import Influence, with_overfit
from skrand.design.variance import LEVERAGE_POWER, Request, covariance
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.scales import Scale
from skrand.models.adjustment import Adjustment, Adjustments
from skrand.models.outcomes import OutcomeModels
from skrand.models.plans import OVERFIT
from skrand.numerics import Array
from skrand.numerics.rows import Block

_AVERAGE = "Estimated: the average effect, if each arm's mean residual is zero."
_CONDITIONAL = (
    "Estimated: a conditional effect, which averages each unit's predicted contrast. It is in "
    "general not the average effect, even if the model is right."
)
_FLEXIBLE = Finding(
    "The random assignment does not justify this interval for a flexible learner, whose bias it "
    "leaves out. ModelAssisted removes that bias."
)


def predicted_means(
    title: str, scale: Scale | None, columns: Columns, adjustments: Adjustments, options: Options
) -> Means:
    """Average the predictions and, given a ``scale``, each unit's contrast of them.

    The covariance covers the arm means, then any such contrasts, then the models' parameters.
    """
    experiment, adjustment = columns.experiment, adjustments.parts[0]
    design, population = experiment.design, options.population
    method = choose_variance(options, experiment, adjustment, ())
    found = averages(adjustment, method != "jackknife")
    findings = [_FLEXIBLE if finding is OVERFIT else finding for finding in adjustment.findings]
    if scale is None:
        findings += _residual_findings(found, experiment)
    elif found.predictions is not None:
        scale.check_means(found.observed, found.predicted, experiment)
        scale.check_predictions(found.predictions, experiment.arms)

    def influence(block: Block) -> list[Influence]:
        return [with_overfit(own(block), options.overfit(experiment))]

    if method == "jackknife":
        own, summarise = _residual_influence(adjustment, found, scale), partial(_mean_values, scale)
        values = summarise(adjustment.predictions(), found.residual, design.mass)
        spread = adjustment.jackknife(
            summarise, values, population, options.random_state, options.n_jobs
        )
    else:
        values, own = _sandwich(adjustment, found, scale, method, options.sampling(columns))
        request = Request(method, np.arange(design.n_arms)[None])
        spread = covariance(design, adjustment.rows.map(influence), request, population)
    picks = np.eye(design.n_arms - 1, spread.size, design.n_arms)
    return Means(
        columns,
        replace(adjustments, parts=[replace(adjustment, findings=tuple(findings))]),
        options,
        method,
        Wording(title, (_AVERAGE if scale is None else _CONDITIONAL,)),
        [found],
        found.predicted[None],
        spread,
        influence,
        unadjusted_covariance(columns, design, [found], population),
        None if scale is None else (values[design.n_arms :], picks),
    )


def _residual_influence(
    adjustment: Adjustment, found: Averages, scale: Scale | None
) -> Callable[[Block], Influence]:
    """The jackknife has no influence of its own, so the residuals' stands in for it."""
    assisted, rows = assisted_influence(adjustment, found, 0), np.eye(len(found.predicted))
    rows = rows if scale is None else np.vstack([rows, scale.of_means(found.predicted)[1]])

    def influence(block: Block) -> Influence:
        part = assisted(block)
        return replace(part, loadings=rows @ part.loadings)

    return influence


def _sandwich(
    adjustment: Adjustment, found: Averages, scale: Scale | None, method: str, sampled: float
) -> tuple[Array, Callable[[Block], Influence]]:
    outcomes, rows, design = adjustment.outcomes, adjustment.rows, adjustment.experiment.design
    assert isinstance(outcomes, OutcomeModels)
    values, sampling = found.predicted, None
    gradient = np.array([stacked(outcomes, *entry) for entry in enumerate(found.gradient)])
    if scale is not None:
        effects, slopes = conditional_effects(outcomes, rows, scale, design.n_units)
        values = np.append(values, effects)
        gradient = np.vstack([gradient, slopes])
    if sampled:
        sampling = partial(_sampling, outcomes, scale, values, design.n_units / sampled)
    gradient = np.vstack([gradient, np.eye(gradient.shape[1])])
    power = LEVERAGE_POWER.get(method, 0)
    return values, sandwich_influence(outcomes, rows, found, design, gradient, power, sampling)


def _residual_findings(found: Averages, experiment: Experiment) -> Iterator[Finding]:
    error = found.residual_sd / np.sqrt(experiment.design.sizes)
    rounding = 1e-9 * (1 + np.abs(found.observed))
    for arm in np.flatnonzero(np.abs(found.residual) > 0.01 * error + rounding)[:1]:
        yield Finding(
            f"The model's mean residual in arm {experiment.arms[arm]!r} is "
            f"{found.residual[arm]:.3g}, not zero, so this estimate is biased unless the model "
            "is right. ModelAssisted adds the mean residuals back.",
            ValidityWarning,
        )


def _unit_values(scale: Scale | None, predictions: Array) -> Array:
    if scale is None:
        return predictions
    return np.hstack([predictions, scale.contrast(predictions[:, 1:], predictions[:, :1])[0]])


def _mean_values(
    scale: Scale | None, predictions: Array, residual: Array, weights: Array | None
) -> Array:
    return np.average(_unit_values(scale, predictions), axis=0, weights=weights)


def _sampling(
    outcomes: OutcomeModels, scale: Scale | None, values: Array, n_units: float, block: Block
) -> Array:
    predictions = np.array([outcomes.mean(block, arm) for arm in range(len(outcomes.arms))]).T
    direct = (_unit_values(scale, predictions) - values).T / n_units
    return direct if block.mass is None else direct * block.mass
