"""EffectPipeline."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.metaestimators import available_if

from skrand.analysis.estimand import Estimand
from skrand.analysis.path import Recipe, analyse, covariate_list
from skrand.compose.imputation import ImputedOutcomes, PipelineArms
from skrand.data.batches import check_lengths
from skrand.data.covariates import as_table
from skrand.data.experiment import Experiment
from skrand.data.naming import by_name, without
from skrand.data.sources import collected, rereadable
from skrand.design.design import Design, generator
from skrand.design.influence import Overfit
from skrand.estimators.base import DESIGN_REQUEST, EffectEstimator, forget, read, recipe_of, store
from skrand.estimators.docstrings import documented
from skrand.exceptions import Finding, ValidityWarning
from skrand.models.adapters import Model
from skrand.models.given import own_copy
from skrand.models.reuse import in_sample
from skrand.models.steps import flat_steps, ignores_outcome, leaves, nested, seeded
from skrand.numerics import Array, Matrix
from skrand.numerics.tables import take

_REPORTS = "summary", "contrast", "joint_test", "wald_test", "confidence_set", "heterogeneity_test"


def _last_has(method: str) -> Callable[..., Any]:
    return available_if(lambda pipeline: hasattr(pipeline.steps[-1][1], method))


class EffectPipeline(Pipeline):
    """A Pipeline that takes ``fit(X, y, z)`` and shows its last step's results.

    The assignment reaches every step that asks for it, at any depth, without metadata routing
    being switched on. ``effect_``, ``conf_int_``, ``summary()`` and the rest are the last step's.

    Parameters
    ----------
    steps : list of (str, estimator)
        Transformers, then one of skrand's estimators.
    transform_input, memory, verbose
        As in ``sklearn.pipeline.Pipeline``.

    Examples
    --------
    >>> from skrand import GLM, EffectPipeline, ImputedOutcomes, ModelAssisted
    >>> from skrand.datasets import load_epilepsy
    >>> steps = [("impute", ImputedOutcomes(GLM("poisson"))), ("effect", ModelAssisted())]
    >>> pipeline = EffectPipeline(steps).fit(*load_epilepsy(return_X_y_z=True))
    >>> pipeline.effect_ == pipeline["effect"].effect_
    True
    """

    # The default scorer of scikit-learn 1.6 asks the pipeline, not its last step.
    __metadata_request__score = DESIGN_REQUEST

    @documented
    def fit(
        self,
        X: Any,
        y: Any = None,
        z: Any = None,
        *,
        strata: Any = None,
        clusters: Any = None,
        **columns: Any,
    ) -> Self:
        """Fit the transformers in turn, then estimate the effect.

        Parameters
        ----------
        {units}
        {columns}

        Returns
        -------
        self : object
        """
        last = flat_steps(self)[-1][1]
        given = {"z": z, "strata": strata, "clusters": clusters} | columns
        if not isinstance(last, EffectEstimator):
            with config_context(enable_metadata_routing=True):
                return super().fit(X, y, **_asked_for(self, "fit", given))
        forget(last)
        recipe = recipe_of(last)
        with rereadable(X) as source:
            raw = read_for(self, recipe, source, {"y": y} | given)
            experiment = fit_transformers(self, raw)
            store(last, analyse(recipe, experiment), experiment)
        self._named = raw.named
        self._by_outcome = bool(experiment.by_outcome)
        return self

    def _transformed(self, X: Any) -> Matrix:
        if getattr(self, "_by_outcome", False):
            raise ValueError(
                "This pipeline's steps were fitted to each outcome in turn, so it cannot take new "
                "rows. Fit it to one outcome at a time."
            )
        X = own_copy(without(collected(X, "A pipeline"), getattr(self, "_named", ())))
        for _, step in flat_steps(self)[:-1]:
            X = step.transform(X)
        return X

    @_last_has("predict")
    def predict(self, X: Any, **params: Any) -> Array:
        """Transform X, then call the last step's ``predict``."""
        return flat_steps(self)[-1][1].predict(self._transformed(X), **params)

    def __getattr__(self, name: str) -> Any:
        is_result = name in _REPORTS or (name.endswith("_") and not name.startswith("_"))
        # The "_in_" attributes describe the pipeline's own input, which the last step never saw.
        if is_result and not name.endswith("_in_") and "steps" in vars(self):
            return getattr(self.steps[-1][1], name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @_last_has("predict_outcomes")
    def predict_outcomes(self, X: Any) -> Array:
        """Transform X, then call the last step's ``predict_outcomes``."""
        return flat_steps(self)[-1][1].predict_outcomes(self._transformed(X))

    @_last_has("predict_interval")
    def predict_interval(self, X: Any) -> Array:
        """Transform X, then call the last step's ``predict_interval``."""
        return flat_steps(self)[-1][1].predict_interval(self._transformed(X))

    @_last_has("score")
    def score(
        self,
        X: Any,
        y: Any = None,
        z: Any = None,
        *,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: Any = None,
        **columns: Any,
    ) -> float:
        """Transform X, then call the last step's ``score``."""
        given = {
            "y": y,
            "z": z,
            "strata": strata,
            "clusters": clusters,
            "sample_weight": sample_weight,
        }
        X, given, _ = by_name(
            collected(X, "score"),
            {k: data for k, data in (given | columns).items() if data is not None},
        )
        with in_sample():
            return flat_steps(self)[-1][1].score(
                self._transformed(X), given.pop("y", None), **given
            )


def make_effect_pipeline(*steps: Any) -> EffectPipeline:
    """Build an ``EffectPipeline``, naming each step after its class.

    Parameters
    ----------
    *steps : estimators
        Transformers, then one of skrand's estimators.

    Returns
    -------
    pipeline : EffectPipeline

    Examples
    --------
    >>> from skrand import GLM, ImputedOutcomes, ModelAssisted, make_effect_pipeline
    >>> list(make_effect_pipeline(ImputedOutcomes(GLM("poisson")), ModelAssisted()).named_steps)
    ['imputedoutcomes', 'modelassisted']
    """
    return EffectPipeline(make_pipeline(*steps).steps)


def last_step(estimator: Model) -> EffectEstimator:
    """Return the estimator that holds the results."""
    last = flat_steps(estimator)[-1][1] if isinstance(estimator, EffectPipeline) else estimator
    if not isinstance(last, EffectEstimator):
        raise TypeError(
            "Expected an instance of one of skrand's estimators, such as ModelAssisted(), or an "
            f"EffectPipeline that ends in one; got {estimator!r}."
        )
    return last


def read_for(estimator: Model, recipe: Recipe, X: Any, given: dict[str, Any]) -> Experiment:
    """Check the input of an estimator, or of a pipeline, whose steps need X whatever comes last."""
    piped = isinstance(estimator, Pipeline) and len(flat_steps(estimator)) > 1
    return read(last_step(estimator), recipe, collected(X, "A pipeline") if piped else X, given)


def used_columns(estimator: Model, recipe: Recipe, given: dict[str, Any]) -> list[str] | None:
    """Return the only columns of a lazy table that an estimator needs; None for all of them."""
    if recipe.uses_covariates or isinstance(estimator, Pipeline):
        return None
    listed = (x if isinstance(x, list | tuple) else [x] for x in given.values())
    return [name for names in listed for name in names if isinstance(name, str)]


def fit_transformers(pipeline: Model, experiment: Experiment) -> Experiment:
    """Fit the steps before the last, and return the experiment that the last one sees."""
    steps = flat_steps(pipeline)[:-1] if isinstance(pipeline, Pipeline) else []
    if not steps:
        return experiment
    findings = [*experiment.findings, *([] if experiment.X is None else experiment.screen_table())]
    findings += [covariate_list(experiment)] if experiment.named else []
    experiment = replace(experiment, findings=tuple(findings), named=(), screened=True)
    count = len(experiment.outcome_names)
    if count == 1 or all(ignores_outcome(step) for _, step in steps):
        return _fit_steps(pipeline, experiment)
    copies = [pipeline, *(clone(pipeline) for _ in range(count - 1))]
    each = tuple(_fit_steps(copy, experiment.outcome(j)) for j, copy in enumerate(copies))
    return replace(experiment.with_covariates(each[0].X), by_outcome=each)


def _fit_steps(pipeline: Pipeline, experiment: Experiment) -> Experiment:
    design, X = experiment.design, own_copy(experiment.X)
    last = last_step(pipeline)
    random_state, estimand = last.random_state, recipe_of(last).estimand
    counts = ~np.isnan(np.atleast_2d(experiment.y)[0])
    seen = np.flatnonzero(counts if design.mass is None else counts * design.mass)
    overfits, findings = [], list(experiment.findings)
    for level in nested(pipeline):
        for j, (name, step) in enumerate(level.steps[:-1]):
            if random_state is not None and any(type(x) is TargetEncoder for x in leaves(step)):
                step = seeded(step, generator(random_state))
            named = [(name, step), ("", None)]
            single = Pipeline(named, memory=level.memory, verbose=level.verbose)[:-1]
            partly = len(seen) < design.n_units and not ignores_outcome(step)
            rows = seen if partly else np.arange(design.n_units)
            X = _fit_step(single, X, experiment, rows)
            level.steps = [*level.steps[:j], *single.steps, *level.steps[j + 1 :]]
            for leaf in leaves(single):
                # A step whose selection of columns is empty stays unfitted.
                if isinstance(leaf, ImputedOutcomes) and hasattr(leaf, "arms_"):
                    findings += leaf._imputation.findings
                    if (overfit := leaf._imputation.overfit) is not None:
                        overfits.append(overfit.placed(rows, design.n_units))
                findings += _misuse(leaf, design, estimand)
    X = as_table(X)
    check_lengths({"the transformed X": X.shape[0], "y": design.n_units})
    overfit = reduce(Overfit.joined, overfits) if overfits else None
    return replace(experiment.with_covariates(X), findings=tuple(findings), overfit=overfit)


def _fit_step(step: Pipeline, X: Matrix, experiment: Experiment, rows: Array) -> Matrix:
    """Fit a step to some rows, and transform them all."""
    design = experiment.design
    z = experiment.labels()[design.arm].view(PipelineArms)
    given = {"z": z, "strata": design.stratum, "clusters": design.cluster}
    given["sample_weight"] = experiment.columns.get("sample_weight")
    # Routing is on only where it is needed: some transformers fail under it.
    with config_context(enable_metadata_routing=True):
        asked = _asked_for(step, "fit_transform", given)
    with config_context(enable_metadata_routing=bool(asked)):
        if len(rows) == design.n_units:
            return step.fit_transform(X, np.transpose(experiment.y), **asked)
        asked = {name: values[rows] for name, values in asked.items()}
        fitted = step.fit_transform(take(X, rows), experiment.y[rows], **asked)
    others = np.delete(np.arange(design.n_units), rows)
    with in_sample():
        both = _stacked(fitted, step.steps[0][1].transform(take(X, others)))
    return take(both, np.argsort(np.append(rows, others)))


def _stacked(first: Matrix, second: Matrix) -> Matrix:
    if isinstance(first, np.ndarray):
        return np.concatenate([first, second])
    if sparse.issparse(first):
        return sparse.vstack([first, second])
    return nw.concat([nw.from_native(x, eager_only=True) for x in (first, second)]).to_native()


def _asked_for(pipeline: Pipeline, method: str, design: dict[str, Any]) -> dict[str, Any]:
    given = {name: values for name, values in design.items() if values is not None}
    return {name: given[name] for name in pipeline.get_metadata_routing().consumes(method, given)}


def _misuse(step: Model, design: Design, estimand: Estimand[Any]) -> list[Finding]:
    """Warn of a step that has seen y, unless its columns are held out and only adjust."""
    if ignores_outcome(step):
        return []
    name = type(step).__name__
    # TargetEncoder's own folds hide a unit's outcome, but not its partners'.
    if not (isinstance(step, ImputedOutcomes) or (type(step) is TargetEncoder and design.complete)):
        message = (
            f"{name} learns from the outcomes of the rows that it then transforms, or is not known "
            "to ignore them, so the estimate can be biased and its interval too short. Move it "
            "into a Pipeline given as ModelAssisted's model, which is cross-fitted. If it never "
            "looks at y, transform X with it beforehand, or use a FunctionTransformer."
        )
    elif estimand.reads_covariates:
        message = (
            f"The columns of {name} were fitted to the outcomes, so effects will seem to vary with "
            "them even where none does. Give the model as adjustment= instead, or use "
            "targeting_effects to learn who gains."
        )
    else:
        return []
    return [Finding(message, ValidityWarning)]
