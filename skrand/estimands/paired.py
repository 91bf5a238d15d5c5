"""What effects that join two columns share."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skrand.average.base import AverageEffect, OutcomeFit, effect_shape
from skrand.average.comparison import ArmMeans, Observed
from skrand.average.estimation import Means, assisted_means
from skrand.average.precision import share_removed, variance_removed
from skrand.data.experiment import Experiment
from skrand.exceptions import Finding, SeparationWarning
from skrand.inference.effects import Effects
from skrand.inference.estimator import Analysis
from skrand.inference.scales import Scale
from skrand.models.adapters import Model
from skrand.models.adjustment import Adjustments, Plan, Predictor, fit_adjustments, no_adjustment
from skrand.numerics import Array


class PairedEffect(AverageEffect):
    """An estimator whose effects are functions of the arm means of y and of a second column."""

    model: Model
    interaction: bool
    cross_fit: Any
    _second: str  # its role
    _pair: tuple[list[Predictor | None], Array]

    def _means(self, experiment: Experiment, second_model: Model) -> tuple[Means, ArmMeans]:
        """Return the means of both columns, and those of y with the covariance of both."""
        both = experiment.beside(self._second)
        if experiment.X is None and self.model is None:
            adjustments = Adjustments.of(no_adjustment(both))
        else:
            plan = Plan.of(self)._replace(second_model=second_model)
            adjustments = fit_adjustments(self.model, both, plan)
        means = assisted_means(both, adjustments, self._inference(), paired=True)
        spread = means.covariance
        observed = Observed.of(means.found[0], experiment.design)
        if spread.expected is not None:  # y's alone, so that the columns' units do not matter
            first = np.arange(spread.size) < len(experiment.arms)
            spread = replace(spread, expected=spread.expected * first)
        return means, ArmMeans(
            experiment.arms, means.values[0], spread, observed._replace(width=None), means.careful
        )

    def _findings(self, means: Means) -> list[Finding]:
        first = means.findings(0)
        # A second column often never varies in an arm, and that is no fault of the data.
        second = (
            x for x in means.findings(1) if x not in first and x.category is not SeparationWarning
        )
        return first + [x._replace(message=f"For {self._second}: {x.message}") for x in second]

    def _model_note(self, means: Means) -> str:
        predictor = means.adjustments.parts[0].predictor
        return "Model: none." if predictor is None else predictor.describe(self.model)

    def _conclude(
        self,
        means: Means,
        own: ArmMeans,
        effects: Effects,
        scale: Scale,
        slopes: Array,
        **by_arm: Array,
    ) -> Analysis:
        """An effect's error is that of y less ``slopes`` times the second column, by arm."""
        experiment = means.experiment
        predictors = means.adjustments.predictors()
        removed = np.zeros(len(effects))
        if predictors[0] is not None:
            spread = means.unadjusted(self.population)[1]
            removed = share_removed(effects.error, own.contrasts(scale)[1], spread)
        fit = OutcomeFit(own, scale, predictors[0], removed, by_arm)
        attributes = fit.attributes(experiment.outcome_names[0]) | {"_pair": (predictors, slopes)}
        attributes["models_"] = [each.models() for each in predictors if each is not None]
        return Analysis(
            effects,
            effect_shape(effects),
            attributes,
            partial(means.by_row, own.contrasts(scale)[1]),
        )

    def _score(self, X: Any, **given: Any) -> float:
        held_out = self._read_held_out(X, given)
        if len(self._fits) > 1 or held_out.y.ndim > 1:
            raise ValueError(f"{type(self).__name__}.score is not supported for several outcomes.")
        (first, second), slopes = self._pair
        X = held_out.X if held_out.X is None else self._check_columns(held_out.X)
        if first is None or second is None:
            return 0.0
        y = held_out.y - slopes[held_out.design.arm] * held_out.columns[self._second]
        predictions = first.predict(X) - slopes * second.predict(X)
        return variance_removed(held_out.derived(y), predictions, self.population)
