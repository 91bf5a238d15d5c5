"""The difference in means, and its model-assisted form."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from skrand.average.base import OutcomeFit, about, effect_shape, gathered
from skrand.average.batch import linear_batch
from skrand.average.comparison import compare_arms
from skrand.average.estimation import Means, assisted_means
from skrand.average.missing import missing_findings, reweighted
from skrand.average.precision import share_removed
from skrand.average.predictions import PredictingEffect
from skrand.data.experiment import Experiment
from skrand.design.variance import LEVERAGE_POWER
from skrand.exceptions import Finding
from skrand.inference.docstrings import documented
from skrand.inference.estimator import Analysis, Batch
from skrand.inference.scales import DIFFERENCE, FunctionScale, ScaleOption, read_scale
from skrand.models.adapters import Model, is_linear, is_shrunk
from skrand.models.adjustment import (
    Adjustment,
    Adjustments,
    Plan,
    Predictor,
    fit_adjustments,
    no_adjustment,
)
from skrand.models.support import isolated_values
from skrand.models.survey import Survey
from skrand.numerics import Array

_COSTLY = Finding(
    "The adjustment cost precision. Report this result, since choosing by it would void the "
    'interval; for the next experiment, consider GLM(shrinkage="auto").'
)


class AssistedEffect(PredictingEffect):
    """An estimator whose arm means are mean predictions plus mean residuals."""

    def _adjust(self, experiment: Experiment) -> Adjustments:
        raise NotImplementedError

    def _shares_fit(self, experiment: Experiment) -> bool:
        """Tell whether several outcomes are fitted in the same passes."""
        return False

    def _analyse(self, experiment: Experiment) -> Analysis:
        if len(experiment.outcome_names) > 1 and self._shares_fit(experiment):
            adjustments = self._adjust(experiment)
            if not (adjustments.saw_outcome and experiment.in_memory):
                return self._compare(assisted_means(experiment, adjustments, self._inference()))
        return super()._analyse(experiment)

    def _analyse_outcome(self, experiment: Experiment) -> Analysis:
        missing = getattr(self, "missing", "raise")
        if missing == "raise" or (observed := ~np.isnan(experiment.y)).all():
            return self._compare(self._means(experiment))
        findings = list(missing_findings(experiment, observed, missing))
        index = np.flatnonzero(observed)
        if missing == "drop":
            analysis = self._compare(self._means(experiment.subset(index)))
            return analysis.embedded(index, len(observed)).noting(findings)
        adjustment = self._reweight(experiment, observed)
        means = assisted_means(adjustment.experiment, Adjustments.of(adjustment), self._inference())
        return self._compare(means).noting(findings)

    def _means(self, experiment: Experiment) -> Means:
        return assisted_means(experiment, self._adjust(experiment), self._inference())

    def _reweight(self, experiment: Experiment, observed: Array) -> Adjustment:
        raise NotImplementedError

    def _compare(self, means: Means, model: Model = None, **by_arm: Array) -> Analysis:
        """Compare the arms in each outcome. ``by_arm`` holds more columns for the summary."""
        experiment = means.experiment
        scale = read_scale(self.scale)
        n_arms = means.values.shape[1]
        predictors = means.adjustments.predictors()
        names = experiment.outcome_names
        if predictors[0] is not None:
            plain, spread = means.unadjusted(self.population)
        parts, gradients = [], []
        for j, (name, predictor) in enumerate(zip(names, predictors)):
            own = means.of_outcome(j)
            arms = slice(j * n_arms, (j + 1) * n_arms)
            title, estimand = self._description(predictor, model)
            with about(name, len(names) > 1):
                scale.check_means(means.found[j].observed, own.values, experiment)
                setting = self._titled(
                    experiment, title, scale, estimand, means.method, means.findings(j)
                )
                effects = compare_arms(own, scale, setting)
            removed = np.zeros(n_arms - 1)
            if predictor is not None:
                removed = share_removed(
                    effects.error, scale.of_means(plain[j])[1], spread[arms, arms]
                )
                if max(removed.tolist()) < 0 and not is_shrunk(predictor.features.model):
                    effects = effects.noting(_COSTLY)
            gradients.append(own.contrasts(scale)[1])
            if means.method == "sharp" and gradients[-1].prod() > 0:
                raise ValueError(
                    'variance="sharp" needs a scale that rises in one mean and falls in the other.'
                )
            attributes = OutcomeFit(own, scale, predictor, removed, by_arm).attributes(name)
            parts.append(
                Analysis(
                    effects, effect_shape(effects), attributes, partial(means.by_row, gradients[0])
                )
            )
        if len(parts) == 1:
            return parts[0]
        gradient = block_diag(*gradients)
        analysis = gathered(parts, experiment, means.covariance.transform(gradient))
        return replace(analysis, influence=partial(means.by_row, gradient))

    def _description(self, predictor: Predictor | None, model: Model) -> tuple[str, list[str]]:
        """Return the estimator's name, and sentences on what it estimated."""
        if predictor is None:
            return "Unadjusted estimate", [
                "Estimated: the average effect, from each arm's own mean."
            ]
        estimated = "Estimated: the average effect, whether or not the model is right."
        return "Model-assisted estimate", [
            estimated,
            predictor.describe(getattr(self, "model", model)),
        ]

    def _linear_batch(self, experiment: Experiment, X: Array) -> Batch | None:
        method = self.result_.setting.method
        design = experiment.design
        scale = read_scale(self.scale)
        plain = self.population == "finite" and not (design.weighted or design.partial)
        if not plain or method not in ("hc0", "hc2", "hc3") or np.isnan(experiment.y).any():
            return None
        if scale != DIFFERENCE and (isinstance(scale, FunctionScale) or np.min(experiment.y) < 0):
            return None
        return linear_batch(design, X, LEVERAGE_POWER[method], scale)


