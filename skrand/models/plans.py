"""How to fit the outcome models that an estimate rests on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import ClassVar, Protocol

import numpy as np

from skrand.data.experiment import Experiment
from skrand.data.streamed import StreamedExperiment
from skrand.design.design import Seed, generator
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.options import check_choice
from skrand.models.adapters import Model, is_linear
from skrand.models.adjustment import Adjustment, Adjustments, Predictor, averaged
from skrand.models.automatic import boosting, can_boost, is_auto, joined, shrunk_glm
from skrand.models.crossfit import CrossFit, cross_fit, number_of_folds
from skrand.models.crowding import is_crowded, with_shrinkage
from skrand.models.diagnostics import (
    extrapolation_findings,
    implausible,
    separation_findings,
    tamed,
)
from skrand.models.families import Family
from skrand.models.features import Prepared, for_second_model, prepare
from skrand.models.likelihood import fit_glm
from skrand.models.outcomes import OutcomeModels, Predictions, fit_outcome_models
from skrand.models.regressors import GLM
from skrand.models.reuse import Trained
from skrand.models.sampled import SampledFolds, with_predictions
from skrand.models.support import isolated_values, repaired
from skrand.models.survey import Survey
from skrand.numerics import Array
from skrand.numerics.progress import shown
from skrand.numerics.rows import Block, Rows
from skrand.numerics.sums import Span

OVERFIT = Finding(
    "cross_fit=False lets a flexible learner predict the rows that it was fitted on, so the "
    'interval can be far too short. Use cross_fit="auto".',
    ValidityWarning,
)
_SHRUNK = Finding(
    "An arm has few draws for so many slopes, which could cost more than they gain, so they were "
    'shrunk as by GLM(shrinkage="auto").'
)
_NO_SPLIT = Finding("Nothing was cross-fitted, so n_repeats had no splits to average.")


class Plan(Protocol):
    """A way to fit a model of each of an experiment's outcomes."""

    predicts: ClassVar[bool]  # whether the models use the covariates

    def fit(self, experiment: Experiment) -> Adjustments: ...

    def fit_together(self, experiment: Experiment) -> Adjustments | None:
        """Fit several outcomes in the same passes, if each then gets what it would get alone."""


class ArmMeansOnly:
    """Fit a mean to each arm."""

    predicts: ClassVar[bool] = False

    def fit(self, experiment: Experiment) -> Adjustments:
        survey = Survey(experiment.rows(), np.empty(0), len(experiment.arms))
        means = [fit_glm(survey.rows, Family(), survey.origin, sums) for sums in survey.products]
        outcomes = OutcomeModels([], experiment.arms, False, list(means))
        return Adjustments.of(Adjustment(experiment, outcomes, survey.rows, survey=survey))

    fit_together = fit


class NoModel:
    """Predict zero, for an estimand that does without outcome models."""

    predicts: ClassVar[bool] = False

    def fit(self, experiment: Experiment) -> Adjustments:
        nothing = Predictions(np.zeros((experiment.design.n_units, len(experiment.arms))))
        return Adjustments.of(Adjustment(experiment, nothing, experiment.rows()))

    fit_together = fit


