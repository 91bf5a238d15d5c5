"""Choose among outcome models by their held-out variance."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from skrand.analysis.estimand import Options
from skrand.analysis.precision import residual_variance
from skrand.compose.imputation import listed_models
from skrand.data.experiment import Experiment
from skrand.design.design import generator
from skrand.exceptions import Finding
from skrand.models.adapters import Model, describe_model
from skrand.models.adjustment import Adjustments
from skrand.models.crossfit import cross_fit
from skrand.models.diagnostics import implausible
from skrand.models.features import prepare
from skrand.models.plans import ModelPlan
from skrand.models.regressors import GLM, NonlinearLeastSquares
from skrand.models.support import repaired
from skrand.numerics import Array
from skrand.numerics.parallel import on_workers
from skrand.numerics.sums import Span

_BOOSTING_ARM = 400  # enough for a training fold to fill eight leaves of 20 units twice over
_SPLINE_COLUMNS = 200


def default_candidates(experiment: Experiment, n_columns: int) -> dict[str, Model]:
    """Return models that suit the outcome, from the simplest up."""
    y = experiment.y
    models = {"no adjustment": DummyRegressor(), "linear": GLM(), "shrunk": GLM(shrinkage="auto")}
    if np.isin(y, (0, 1)).all():
        models["logistic"] = GLM("binomial")
        models["least squares"] = NonlinearLeastSquares("logistic")
    else:
        if y.min() >= 0:
            models["poisson"] = GLM("poisson")
        models["least squares"] = NonlinearLeastSquares("exp")
    if n_columns <= _SPLINE_COLUMNS:
        models["splines"] = make_pipeline(SplineTransformer(n_knots=4), Ridge())
    if experiment.design.sizes.min() >= _BOOSTING_ARM:
        models["boosting"] = HistGradientBoostingRegressor(
            max_iter=30, learning_rate=0.2, max_leaf_nodes=8
        )
    return models


@dataclass
class _Trial:
    """How one candidate did on the held-out folds."""

    variance: float = np.nan
    problem: str = ""
    error: Exception | None = None

    @property
    def standing(self) -> tuple[bool, bool, float]:
        return self.error is not None, bool(self.problem), np.nan_to_num(self.variance)


@dataclass(frozen=True)
class Selection:
    """A ``Plan`` that tries each candidate on the same folds, and fits the best."""

    models: object
    cv: int
    options: Options

    predicts: ClassVar[bool] = True

    def fit(self, experiment: Experiment) -> Adjustments:
        options = self.options
        names, models = self._candidates(experiment.held("ModelAssistedCV"))
        rng = generator(options.random_state)
        # A child stream keeps these folds apart from those that cross-fit the winner.
        folds = experiment.design.folds(self.cv, generator(rng.integers(2**31)))
        seed, encode = int(rng.integers(2**31)), self.models is None
        plan = ModelPlan(None, True, "auto", options.variance, options.random_state, options.n_jobs)
        work = partial(_try, experiment, folds, seed, encode, options.population, options.variance)
        trials = list(on_workers(work, models, options.n_jobs))
        while True:
            order = sorted(range(len(trials)), key=lambda j: trials[j].standing)
            best = order[0]
            if (error := trials[best].error) is not None:
                raise ValueError(f"Every candidate failed. {names[best]}: {error}") from error
            try:
                prepared = prepare(models[best], experiment, seed, encode=encode)
                fitted = replace(plan, model=models[best]).adjust(prepared, experiment)
                break
            except Exception as failure:
                trials[best] = _failed(failure)

        variances = np.array([trial.variance for trial in trials])
        plain = residual_variance(
            experiment, np.zeros((len(folds), len(experiment.arms))), options.population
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
        findings = (*fitted.parts[0].findings, *map(Finding, notes))
        part = replace(fitted.parts[0], selected=True, findings=findings)
        chosen = {"best_model_": clone(models[best]), "cv_results_": results}
        return replace(fitted, parts=[part], attributes=chosen)

    def fit_together(self, experiment: Experiment) -> None:
        """Each outcome makes its own choice."""

    def _candidates(self, experiment: Experiment) -> tuple[list[str], list[Model]]:
        models = self.models
        if models is None:
            encoder, X = experiment.encoded()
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
    wild = implausible(Span.of(predictions.T), Span.of(experiment.y), experiment.arms)
    return _Trial(variance, wild)
