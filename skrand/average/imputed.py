"""The two estimators that trust the model's predictions without correcting them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from skrand.average.adjustment import Adjustment
from skrand.average.base import AverageEffect
from skrand.average.means import Averages, averages
from skrand.average.sandwich import conditional_effects, sandwich_influence, stacked
from skrand.average.scales import Scale
from skrand.average.variances import choose_variance
from skrand.data.experiment import Experiment
from skrand.design.influence import Covariance, with_overfit
from skrand.design.variance import LEVERAGE_POWER, covariance
from skrand.exceptions import ValidityWarning
from skrand.inference.docstrings import documented
from skrand.inference.intervals import Estimate, estimate
from skrand.models.adapters import describe_model
from skrand.models.outcomes import OutcomeModels
from skrand.numerics import Array
from skrand.numerics.rows import Block


class PredictedEffect(AverageEffect):
    """An estimator whose arm means are mean predictions.

    Its covariance covers the arm means, then any conditional effects, then the parameters.
    """

    def __init__(
        self,
        model: Any = None,
        *,
        interaction: bool = True,
        scale: str | Callable[[float, float], float] = "difference",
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

    def _unit_scale(self) -> Scale | None:
        """Return the scale on which each unit's predictions are compared, if they are."""
        return None

    def _estimate(self, experiment: Experiment) -> Estimate:
        features, X = self._prepare(self.model, self.interaction, experiment)
        adjustment = Adjustment.fit(features, X, experiment, self.interaction)
        outcomes, rows, scale = adjustment.outcomes, adjustment.rows, self._unit_scale()
        if isinstance(outcomes, OutcomeModels):
            outcomes.prepare(rows)
        self._method = choose_variance(self, experiment, adjustment, assisted=False)
        analytic = self._method != "jackknife"
        found = averages(outcomes, rows, experiment.design, experiment.arms, analytic)
        self._check_means(found, found.predicted, experiment)
        if scale is not None:
            scale.check_predictions(found.predictions, experiment.arms)

        if analytic:
            values, spread = self._sandwich(adjustment, found)
        else:
            summarise = partial(_predicted_means, scale)
            values = summarise(adjustment.predictions(), found.residual, None)
            spread = adjustment.jackknife(
                summarise, values, self.population, self.random_state, self.n_jobs
            )
        contrast, n_arms = None, len(experiment.arms)
        if scale is not None:
            contrast = values[n_arms:], np.eye(n_arms - 1, spread.parts.shape[1], n_arms)
        else:
            self._check_residuals(found, experiment)
        if not features.parametric:
            self._notes.append(
                "The random assignment does not justify this interval for a flexible learner, "
                "whose bias it leaves out. ModelAssisted removes that bias."
            )
        return self._report(experiment, adjustment, found, found.predicted, spread, contrast)

    def _sandwich(self, adjustment: Adjustment, found: Averages) -> tuple[Array, Covariance]:
        outcomes, rows, experiment = adjustment.outcomes, adjustment.rows, adjustment.experiment
        assert isinstance(outcomes, OutcomeModels)
        design, scale, values = experiment.design, self._unit_scale(), found.predicted
        gradient = np.array([stacked(outcomes, *entry) for entry in enumerate(found.gradient)])
        if scale is not None:
            effects, slopes = conditional_effects(outcomes, rows, scale, design.n_units)
            values, gradient = np.append(values, effects), np.vstack([gradient, slopes])
        sampling = None
        if self.population == "super":
            sampling = partial(_sampling, outcomes, scale, values, design.n_units)
        gradient = np.vstack([gradient, np.eye(gradient.shape[1])])
        power = LEVERAGE_POWER.get(self._method, 0)
        influence = rows.map(
            sandwich_influence(outcomes, rows, found, design, gradient, power, sampling)
        )
        if self.variance == "auto":
            influence = with_overfit(influence, experiment.overfit)
        distances = np.pad(values, (0, len(gradient) - len(values)))
        distances[: design.n_arms] -= values[0]
        return values, covariance(design, influence, self._method, self.population, distances)

    def _check_residuals(self, found: Averages, experiment: Experiment) -> None:
        error = found.residual_sd / np.sqrt(experiment.design.sizes)
        rounding = 1e-9 * (1 + np.abs(found.observed))
        for arm in np.flatnonzero(np.abs(found.residual) > 0.01 * error + rounding)[:1]:
            self._warn(
                f"The model's mean residual in arm {experiment.arms[arm]!r} is "
                f"{found.residual[arm]:.3g}, not zero, so this estimate is biased unless the model "
                "is right. ModelAssisted adds the mean residuals back.",
                ValidityWarning,
            )

    def _model_note(self) -> str:
        how = "one in each arm" if self.interaction else "one for all arms"
        return f"Model: {describe_model(self.model)}, {how}."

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
        if self._method == "jackknife":
            raise ValueError(
                "predict_interval needs the sandwich: a model with estimating equations, such as "
                'a GLM, and a variance other than "jackknife".'
            )
        assert self._features is not None
        X = self._features.transform(X)
        limits = np.concatenate([self._limits(X[i : i + 4096]) for i in range(0, len(X), 4096)])
        return limits[:, 0] if limits.shape[1] == 1 else limits

    def _limits(self, X: Array) -> Array:
        outcomes, block, width = self._fitted, Block.of(X), self._covariance.parts.shape[1]
        assert isinstance(outcomes, OutcomeModels)
        fits = [outcomes.linearize(block, arm) for arm in range(len(self.arms_))]
        slopes = [stacked(outcomes, k, (fit.columns * fit.slope).T) for k, fit in enumerate(fits)]
        limits = []
        for fit, slope in zip(fits[1:], slopes[1:]):
            gradient = np.pad(slope - slopes[0], ((0, 0), (width - slope.shape[1], 0)))
            result = estimate(
                fit.mean - fits[0].mean, self._covariance, gradient, self.confidence_level
            )
            limits.append(result.conf_int)
        return np.stack(limits, axis=1)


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
    return (_unit_values(scale, predictions) - values).T / n_units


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

    def _description(self) -> tuple[str, list[str]]:
        estimated = "Estimated: the average effect, if each arm's mean residual is zero."
        return "Model-imputed estimate", [estimated, self._model_note()]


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

    def _unit_scale(self) -> Scale | None:
        return None if self._scale == Scale() else self._scale

    def _description(self) -> tuple[str, list[str]]:
        estimated = (
            "Estimated: the average effect, if each arm's mean residual is zero."
            if self._unit_scale() is None
            else "Estimated: a conditional effect, which averages each unit's predicted contrast. "
            "It is in general not the average effect, even if the model is right."
        )
        return "Model-based estimate", [estimated, self._model_note()]
