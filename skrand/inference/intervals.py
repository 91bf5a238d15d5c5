"""The one place where intervals and tests are formed."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from skrand.design.covariance import Covariance, Spread
from skrand.numerics import Array, Factor
from skrand.numerics.linalg import inverse_root

_CRITICALS = 2.0, 5.0, 10.0, 20.0, 37.0, 1e3, 1e6


class Estimate(NamedTuple):
    """An estimate with its standard error, interval, two-sided p-value and degrees of freedom."""

    effect: Factor
    std_error: Factor
    conf_int: Array
    p_value: Factor
    df: Factor
    statistic: Factor  # studentised, on the scale of inference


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


def quantile(df: Factor, alpha: Factor) -> Array:
    """Return the two-sided critical value of Student's t."""
    # Older SciPy gives NaN for infinite degrees of freedom.
    return -special.stdtrit(np.minimum(df, 1e15), alpha / 2)


def two_sided(df: Factor, t: Array) -> Array:
    return 2 * special.stdtr(np.minimum(df, 1e15), -np.abs(t))


class Pivot(Protocol):
    """Nested intervals for some estimates, one for each critical value."""

    @property
    def df(self) -> Array: ...

    def limits(self, critical: Array) -> Array:
        """Return the (estimates, 2) limits."""

    def evidence(self) -> Array:
        """Return the critical value at which each interval reaches no effect, with its sign."""


@dataclass(frozen=True)
class Wald:
    """Limits at q spreads from the value; one moves out by a further |lean| (2 q^2 + 1)."""

    value: Array
    null: Factor
    spread: Array
    df: Array
    lean: Array | None = None  # positive where it moves the upper limit
    bound: Factor | None = None  # on the size of any possible effect

    def limits(self, critical: Array) -> Array:
        margin = critical * self.spread
        limits = np.array([self.value - margin, self.value + margin])
        if self.lean is not None:
            extra = self.lean * (2 * critical**2 + 1)
            limits += np.minimum(extra, 0), np.maximum(extra, 0)
        if self.bound is not None:
            bound = np.maximum(self.bound, np.abs(self.value))
            limits = limits.clip(-bound, bound)
        return limits.T

    def evidence(self) -> Array:
        distance = self.value - self.null
        if self.lean is None:
            return studentise(distance, self.spread)
        lean = np.abs(self.lean) * (self.lean * distance < 0)
        rest = np.maximum(np.abs(distance) - lean, 0)
        root = studentise(2 * rest, self.spread + np.sqrt(self.spread**2 + 8 * lean * rest))
        return np.copysign(root, distance)


@dataclass(frozen=True)
class Pivots:
    """Several pivots, one after another, of whose entries ``order`` picks."""

    parts: tuple[Pivot, ...]
    order: Array

    @property
    def df(self) -> Array:
        return np.concatenate([part.df for part in self.parts])[self.order]

    def limits(self, critical: Array) -> Array:
        ends = np.cumsum([len(part.df) for part in self.parts])
        every = np.ones(ends[-1])
        every[self.order] = critical
        each = zip(self.parts, np.split(every, ends[:-1]))
        return np.concatenate([part.limits(own) for part, own in each])[self.order]

    def evidence(self) -> Array:
        return np.concatenate([part.evidence() for part in self.parts])[self.order]


@dataclass(frozen=True)
class Within:
    """Limits that stay in the range of possible values."""

    free: Pivot
    low: float
    high: float

    @property
    def df(self) -> Array:
        return self.free.df

    def limits(self, critical: Array) -> Array:
        return self.free.limits(critical).clip(self.low, self.high)

    def evidence(self) -> Array:
        return self.free.evidence()


@dataclass(frozen=True)
class Sums:
    """Limits for weighted sums of estimates, from each one's own (Zou and Donner 2008).

    So a sum keeps the allowances of its parts, and is Wald's where they all are.
    """

    parts: Pivot
    values: Array  # of the parts
    weights: Array
    correlation: Array
    null: Array
    df: Array
    unseen: Array  # a further standard error, for events that the parts may not share

    @cached_property
    def _rounds(self) -> list[list[int]]:
        """Group sums that share no part, whose limits one call of the parts can serve."""
        rounds: list[tuple[list[int], Array]] = []
        for j, used in enumerate(self.weights != 0):
            free = next((each for each in rounds if not (each[1] & used).any()), None)
            if free is None:
                rounds.append(free := ([], np.zeros_like(used)))
            free[0].append(j)
            free[1][used] = True
        return [rows for rows, _ in rounds]

    @property
    def value(self) -> Array:
        return np.where(self.weights != 0, self.weights * self.values, 0).sum(axis=1)

    def limits(self, critical: Array) -> Array:
        margins = np.empty((len(critical), 2))
        for rows in self._rounds:
            weights = self.weights[rows]
            own = np.maximum(np.nan_to_num(critical[rows]) @ (weights != 0), 0)
            down, up = np.abs(self.parts.limits(own).T - self.values)[:, None]
            moves = np.where(weights != 0, np.where(weights > 0, [down, up], [up, down]), 0)
            endless = np.isinf(moves)
            moves = np.where(endless, 0, moves) * weights
            joined = np.sqrt(np.maximum((moves @ self.correlation * moves).sum(axis=2), 0))
            margins[rows] = np.where(endless.any(axis=2), np.inf, joined).T
        margins = np.hypot(margins, (critical * self.unseen)[:, None])
        return self.value[:, None] + margins * [-1, 1]

    def evidence(self) -> Array:
        return inverted(self.limits, self.value, self.null)