def _in_one_fit(variance: str, missing: str, experiment: Experiment) -> bool:
    whole = missing == "raise" or not np.isnan(experiment.y).any()
    return whole and not experiment.by_outcome and variance not in ("jackknife", "sharp")


@documented
class DifferenceInMeans(AssistedEffect):
    """Compare the arms' mean outcomes, without adjustment. ``X`` may be None.

    Parameters
    ----------
    {missing}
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
        missing: str = "raise",
        scale: ScaleOption = "difference",
        variance: str = "auto",
        population: str = "finite",
        control: Any = None,
        confidence_level: float = 0.95,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.missing = missing
        self.scale = scale
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    @property
    def _uses_covariates(self) -> bool:
        return self.missing == "reweight"

    def _reweight(self, experiment: Experiment, observed: Array) -> Adjustment:
        filled = reweighted(None, experiment, observed, Plan(variance=self.variance))
        return replace(no_adjustment(filled.experiment), findings=filled.findings, reweighted=True)

    def _adjust(self, experiment: Experiment) -> Adjustments:
        return Adjustments.of(no_adjustment(experiment))

    def _shares_fit(self, experiment: Experiment) -> bool:
        return _in_one_fit(self.variance, self.missing, experiment)

    def _batch(self, experiment: Experiment) -> Batch | None:
        return self._linear_batch(experiment, np.empty((experiment.design.n_units, 0)))


@documented
class ModelAssisted(AssistedEffect):
    """The recommended estimator: mean predictions, corrected by mean residuals.

    Arm z's mean is estimated as mean(h_z) over all units plus mean(y - h_z) over the arm. The
    random assignment makes this consistent for any model h; a good one shortens the interval.

    Parameters
    ----------
    {model}
    {cross_fit}
    {missing}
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
        missing: str = "raise",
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
        self.missing = missing
        self.scale = scale
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _adjust(self, experiment: Experiment) -> Adjustments:
        return fit_adjustments(self.model, experiment, Plan.of(self))

    def _reweight(self, experiment: Experiment, observed: Array) -> Adjustment:
        return reweighted(self.model, experiment, observed, Plan.of(self))

    def _shares_fit(self, experiment: Experiment) -> bool:
        linear = is_linear(self.model) and self.cross_fit in ("auto", False)
        return (linear or not experiment.in_memory) and _in_one_fit(
            self.variance, self.missing, experiment
        )

    def _batch(self, experiment: Experiment) -> Batch | None:
        assert self._fits[0].predictor is not None
        features = self._fits[0].predictor.features
        if not is_linear(features.model) or not self.interaction:
            return None
        # Repairs depend on the assignment. The batch finds rare directions, but not codes.
        X = replace(features, repairs=()).transform(experiment.X)
        if isolated_values(Survey(experiment.rows(X), experiment.origin(X), len(experiment.arms))):
            return None
        return self._linear_batch(experiment, X)
