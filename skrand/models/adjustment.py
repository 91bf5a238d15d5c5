"""Fit the outcome models that an average effect rests on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skrand.data.experiment import Experiment
from skrand.data.streamed import StreamedExperiment
from skrand.design.covariance import Covariance
from skrand.design.design import generator
from skrand.design.influence import MOST_LEVERAGE, Overfit
from skrand.design.jackknife import jackknife
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.options import check_choice
from skrand.models.adapters import Model, describe_model, is_linear
from skrand.models.crossfit import CrossFit, cross_fit, number_of_folds
from skrand.models.diagnostics import extrapolation_findings, separation_findings, tamed
from skrand.models.families import Family
from skrand.models.features import Features, Prepared, prepare
from skrand.models.likelihood import fit_glm
from skrand.models.outcomes import OutcomeModels, Predictions, fit_outcome_models
from skrand.models.regressors import GLM
from skrand.models.sampled import SampledFolds
from skrand.models.support import repaired
from skrand.models.survey import Survey
from skrand.numerics import Array, Matrix
from skrand.numerics.rows import Block, Rows
from skrand.numerics.sums import Span
from skrand.numerics.tables import Columns

_JACKKNIFE_GROUPS = 20
OVERFIT = Finding(
    "cross_fit=False lets a flexible learner predict the rows that it was fitted on, so the "
    'interval can be far too short. Use cross_fit="auto".',
    ValidityWarning,
)


@dataclass(frozen=True)
class Predictor:
    """Fitted outcome models, with the steps that prepare their covariates. It holds no rows."""

    features: Features
    fitted: OutcomeModels | CrossFit

    def predict(self, X: Matrix) -> Array:
        return self.fitted.predict(self.features.transform(X))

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
            how += f", cross-fitted on {len(fitted.folds)} folds"
        return f"Model: {describe_model(model)}, {how}."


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

    def predictions(self) -> Array:
        """Return each row's prediction in each arm."""
        outcomes = self.outcomes
        if isinstance(outcomes, OutcomeModels):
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
            leverage = np.minimum(hat.leverage(), MOST_LEVERAGE)
            return [(block.index, leverage, (block.y - local.mean) * leverage / (1 - leverage))]

        for index, *values in self.rows.sum(of_block):
            columns[:, index] = values
        return Overfit(*columns)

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
        experiment = replace(self.experiment, X=None)
        predictor = self.predictor
        X = self.X
        design = experiment.design
        X = np.asarray(X) if isinstance(X, Columns) else X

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


def no_adjustment(experiment: Experiment) -> Adjustment:
    """Fit a mean to each arm."""
    survey = Survey(experiment.rows(), np.empty(0), len(experiment.arms))
    means = [fit_glm(survey.rows, Family(), survey.origin, sums) for sums in survey.products]
    outcomes = OutcomeModels([], experiment.arms, False, list(means))
    return Adjustment(experiment, outcomes, survey.rows, survey=survey)


class Plan(NamedTuple):
    """How to fit an outcome model: the user's arguments of these names."""

    interaction: bool = True
    cross_fit: Any = "auto"
    variance: str = "auto"  # a named one keeps the textbook's columns, codes and all
    random_state: Any = None
    n_jobs: int | None = None
    second_model: Model = None  # for a denominator or a dose that the outcome's model cannot fit

    @classmethod
    def of(cls, given: Any) -> Plan:
        """Read the arguments from an estimator that takes them."""
        return cls(
            given.interaction, given.cross_fit, given.variance, given.random_state, given.n_jobs
        )

    @property
    def asks_for_folds(self) -> bool:
        return self.cross_fit not in ("auto", False)


@dataclass(frozen=True)
class Adjustments:
    """The adjustments of outcomes that share rows: one for each, or one linear fit for all."""

    parts: list[Adjustment]
    rows: Rows[Block]
    saw_outcome: bool = False  # whether each outcome alone might have got other covariates

    @classmethod
    def of(cls, adjustment: Adjustment) -> Adjustments:
        return cls([adjustment], adjustment.rows)

    def predictors(self) -> list[Predictor | None]:
        """Return one for each outcome."""
        first = self.parts[0]
        count = len(first.experiment.outcome_names)
        if count == 1:
            return [part.predictor for part in self.parts]
        return [first.predictor and first.predictor.of_outcome(j) for j in range(count)]


def fit_adjustment(model: Model, experiment: Experiment, plan: Plan) -> Adjustment:
    """Fit a model of one outcome; None is a linear one."""
    return fit_adjustments(model, experiment, plan).parts[0]


