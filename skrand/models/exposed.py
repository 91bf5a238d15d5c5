"""Let a fitted model take the user's table, and keep its class and attributes."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

from skrand.models.adapters import Model
from skrand.numerics import Array, Matrix

_METHODS = "predict", "predict_proba", "predict_log_proba", "decision_function"


def behind(model: Model, read: Callable[[Any], Matrix]) -> Model:
    """Return a copy whose predictions pass X through ``read``, until it is fitted again."""
    shown = copy.copy(model)
    for name in _METHODS:
        if hasattr(model, name):
            vars(shown)[name] = partial(_predict, model, name, read)
    vars(shown)["fit"] = partial(_fit, shown)
    return shown


def _predict(
    model: Model, name: str, read: Callable[[Any], Matrix], X: Any, *args: Any, **options: Any
) -> Array:
    return getattr(model, name)(read(X), *args, **options)


def _fit(shown: Model, *args: Any, **options: Any) -> Model:
    for name in (*_METHODS, "fit"):
        shown.__dict__.pop(name, None)
    return shown.fit(*args, **options)
