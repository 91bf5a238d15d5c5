"""Exponential families, as functions of the linear predictor."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from skrand.numerics import Array, Factor

# Keeps an extrapolated mean and its square finite, so that it can be reported.
_LARGEST_EXPONENT = 150.0


class Family:
    """The Gaussian family, and the interface of the others."""

    name = "gaussian"
    bounds = -np.inf, np.inf

    def link(self, mean: float) -> float:
        return mean

    def curve(self, eta: Array) -> tuple[Array, Factor]:
        """Return the mean and its slope."""
        return eta, 1.0

    def bend(self, mean: Array) -> Factor:
        """Return the mean's second derivative over its first."""
        return 0.0

    def score(self, mean: Array) -> Factor:
        """Return slope / variance, the factor on a residual in the score; 1 if canonical."""
        return 1.0

    def score_slope(self, mean: Array) -> Factor:
        """Return the derivative of ``score`` in the linear predictor."""
        return 0.0

    def cumulant(self, eta: Array, mean: Array) -> Array:
        """Return the part of a canonical loss that is left after taking out -y * eta."""
        return eta**2 / 2

    def check(self, low: float, high: float) -> None:
        if low < self.bounds[0] or high > self.bounds[1]:
            allowed = "at least 0" if np.isinf(self.bounds[1]) else "between 0 and 1"
            raise ValueError(
                f"A {self.name} model needs outcomes {allowed}, but y ranges from {low:g} to "
                f'{high:g}. Recode y, or use GLM("gaussian").'
            )


class Binomial(Family):
    name = "binomial"
    bounds = 0.0, 1.0

    def link(self, mean: float) -> float:
        return logit(mean)

    def curve(self, eta: Array) -> tuple[Array, Factor]:
        odds_against = np.exp(np.minimum(-eta, _LARGEST_EXPONENT))
        mean = 1 / (1 + odds_against)
        return mean, odds_against * mean * mean

    def bend(self, mean: Array) -> Factor:
        return 1 - 2 * mean

    def cumulant(self, eta: Array, mean: Array) -> Array:
        return np.maximum(eta, -_LARGEST_EXPONENT) - np.log(mean)


class Poisson(Family):
    name = "poisson"
    bounds = 0.0, np.inf

    def link(self, mean: float) -> float:
        return np.log(mean)

    def curve(self, eta: Array) -> tuple[Array, Factor]:
        mean = np.exp(np.minimum(eta, _LARGEST_EXPONENT))
        return mean, mean

    def bend(self, mean: Array) -> Factor:
        return 1.0

    def cumulant(self, eta: Array, mean: Array) -> Array:
        return mean


@dataclass
class NegativeBinomial(Poisson):
    """Log link, with variance mean + dispersion * mean^2."""

    dispersion: float = 0.0
    name = "negative binomial"

    def score(self, mean: Array) -> Factor:
        return 1 / (1 + self.dispersion * mean)

    def score_slope(self, mean: Array) -> Factor:
        return -self.dispersion * mean * self.score(mean) ** 2


@dataclass
class Tweedie(Poisson):
    """Log link, with variance mean^power. It only describes scikit-learn's fits."""

    power: float
    name = "tweedie"

    def score(self, mean: Array) -> Factor:
        return mean ** (1 - self.power)

    def score_slope(self, mean: Array) -> Factor:
        return (1 - self.power) * self.score(mean)
