"""Working models exp(tau v(x) - u(x)) for a unit's effect tau."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax

from skrand.analysis.system import System
from skrand.inference.options import check_choice
from skrand.models.equations import checked_shape
from skrand.models.named import ByName
from skrand.numerics import Array
from skrand.numerics.derivatives import partials


class EffectFamily:
    """The normal family with a linear mean. X starts with a column of ones."""

    name = "normal"
    linear = True  # whether v is X @ theta

    def terms(self, theta: Array, X: Array) -> tuple[Array, Array]:
        """Return v and u."""
        v = X @ theta
        return v, v**2 / 2

    def directions(self, theta: Array, X: Array) -> Array:
        """Return the gradient of v."""
        return X

    def mean(self, theta: Array, X: Array) -> Array:
        return X @ theta

    def mean_gradient(self, theta: Array, X: Array) -> Array:
        return X

    def link_inverse(self, v: Array) -> Array:
        return v

    def scores(self, theta: Array, X: Array, effects: Array) -> Array:
        return self.directions(theta, X) * (self.mean(theta, X) - effects)[:, None]

    def losses(self, theta: Array, X: Array, effects: Array) -> Array:
        v, u = self.terms(theta, X)
        return u - effects * v

    def system(self, X: Array, effects: Array, weights: Array) -> System:
        """Return the equations that fit the model to these effects or pseudo-outcomes."""

        def hessian(theta: Array, weights: Array) -> Array:
            return X.T * weights @ self.mean_gradient(theta, X)

        return System(
            lambda theta: self.scores(theta, X, effects),
            weights,
            hessian if self.linear else None,
            lambda theta: self.losses(theta, X, effects),
        )


@dataclass
class Discrete(EffectFamily):
    """Effects on a few values, with probabilities proportional to mass * exp(value * v)."""

    values: Array
    masses: Array
    name: str = "ternary"

    def _logits(self, v: Array) -> Array:
        return v[..., None] * self.values + np.log(self.masses)

    def probabilities(self, v: Array) -> Array:
        return softmax(self._logits(v), axis=-1)

    def link_inverse(self, v: Array) -> Array:
        return self.probabilities(v) @ self.values

    def terms(self, theta: Array, X: Array) -> tuple[Array, Array]:
        v = X @ theta
        return v, logsumexp(self._logits(v), axis=1)

    def mean(self, theta: Array, X: Array) -> Array:
        return self.link_inverse(X @ theta)

    def mean_gradient(self, theta: Array, X: Array) -> Array:
        chances = self.probabilities(X @ theta)
        deviations = self.values - (chances @ self.values)[:, None]
        return X * (chances * deviations**2).sum(axis=1, keepdims=True)


def _gradient(function: Callable[[Array, Array], ArrayLike], theta: Array, X: Array) -> Array:
    return np.array(list(partials(lambda theta: np.asarray(function(theta, X)), theta))).T


@dataclass
class NormalMean(EffectFamily):
    """The normal family with a user's mean function. X has no column of ones."""

    function: Callable[[Array, Array], ArrayLike]
    linear = False

    def mean(self, theta: Array, X: Array) -> Array:
        return checked_shape(self.function(theta, X), (len(X),), "mean")

    def terms(self, theta: Array, X: Array) -> tuple[Array, Array]:
        v = self.mean(theta, X)
        return v, v**2 / 2

    def mean_gradient(self, theta: Array, X: Array) -> Array:
        return _gradient(self.mean, theta, X)

    directions = mean_gradient


@dataclass
class UserFamily(EffectFamily):
    """A user's v and u, for which the gradient of u is the mean effect times that of v."""

    v: Callable[[Array, Array], ArrayLike]
    u: Callable[[Array, Array], ArrayLike]
    name = "user's"
    linear = False

    def terms(self, theta: Array, X: Array) -> tuple[Array, Array]:
        v, u = self.v(theta, X), self.u(theta, X)
        return checked_shape(v, (len(X),), "v"), checked_shape(u, (len(X),), "u")

    def directions(self, theta: Array, X: Array) -> Array:
        return _gradient(self.v, theta, X)

    def scores(self, theta: Array, X: Array, effects: Array) -> Array:
        return _gradient(self.u, theta, X) - self.directions(theta, X) * effects[:, None]

    def mean(self, theta: Array, X: Array) -> Array:
        dv, du = self.directions(theta, X), _gradient(self.u, theta, X)
        size = (dv**2).sum(axis=1)
        if not size.all():
            raise ValueError(
                "v does not depend on theta for some rows, so they have no mean effect."
            )
        return (dv * du).sum(axis=1) / size

    def mean_gradient(self, theta: Array, X: Array) -> Array:
        return _gradient(self.mean, theta, X)


def functions_of(family: EffectFamily) -> dict[str, Callable[[Array, Array], ArrayLike]]:
    """Return the user's functions in a family."""
    return {field: value for field, value in vars(family).items() if callable(value)}


def with_names(family: EffectFamily, names: Sequence[str]) -> EffectFamily:
    """Let the user's functions take columns by name."""
    named = {field: ByName(function, names) for field, function in functions_of(family).items()}
    return type(family)(**named) if named else family


def read_family(family: Any, mean: Any, gamma: Any) -> EffectFamily:
    """Read the three arguments that describe the working model."""
    if mean is not None and family != "normal":
        raise ValueError('mean= applies only to family="normal". Leave it out.')
    if not (isinstance(gamma, numbers.Real) and 0 < float(gamma) < np.inf):
        raise ValueError(f"gamma must be a positive number; got {gamma!r}.")
    if gamma != 2 and family != "ternary":
        raise ValueError('gamma= applies only to family="ternary". Leave it out.')
    if isinstance(family, tuple | list) and len(family) == 2 and all(map(callable, family)):
        return UserFamily(*family)
    check_choice("family", family, ("normal", "ternary", "bernoulli"), " (nor is it a pair (v, u))")
    if family == "ternary":
        return Discrete(np.array([-1.0, 0.0, 1.0]), np.array([1.0, gamma, 1.0]))
    if family == "bernoulli":
        return Discrete(np.array([0.0, 1.0]), np.ones(2), family)
    return EffectFamily() if mean is None else NormalMean(mean)
