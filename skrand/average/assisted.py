"""The difference in means, and its model-assisted form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skrand.average.adjustment import OVERFIT, Adjustment
from skrand.average.base import AverageEffect
from skrand.average.batch import linear_statistics
from skrand.average.means import assisted_influence, averages
from skrand.average.variances import choose_variance, sharpened
from skrand.data.columns import is_dask
from skrand.data.experiment import Experiment
from skrand.design.design import generator
from skrand.design.influence import with_overfit
from skrand.design.variance import LEVERAGE_POWER, covariance
from skrand.exceptions import ValidityWarning
from skrand.inference.docstrings import documented
from skrand.inference.intervals import Estimate
from skrand.models.adapters import describe_model
from skrand.models.features import Features
from skrand.models.outcomes import CrossFit, OutcomeModels, number_of_folds
from skrand.models.regressors import GLM
from skrand.numerics import Array


class AssistedEffect(AverageEffect):
    """An estimator whose arm means are mean predictions plus mean residuals."""

    def _assist(self, experiment: Experiment, adjustment: Adjustment) -> Estimate:
        outcomes, rows, design = adjustment.outcomes, adjustment.rows, adjustment.experiment.design
        if isinstance(outcomes, OutcomeModels):
            outcomes.prepare(rows)
        method = self._method = choose_variance(self, experiment, adjustment, assisted=True)
        found = averages(outcomes, rows, design, experiment.arms, method in LEVERAGE_POWER)
        means = found.assisted
        self._check_means(found, means, experiment)

        if method == "jackknife":
            spread = adjustment.jackknife(
                _assisted_means, means, self.population, self.random_state, self.n_jobs
            )
        else:
            influence = rows.map(
                assisted_influence(outcomes, found, design, self.population == "super")
            )
            if self.variance == "auto":
                influence = with_overfit(influence, experiment.overfit)
            base = "neyman" if method == "sharp" else method
            spread = covariance(design, influence, base, self.population, means - means[0])
            if method == "sharp":
                spread = sharpened(spread, influence, self._scale.of_means(means)[1][0])
        return self._report(experiment, adjustment, found, means, spread)

    def _adjust(
        self, features: Features, X: Any, experiment: Experiment, interaction: bool, cross_fit: Any
    ) -> Adjustment:
        n_folds = number_of_folds(cross_fit, features, experiment.design)
        if n_folds:
            experiment.check_in_memory("Cross-fitting")
            folds = experiment.design.folds(n_folds, generator(self.random_state))
            return Adjustment.cross_fit(features, X, experiment, interaction, folds, self.n_jobs)
        if not features.parametric:
            self._warn(OVERFIT, ValidityWarning)
        return Adjustment.fit(features, X, experiment, interaction)

    def _adjusted_by(self, model: Any) -> tuple[str, list[str]]:
        fitted = self._fitted
        pooled = (fitted.folds[0] if isinstance(fitted, CrossFit) else fitted).pooled
        how = "one for all arms" if pooled else "one in each arm"
        if isinstance(fitted, CrossFit):
            how += f", cross-fitted on {len(fitted.folds)} folds"
        return "Model-assisted estimate", [
            "Estimated: the average effect, whether or not the model is right.",
            f"Model: {describe_model(model)}, {how}.",
        ]

    def _linear_batch(self, experiment: Experiment, X: Array) -> Callable[[Array], Array] | None:
        if self.scale != "difference" or self.population != "finite":
            return None
        if not experiment.design.two_arm_complete or self._method not in ("hc0", "hc2", "hc3"):
            return None
        return linear_statistics(X, experiment.y, LEVERAGE_POWER[self._method])


def _assisted_means(predictions: Array, residual: Array, weights: Array | None) -> Array:
    return np.average(predictions, axis=0, weights=weights) + residual


@documented
class DifferenceInMeans(AssistedEffect):
    """Compare the arms' mean outcomes, without adjustment. ``X`` may be None.

    Parameters
    ----------
    {scale}
    variance : str, default="auto"
        ``"auto"`` is ``"hc2"``: Welch's interval, or CR2 with clusters. The others are
        ``"neyman"``, ``"published"``, ``"hc0"`` to ``"hc3"``, ``"jackknife"`` and ``"sharp"``.
    {inference}
    {random}

    Attributes
    ----------
    {average results}

    Examples
    --------
    >>> from skrand import DifferenceInMeans
    >>> from skrand.datasets import load_nsw
    >>> _, y, z = load_nsw(return_X_y_z=True)
    >>> fit = DifferenceInMeans().fit(None, y, z)
    >>> round(fit.effect_), fit.conf_int_.round()
    (1794, array([ 474., 3115.]))
    """

    def __init__(
        self,
        *,
        scale: str | Callable[[float, float], float] = "difference",
        variance: str = "auto",
        population: str = "finite",
        control: Any = None,
        confidence_level: float = 0.95,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.scale = scale
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _read(self, X: Any, y: Any, z: Any, strata: Any, clusters: Any) -> Experiment:
        # Workers need not read covariates that nothing uses.
        return super()._read(None if is_dask(y) else X, y, z, strata, clusters)

    def _estimate(self, experiment: Experiment) -> Estimate:
        return self._assist(experiment, Adjustment.none(experiment))

    def _description(self) -> tuple[str, list[str]]:
        return "Unadjusted estimate", ["Estimated: the average effect, from each arm's own mean."]

    def _batch(self, experiment: Experiment) -> Callable[[Array], Array] | None:
        return self._linear_batch(experiment, np.empty((len(experiment.y), 0)))


@documented
class ModelAssisted(AssistedEffect):
    """The recommended estimator: mean predictions, corrected by mean residuals.

    Arm z's mean is estimated as mean(h_z) over all units plus mean(y - h_z) over the arm. The
    random assignment makes this consistent for any model h; a good one shortens the interval.

    Parameters
    ----------
    {model}
    {cross_fit}
    {scale}
    variance : str, default="auto"
        ``"auto"`` is ``"hc3"``, or the folds' own variances when cross-fitting. The others are
        ``"neyman"``, ``"published"``, ``"hc0"`` to ``"hc2"``, ``"jackknife"`` and ``"sharp"``.
    {inference}
    {random}

    Attributes
    ----------
    {average results}

    Examples
    --------
    >>> from skrand import GLM, ModelAssisted
    >>> from skrand.datasets import load_indomethacin
    >>> X, y, z = load_indomethacin(return_X_y_z=True)
    >>> fit = ModelAssisted(GLM("binomial"), scale="ratio").fit(X, y, z)
    >>> round(fit.effect_, 2), fit.conf_int_.round(2)
    (0.52, array([0.34, 0.82]))
    """

    def __init__(
        self,
        model: Any = None,
        *,
        interaction: bool = True,
        cross_fit: str | bool | int = "auto",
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
        self.cross_fit = cross_fit
        self.scale = scale
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _estimate(self, experiment: Experiment) -> Estimate:
        features, X = self._prepare(self.model, self.interaction, experiment)
        adjustment = self._adjust(features, X, experiment, self.interaction, self.cross_fit)
        return self._assist(experiment, adjustment)

    def _description(self) -> tuple[str, list[str]]:
        return self._adjusted_by(self.model)

    def _batch(self, experiment: Experiment) -> Callable[[Array], Array] | None:
        assert self._features is not None
        model = self._features.model
        if type(model) is not GLM or model.family != "gaussian" or not self.interaction:
            return None
        return self._linear_batch(experiment, self._features.transform(experiment.X))