@dataclass(frozen=True)
class ModelPlan:
    """Fit a model; None is a linear one. The next six fields are the user's arguments."""

    model: Model = None
    interaction: bool = True
    cross_fit: str | bool | int = "auto"
    variance: str = "auto"  # a named one keeps the textbook's columns, codes and all
    random_state: Seed = None
    n_jobs: int | None = None
    n_repeats: int = 1
    second_model: Model = None  # for later columns, such as a dose, that ``model`` cannot fit
    may_shrink: bool = True  # under variance="auto", where an arm has few draws for its slopes
    optional: bool = False  # whether X may be None, for no adjustment, if no model is named

    predicts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        count = self.n_repeats
        if isinstance(count, bool) or not isinstance(count, int | Integral) or count < 1:
            raise ValueError(f"n_repeats must be a whole number, at least 1; got {count!r}.")

    @property
    def asks_for_folds(self) -> bool:
        return self.cross_fit not in ("auto", False)

    def fit(self, experiment: Experiment) -> Adjustments:
        if experiment.X is None and self.model is None and self.optional:
            return self._unsplit(ArmMeansOnly().fit(experiment))
        if is_auto(self.model):
            return self._automatic(experiment)
        return self.adjust(self._prepare(experiment), experiment)

    def fit_together(self, experiment: Experiment) -> Adjustments | None:
        if not experiment.in_memory:  # only shared passes give a stream's outcomes a covariance
            return self.fit(experiment)
        if not is_linear(self.model) or self.asks_for_folds:
            return None
        prepared = self._prepare(experiment)
        assert prepared.survey is not None
        # Whether an isolated value is taken for a code depends on the outcome.
        alone = self.variance == "auto" and isolated_values(prepared.survey) is not None
        return None if alone else self.adjust(prepared, experiment)

    def _unsplit(self, adjustments: Adjustments) -> Adjustments:
        return adjustments if self.n_repeats == 1 else adjustments.noting(_NO_SPLIT)

    def _automatic(self, experiment: Experiment) -> Adjustments:
        """Join a shrunk GLM and boosting. The join needs folds, whatever cross_fit is."""
        glm, design = shrunk_glm(experiment), experiment.design
        alone = replace(self, model=glm, second_model=GLM(shrinkage="auto"))
        if not can_boost(experiment):
            why = "an arm is small" if experiment.in_memory else "the rows are not in memory"
            note = Finding(f'model="auto" took the shrunk GLM alone, since {why}.')
            return alone.fit(experiment).noting(note)
        # One seed gives both parts, and all columns, the same folds.
        seed = self.random_state
        seed = seed if isinstance(seed, int) else int(generator(seed).integers(2**31))
        folds = self.cross_fit if self.asks_for_folds else True
        plan = replace(self, cross_fit=folds, random_state=seed, second_model=None)

        def fit(column: Experiment) -> Adjustment:
            linear = replace(plan, model=shrunk_glm(column)).fit(column)
            trees = replace(plan, model=boosting(design)).fit(replace(column, screened=True))
            return joined([*linear.parts, *trees.parts])

        parts = list(map(fit, experiment.each_outcome()))
        return self._described(parts, replace(experiment, design=parts[0].experiment.design).rows())

    def _described(self, parts: list[Adjustment], rows: Rows[Block]) -> Adjustments:
        assert parts[0].predictor is not None
        return Adjustments(parts, rows, parts[0].predictor.describe(self.model))

    def _prepare(self, experiment: Experiment) -> Prepared:
        check_choice("interaction", self.interaction, (True, False))
        model = GLM() if self.model is None else self.model
        return prepare(model, experiment, self.random_state, self.interaction, self.asks_for_folds)

    def adjust(self, prepared: Prepared, experiment: Experiment) -> Adjustments:
        """Fit on all rows, or predict each fold from the others. All columns share the folds."""
        prepared = repaired(prepared, experiment, self.interaction, self.variance == "auto")
        features, survey, plan = prepared.features, prepared.survey, self
        shrinks = self.may_shrink and self.interaction and self.variance == "auto"
        if shrinks and survey is not None and is_crowded(survey, experiment.design):
            plan = replace(self, second_model=with_shrinkage(self.second_model))
            if (model := with_shrinkage(features.model)) is not features.model:
                findings = *prepared.findings, _SHRUNK
                prepared = replace(
                    prepared, features=replace(features, model=model), findings=findings
                )
        n_folds = number_of_folds(self.cross_fit, prepared.features, experiment.design)
        if n_folds and isinstance(experiment, StreamedExperiment):
            return self._described(*_on_a_sample(prepared, experiment, plan, n_folds))
        if not n_folds:
            return self._unsplit(self._described(*_each_column(prepared, experiment, plan, [])))
        rng = generator(self.random_state)
        splits = [experiment.design.folds(n_folds, rng) for _ in range(self.n_repeats)]
        return self._described(*_each_column(prepared, experiment, plan, splits))


