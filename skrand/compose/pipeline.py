"""EffectPipeline."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, Self

from sklearn import config_context
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if

from skrand.compose.imputation import ImputedOutcomes, leverage_is_counted
from skrand.data.covariates import as_table, numeric_part
from skrand.data.experiment import Experiment, check_lengths
from skrand.design.influence import Overfit
from skrand.exceptions import ValidityWarning, warn
from skrand.inference.docstrings import documented
from skrand.inference.estimator import DESIGN_REQUEST, EffectEstimator
from skrand.models.adapters import ignores_outcome, inner_steps
from skrand.numerics import Array

_REPORTS = "summary", "contrast", "joint_test", "wald_test", "confidence_set", "heterogeneity_test"


def _last_has(method: str) -> Any:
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
        self, X: Any, y: Any = None, z: Any = None, *, strata: Any = None, clusters: Any = None
    ) -> Self:
        """Fit the transformers in turn, then estimate the effect.

        Parameters
        ----------
        {units}

        Returns
        -------
        self : object
        """
        *transformers, last = _chain(self)
        design = {"z": z, "strata": strata, "clusters": clusters}
        if not isinstance(last, EffectEstimator):
            with config_context(enable_metadata_routing=True):
                return super().fit(X, y, **_asked_for(self, "fit", design))
        last._forget()
        experiment = Experiment.from_input(X, y, z, strata, clusters, last.control)
        if X is not None:
            experiment.check_leaks(*numeric_part(experiment.X)[::-1])
        if transformers:
            X = as_table(self._fit_transformers(X, y, design))
            check_lengths({"the transformed X": X.shape[0], "y": len(experiment.y)})
            experiment = replace(experiment, X=X)

        leaves = [leaf for step in _chain(self)[:-1] for leaf in _leaves(step)]
        imputers = [leaf for leaf in leaves if isinstance(leaf, ImputedOutcomes)]
        overfits = [overfit for imputer in imputers for overfit in imputer._overfits]
        experiment.overfit = reduce(Overfit.joined, overfits) if overfits else None
        last._fit_experiment(experiment)
        last._notes += [f"Warning: {text}" for step in imputers for text, _ in step._findings]
        for leaf in filter(_learns_from_outcome, leaves):
            last._notes.append(f"Warning: {_supervised(leaf)}")
            warn(_supervised(leaf), ValidityWarning)
        return self

    def _fit_transformers(self, X: Any, y: Any, design: dict[str, Any]) -> Any:
        token = leverage_is_counted.set(True)
        try:
            with config_context(enable_metadata_routing=True):
                for pipeline in _nested(self):
                    if len(pipeline) > 1:
                        head = Pipeline(pipeline.steps).set_params(
                            **pipeline.get_params(deep=False)
                        )[:-1]
                        X = head.fit_transform(X, y, **_asked_for(head, "fit_transform", design))
                        pipeline.steps = [*head.steps, pipeline.steps[-1]]
        finally:
            leverage_is_counted.reset(token)
        return X

    def _transformed(self, X: Any) -> Any:
        for step in _chain(self)[:-1]:
            X = step.transform(X)
        return X

    def __getattr__(self, name: str) -> Any:
        is_result = name in _REPORTS or (name.endswith("_") and not name.startswith("_"))
        # The "_in_" attributes describe the pipeline's own input, which the last step never saw.
        if is_result and not name.endswith("_in_") and "steps" in vars(self):
            return getattr(self.steps[-1][1], name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @_last_has("predict_outcomes")
    def predict_outcomes(self, X: Any) -> Array:
        """Transform X, then call the last step's ``predict_outcomes``."""
        return _chain(self)[-1].predict_outcomes(self._transformed(X))

    @_last_has("predict_interval")
    def predict_interval(self, X: Any) -> Array:
        """Transform X, then call the last step's ``predict_interval``."""
        return _chain(self)[-1].predict_interval(self._transformed(X))

    @_last_has("score")
    def score(
        self,
        X: Any,
        y: Any = None,
        z: Any = None,
        *,
        strata: Any = None,
        clusters: Any = None,
        sample_weight: None = None,
    ) -> float:
        """Transform X, then call the last step's ``score``."""
        given = {"z": z, "strata": strata, "clusters": clusters, "sample_weight": sample_weight}
        given = {name: values for name, values in given.items() if values is not None}
        return _chain(self)[-1].score(self._transformed(X), y, **given)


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


def last_step(estimator: Any) -> EffectEstimator:
    """Return the estimator that holds the results."""
    last = _chain(estimator)[-1] if isinstance(estimator, EffectPipeline) else estimator
    if not isinstance(last, EffectEstimator):
        raise TypeError(
            "Expected an instance of one of skrand's estimators, such as ModelAssisted(), or an "
            f"EffectPipeline that ends in one; got {estimator!r}."
        )
    return last


def _nested(pipeline: Pipeline) -> Iterator[Pipeline]:
    """Yield a pipeline, then any that stands as its last step."""
    while isinstance(pipeline, Pipeline):
        yield pipeline
        pipeline = pipeline.steps[-1][1]


def _chain(pipeline: Pipeline) -> list[Any]:
    """Return the transformers in order, then the last step."""
    levels = list(_nested(pipeline))
    steps = [step for level in levels for _, step in level.steps[:-1]]
    return [step for step in steps if step not in (None, "passthrough")] + [levels[-1].steps[-1][1]]


def _leaves(step: Any) -> list[Any]:
    inner = inner_steps(step)
    return [leaf for part in inner for leaf in _leaves(part)] if inner else [step]


def _asked_for(pipeline: Pipeline, method: str, design: dict[str, Any]) -> dict[str, Any]:
    given = {name: values for name, values in design.items() if values is not None}
    return {name: given[name] for name in pipeline.get_metadata_routing().consumes(method, given)}


def _learns_from_outcome(step: Any) -> bool:
    # TargetEncoder cross-fits for itself.
    if (
        isinstance(step, ImputedOutcomes)
        or ignores_outcome(step)
        or type(step).__name__ == "TargetEncoder"
    ):
        return False
    selects = type(step).__module__.startswith("sklearn.feature_selection")
    return selects or (hasattr(step, "__sklearn_tags__") and get_tags(step).target_tags.required)


def _supervised(step: Any) -> str:
    return (
        f"{type(step).__name__} learns from the outcomes of the rows that it then transforms, so "
        "the interval can be too short. Move it into a Pipeline given as ModelAssisted's model, "
        "which is cross-fitted."
    )
