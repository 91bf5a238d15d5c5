"""Recognise other people's models, and write the parametric ones as equations."""

from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import FeatureUnion, Pipeline

from skrand.models.equations import Equations, FunctionEquations, IndexEquations, checked_shape
from skrand.models.families import Binomial, Family, Poisson, Tweedie
from skrand.models.regressors import GLM, BlockRegressor
from skrand.numerics import Array

_UNSUPERVISED = (
    "sklearn.preprocessing",
    "sklearn.impute",
    "sklearn.decomposition",
    "sklearn.cluster",
    "sklearn.feature_extraction",
    "sklearn.kernel_approximation",
    "sklearn.random_projection",
)


def check_model(model: Any) -> None:
    """Refuse what cannot predict a mean outcome."""
    if isinstance(model, type):
        raise TypeError(f"The model is a class. Pass an instance: {model.__name__}().")
    if not all(hasattr(model, method) for method in ("fit", "get_params")):
        raise TypeError(f'The model must be a regressor, such as GLM("poisson"); got {model!r}.')
    if isinstance(model, Pipeline):
        check_model(model.steps[-1][1])
    elif predicts_classes(model) and not hasattr(model, "predict_proba"):
        raise TypeError(
            f"{model!r} is a classifier without predict_proba, and labels are no estimate of a "
            "mean. Wrap it in CalibratedClassifierCV, or use a regressor."
        )


def describe_model(model: Any) -> str:
    """Name a model on one line."""
    if isinstance(model, Pipeline):
        return " > ".join(describe_model(step) for _, step in model.steps if step is not None)
    if model is None or type(model) is GLM:
        return f"GLM({'gaussian' if model is None else model.family!r})"
    text = " ".join(repr(model).split())
    return text if len(text) <= 70 else f"{type(model).__name__}(...)"


def predicts_classes(model: Any) -> bool:
    if isinstance(model, BlockRegressor):
        return False
    return is_classifier(model) if hasattr(model, "__sklearn_tags__") else False


def unseeded(model: Any) -> list[str]:
    """Name the ``random_state`` parameters, at any depth, that are None."""
    parameters = model.get_params().items()
    return [name for name, value in parameters if name.endswith("random_state") and value is None]


def seeded(model: Any, rng: np.random.Generator) -> Any:
    """Return a clone in which every unset ``random_state`` has a seed."""
    model = clone(model)
    return model.set_params(**{name: int(rng.integers(2**31 - 1)) for name in unseeded(model)})


def ignores_outcome(step: Any) -> bool:
    """Tell whether a transformer is known not to look at y."""
    if step is None or isinstance(step, str):
        return True
    if isinstance(step, Pipeline | FeatureUnion | ColumnTransformer):
        return all(map(ignores_outcome, inner_steps(step)))
    name = type(step).__name__
    known = type(step).__module__.startswith(_UNSUPERVISED) and name != "TargetEncoder"
    return known or name == "VarianceThreshold"


def inner_steps(step: Any) -> list[Any]:
    """Return the transformers directly inside a composite one; the fitted ones if it has any."""
    if isinstance(step, ColumnTransformer):
        named = getattr(step, "transformers_", [*step.transformers, ("", step.remainder)])
    else:
        named = getattr(step, "transformer_list", getattr(step, "steps", []))
    return [entry[1] for entry in named]


def holds_pipeline(model: Any) -> bool:
    """Tell whether a model is, or wraps, a Pipeline, and so prepares its own columns."""
    if isinstance(model, BlockRegressor):
        return False
    return any(isinstance(part, Pipeline) for part in (model, *model.get_params().values()))


def is_native(model: Any) -> bool:
    return isinstance(model, BlockRegressor) and type(model).fit is BlockRegressor.fit


def is_parametric(model: Any) -> bool:
    """Tell whether ``equations_of`` can describe the model once it is fitted."""
    return (
        is_native(model)
        or hasattr(model, "mean_function")
        or (type(model) is DummyRegressor and model.strategy == "mean")
        or _describe(model) is not None
    )


