"""The one place where intervals and tests are formed."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from skrand.design.influence import Covariance
from skrand.numerics import Array
from skrand.numerics.linalg import inverse_root


class Estimate(NamedTuple):
    """An estimate with its standard error, interval, two-sided p-value and degrees of freedom."""

    effect: Any
    std_error: Any
    conf_int: Array
    p_value: Any
    df: Any
    statistic: Any  # studentised, on the scale of inference

    def squeezed(self) -> Estimate:
        """Return floats in place of arrays of one entry."""
        if len(self.effect) != 1:
            return self
        parts: list[Any] = [part[0] if part.ndim == 2 else float(part[0]) for part in self]
        return Estimate(*parts)


class WaldTest(NamedTuple):
    """A joint test. With infinite ``df_denominator`` the statistic is chi-squared on ``df``."""

    statistic: float
    p_value: float
    df: int
    df_denominator: float


def check_level(level: Any) -> None:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"confidence_level must lie between 0 and 1, such as 0.95; got {level!r}.")


def studentise(distance: Array, std_error: Array) -> Array:
    """Divide by the standard error, where 0 / 0 is no evidence and x / 0 is infinite."""
    if np.count_nonzero(std_error) == len(std_error):
        return distance / std_error
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(distance == 0, 0.0, distance / std_error)


def estimate(
    value: Array, covariance: Covariance, gradient: Array, level: float, null: Any = 0.0
) -> Estimate:
    """Form intervals for ``value`` by the delta method, one for each row of ``gradient``."""
    variance, df = covariance.along(gradient)
    std_error = np.sqrt(variance)
    if not math.isfinite((value + std_error).sum()):
        raise ValueError(
            "The estimate or its variance is not finite. Rescale very large outcomes, and check "
            "that the model's predictions and any function of them are finite."
        )
    statistic = studentise(value - null, std_error)
    finite_df = np.minimum(df, 1e15)  # older SciPy gives NaN for infinite degrees of freedom
    margin = special.stdtrit(finite_df, (1 + level) / 2) * std_error
    p_value = 2 * special.stdtr(finite_df, -np.abs(statistic))
    bounds = np.array([value - margin, value + margin]).T
    return Estimate(value, std_error, bounds, p_value, df, statistic)


@dataclass(frozen=True)
class ConfidenceSet:
    """The ellipsoid of values that a Wald test does not reject; ``value in set`` tests one.

    It holds each w with (w - center)' covariance^-1 (w - center) <= threshold.
    """

    center: Array
    covariance: Array
    threshold: float
    df: int
    df_denominator: float

    def _statistic(self, value: ArrayLike) -> float:
        values = np.asarray(value, dtype=float)
        if values.shape not in ((), self.center.shape) or not np.isfinite(values).all():
            raise ValueError(f"value must be a finite number, or {len(self.center)} of them.")
        distance, root = self.center - values, inverse_root(self.covariance)
        whitened = distance @ root
        unexplained = np.abs(distance - self.covariance @ root @ whitened)
        if (unexplained > 1e-4 * (np.abs(distance) + np.sqrt(self.covariance.diagonal()))).any():
            raise ValueError("The hypotheses repeat each other with values that conflict.")
        return float(whitened @ whitened)

    def __contains__(self, value: ArrayLike) -> bool:
        return self._statistic(value) <= self.threshold

    def test(self, value: ArrayLike) -> WaldTest:
        statistic, m, nu = self._statistic(value), self.df, self.df_denominator
        if np.isinf(nu):
            return WaldTest(statistic, float(special.chdtrc(m, statistic)), m, nu)
        return WaldTest(
            statistic, float(special.fdtrc(m, nu, statistic / _hotelling(m, nu))), m, nu
        )


def _hotelling(m: int, nu: float) -> float:
    return m * (nu + m - 1) / nu


def confidence_set(center: Array, covariance: Covariance, rank: int, level: float) -> ConfidenceSet:
    """Return the Wald set: chi-squared, or Hotelling's where the variance has few df."""
    matrix = covariance.matrix
    if inverse_root(matrix).shape[1] < rank or not rank:
        raise ValueError(
            "These combinations have a singular covariance, so they cannot be tested together. "
            "Test fewer of them, and leave out any that do not vary with the assignment."
        )
    parts = covariance.parts
    if covariance.expected is not None and covariance.expected.any():
        parts = covariance.expected
    root = inverse_root(parts.sum(axis=0))
    shares = root.T @ parts @ root
    # Krishnamoorthy and Yu's degrees of freedom, which are Welch's for a single combination.
    spread = ((shares**2).sum(axis=(1, 2)) + np.einsum("kii->k", shares) ** 2) @ (
        1 / covariance.dfs
    )
    if not spread:
        return ConfidenceSet(center, matrix, float(special.chdtri(rank, 1 - level)), rank, np.inf)
    nu = max(float(rank * (rank + 1) / spread) - rank + 1, 1.0)
    threshold = float(special.fdtri(rank, nu, level)) * _hotelling(rank, nu)
    return ConfidenceSet(center, matrix, threshold, rank, nu)
