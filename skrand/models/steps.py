"""Look inside users' estimators: their steps, what those steps see, and their randomness."""

import copy
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import KFold
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.validation import has_fit_parameter

from skrand.models.adapters import Model

_UNSUPERVISED = (
    "sklearn.preprocessing",
    "sklearn.impute",
    "sklearn.decomposition",
    "sklearn.cluster",
    "sklearn.feature_extraction",
    "sklearn.kernel_approximation",
    "sklearn.random_projection",
    "sklearn.frozen",
)
_GRIDS = "param_grid", "param_distributions"


def nested(pipeline: Model) -> Iterator[Pipeline]:
    """Yield a pipeline, then any that stands as its last step."""
    while isinstance(pipeline, Pipeline):
        yield pipeline
        pipeline = pipeline.steps[-1][1]


def flat_steps(pipeline: Pipeline) -> list[tuple[str, Model]]:
    """Return the named transformers in order, then the last step."""
    steps, prefix = [], ""
    for level in nested(pipeline):
        *transformers, (last_name, last) = level.steps
        active = (entry for entry in transformers if entry[1] not in (None, "passthrough"))
        steps += [(prefix + name, step) for name, step in active]
        prefix += f"{last_name}-"
    return [*steps, (prefix[:-1], last)]


def leaves(step: Model) -> list[Model]:
    """Return the transformers inside a composite one, at any depth; the fitted ones if any."""
    if isinstance(step, ColumnTransformer):
        named = getattr(step, "transformers_", [*step.transformers, ("", step.remainder)])
    elif isinstance(step, Pipeline | FeatureUnion):
        named = step.steps if isinstance(step, Pipeline) else step.transformer_list
    else:
        return [] if step is None or isinstance(step, str) else [step]
    return [leaf for entry in named for leaf in leaves(entry[1])]


def ignores_outcome(step: Model) -> bool:
    """Tell whether a transformer is known not to look at y."""

    def known(leaf: Model) -> bool:
        listed = type(leaf).__module__.startswith(_UNSUPERVISED)
        return (listed and type(leaf) is not TargetEncoder) or (
            type(leaf).__name__ == "VarianceThreshold"
        )

    return all(map(known, leaves(step)))


def _is_estimator(value: Any) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def _inside(value: Any) -> list[Model]:
    """Return the outermost estimators in a parameter, such as a list of steps or a grid."""
    if isinstance(value, dict | list | tuple):
        entries = value.values() if isinstance(value, dict) else value
        return [model for entry in entries for model in _inside(entry)]
    return [value] if _is_estimator(value) else []


def parts(model: Model) -> list[Model]:
    """Return an estimator and all those inside it, with a search's candidates."""
    return [model, *(x for part in _inside(model.get_params(deep=False)) for x in parts(part))]


def weight_argument(model: Model) -> str | None:
    """Return the argument of ``fit`` that carries weights to the learner, if it takes them."""
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return (inner := weight_argument(last)) and f"{name}__{inner}"
    parameters = model.get_params(deep=False)
    learners = [x for x in _inside(parameters) if hasattr(x, "predict")]
    inner_names = set(map(weight_argument, learners))
    if None in inner_names:
        return None
    if any(name in parameters for name in (*_GRIDS, "regressor")) and learners:
        # These hand their arguments on as they are.
        forwards = inspect.getfullargspec(inspect.unwrap(type(model).fit)).varkw
        if forwards and (inner := weight_argument(learners[0])):
            return inner if inner_names <= {inner, "sample_weight"} else None
    ensemble = learners and type(model).__module__.startswith("sklearn.ensemble")
    direct = has_fit_parameter(model, "sample_weight") or ensemble
    return "sample_weight" if direct and inner_names <= {"sample_weight"} else None


def seeded(model: Model, rng: np.random.Generator) -> Model:
    """Return a clone in which all randomness that has no seed gets one from ``rng``."""
    return with_seeds(model, iter(lambda: int(rng.integers(2**31 - 1)), None))


def with_seeds(model: Model, seeds: Iterator[int]) -> Model:
    if isinstance(model, FrozenEstimator):  # its clone is itself
        return model
    model, changes = clone(_clonable(model)), dict[str, Any]()
    parameters = {"": model} | model.get_params()
    for name, value in parameters.items():
        if name.endswith("random_state") and value is None:
            changes[name] = next(seeds)
    for name, value in parameters.items():
        if type(value) is TargetEncoder and isinstance(value.cv, int):
            # From scikit-learn 1.9 it shuffles with no seed, unless it is given a splitter.
            if getattr(value, "random_state", "deprecated") == "deprecated":
                shuffle = getattr(value, "shuffle", True) is not False
                folds = KFold(
                    value.cv, shuffle=shuffle, random_state=next(seeds) if shuffle else None
                )
                changes[f"{name}__cv".removeprefix("__")] = folds
        elif hasattr(value, "get_n_splits") and getattr(value, "random_state", 0) is None:
            # A splitter has no parameters of its own for set_params to reach.
            changes[name] = copy.copy(value)
            changes[name].random_state = next(seeds)
    for name, value in parameters.items():
        if name.endswith(_GRIDS):
            changes[name] = _seeded_grid(value, seeds)
    return model.set_params(**changes) if changes else model


def _clonable(model: Model) -> Model:
    """CatBoost copies a list of columns, which ``clone`` refuses. It leaves a tuple alone."""

    def listing(model: Model) -> list[Model]:
        return [
            x for x in parts(model) if type(x.get_params(deep=False).get("cat_features")) is list
        ]

    model = copy.deepcopy(model) if listing(model) else model
    for part in listing(model):
        part.set_params(cat_features=tuple(part.get_params()["cat_features"]))
    return model


def _seeded_grid(value: Any, seeds: Iterator[int]) -> Any:
    """Seed the estimators among a search's candidates, which get_params does not list."""
    if isinstance(value, dict):
        return {name: _seeded_grid(entry, seeds) for name, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_seeded_grid(entry, seeds) for entry in value)
    return with_seeds(value, seeds) if _is_estimator(value) else value