def _describe(model: Any) -> tuple[Family, float] | None:
    """Return a scikit-learn GLM's family and ridge weight. Subclasses may solve anything."""
    kind = type(model)
    if getattr(model, "positive", False):
        return None
    if kind is linear_model.LinearRegression:
        return Family(), 0.0
    if kind is linear_model.Ridge:
        return Family(), float(np.squeeze(model.alpha))
    if kind is linear_model.LogisticRegression and model.class_weight is None:
        penalty = getattr(model, "penalty", "deprecated")
        # From scikit-learn 1.10, alpha replaces C, whose default is then a string.
        C = getattr(model, "C", "deprecated")
        ridge = model.alpha if isinstance(C, str) else 1 / C
        if penalty is None or not ridge:
            return Binomial(), 0.0
        if penalty == "l2" or (penalty != "l1" and not model.l1_ratio):
            return Binomial(), ridge
    if getattr(model, "l1_ratio", 0):  # a lasso has no smooth equations
        return None
    if kind is linear_model.PoissonRegressor:
        return Poisson(), model.alpha
    if kind is linear_model.GammaRegressor:
        return Tweedie(2), model.alpha
    if kind is linear_model.TweedieRegressor:
        identity = model.link == "identity" or (model.link == "auto" and model.power <= 0)
        return _IdentityTweedie(model.power) if identity else Tweedie(model.power), model.alpha
    return None


class _IdentityTweedie(Family):
    def __init__(self, power: float) -> None:
        self.power = power

    def score(self, mean: Array) -> Any:
        return mean**-self.power

    def score_slope(self, mean: Array) -> Any:
        return -self.power * mean ** (-self.power - 1) if self.power else 0.0


def is_unpenalised(model: Any) -> bool:
    described = _describe(model)
    return is_native(model) or (described is not None and not described[1])


def native_twin(model: Any) -> GLM | None:
    """Return the GLM with the same likelihood as a binomial or Poisson scikit-learn model."""
    described = _describe(model)
    if described is not None and type(described[0]) in (Binomial, Poisson):
        return GLM(described[0].name)
    return None


def equations_of(model: Any, origin: Array, total_weight: float) -> Equations:
    """Describe a fitted parametric model."""
    if isinstance(model, BlockRegressor):
        return model._equations
    if hasattr(model, "mean_function"):
        theta = np.array(model.theta_, dtype=float)
        variance, penalty = (
            getattr(model, "variance_function", None),
            getattr(model, "penalty_", None),
        )
        return FunctionEquations(model.mean_function, theta, None, variance, penalty)
    if isinstance(model, DummyRegressor):
        return IndexEquations(Family(), np.empty(0), np.ravel(model.constant_).astype(float))

    described = _describe(model)
    assert described is not None
    family, ridge = described
    if hasattr(model, "classes_") and list(model.classes_) != [0, 1]:
        raise ValueError(
            f"LogisticRegression needs outcomes coded 0 and 1, but y holds {model.classes_}. "
            "Recode y, or set cross_fit=5 in ModelAssisted."
        )
    if type(model) not in (linear_model.Ridge, linear_model.LogisticRegression):
        ridge *= total_weight  # these penalise the mean loss, not the sum
    slopes = np.ravel(model.coef_)
    coef = np.append(np.ravel(model.intercept_)[0] + slopes @ origin, slopes)
    penalty = np.diag(np.append(0.0, np.full(len(origin), ridge))) if ridge else None
    solver = getattr(model, "solver_", getattr(model, "solver", ""))
    if penalty is not None and solver == "liblinear" and model.fit_intercept:
        scaling = getattr(model, "intercept_scaling", 1.0)
        intercept = np.append(1.0, -origin) / (1.0 if isinstance(scaling, str) else scaling)
        penalty += ridge * np.outer(intercept, intercept)
    basis = None if model.fit_intercept else np.vstack([origin, np.eye(len(origin))])
    return IndexEquations(family, origin, coef, basis, penalty)


def predict_mean(model: Any, X: Any) -> Array:
    """Predict the mean outcome; for a classifier, from its probabilities."""
    if is_native(model) and isinstance(X, np.ndarray):
        mean = model._predict_matrix(X)
    elif predicts_classes(model):
        mean = model.predict_proba(X) @ np.asarray(model.classes_, dtype=float)
    else:
        mean = np.asarray(model.predict(X))
    mean = mean[:, 0] if mean.shape[1:] == (1,) else mean
    return checked_shape(mean, (X.shape[0],), "The model's predict")
