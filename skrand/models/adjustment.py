"""Fitted outcome models, with the rows on which an estimate evaluates them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.design.design import Seed, generator
from skrand.design.influence import MOST_LEVERAGE, Overfit
from skrand.design.jackknife import jackknife
from skrand.exceptions import Finding
from skrand.models.adapters import Model, describe_model
from skrand.models.crossfit import CrossFit
from skrand.models.features import Features
from skrand.models.outcomes import OutcomeModels, Predictions, fit_outcome_models
from skrand.models.reuse import Trained
from skrand.models.survey import Survey
from skrand.numerics import Array, Matrix
from skrand.numerics.rows import Block, Rows
from skrand.numerics.tables import ColumnStack

_JACKKNIFE_GROUPS = 20


@dataclass(frozen=True)
class Predictor:
    """Fitted outcome models, with the steps that prepare their covariates. It holds no rows."""

    features: Features
    fitted: OutcomeModels | CrossFit
    trained: Trained | None = None  # for a flexible learner
    n_splits: int = 1  # whose folds follow one another in ``fitted``

    def predict(self, X: Matrix) -> Array:
        return self.fitted.predict(self.features.transform(X))

    def by_fold(self) -> list[Predictor]:
        assert isinstance(self.fitted, CrossFit)
        return [Predictor(self.features, fold) for fold in self.fitted.folds]

    def of_outcome(self, j: int) -> Predictor:
        """Take one outcome out of a linear fit to several."""
        assert isinstance(self.fitted, OutcomeModels)
        return Predictor(self.features, self.fitted.of_outcome(j))

    def models(self) -> list[Model]:
        """Return the fitted clones, each behind the steps that prepare its covariates."""
        whole = self.features.whole
        if isinstance(self.fitted, OutcomeModels):
            return [whole(model) for model in self.fitted.models]
        by_arm = zip(*(fold.models for fold in self.fitted.folds))
        return [[whole(model) for model in models] for models in by_arm]

    def describe(self, model: Model) -> str:
        fitted = self.fitted
        how = (fitted.folds[0] if isinstance(fitted, CrossFit) else fitted).words
        if isinstance(fitted, CrossFit):
            how += f", cross-fitted on {len(fitted.folds) // self.n_splits} folds"
            how += f", averaged over {self.n_splits} splits" * (self.n_splits > 1)
        return f"Model: {describe_model(model)}, {how}."


def warn_if_reused(predictors: Iterable[Predictor], X: Matrix) -> None:
    """Warn once, if any of them is a flexible learner and X holds its training rows."""
    if trained := next((each.trained for each in predictors if each.trained), None):
        trained.warn_if_reused(X)


@dataclass(frozen=True)
class Adjustment:
    """Fitted outcome models, with the rows on which ``outcomes`` evaluates them."""

    experiment: Experiment  # when cross-fitted, its design holds the folds as strata
    outcomes: Predictions | OutcomeModels
    rows: Rows[Block]
    predictor: Predictor | None = None
    X: Matrix = None
    findings: tuple[Finding, ...] = ()
    survey: Survey | None = None  # for least squares in each arm, whose averages follow from it
    reweighted: bool = False  # whether the outcomes stand in for missing ones
    selected: bool = False  # whether these outcomes also chose the model

    @property
    def cross_fitted(self) -> bool:
        return self.predictor is not None and isinstance(self.predictor.fitted, CrossFit)

    def of_outcome(self, j: int) -> Adjustment:
        """Take one outcome out of a linear fit to several."""
        predictor = self.predictor and self.predictor.of_outcome(j)
        fitted = predictor.fitted if predictor else None
        assert isinstance(self.outcomes, OutcomeModels)
        outcomes = fitted if isinstance(fitted, OutcomeModels) else self.outcomes.of_outcome(j)
        rows = self.rows.map(partial(Block.of_outcome, j=j))
        own = self.experiment.outcome(j)
        return Adjustment(own, outcomes, rows, predictor, self.X, self.findings)

    def predictions(self) -> Array:
        """Return each row's prediction in each arm."""
        outcomes = self.outcomes
        if isinstance(outcomes, OutcomeModels):
            if self.predictor is None:  # each arm's own mean
                design = self.experiment.design
                block = self.rows.sum(lambda block: [block])[0]
                means = [outcomes.mean(block, arm)[0] for arm in range(design.n_arms)]
                return np.tile(means, (design.n_units, 1))
            return outcomes.predict(np.asarray(self.X))
        assert outcomes.values is not None
        return outcomes.values

    def overfit(self) -> Overfit:
        """Return how far each row pulled its own arm's model."""
        outcomes = self.outcomes
        columns = np.empty((2, self.experiment.design.n_units))
        assert isinstance(outcomes, OutcomeModels)

        def of_block(block: Block) -> list[tuple[Array | None, Array, Array]]:
            local = outcomes.linearize(block, block.arm)
            hat = local.hat(outcomes.equations[outcomes.owner(block.arm)].root, block)
            leverage = np.minimum(hat.shared_leverage(block), MOST_LEVERAGE)
            return [(block.index, leverage, (block.y - local.mean) * leverage / (1 - leverage))]

        for index, *values in self.rows.sum(of_block):
            columns[:, index] = values
        return Overfit(*columns)

    def jackknife(
        self,
        summarise: Callable[[Array, Array, Array | None], Array],
        estimates: Array,
        population: str,
        random_state: Seed,
        n_jobs: int | None,
    ) -> Covariance:
        """Refit without each group of units.

        ``summarise`` takes the predictions, each arm's mean residual, and the weights with which
        to average over units.
        """
        experiment = replace(self.experiment, X=None)
        predictor = self.predictor
        X = self.X
        design = experiment.design
        X = np.asarray(X) if isinstance(X, ColumnStack) else X

        def refit(weights: Array) -> Array:
            if predictor is None:
                predictions = np.zeros((design.n_units, design.n_arms))
            else:
                assert isinstance(predictor.fitted, OutcomeModels)
                interaction = predictor.fitted.interaction
                predictions = fit_outcome_models(
                    predictor.features, X, experiment, interaction, weights, weights > 0
                ).predict(X)
            residuals = experiment.y - predictions[np.arange(design.n_units), design.arm]
            residual = np.bincount(design.arm, weights * residuals) / design.totals
            # The covariates of a finite population are known, so no unit leaves their average.
            return summarise(
                predictions, residual, weights if population == "super" else design.mass
            )

        rng = generator(random_state)
        return jackknife(design, refit, estimates, _JACKKNIFE_GROUPS, rng, n_jobs, population)