def _each_column(
    prepared: Prepared, experiment: Experiment, plan: ModelPlan, splits: list[Array]
) -> tuple[list[Adjustment], Rows[Block]]:
    features, survey = prepared.features, prepared.survey

    def fit(prepared: Prepared, experiment: Experiment) -> Adjustment:
        if not splits:
            return _fitted(prepared, experiment, plan.interaction)
        each = shown(splits, len(splits), "split")
        fits = [_cross_fitted(prepared, experiment, plan, folds) for folds in each]
        return averaged(fits, experiment)

    count = len(experiment.outcome_names)
    if count == 1 or (not splits and is_linear(features.model)):
        part = fit(prepared, experiment)
        return [part], part.rows
    parts = []
    for j in range(count):
        own = replace(prepared, survey=survey and survey.of_outcome(j))
        if j and plan.second_model is not None:
            own = for_second_model(own, plan.second_model, experiment)
        parts.append(fit(own, experiment.outcome(j)))
    if survey is not None and not splits:
        return parts, survey.rows
    return parts, replace(experiment, design=parts[0].experiment.design).rows()


def _fitted(prepared: Prepared, experiment: Experiment, interaction: bool) -> Adjustment:
    features, X, survey = prepared.features, prepared.X, prepared.survey
    if survey is None:
        experiment.held("Any model but GLM or NonlinearLeastSquares, without cross-fitting,")
        fitted = fit_outcome_models(features, X, experiment, interaction)
        outcomes = Predictions(fitted.predict(X))
        findings = (*prepared.findings, OVERFIT)
        predictor = Predictor(features, fitted, Trained.of(experiment.X))
        return Adjustment(experiment, outcomes, experiment.rows(), predictor, X, findings)
    rows = survey.rows
    fitted = fit_outcome_models(features, X, experiment, interaction, survey=survey)
    findings = (*prepared.findings, *separation_findings(fitted))
    linear = survey if interaction and is_linear(features.model) else None
    return Adjustment(experiment, fitted, rows, Predictor(features, fitted), X, findings, linear)


def _cross_fitted(
    prepared: Prepared, experiment: Experiment, plan: ModelPlan, folds: Array
) -> Adjustment:
    features, X, y = prepared.features, prepared.X, experiment.y
    fitted, predictions = cross_fit(features, X, experiment, folds, plan.interaction, plan.n_jobs)
    spans = Span.of(predictions.T), Span.of(y)
    wild = tuple(extrapolation_findings(*spans, experiment))
    # A wild prediction for another arm's unit would move the estimate, but not its variance.
    for fold in np.unique(folds) if implausible(*spans, experiment.arms) else ():
        predictions[folds == fold] = tamed(predictions[folds == fold], Span.of(y[folds != fold]))
    split = replace(experiment, design=experiment.design.within(folds))
    findings = (*prepared.findings, *wild)
    predictor = Predictor(
        features, fitted, None if features.parametric else Trained.of(experiment.X)
    )
    return Adjustment(split, Predictions(predictions), split.rows(), predictor, X, findings)


def _on_a_sample(
    prepared: Prepared, experiment: StreamedExperiment, plan: ModelPlan, n_folds: int
) -> tuple[list[Adjustment], Rows[Block]]:
    features = prepared.features
    seeds = generator(plan.random_state).integers(2**62, size=plan.n_repeats).tolist()
    second = replace(
        features, model=features.model if plan.second_model is None else plan.second_model
    )
    each = [features, *[second] * (len(experiment.outcome_names) - 1)]
    sample, arm = experiment.sampled(prepared.X)
    fit = partial(SampledFolds.fit, each, sample, arm, experiment, plan.interaction, n_folds)
    splits = [fit(seed, plan.n_jobs) for seed in shown(seeds, len(seeds), "split")]
    rows, parts = experiment.rows(prepared.X).map(partial(with_predictions, splits)), []
    trained = (
        None if features.parametric else replace(Trained.of(sample.X), encode=features.transform)
    )
    findings = (
        *prepared.findings,
        Finding(f"The models were fitted to a sample of {len(arm):,} rows."),
    )
    for j, (own, single) in enumerate(zip(each, experiment.each_outcome())):
        view = rows.map(partial(Block.of_outcome, j=j)) if len(each) > 1 else rows
        outcomes = Predictions(None, j * len(experiment.arms))
        fitted = CrossFit([fold for split in splits for fold in split.fitted[j].folds])
        predictor = Predictor(own, fitted, trained, len(splits))
        parts.append(Adjustment(single, outcomes, view, predictor, None, findings))
    return parts, rows
