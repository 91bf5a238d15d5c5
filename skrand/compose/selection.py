"""ModelAssistedCV."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.dummy import DummyRegressor

from skrand.average.assisted import AssistedEffect
from skrand.average.estimation import assisted_means
from skrand.average.precision import residual_variance
from skrand.compose.candidates import default_candidates
from skrand.compose.imputation import listed_models
from skrand.compose.splitter import check_folds
from skrand.data.covariates import Encoder, as_table
from skrand.data.experiment import Experiment
from skrand.design.design import generator
from skrand.exceptions import Finding
from skrand.inference.docstrings import documented
from skrand.inference.estimator import Analysis
from skrand.inference.options import check_choice
from skrand.inference.scales import ScaleOption
from skrand.models.adapters import Model, describe_model
from skrand.models.adjustment import Adjustments, Plan, adjust
from skrand.models.crossfit import cross_fit
from skrand.models.diagnostics import extrapolation_findings
from skrand.models.features import prepare
from skrand.models.support import repaired
from skrand.numerics import Array
from skrand.numerics.parallel import on_workers
from skrand.numerics.sums import Span


@dataclass
class _Trial:
    """How one candidate did on the held-out folds."""

    variance: float = np.nan
    problem: str = ""
    error: Exception | None = None

    @property
    def standing(self) -> tuple[bool, bool, float]:
        return self.error is not None, bool(self.problem), np.nan_to_num(self.variance)


@documented
class ModelAssistedCV(AssistedEffect):
    """``ModelAssisted`` with the model that has the least held-out variance.

    The choice never looks at the effect. A candidate that fails is passed over, and one that
    predicts far outside the observed outcomes ranks behind all that do not.

    Parameters
    ----------
    models : list of regressors, or dict of name to regressor, default=None
        The candidates. By default: no adjustment, linear with and without shrinkage, the outcome's
        GLM, nonlinear least squares, splines with ridge and, with 400 units in every arm, gradient
        boosting.
    cv : int, default=5
        The number of folds, which are drawn within arms.
    {scale}
    variance : {"auto", "neyman", "published", "sharp"}, default="auto"
        As in ``ModelAssisted``.
    {inference}
    {random}

    Attributes
    ----------
    best_model_ : regressor
        An unfitted clone of the chosen candidate; the fitted ones are in ``models_``. With several
        outcomes, this and ``cv_results_`` are lists.
    cv_results_ : dict of arrays
        For each candidate: ``name``, ``model``, held-out ``variance``, ``score`` (the share of
        variance removed), ``rank``, and any ``problem``. A failed one has NaN for its numbers.
    {average results}

    Examples
    --------
    >>> from skrand import ModelAssistedCV
    >>> from skrand.datasets import make_no_effect
    >>> X, outcomes, z = make_no_effect(400, random_state=0)
    >>> fit = ModelAssistedCV(random_state=0).fit(X, outcomes[:, 0], z)
    >>> fit.best_model_
    NonlinearLeastSquares()
    """

    _streams = False

    def __init__(
        self,
        models: Any = None,
        *,
        cv: int = 5,
        scale: ScaleOption = "difference",
        variance: str = "auto",
        population: str = "finite",
        control: Any = None,
        confidence_level: float = 0.95,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.models = models
        self.cv = cv
        self.scale = scale
        self.variance = variance
        self.population = population
        self.control = control
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _analyse_outcome(self, experiment: Experiment) -> Analysis:
        check_folds("cv", self.cv)
        check_choice("variance", self.variance, ("auto", "neyman", "published", "sharp"), " here")
        names, models = self._candidates(experiment)
        rng = generator(self.random_state)
        # A child stream keeps these folds apart from those that cross-fit the winner.
        folds = experiment.design.folds(self.cv, generator(rng.integers(2**31)))
        seed, encode = int(rng.integers(2**31)), self.models is None
        plan = Plan(variance=self.variance, random_state=self.random_state, n_jobs=self.n_jobs)
        work = partial(_try, experiment, folds, seed, encode, self.population, self.variance)
        trials = list(on_workers(work, models, self.n_jobs))
        while True:
            order = sorted(range(len(trials)), key=lambda j: trials[j].standing)
            best = order[0]
            if (error := trials[best].error) is not None:
                raise ValueError(f"Every candidate failed. {names[best]}: {error}") from error
            try:
                prepared = prepare(models[best], experiment, seed, encode=encode)
                adjustment = adjust(prepared, experiment, plan).parts[0]
                break
            except Exception as failure:
                trials[best] = _failed(failure)

        variances = np.array([trial.variance for trial in trials])
        plain = residual_variance(
            experiment, np.zeros((len(folds), len(experiment.arms))), self.population
        )
        results = {
            "name": names,
            "model": [clone(model) for model in models],
            "variance": variances,
            "score": 1 - variances / plain if plain else 0 * variances,
            "rank": np.argsort(order) + 1,
            "problem": [trial.problem for trial in trials],
        }
        notes = [f"Chosen: {names[best]}, of {len(models)} candidates, by held-out variance."]
        if passed_over := [name for name, trial in zip(names, trials) if trial.problem]:
            notes.append(f"Failed or extrapolated: {', '.join(passed_over)}; see cv_results_.")
        findings = (*adjustment.findings, *map(Finding, notes))
        adjustment = replace(adjustment, selected=True, findings=findings)
        means = assisted_means(experiment, Adjustments.of(adjustment), self._inference())
        analysis = self._compare(means, models[best])
        chosen = {"best_model_": clone(models[best]), "cv_results_": results}
        return replace(analysis, attributes=analysis.attributes | chosen)

    def _candidates(self, experiment: Experiment) -> tuple[list[str], list[Model]]:
        models = self.models
        if models is None:
            encoder, X = Encoder.fit(as_table(experiment.X))
            experiment.screen(X, encoder.names)  # a leak is no fault of the candidates
            models = default_candidates(experiment, X.shape[1])
        names, models = listed_models(models)
        return names or [describe_model(model) for model in models], models


def _failed(error: Exception) -> _Trial:
    return _Trial(problem=f"{type(error).__name__}: {error}", error=error)


def _try(
    experiment: Experiment,
    folds: Array,
    seed: int,
    encode: bool,
    population: str,
    method: str,
    model: Model,
) -> _Trial:
    try:
        prepared = prepare(model, experiment, seed, encode=encode)
        prepared = repaired(prepared, experiment, True, method == "auto")
        if type(model) is DummyRegressor:  # a constant changes no variance
            predictions = np.full((len(folds), len(experiment.arms)), experiment.y.mean())
        else:
            predictions = cross_fit(prepared.features, prepared.X, experiment, folds)[1]
        variance = residual_variance(experiment, predictions, population)
    except Exception as error:  # a learner may raise anything
        return _failed(error)
    wild = extrapolation_findings(Span.of(predictions.T), Span.of(experiment.y), experiment.arms)
    return _Trial(variance, next(wild, Finding("")).message)
