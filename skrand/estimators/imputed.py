"""The two estimators that trust the model's predictions without correcting them."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from skrand.analysis.path import Recipe
from skrand.analysis.predicted import predicted_means
from skrand.analysis.sandwich import prediction_limits
from skrand.design.design import Seed
from skrand.estimands.mean import Mean
from skrand.estimators.arms import ArmsEstimator, PredictionsMixin
from skrand.estimators.base import estimates, options_of
from skrand.inference.effects import estimates_of
from skrand.inference.scales import DIFFERENCE, Scale, ScaleOption, read_scale
from skrand.models.adapters import Model
from skrand.models.automatic import is_auto
from skrand.models.outcomes import OutcomeModels
from skrand.models.plans import ModelPlan
from skrand.numerics import Array


class _PredictionsOnly(PredictionsMixin, ArmsEstimator):
    """An estimator whose arm means are mean predictions."""

    def __init__(
        self,
        model: Model = None,
        *,
        interaction: bool = True,
        missing: str = "raise",
        scale: ScaleOption = "difference",
        variance: str = "auto",
        population: str = "finite",
        control: Hashable = None,
        confidence_level: float = 0.95,
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.interaction = interaction
        self.missing = missing
        self.scale = scale
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _averaging(self, title: str, by_unit: Scale | None) -> Recipe:
        if self.missing == "reweight":
            raise ValueError(
                f'missing="reweight" is not supported by {type(self).__name__}: it corrects the '
                "predictions by reweighted residuals, which is what ModelAssisted does. Use that."
            )
        if is_auto(self.model):
            raise ValueError(
                f'model="auto" is not supported by {type(self).__name__}: boosting is biased '
                "unless its residuals correct it, as in ModelAssisted. Use that, or a GLM."
            )
        plan = ModelPlan(self.model, self.interaction, False, self.variance, self.random_state)
        average = partial(predicted_means, title, by_unit)
        return Recipe(Mean(read_scale(self.scale)), plan, options_of(self, self.missing), average)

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
        setting, results = estimates_of(self.result_).setting, []
        if setting.method == "jackknife":
            raise ValueError(
                "predict_interval needs the sandwich: a model with estimating equations, such as "
                'a GLM, and a variance other than "jackknife".'
            )
        for fit in self._fits:
            matrix, outcomes = fit.predictors[0].features.transform(X), fit.predictors[0].fitted
            assert isinstance(outcomes, OutcomeModels)
            limits = partial(prediction_limits, outcomes, fit.covariance, level=setting.level)
            starts = range(0, len(matrix), 4096)
            results.append(np.concatenate([limits(matrix[i : i + 4096]) for i in starts]))
        return np.stack(results, axis=1).reshape(X.shape[0], *np.shape(self.conf_int_))


@estimates(Mean)
class ModelImputed(_PredictionsOnly):
    """Compare the arms' mean predictions; also known as g-computation or standardisation.

    It is consistent when each arm's mean residual is zero by construction, as in linear,
    logistic and Poisson models. It then equals ``ModelAssisted``; otherwise it warns.

    Parameters
    ----------
    {model}
    missing : {"raise", "drop"}, default="raise"
        As in ``ModelAssisted``.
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

    def _recipe(self) -> Recipe:
        return self._averaging("Model-imputed estimate", None)


@estimates(Mean)
class ModelBased(_PredictionsOnly):
    """Average each unit's contrast of predictions: a conditional effect.

    Without interaction and on the model's own link, it is the treatment coefficient. On a
    nonlinear scale it is in general not the average effect, even if the model is right.

    Parameters
    ----------
    {model}
    missing : {"raise", "drop"}, default="raise"
        As in ``ModelAssisted``.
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

    def _recipe(self) -> Recipe:
        scale = read_scale(self.scale)
        return self._averaging("Model-based estimate", None if scale == DIFFERENCE else scale)
