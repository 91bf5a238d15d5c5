"""The two estimators that trust the model's predictions without correcting them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skrand.average.base import AverageEffect, check_means
from skrand.average.comparison import ArmMeans, Observed
from skrand.average.means import Averages, averages
from skrand.average.sandwich import conditional_effects, sandwich_influence, stacked
from skrand.average.variances import choose_variance
from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.design.influence import with_overfit
from skrand.design.variance import LEVERAGE_POWER, covariance
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.docstrings import documented
from skrand.inference.estimator import Analysis
from skrand.inference.intervals import pointwise_limits
from skrand.inference.scales import DIFFERENCE, Scale, ScaleOption, read_scale
from skrand.models.adjustment import OVERFIT, Adjustment, Plan, fit_adjustment
from skrand.models.outcomes import OutcomeModels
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


class PredictedEffect(AverageEffect):
    """An estimator whose arm means are mean predictions.

    Its covariance covers the arm means, then any conditional effects, then the parameters.
    """

    _name: str
    _by_unit: bool  # whether each unit's predictions are compared on the scale

    def __init__(
        self,
        model: Any = None,
        *,
        interaction: bool = True,
        scale: ScaleOption = "difference",
        variance: str = "auto",
        population: str = "finite",
        control: Any = None,
        confidence_level: float = 0.95,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.interaction = interaction
        self.scale = scale
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _analyse(self, experiment: Experiment) -> Analysis:
        scale, n_arms = read_scale(self.scale), len(experiment.arms)
        unit_scale = scale if self._by_unit and scale is not DIFFERENCE else None
        plan = Plan(self.interaction, False, self.variance, self.random_state)
        adjustment = fit_adjustment(self.model, experiment, plan)
        findings = tuple(_FLEXIBLE if x is OVERFIT else x for x in adjustment.findings)
        adjustment = replace(adjustment, findings=findings)
        method = choose_variance(self.variance, self.population, experiment, adjustment, False)
        found = averages(adjustment, method != "jackknife")
        check_means(scale, found, found.predicted, experiment)
        if unit_scale is not None and found.predictions is not None:
            scale.check_predictions(found.predictions, experiment.arms)

        if method == "jackknife":
            summarise = partial(_predicted_means, unit_scale)
            values = summarise(adjustment.predictions(), found.residual, experiment.design.mass)
            spread = adjustment.jackknife(
                summarise, values, self.population, self.random_state, self.n_jobs
            )
        else:
            values, spread = self._sandwich(adjustment, found, unit_scale, method)
        observed = Observed.of(found, experiment.design)
        means = ArmMeans(
            experiment.arms, found.predicted, spread, observed, self.variance == "auto"
        )
        if unit_scale is not None:
            means = replace(
                means, conditional=(values[n_arms:], np.eye(n_arms - 1, spread.size, n_arms))
            )
        assert adjustment.predictor is not None
        estimand = (
            _CONDITIONAL if unit_scale else _AVERAGE,
            adjustment.predictor.describe(self.model),
        )
        biased = () if unit_scale else _residual_findings(found, experiment)
        return self._conclude(
            experiment, adjustment, found, means, scale, self._name, estimand, method, biased
        )

    def _sandwich(
        self, adjustment: Adjustment, found: Averages, scale: Scale | None, method: str
    ) -> tuple[Array, Covariance]:
        outcomes, rows, experiment = adjustment.outcomes, adjustment.rows, adjustment.experiment
        assert isinstance(outcomes, OutcomeModels)
        design, values = experiment.design, found.predicted
        gradient = np.array([stacked(outcomes, *entry) for entry in enumerate(found.gradient)])
        if scale is not None:
            effects, slopes = conditional_effects(outcomes, rows, scale, design.n_units)
            values, gradient = np.append(values, effects), np.vstack([gradient, slopes])
        sampling = None
        if self.population == "super":
            sampling = partial(_sampling, outcomes, scale, values, design.n_units)
        gradient = np.vstack([gradient, np.eye(gradient.shape[1])])
        power = LEVERAGE_POWER.get(method, 0)
        overfit = experiment.overfit if self.variance == "auto" else None
        own = sandwich_influence(outcomes, rows, found, design, gradient, power, sampling)
        influence = rows.map(lambda block: [with_overfit(own(block), overfit)])
        means = np.arange(design.n_arms)[None]
        return values, covariance(design, influence, method, self.population, means)

    def predict_interval(self, X: Any) -> Array:
        """Return the sandwich interval around each unit's ``predict``.

        It covers the difference that the model would predict were it fitted to all potential
        outcomes. That is the unit's mean effect only if the model is right.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_units, n_features)
            Covariates, with the columns of ``fit``.

        Returns
        -------
        limits : ndarray of shape (n_units, 2) or (n_units, n_arms - 1, 2)
        """
        X = self._check_columns(X)
        if self.result_.setting.method == "jackknife":
            raise ValueError(
                "predict_interval needs the sandwich: a model with estimating equations, such as "
                'a GLM, and a variance other than "jackknife".'
            )
        predictor, spread = self._fit.predictor, self._fit.means.covariance
        assert predictor is not None and isinstance(predictor.fitted, OutcomeModels)
        X, level = predictor.features.transform(X), self.result_.setting.level
        parts = (X[start : start + 4096] for start in range(0, len(X), 4096))
        limits = np.concatenate([_limits(predictor.fitted, spread, part, level) for part in parts])
        return limits[:, 0] if limits.shape[1] == 1 else limits


def _limits(outcomes: OutcomeModels, spread: Covariance, X: Array, level: float) -> Array:
    block, limits = Block.of(X), []
    fits = [outcomes.linearize(block, arm) for arm in range(len(outcomes.arms))]
    slopes = [stacked(outcomes, k, (fit.columns * fit.slope).T) for k, fit in enumerate(fits)]
    for fit, slope in zip(fits[1:], slopes[1:]):
        gradient = np.pad(slope - slopes[0], ((0, 0), (spread.size - slope.shape[1], 0)))
        limits.append(pointwise_limits(fit.mean - fits[0].mean, spread, gradient, level))
    return np.stack(limits, axis=1)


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


def _predicted_means(
    scale: Scale | None, predictions: Array, residual: Array, weights: Array | None
) -> Array:
    return np.average(_unit_values(scale, predictions), axis=0, weights=weights)


def _sampling(
    outcomes: OutcomeModels, scale: Scale | None, values: Array, n_units: int, block: Block
) -> Array:
    predictions = np.array([outcomes.mean(block, arm) for arm in range(len(outcomes.arms))]).T
    direct = (_unit_values(scale, predictions) - values).T / n_units
    return direct if block.mass is None else direct * block.mass


@documented
class ModelImputed(PredictedEffect):
    """Compare the arms' mean predictions; also known as g-computation or standardisation.

    It is consistent when each arm's mean residual is zero by construction, as in linear,
    logistic and Poisson models. It then equals ``ModelAssisted``; otherwise it warns.

    Parameters
    ----------
    {model}
    {scale}
    variance : str, default="auto"
        ``"auto"`` is the ``"hc3"`` sandwich, or the ``"jackknife"`` for a model without
        estimating equations. The others are ``"neyman"``, ``"published"`` and ``"hc0"`` to
        ``"hc2"``.
    {inference}
    {random}

    Attributes
    ----------
    {average results}

    Examples
    --------
    >>> from skrand import GLM, ModelImputed
    >>> from skrand.datasets import load_epilepsy
    >>> X, y, z = load_epilepsy(return_X_y_z=True)
    >>> fit = ModelImputed(GLM("poisson"), interaction=False).fit(X, y, z)
    >>> fit.arm_means_.round(2)
    array([33.3 , 32.74])
    """

    _name, _by_unit = "Model-imputed estimate", False


@documented
class ModelBased(PredictedEffect):
    """Average each unit's contrast of predictions: a conditional effect.

    Without interaction and on the model's own link, it is the treatment coefficient. On a
    nonlinear scale it is in general not the average effect, even if the model is right.

    Parameters
    ----------
    {model}
    {scale}
    variance : str, default="auto"
        As in ``ModelImputed``.
    {inference}
    {random}

    Attributes
    ----------
    {average results}

    Examples
    --------
    >>> from skrand import GLM, ModelBased
    >>> from skrand.datasets import load_epilepsy
    >>> X, y, z = load_epilepsy(return_X_y_z=True)
    >>> fit = ModelBased(GLM("poisson"), interaction=False, scale="log").fit(X, y, z)
    >>> round(fit.effect_, 4), round(float(fit.models_[0].coef_[-1]), 4)
    (-0.0169, -0.0169)
    """

    _name, _by_unit = "Model-based estimate", True
