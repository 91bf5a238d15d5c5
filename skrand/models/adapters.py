"""Recognise other people's models, and write the parametric ones as equations."""

from typing import Any, TypeAlias

import numpy as np
from sklearn import linear_model
from sklearn.base import is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import Pipeline

from skrand.models.equations import Equations, FunctionEquations, IndexEquations, checked_shape
from skrand.models.families import Binomial, Family, Poisson, Tweedie
from skrand.models.regressors import FAMILIES, GLM, BlockRegressor
from skrand.numerics import Array, Factor, Matrix

Model: TypeAlias = Any  # a user's regressor, classifier or Pipeline


def check_model(model: Model) -> None:
    """Refuse what cannot predict a mean outcome."""
    if isinstance(model, type):
        raise TypeError(f"The model is a class. Pass an instance: {model.__name__}().")
    if isinstance(model, str) and model == "auto":
        raise TypeError(
            'model="auto" joins models itself, so it cannot be one among others. Give it to an '
            'estimator, as in ModelAssisted("auto"), and a regressor here.'
        )
    if not all(hasattr(model, method) for method in ("fit", "get_params")):
        raise TypeError(f'The model must be a regressor, such as GLM("poisson"); got {model!r}.')
    if isinstance(model, Pipeline):
        check_model(model.steps[-1][1])
    elif predicts_classes(model) and not hasattr(model, "predict_proba"):
        raise TypeError(
            f"{model!r} is a classifier without predict_proba, and labels are no estimate of a "
            "mean. Wrap it in CalibratedClassifierCV, or use a regressor."
        )


def describe_model(model: Model) -> str:
    """Name a model on one line."""
    if isinstance(model, Pipeline):
        return " > ".join(describe_model(step) for _, step in model.steps if step is not None)
    if model is None or type(model) is GLM:
        option = ", shrinkage='auto'" * is_shrunk(model)
        return f"GLM({'gaussian' if model is None else model.family!r}{option})"
    text = " ".join(repr(model).split())
    return text if len(text) <= 70 else f"{type(model).__name__}(...)"


def predicts_classes(model: Model) -> bool:
    if isinstance(model, BlockRegressor):
        return False
    return is_classifier(model) if hasattr(model, "__sklearn_tags__") else False


def holds_pipeline(model: Model) -> bool:
    """Tell whether a model is, or wraps, a Pipeline, and so prepares its own columns."""
    if isinstance(model, BlockRegressor):
        return False
    return any(isinstance(part, Pipeline) for part in (model, *model.get_params().values()))


def is_native(model: Model) -> bool:
    return isinstance(model, BlockRegressor) and type(model).fit is BlockRegressor.fit


def is_linear(model: Model) -> bool:
    """Tell whether a model is skrand's own least squares."""
    return model is None or (
        type(model) is GLM and model.family == "gaussian" and not is_shrunk(model)
    )


def plain_family(model: Model) -> Family | None:
    """Return the family of skrand's own GLM without shrinkage."""
    if model is None:
        return Family()
    return FAMILIES[model.family] if type(model) is GLM and not is_shrunk(model) else None


def is_shrunk(model: Model) -> bool:
    return type(model) is GLM and model.shrinkage != 0


def fits_rates(model: Model) -> bool:
    """Tell whether a model takes only outcomes between 0 and 1, or classes."""
    model = model.steps[-1][1] if isinstance(model, Pipeline) else model
    if isinstance(model, BlockRegressor):
        return getattr(model, "family", getattr(model, "mean", None)) in ("binomial", "logistic")
    return model is not None and predicts_classes(model)


def is_parametric(model: Model) -> bool:
    """Tell whether ``equations_of`` can describe the model once it is fitted."""
    return (
        is_native(model)
        or hasattr(model, "mean_function")
        or (type(model) is DummyRegressor and model.strategy == "mean")
        or _describe(model) is not None
    )


def _describe(model: Model) -> tuple[Family, float] | None:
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

    def score(self, mean: Array) -> Factor:
        return mean**-self.power

    def score_slope(self, mean: Array) -> Factor:
        return -self.power * mean ** (-self.power - 1) if self.power else 0.0


def is_unpenalised(model: Model) -> bool:
    if is_native(model):
        return not is_shrunk(model)
    described = _describe(model)
    return described is not None and not described[1]


def ridge_weight(model: Model, n_units: int) -> float:
    """Return roughly how much a model's ridge adds to a column's sum of squares."""
    family, ridge = _describe(model) or (Family(), 0.0)
    if type(family) is Family:
        return ridge
    return ridge * (4 if type(family) is Binomial else n_units)


def native_twin(model: Model) -> GLM | None:
    """Return the GLM with the mean function of a scikit-learn GLM, if there is one."""
    described = _describe(model)
    if described is None or type(described[0]) is _IdentityTweedie:
        return None
    return GLM("poisson" if isinstance(described[0], Tweedie) else described[0].name)


def equations_of(model: Model, origin: Array, total_weight: float) -> Equations:
    """Describe a fitted parametric model."""
    if isinstance(model, BlockRegressor):
        return model._equations
    if hasattr(model, "mean_function"):
        theta = np.array(model.theta_, dtype=float)
        variance = getattr(model, "variance_function", None)
        penalty = getattr(model, "penalty_", None)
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


def predict_mean(model: Model, X: Matrix) -> Array:
    """Predict the mean outcome; for a classifier, from its probabilities."""
    if is_native(model) and isinstance(X, np.ndarray):
        mean = model._predict_matrix(X)
    elif predicts_classes(model):
        mean = model.predict_proba(X) @ np.asarray(model.classes_, dtype=float)
    else:
        mean = np.asarray(model.predict(X))
    mean = mean[:, 0] if mean.shape[1:] == (1,) else mean
    return checked_shape(mean, (X.shape[0],), "The model's predict")
