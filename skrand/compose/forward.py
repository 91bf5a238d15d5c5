"""Rank and adjust each fold with models of the earlier folds alone.

Pooled K-fold scores train on each other's outcomes, and find effects that are not there.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from sklearn.base import clone

from skrand.analysis.path import Recipe, about
from skrand.compose.pipeline import EffectPipeline, fit_transformers
from skrand.data.experiment import Experiment
from skrand.estimators.learner import EffectLearner, learn
from skrand.models.adapters import Model
from skrand.models.adjustment import Adjustment, Adjustments
from skrand.models.diagnostics import tamed
from skrand.models.outcomes import Predictions
from skrand.models.plans import ModelPlan
from skrand.numerics import Array
from skrand.numerics.progress import bar
from skrand.numerics.sums import Span
from skrand.numerics.tables import take

N_FOLDS = 5


@dataclass(frozen=True)
class Fixed:
    """A ``Plan`` whose predictions are already made."""

    predictions: Array
    model: str

    predicts: ClassVar[bool] = False

    def fit(self, experiment: Experiment) -> Adjustments:
        places = slice(None) if experiment.places is None else experiment.places
        part = Adjustment(experiment, Predictions(self.predictions[places]), experiment.rows())
        return Adjustments([part], part.rows, self.model)

    fit_together = fit


class Forward(NamedTuple):
    """All folds but the first, as strata of one experiment."""

    experiment: Experiment
    folds: list[Array]  # the rows of each
    scores: Array  # (arms - 1, units)
    plan: Fixed


def forward(
    learner: EffectLearner,
    estimator: Model,
    recipe: Recipe,
    experiment: Experiment,
    rng: np.random.Generator,
) -> Forward:
    """Return each later fold's scores and outcome predictions, from the folds before it."""
    design, plan, words = experiment.design, recipe.plan, "Model: none."
    if design.most_folds() < N_FOLDS:
        raise ValueError(
            f"A learned ranking needs {N_FOLDS} folds, each with two {design.drawn}s from every "
            "arm or a whole stratum, and there are too few. Pass a score made from other data."
        )
    folds = design.folds(N_FOLDS, rng)
    scores, predictions = np.zeros((2, design.n_units, design.n_arms))
    if isinstance(plan, ModelPlan):  # no fold is predicted by a model that saw it
        plan = replace(plan, cross_fit=False)
    with bar(N_FOLDS - 1, "fold") as shown, about("In the folds that train the ranking"):
        for fold in range(1, N_FOLDS):
            rows, earlier = (
                np.flatnonzero(folds == fold),
                experiment.subset(np.flatnonzero(folds < fold)),
            )
            earlier = replace(earlier, screened=True, whole=None, places=None)
            X, steps = take(experiment.X, rows), clone(estimator)
            scores[rows, 1:] = learn(learner, earlier).predict(X)
            seen = fit_transformers(steps, earlier).counted().observed()
            fitted = plan.fit(seen)
            if (predictor := fitted.parts[0].predictor) is not None:
                X = steps._transformed(X) if isinstance(steps, EffectPipeline) else X
                predictions[rows] = tamed(predictor.predict(X), Span.of(seen.y))
                words = f"{fitted.model[:-1]}, fitted to the earlier folds."
            shown.update()
    later = np.flatnonzero(folds > 0)
    judged = replace(experiment, design=design.within(folds)).subset(later)
    parts = [np.flatnonzero(folds[later] == fold) for fold in range(1, N_FOLDS)]
    judged = replace(judged, whole=None, places=None)
    return Forward(judged, parts, scores[later, 1:].T, Fixed(predictions[later], words))
