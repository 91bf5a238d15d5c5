"""Fit a model of the outcome in each arm, or one for all arms, and cross-fit it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import has_fit_parameter

from skrand.data.experiment import Experiment
from skrand.design.design import Design
from skrand.models.adapters import (
    equations_of,
    holds_pipeline,
    is_native,
    is_unpenalised,
    native_twin,
    predict_mean,
    predicts_classes,
)
from skrand.models.equations import Equations, Local
from skrand.models.features import Features, with_arms
from skrand.numerics import Array
from skrand.numerics.rows import Block, Rows, take


class Predictions:
    """Outcome models known only by their predictions, which are the blocks' covariates."""

    equations: Sequence[Equations] = ()
    pooled = False

    def mean(self, block: Block, arm: int) -> Array:
        return block.X[:, arm]

    def linearize(self, block: Block, arm: int) -> Local:
        return Local(self.mean(block, arm))

    def owner(self, arm: int) -> int:
        """Return the number of the model that predicts this arm."""
        return 0 if self.pooled else arm


@dataclass
class OutcomeModels(Predictions):
    """One fitted model for each arm or, if pooled, one on the covariates and arm indicators."""

    models: list[Any]
    arms: list[Any]
    pooled: bool = False
    equations: list[Equations] = field(default_factory=list)

    def seen(self, block: Block, arm: int) -> Block:
        """Return the block as the model sees it, were its units in this arm."""
        return block.replace(X=with_arms(block.X, arm, len(self.arms))) if self.pooled else block

    def own_rows(self, rows: Rows[Block], owner: int) -> Rows[Block]:
        """Return the rows that one of the models is fitted to."""
        if self.pooled:
            return rows.map(lambda block: self.seen(block, block.arm))
        return rows.of_arm(owner)

    def mean(self, block: Block, arm: int) -> Array:
        return self.equations[self.owner(arm)].predict(self.seen(block, arm))

    def linearize(self, block: Block, arm: int) -> Local:
        return self.equations[self.owner(arm)].linearize(self.seen(block, arm))

    def prepare(self, rows: Rows[Block]) -> None:
        for owner, equations in enumerate(self.equations):
            if not hasattr(equations, "root"):
                equations.prepare(self.own_rows(rows, owner))

    def predict(self, X: Any) -> Array:
        """Return one column of predictions for each arm."""
        columns = []
        for arm, label in enumerate(self.arms):
            model, seen = self.models[self.owner(arm)], X
            if self.pooled:
                if isinstance(model, Pipeline):
                    model, seen = model[-1], model[:-1].transform(X)
                seen = with_arms(seen, arm, len(self.arms))
            columns.append(predict_mean(model, seen))
            check_predictions(columns[-1], label)
        return np.array(columns).T


def check_predictions(values: Array, label: Any) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            f"The model for arm {label!r} predicts NaN or infinity. Check it on that arm's rows "
            "alone, or use another model."
        )


def fit_outcome_models(
    features: Features,
    X: Any,
    experiment: Experiment,
    interaction: bool = True,
    weights: Array | None = None,
    keep: Array | None = None,
    rows: Rows[Block] | None = None,
) -> OutcomeModels:
    """Fit on the rows in ``keep``; ``rows`` passes their blocks if the caller has them."""
    model, n_arms = features.model, len(experiment.arms)
    outcomes = OutcomeModels([], experiment.arms, not interaction)
    owners = range(n_arms if interaction else 1)
    if features.parametric:
        origin = experiment.origin(X)
        origin = origin if interaction else np.append(origin, np.zeros(n_arms - 1))
        rows = experiment.rows(X, weights, keep) if rows is None else rows
    elif not interaction and holds_pipeline(model) and not isinstance(model, Pipeline):
        raise ValueError(
            "interaction=False is not supported for a Pipeline inside another estimator, which "
            "could drop the arm indicators. Make the Pipeline the outermost model."
        )

    for owner in owners:
        if is_native(model) and features.parametric:
            assert rows is not None
            fitted = model._unfitted_copy()
            outcomes.equations.append(fitted._fit_rows(outcomes.own_rows(rows, owner), origin))
            outcomes.models.append(fitted)
            continue
        design = experiment.design
        member = np.ones(len(design.arm), dtype=bool) if outcomes.pooled else design.arm == owner
        index = np.flatnonzero(member if keep is None else member & keep)
        weight = weights
        if weight is None and (keep is None or features.parametric):
            weight = design.weights(design.arm, design.stratum)
        weight = None if weight is None else weight[index]
        arm = design.arm[index] if outcomes.pooled else None
        fitted = _fit_learner(model, take(X, index), experiment.y[index], weight, arm, n_arms)
        if features.parametric:
            assert rows is not None
            fitted = _stabilised(model, fitted, outcomes.own_rows(rows, owner), origin)
            total = len(index) if weight is None else weight.sum()
            outcomes.equations.append(equations_of(fitted, origin, total))
        outcomes.models.append(fitted)
    return outcomes


def _fit_learner(
    model: Any, X: Any, y: Array, weight: Array | None, arm: Array | None, n_arms: int
) -> Any:
    model, steps = clone(model), []
    if isinstance(model, Pipeline):
        # The indicators join after the transformers, which might drop them.
        head, (name, model) = model[:-1], model.steps[-1]
        X, steps = head.fit_transform(X, y), head.steps
    if arm is not None:
        X = with_arms(X, arm, n_arms)
    if not np.ptp(y) and (predicts_classes(model) or native_twin(model)):
        model = DummyRegressor()  # most classifiers refuse a single class
    if weight is not None and np.ptp(weight) and has_fit_parameter(model, "sample_weight"):
        model.fit(X, y, sample_weight=weight)
    else:
        model.fit(X, y)
    return Pipeline([*steps, (name, model)]) if steps else model


def _stabilised(model: Any, fitted: Any, rows: Rows[Block], origin: Array) -> Any:
    """Replace a scikit-learn fit that has no maximum, and so no residuals, with skrand's."""
    twin = native_twin(model)
    if twin is not None and (is_unpenalised(model) or isinstance(fitted, DummyRegressor)):
        return twin if twin._fit_rows(rows, origin).stabilized else fitted
    return fitted


def number_of_folds(cross_fit: Any, features: Features, design: Design) -> int:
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

    def predict(self, X: Any) -> Array:
        return np.mean([fold.predict(X) for fold in self.folds], axis=0)


def cross_fit(
    features: Features,
    X: Any,
    experiment: Experiment,
    folds: Array,
    interaction: bool = True,
    n_jobs: int | None = None,
) -> tuple[CrossFit, Array]:
    """Return the models, and each row's predictions from the models that did not see it."""
    # Workers need the prepared matrix only.
    bare = Experiment(None, experiment.y, experiment.arms, experiment.design)
    held_out = [folds == fold for fold in np.unique(folds)]
    results = Parallel(n_jobs=n_jobs)(
        delayed(_fit_fold)(features, X, bare, interaction, rows) for rows in held_out
    )
    predictions = np.empty((len(folds), len(experiment.arms)))
    for rows, (_, values) in zip(held_out, results):
        predictions[rows] = values
    return CrossFit([models for models, _ in results]), predictions


def _fit_fold(
    features: Features, X: Any, experiment: Experiment, interaction: bool, held_out: Array
) -> tuple[OutcomeModels, Array]:
    models = fit_outcome_models(features, X, experiment, interaction, keep=~held_out)
    return models, models.predict(take(X, np.flatnonzero(held_out)))
