"""EffectLearner."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skrand.analysis.estimand import Options
from skrand.analysis.path import Recipe, adjusted_columns
from skrand.analysis.unit_effects import PseudoOutcomes, unit_effects
from skrand.data.experiment import Experiment
from skrand.data.reading import read_experiment
from skrand.data.sources import rereadable
from skrand.design.design import Design, Seed, generator
from skrand.estimands.mean import Mean
from skrand.estimators.base import DESIGN_REQUEST, ExperimentMixin, forget
from skrand.estimators.docstrings import documented
from skrand.exceptions import Finding
from skrand.inference.options import check_choice
from skrand.models.adapters import Model
from skrand.models.adjustment import Predictor, warn_if_reused
from skrand.models.features import prepare
from skrand.models.outcomes import fit_outcome_models
from skrand.models.plans import ArmMeansOnly, ModelPlan, Plan
from skrand.models.regressors import GLM
from skrand.models.reuse import Trained
from skrand.numerics import Array, Matrix

_MANY = 10_000  # draws in every arm, from which two folds predict about as well as five


class Learned(NamedTuple):
    """A fitted model of each arm's effects."""

    predictors: list[Predictor]
    findings: list[Finding]

    def predict(self, X: Matrix) -> Array:
        return np.hstack([predictor.predict(X) for predictor in self.predictors])


