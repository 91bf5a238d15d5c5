"""Look inside users' estimators: their steps, what those steps see, and their randomness."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import KFold
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import TargetEncoder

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


def seeded(model: Model, rng: np.random.Generator) -> Model:
    """Return a clone in which all randomness that has no seed gets one from ``rng``."""
    return with_seeds(model, iter(lambda: int(rng.integers(2**31 - 1)), None))


def with_seeds(model: Model, seeds: Iterator[int]) -> Model:
    if isinstance(model, FrozenEstimator):  # its clone is itself
        return model
    model, changes = clone(model), dict[str, Any]()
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
    return model.set_params(**changes) if changes else model