def fit_adjustments(model: Model, experiment: Experiment, plan: Plan) -> Adjustments:
    """Fit a model of each outcome, on the same covariates and folds."""
    check_choice("interaction", plan.interaction, (True, False))
    model = GLM() if model is None else model
    prepared = prepare(model, experiment, plan.random_state, plan.interaction, plan.asks_for_folds)
    return adjust(prepared, experiment, plan)


def adjust(prepared: Prepared, experiment: Experiment, plan: Plan) -> Adjustments:
    """Fit on all rows, or predict each fold from the others."""
    prepared = repaired(prepared, experiment, plan.interaction, plan.variance == "auto")
    features, survey, folds = prepared.features, prepared.survey, None
    if n_folds := number_of_folds(plan.cross_fit, features, experiment.design):
        if isinstance(experiment, StreamedExperiment):
            return _on_a_sample(prepared, experiment, plan, n_folds)
        folds = experiment.design.folds(n_folds, generator(plan.random_state))

    def fit(prepared: Prepared, experiment: Experiment) -> Adjustment:
        if folds is None:
            return _fitted(prepared, experiment, plan.interaction)
        return _cross_fitted(prepared, experiment, plan.interaction, folds, plan.n_jobs)

    count = len(experiment.outcome_names)
    if count == 1 or (folds is None and is_linear(features.model)):
        part = fit(prepared, experiment)
        return Adjustments([part], part.rows, prepared.saw_outcome)
    parts = []
    for j in range(count):
        own = replace(prepared, survey=survey and survey.of_outcome(j))
        if j and plan.second_model is not None:
            own = replace(own, features=replace(features, model=plan.second_model))
        parts.append(fit(own, experiment.outcome(j)))
    if survey is not None and folds is None:
        return Adjustments(parts, survey.rows, prepared.saw_outcome)
    return Adjustments(parts, replace(experiment, design=parts[0].experiment.design).rows())


def _fitted(prepared: Prepared, experiment: Experiment, interaction: bool) -> Adjustment:
    features, X, survey = prepared.features, prepared.X, prepared.survey
    if survey is None:
        fitted = fit_outcome_models(features, X, experiment, interaction)
        outcomes = Predictions(fitted.predict(X))
        findings = (*prepared.findings, OVERFIT)
        return Adjustment(
            experiment, outcomes, experiment.rows(), Predictor(features, fitted), X, findings
        )
    rows = survey.rows
    fitted = fit_outcome_models(
        features, X, experiment, interaction, rows=rows, sums=survey.products
    )
    findings = (*prepared.findings, *separation_findings(fitted))
    linear = survey if interaction and is_linear(features.model) else None
    return Adjustment(experiment, fitted, rows, Predictor(features, fitted), X, findings, linear)


def _cross_fitted(
    prepared: Prepared, experiment: Experiment, interaction: bool, folds: Array, n_jobs: int | None
) -> Adjustment:
    features, X, y = prepared.features, prepared.X, experiment.y
    fitted, predictions = cross_fit(features, X, experiment, folds, interaction, n_jobs)
    wild = tuple(extrapolation_findings(Span.of(predictions.T), Span.of(y), experiment.arms))
    # A wild prediction for another arm's unit would move the estimate, but not its variance.
    for fold in np.unique(folds) if wild else ():
        predictions[folds == fold] = tamed(predictions[folds == fold], Span.of(y[folds != fold]))
    split = replace(experiment, design=experiment.design.within(folds))
    findings = (*prepared.findings, *wild)
    predictor = Predictor(features, fitted)
    return Adjustment(split, Predictions(predictions), split.rows(), predictor, X, findings)


def _on_a_sample(
    prepared: Prepared, experiment: StreamedExperiment, plan: Plan, n_folds: int
) -> Adjustments:
    features = prepared.features
    seed = int(generator(plan.random_state).integers(2**62))
    second = replace(
        features, model=features.model if plan.second_model is None else plan.second_model
    )
    each = [features, *[second] * (len(experiment.outcome_names) - 1)]
    folds = SampledFolds.fit(
        each,
        *experiment.sampled(prepared.X),
        experiment.arms,
        plan.interaction,
        n_folds,
        seed,
        plan.n_jobs,
    )
    rows, parts = experiment.rows(prepared.X).map(folds.predicted), []
    findings = (
        *prepared.findings,
        Finding(f"The models were fitted to a sample of {folds.n_rows:,} rows."),
    )
    for j, (own, fitted) in enumerate(zip(each, folds.fitted)):
        single: Experiment = experiment
        view = rows
        if len(each) > 1:
            single = experiment.outcome(j)
            view = rows.map(partial(Block.of_outcome, j=j))
        outcomes = Predictions(None, j * len(experiment.arms))
        parts.append(Adjustment(single, outcomes, view, Predictor(own, fitted), None, findings))
    return Adjustments(parts, rows)
