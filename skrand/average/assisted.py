"""The difference in means, and its model-assisted form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skrand.average.base import AverageEffect, check_means
from skrand.average.batch import linear_statistics
from skrand.average.comparison import ArmMeans, Observed
from skrand.average.means import assisted_influence, averages, linear_averages
from skrand.average.variances import choose_variance, sharpened
from skrand.data.columns import is_dask
from skrand.data.experiment import Experiment
from skrand.design.influence import with_overfit
from skrand.design.variance import LEVERAGE_POWER, covariance
from skrand.inference.docstrings import documented
from skrand.inference.estimator import Analysis
from skrand.inference.scales import ScaleOption, read_scale
from skrand.models.adapters import Model
from skrand.models.adjustment import Adjustment, Plan, fit_adjustment, no_adjustment
from skrand.models.regressors import GLM
from skrand.numerics import Array


class AssistedEffect(AverageEffect):
    """An estimator whose arm means are mean predictions plus mean residuals."""

    def _assist(
        self, experiment: Experiment, adjustment: Adjustment, model: Model = None
    ) -> Analysis:
        scale, design = read_scale(self.scale), adjustment.experiment.design
        method = choose_variance(self.variance, self.population, experiment, adjustment, True)
        counted = method in LEVERAGE_POWER
        found = linear_averages(adjustment, counted) or averages(adjustment, counted)
        values, careful = found.assisted, self.variance == "auto"
        check_means(scale, found, values, experiment)

        if method == "jackknife":
            spread = adjustment.jackknife(
                _assisted_means, values, self.population, self.random_state, self.n_jobs
            )
        else:
            own = assisted_influence(adjustment, found, self.population == "super")
            overfit = experiment.overfit if careful else None
            influence = adjustment.rows.map(lambda block: [with_overfit(own(block), overfit)])
            base = "neyman" if method == "sharp" else method
            spread = covariance(
                design, influence, base, self.population, np.arange(len(values))[None]
            )
            if method == "sharp":
                spread = sharpened(spread, influence, scale.of_means(values)[1][0])
        means = ArmMeans(
            experiment.arms, values, spread, Observed.of(found, experiment.design), careful
        )
        if adjustment.predictor is None:
            name, estimand = (
                "Unadjusted estimate",
                ["Estimated: the average effect, from each arm's own mean."],
            )
        else:
            name, estimand = (
                "Model-assisted estimate",
                [
                    "Estimated: the average effect, whether or not the model is right.",
                    adjustment.predictor.describe(model),
                ],
            )
        return self._conclude(experiment, adjustment, found, means, scale, name, estimand, method)

    def _linear_batch(self, experiment: Experiment, X: Array) -> Callable[[Array], Array] | None:
        method = self.result_.setting.method
        if self.scale != "difference" or self.population != "finite":
            return None
        if not experiment.design.two_arm_complete or method not in ("hc0", "hc2", "hc3"):
            return None
        return linear_statistics(X, experiment.y, LEVERAGE_POWER[method])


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
        scale: ScaleOption = "difference",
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

    def _analyse(self, experiment: Experiment) -> Analysis:
        return self._assist(experiment, no_adjustment(experiment))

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
        self.cross_fit = cross_fit
        self.scale = scale
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _analyse(self, experiment: Experiment) -> Analysis:
        plan = Plan(self.interaction, self.cross_fit, self.variance, self.random_state, self.n_jobs)
        return self._assist(experiment, fit_adjustment(self.model, experiment, plan), self.model)

    def _batch(self, experiment: Experiment) -> Callable[[Array], Array] | None:
        assert self._fit.predictor is not None
        features = self._fit.predictor.features
        model = features.model
        if type(model) is not GLM or model.family != "gaussian" or not self.interaction:
            return None
        if features.repairs:  # they depend on the assignment
            return None
        return self._linear_batch(experiment, features.transform(experiment.X))