def averaged(splits: Sequence[Adjustment], experiment: Experiment) -> Adjustment:
    """Average each unit's held-out predictions. No one split's folds then stand as strata."""
    if len(splits) == 1:
        return splits[0]
    predictors = [split.predictor for split in splits if split.predictor is not None]
    folds = [fold for x in predictors if isinstance(x.fitted, CrossFit) for fold in x.fitted.folds]
    return Adjustment(
        experiment,
        Predictions(np.mean([split.predictions() for split in splits], axis=0)),
        experiment.rows(),
        replace(predictors[0], fitted=CrossFit(folds), n_splits=len(splits)),
        splits[0].X,
        max((split.findings for split in splits), key=len),
    )


@dataclass(frozen=True)
class Adjustments:
    """The adjustments of columns that share rows: one for each, or one linear fit for all."""

    parts: list[Adjustment]
    rows: Rows[Block]
    model: str = "Model: none."  # in words
    attributes: dict[str, object] = field(default_factory=dict)  # more for the estimator to show

    @classmethod
    def of(cls, adjustment: Adjustment) -> Adjustments:
        return cls([adjustment], adjustment.rows)

    def noting(self, *findings: Finding) -> Adjustments:
        first = replace(self.parts[0], findings=(*self.parts[0].findings, *findings))
        return replace(self, parts=[first, *self.parts[1:]])

    def by_column(self) -> list[Adjustment]:
        first = self.parts[0]
        count = len(first.experiment.outcome_names)
        return self.parts if count == 1 else [first.of_outcome(j) for j in range(count)]
