"""Predict each fold from models that did not see it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from skrand.data.experiment import Experiment
from skrand.design.design import Design
from skrand.models.features import Features
from skrand.models.outcomes import OutcomeModels, fit_outcome_models
from skrand.numerics import Array, Matrix
from skrand.numerics.parallel import on_workers
from skrand.numerics.progress import shown
from skrand.numerics.tables import take


def number_of_folds(cross_fit: object, features: Features, design: Design) -> int:
    """Read ``cross_fit``; 0 means no cross-fitting."""
    if isinstance(cross_fit, bool | np.bool_) or cross_fit == "auto":
        wanted = not features.parametric if cross_fit == "auto" else cross_fit
        return int(np.clip(design.most_folds(), 2, 5)) if wanted else 0
    if isinstance(cross_fit, int | np.integer) and cross_fit >= 2:
        return int(cross_fit)
    raise ValueError(f'cross_fit must be "auto", a boolean or at least 2 folds; got {cross_fit!r}.')


@dataclass
class CrossFit:
    """The models of every fold. New rows get their average prediction."""

    folds: list[OutcomeModels]

    def predict(self, X: Matrix) -> Array:
        return np.mean([fold.predict(X) for fold in self.folds], axis=0)


def cross_fit(
    features: Features,
    X: Matrix,
    experiment: Experiment,
    folds: Array,
    interaction: bool = True,
    n_jobs: int | None = None,
) -> tuple[CrossFit, Array]:
    """Return the models, and each row's predictions from the models that did not see it."""
    design = experiment.design
    if not (features.parametric or "sample_weight" in experiment.columns):
        design = Design.of(design.arm, design.n_arms)  # making up for lost rows weights no learner
    # Workers need the prepared matrix only.
    bare = Experiment(None, experiment.y, experiment.arms, design)
    held_out = [folds == fold for fold in np.unique(folds)]
    work = partial(_fit_fold, features, X, bare, interaction)
    results = list(shown(on_workers(work, held_out, n_jobs), len(held_out), "fold"))
    predictions = np.empty((len(folds), len(experiment.arms)))
    for rows, (_, values) in zip(held_out, results):
        predictions[rows] = values
    return CrossFit([models for models, _ in results]), predictions


def _fit_fold(
    features: Features, X: Matrix, experiment: Experiment, interaction: bool, held_out: Array
) -> tuple[OutcomeModels, Array]:
    models = fit_outcome_models(features, X, experiment, interaction, keep=~held_out)
    return models, models.predict(take(X, np.flatnonzero(held_out)))