@documented
class EffectLearner(ExperimentMixin, BaseEstimator):
    """Predict each unit's effect, with any regressor fitted to pseudo-outcomes.

    A unit's pseudo-outcome has its effect as its mean over assignments, under every design. The
    learner gives no interval: ``targeting_effects`` judges its ranking, and ``IndividualEffects``
    gives intervals for a working model.

    Parameters
    ----------
    model : regressor or Pipeline, default=None
        Predicts the effect from the covariates; None is linear.
    adjustment : "auto", None or regressor, default="auto"
        The outcome model that takes noise out, as in ``IndividualEffects``.
    {missing}
    {control}
    random_state : int, Generator or RandomState, default=None
        Seeds the folds, and any learner that has no seed of its own.
    n_jobs : int, default=None
        Processes for the folds, as in scikit-learn.

    Attributes
    ----------
    models_ : list
        A fitted clone of ``model`` for each arm but the control.
    arms_ : ndarray of shape (n_arms,)
        The labels: the control, then the rest sorted.

    Examples
    --------
    >>> from skrand import EffectLearner
    >>> from skrand.datasets import load_nsw
    >>> X, y, z = load_nsw(return_X_y_z=True)
    >>> EffectLearner().fit(X[:, :2], y, z).predict([[25, 8], [25, 12]]).round(-1)
    array([ 240., 2720.])
    """

    __metadata_request__score = DESIGN_REQUEST

    def __init__(
        self,
        model: Model = None,
        *,
        adjustment: Model = "auto",
        missing: str = "raise",
        control: Hashable = None,
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.adjustment = adjustment
        self.missing = missing
        self.control = control
        self.random_state = random_state
        self.n_jobs = n_jobs

    @documented
    def fit(
        self,
        X: Any,
        y: Any,
        z: Any = None,
        *,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """Fit the model to each arm's pseudo-outcomes.

        Parameters
        ----------
        {units}
        {weights}

        Returns
        -------
        self : object
        """
        forget(self)
        given = {"y": y, "z": z, "strata": strata, "clusters": clusters}
        experiment = self._read(X, given | {"sample_weight": sample_weight})
        learned = learn(self, experiment)
        for finding in (*experiment.findings, *learned.findings):
            finding.announce()
        self._learned, self._reference = learned, _reference(experiment.counted().observed())
        self.models_ = [predictor.models()[0] for predictor in learned.predictors]
        self._remember(experiment)
        return self

    def predict(self, X: Any) -> Array:
        """Predict each unit's effect. For the fit's own rows, use ``targeting_effects``.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_units, n_features)
            Covariates, with the columns of ``fit``.

        Returns
        -------
        effects : ndarray of shape (n_units,) or (n_units, n_arms - 1)
        """
        X = self._check_columns(X)
        warn_if_reused(self._learned.predictors, X)
        effects = self._learned.predict(X)
        return effects[:, 0] if effects.shape[1] == 1 else effects

    @documented
    def score(
        self,
        X: Any,
        y: Any,
        z: Any = None,
        *,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return how much the predictions lower the squared error in held-out rows' effects.

        It is var(t) - mean((t - prediction)^2). The pseudo-outcomes t come from a linear
        adjustment, whatever the learner, so all candidates of a search meet the same ones.

        Parameters
        ----------
        {units}
        {weights}

        Returns
        -------
        score : float
            Above zero if the learner beats one effect for all; averaged over the arms.
        """
        check_is_fitted(self)
        given = {"y": y, "z": z, "strata": strata, "clusters": clusters}
        rows = self._read(X, given | {"sample_weight": sample_weight}, self.arms_.tolist())
        rows = rows.counted().observed()
        X, reference = self._check_columns(rows.X), self._reference
        outcomes = reference.predict(X) if isinstance(reference, Predictor) else reference
        pseudo = PseudoOutcomes.of(rows, np.broadcast_to(outcomes, (len(rows.y), len(rows.arms))))
        t, weights = pseudo.values, pseudo.weights
        errors = (t.T - t @ weights) ** 2 - (t.T - self._learned.predict(X)) ** 2
        return float(np.mean(weights @ errors))

    def _read(
        self, X: Any, given: dict[str, Any], arms: list[Hashable] | None = None
    ) -> Experiment:
        with rereadable(X) as source:
            gaps = self.missing != "raise"
            experiment = read_experiment(source, given, self.control, arms, allow_missing=gaps)
            return experiment.held("EffectLearner")


def learn(learner: EffectLearner, experiment: Experiment) -> Learned:
    """Fit a learner's models to checked rows, and leave the learner as it is."""
    rng = generator(learner.random_state)
    recipe = Recipe(
        Mean(), _plan(learner, experiment.design), Options(learner.missing), unit_effects
    )
    recipe.check()
    columns, adjustments, findings = adjusted_columns(recipe, experiment.counted())
    adjustment, rows = adjustments.parts[0], columns.experiment
    findings += adjustment.findings if adjustment.predictor else rows.screen_table()
    pseudo = PseudoOutcomes.of(adjustment.experiment, adjustment.predictions())
    everyone = Design.of(np.zeros(len(rows.y), dtype=np.int8), 1, mass=rows.design.mass)
    single = replace(rows, arms=["all"], design=everyone, screened=True, overfit=None)
    prepared = prepare(GLM() if learner.model is None else learner.model, single, rng)
    fits = (
        fit_outcome_models(prepared.features, prepared.X, replace(single, y=t))
        for t in pseudo.values
    )
    trained = None if prepared.features.parametric else Trained.of(experiment.X)
    return Learned([Predictor(prepared.features, fit, trained) for fit in fits], findings)


def _plan(learner: EffectLearner, design: Design) -> Plan:
    model = learner.adjustment
    if model is None:
        return ArmMeansOnly()
    if isinstance(model, str):
        check_choice("adjustment", model, ("auto", None), " (nor is it a regressor)")
        return ModelPlan()
    folds = 2 if design.draws.sum(axis=0).min() >= _MANY else True
    return ModelPlan(
        model, cross_fit=folds, random_state=learner.random_state, n_jobs=learner.n_jobs
    )


def _reference(rows: Experiment) -> Predictor | Array:
    """Return the outcome model for scores: linear where X allows, or else the arms' means."""
    if not sparse.issparse(rows.X):
        try:
            predictor = ModelPlan().fit(replace(rows, screened=True)).parts[0].predictor
        except (TypeError, ValueError):
            predictor = None
        if predictor is not None:
            return predictor
    return np.bincount(rows.design.arm, rows.y) / rows.design.sizes
