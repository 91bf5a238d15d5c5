"""Fit the outcome models that an average effect rests on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skrand.average.means import Averages
from skrand.data.experiment import Experiment
from skrand.design.design import generator
from skrand.design.influence import MOST_LEVERAGE, Covariance, Overfit
from skrand.design.jackknife import jackknife
from skrand.models.diagnostics import (
    Findings,
    check_sizes,
    extrapolation_findings,
    fit_findings,
    saturation_findings,
)
from skrand.models.families import Family
from skrand.models.features import Features
from skrand.models.likelihood import fit_glm
from skrand.models.outcomes import (
    CrossFit,
    OutcomeModels,
    Predictions,
    cross_fit,
    fit_outcome_models,
)
from skrand.numerics import Array
from skrand.numerics.rows import Block, Rows

_JACKKNIFE_GROUPS = 20
OVERFIT = (
    "cross_fit=False lets a flexible learner predict the rows that it was fitted on, so the "
    'interval can be far too short. Use cross_fit="auto".'
)


@dataclass
class Adjustment:
    """Fitted outcome models, with the rows on which ``outcomes`` evaluates them."""

    experiment: Experiment  # when cross-fitted, its design holds the folds as strata
    outcomes: Predictions
    rows: Rows[Block]
    fitted: OutcomeModels | CrossFit
    features: Features | None = None
    X: Any = None
    held_out: Array | None = None  # each row's predictions from the other folds
    selected: bool = False  # whether these outcomes also chose the model

    @classmethod
    def none(cls, experiment: Experiment) -> Adjustment:
        """Fit a mean to each arm."""
        rows, arms = experiment.rows(), experiment.arms
        means: Any = [fit_glm(rows.of_arm(arm), Family(), np.empty(0)) for arm in range(len(arms))]
        outcomes = OutcomeModels([], arms, False, means)
        return cls(experiment, outcomes, rows, outcomes)

    @classmethod
    def fit(
        cls, features: Features, X: Any, experiment: Experiment, interaction: bool
    ) -> Adjustment:
        """Fit on all rows."""
        if not features.parametric:
            fitted = fit_outcome_models(features, X, experiment, interaction)
            rows = experiment.rows(fitted.predict(X))
            return cls(experiment, Predictions(), rows, fitted, features, X)
        rows = experiment.rows(X)
        check_sizes(features, X, experiment, rows, interaction)
        fitted = fit_outcome_models(features, X, experiment, interaction, rows=rows)
        return cls(experiment, fitted, rows, fitted, features, X)

    @classmethod
    def cross_fit(
        cls,
        features: Features,
        X: Any,
        experiment: Experiment,
        interaction: bool,
        folds: Array,
        n_jobs: int | None,
    ) -> Adjustment:
        """Predict each fold from the others."""
        fitted, predictions = cross_fit(features, X, experiment, folds, interaction, n_jobs)
        split = replace(experiment, design=experiment.design.within(folds))
        return cls(split, Predictions(), split.rows(predictions), fitted, features, X, predictions)

    def predictions(self) -> Array:
        """Return each row's prediction in each arm."""
        return self.fitted.predict(self.X) if self.held_out is None else self.held_out

    def overfit(self) -> Overfit:
        """Return how far each row pulled its own arm's model."""
        outcomes, columns = self.outcomes, np.empty((2, len(self.experiment.y)))
        assert isinstance(outcomes, OutcomeModels)
        outcomes.prepare(self.rows)

        def of_block(block: Block) -> list[tuple[Any, Array, Array]]:
            local = outcomes.linearize(block, block.arm)
            hat = local.hat(outcomes.equations[outcomes.owner(block.arm)].root, block)
            leverage = np.minimum(hat.leverage(), MOST_LEVERAGE)
            return [(block.index, leverage, (block.y - local.mean) * leverage / (1 - leverage))]

        for index, *values in self.rows.sum(of_block):
            columns[:, index] = values
        return Overfit(*columns)

    def models(self) -> list[Any]:
        """Return the fitted clones, each behind the steps that prepare its covariates."""
        if self.features is None:
            return []
        whole = self.features.whole
        if isinstance(self.fitted, OutcomeModels):
            return [whole(model) for model in self.fitted.models]
        by_arm = zip(*(fold.models for fold in self.fitted.folds))
        return [[whole(model) for model in models] for models in by_arm]

    def findings(self, found: Averages, covariance: Covariance) -> Findings:
        """Report separation, leverage and extrapolation."""
        if self.features is None:
            return
        experiment = self.experiment
        if isinstance(self.outcomes, OutcomeModels):
            yield from fit_findings(self.outcomes, self.features.names)
            yield from saturation_findings(
                covariance.n_saturated, experiment, self.rows, self.features.names
            )
        yield from extrapolation_findings(found.predictions, found.range, experiment.arms)

    def jackknife(
        self,
        summarise: Callable[[Array, Array, Array | None], Array],
        estimates: Array,
        population: str,
        random_state: Any,
        n_jobs: int | None,
    ) -> Covariance:
        """Refit without each group of units.

        ``summarise`` takes the predictions, each arm's mean residual, and the weights with which
        to average over units.
        """
        assert isinstance(self.fitted, OutcomeModels)
        experiment, features, X = replace(self.experiment, X=None), self.features, self.X
        design, interaction = experiment.design, not self.fitted.pooled

        def refit(weights: Array) -> Array:
            if features is None:
                predictions = np.zeros((design.n_units, design.n_arms))
            else:
                models = fit_outcome_models(
                    features, X, experiment, interaction, weights, weights > 0
                )
                predictions = models.predict(X)
            residuals = experiment.y - predictions[np.arange(design.n_units), design.arm]
            residual = np.bincount(design.arm, weights * residuals) / design.sizes
            # The covariates of a finite population are known, so no unit leaves their average.
            return summarise(predictions, residual, weights if population == "super" else None)

        rng = generator(random_state)
        return jackknife(design, refit, estimates, _JACKKNIFE_GROUPS, rng, n_jobs, population)
