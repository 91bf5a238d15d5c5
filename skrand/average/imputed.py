"""The two estimators that trust the model's predictions without correcting them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skrand.average.base import OutcomeFit, effect_shape
from skrand.average.comparison import compare_arms
from skrand.average.estimation import Means
from skrand.average.means import Averages, assisted_influence, averages
from skrand.average.precision import share_removed
from skrand.average.predictions import PredictingEffect
from skrand.average.sandwich import conditional_effects, sandwich_influence, stacked
from skrand.average.variances import choose_variance
from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.design.influence import Influence, with_overfit
from skrand.design.variance import LEVERAGE_POWER, covariance
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.docstrings import documented
from skrand.inference.estimator import Analysis
from skrand.inference.intervals import pointwise_limits
from skrand.inference.scales import DIFFERENCE, Scale, ScaleOption, read_scale
from skrand.models.adjustment import OVERFIT, Adjustment, Adjustments, Plan, fit_adjustment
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


class PredictedEffect(PredictingEffect):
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

    def _analyse_outcome(self, experiment: Experiment) -> Analysis:
        scale, design = read_scale(self.scale), experiment.design
        unit_scale = scale if self._by_unit and scale != DIFFERENCE else None
        plan = Plan(self.interaction, False, self.variance, self.random_state)
        adjustment = fit_adjustment(self.model, experiment, plan)
        means, conditional = self._predicted_means(adjustment, scale, unit_scale)
        own = means.of_outcome(0)
        found = means.found[0]
        predictor = adjustment.predictor
        assert predictor is not None
        findings = [_FLEXIBLE if finding is OVERFIT else finding for finding in means.findings(0)]
        if unit_scale is None:
            findings += _residual_findings(found, experiment)
        else:
            picks = np.eye(design.n_arms - 1, own.covariance.size, design.n_arms)
            own = replace(own, conditional=(conditional, picks))
        estimand = _CONDITIONAL if unit_scale else _AVERAGE, predictor.describe(self.model)
        setting = self._titled(experiment, self._name, scale, estimand, means.method, findings)
        effects = compare_arms(own, scale, setting)

        plain, spread = means.unadjusted(self.population)
        removed = share_removed(effects.error, scale.of_means(plain[0])[1], spread)
        attributes = OutcomeFit(own, scale, predictor, removed).attributes(
            experiment.outcome_names[0]
        )
        # The jackknife has no influence of its own; the residuals' stands in for it.
        gradient = (
            scale.of_means(own.values) if means.method == "jackknife" else own.contrasts(scale)
        )
        return Analysis(
            effects, effect_shape(effects), attributes, partial(means.by_row, gradient[1])
        )

    def _predicted_means(
        self, adjustment: Adjustment, scale: Scale, unit_scale: Scale | None
    ) -> tuple[Means, Array]:
        """Return the mean predictions, and the mean of each unit's contrasts."""
        experiment, design = adjustment.experiment, adjustment.experiment.design
        method = choose_variance(self.variance, self.population, experiment, adjustment, False)
        found = averages(adjustment, method != "jackknife")
        careful = self.variance == "auto"
        scale.check_means(found.observed, found.predicted, experiment)
        if unit_scale is not None and found.predictions is not None:
            scale.check_predictions(found.predictions, experiment.arms)
        if method == "jackknife":
            own = assisted_influence(adjustment, found, False)
            summarise = partial(_mean_values, unit_scale)
            values = summarise(adjustment.predictions(), found.residual, design.mass)
        else:
            values, own = _sandwich(adjustment, found, unit_scale, method, self.population)
        overfit = experiment.overfit if careful else None
        influence = adjustment.rows.map(lambda block: [with_overfit(own(block), overfit)])
        if method == "jackknife":
            spread = adjustment.jackknife(
                summarise, values, self.population, self.random_state, self.n_jobs
            )
        else:
            first = np.arange(design.n_arms)[None]
            spread = covariance(design, influence, method, self.population, first)
        adjustments = Adjustments.of(adjustment)
        predicted = found.predicted[None]
        means = Means(
            experiment, adjustments, [found], predicted, spread, influence, method, careful
        )
        return means, values[design.n_arms :]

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
        limits : ndarray of shape (n_units, ...)
            For each unit, the shape of ``conf_int_``.
        """
        X = self._check_columns(X)
        if self.result_.setting.method == "jackknife":
            raise ValueError(
                "predict_interval needs the sandwich: a model with estimating equations, such as "
                'a GLM, and a variance other than "jackknife".'
            )
        results, level = [], self.result_.setting.level
        for fit in self._fits:
            assert fit.predictor is not None and isinstance(fit.predictor.fitted, OutcomeModels)
            matrix = fit.predictor.features.transform(X)
            outcomes = fit.predictor.fitted
            parts = (matrix[start : start + 4096] for start in range(0, len(matrix), 4096))
            results.append(
                np.concatenate(
                    [_limits(outcomes, fit.means.covariance, part, level) for part in parts]
                )
            )
        return np.stack(results, axis=1).reshape(X.shape[0], *np.shape(self.conf_int_))


def _sandwich(
    adjustment: Adjustment, found: Averages, scale: Scale | None, method: str, population: str
) -> tuple[Array, Callable[[Block], Influence]]:
    outcomes, rows, design = adjustment.outcomes, adjustment.rows, adjustment.experiment.design
    assert isinstance(outcomes, OutcomeModels)
    values, sampling = found.predicted, None
    gradient = np.array([stacked(outcomes, *entry) for entry in enumerate(found.gradient)])
    if scale is not None:
        effects, slopes = conditional_effects(outcomes, rows, scale, design.n_units)
        values = np.append(values, effects)
        gradient = np.vstack([gradient, slopes])
    if population == "super":
        sampling = partial(_sampling, outcomes, scale, values, design.n_units)
    gradient = np.vstack([gradient, np.eye(gradient.shape[1])])
    power = LEVERAGE_POWER.get(method, 0)
    return values, sandwich_influence(outcomes, rows, found, design, gradient, power, sampling)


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


def _mean_values(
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