def inverted(limits: Callable[[Array], Array], value: Array, null: Factor) -> Array:
    """Return the critical value at which each of some nested intervals reaches ``null``."""
    sign, rows = np.sign(value - null), np.arange(len(value))

    def clearance(critical: Array) -> Array:
        return sign * (np.where(sign == 0, value, limits(critical)[rows, 1 * (sign < 0)]) - null)

    inner, outer, at_outer = np.zeros((3, len(value)))
    at_inner = clearance(inner)
    clear = at_inner > 0
    for critical in _CRITICALS:
        if not clear.any():
            break
        found = clearance(np.full(len(value), critical))
        outer, at_outer = np.where(clear, critical, outer), np.where(clear, found, at_outer)
        clear &= found > 0
        inner, at_inner = np.where(clear, critical, inner), np.where(clear, found, at_inner)
    # The Illinois rule, for all entries at once. It bisects where a limit is infinite or a step.
    last = np.zeros(len(value))
    for turn in range(120):
        if not (outer - inner > 1e-11 * (1 + inner)).any():
            break
        with np.errstate(all="ignore"):
            share = at_inner / (at_inner - at_outer)
        share = np.where((share > 0) & (share < 1) & (turn < 20), share, 0.5)
        middle = inner + share * (outer - inner)
        found = clearance(middle)
        side = np.where(found > 0, 1.0, -1.0)
        kept = np.where(side == last, 0.5, 1)
        inner, at_inner = np.where(side > 0, [middle, found], [inner, at_inner * kept])
        outer, at_outer = np.where(side < 0, [middle, found], [outer, at_outer * kept])
        last = side
    return sign * inner


def errors(value: Array, covariance: Covariance, gradient: Array) -> tuple[Array, Array]:
    """Return the delta method's standard errors and their degrees of freedom."""
    variance, df = covariance.along(gradient)
    std_error = np.sqrt(variance)
    if not math.isfinite((value + std_error).sum()):
        raise ValueError(
            "The estimate or its variance is not finite. Rescale very large outcomes, and check "
            "that the model's predictions and any function of them are finite."
        )
    return std_error, df


def wald(value: Array, covariance: Covariance, gradient: Array) -> Wald:
    """Return plain intervals. A variance of zero is no evidence, so its interval is unbounded."""
    std_error, df = errors(value, covariance, gradient)
    return Wald(value, 0.0, np.where(std_error > 1e-14 * np.abs(value), std_error, np.inf), df)


def pointwise_limits(value: Array, covariance: Covariance, gradient: Array, level: float) -> Array:
    """Return limits for predictions, some of which a model may fix exactly."""
    std_error, df = errors(value, covariance, gradient)
    return Wald(value, 0.0, std_error, df).limits(quantile(df, 1 - level))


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
        distance = self.center - values
        root = inverse_root(self.covariance)
        whitened = distance @ root
        unexplained = np.abs(distance - self.covariance @ root @ whitened)
        if (unexplained > 1e-4 * (np.abs(distance) + np.sqrt(self.covariance.diagonal()))).any():
            raise ValueError("The hypotheses repeat each other with values that conflict.")
        return float(whitened @ whitened)

    def __contains__(self, value: ArrayLike) -> bool:
        return self._statistic(value) <= self.threshold

    def test(self, value: ArrayLike) -> WaldTest:
        statistic = self._statistic(value)
        m = self.df
        nu = self.df_denominator
        if np.isinf(nu):
            return WaldTest(statistic, float(special.chdtrc(m, statistic)), m, nu)
        return WaldTest(
            statistic, float(special.fdtrc(m, nu, statistic / _hotelling(m, nu))), m, nu
        )


def _hotelling(m: int, nu: float) -> float:
    return m * (nu + m - 1) / nu


def confidence_set(center: Array, covariance: Spread, rows: Array, level: float) -> ConfidenceSet:
    """Return the Wald set for some combinations: Hotelling's, where the variance has few df."""
    matrix = rows @ covariance.matrix @ rows.T
    rank = int(np.linalg.matrix_rank(rows / np.maximum(np.abs(rows).max(axis=0), 1e-300)))
    if inverse_root(matrix).shape[1] < rank or not rank:
        raise ValueError(
            "These combinations have a singular covariance, so they cannot be tested together. "
            "Test fewer of them, and leave out any that do not vary with the assignment."
        )
    spread = covariance.variability(rows)
    if not spread:
        return ConfidenceSet(center, matrix, float(special.chdtri(rank, 1 - level)), rank, np.inf)
    nu = max(float(rank * (rank + 1) / spread) - rank + 1, 1.0)
    threshold = float(special.fdtri(rank, nu, level)) * _hotelling(rank, nu)
    return ConfidenceSet(center, matrix, threshold, rank, nu)
