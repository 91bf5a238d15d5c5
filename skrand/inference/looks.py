"""When a result may be looked at: once, at any time, or at planned looks."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy import optimize, special

from skrand.inference.intervals import quantile, two_sided
from skrand.numerics import Array

_NEVER = 37.0  # a limit past which a normal tail is zero in floats


class Schedule(Protocol):
    """What the looks cost."""

    def critical(self, df: Array, alpha: float) -> Array: ...

    def p_value(self, df: Array, t: Array) -> Array: ...

    def words(self, reference: str) -> str:
        """Describe the critical value, given the words for that of a single look."""


@dataclass(frozen=True)
class Once:
    def critical(self, df: Array, alpha: float) -> Array:
        return quantile(df, alpha)

    def p_value(self, df: Array, t: Array) -> Array:
        return two_sided(df, t)

    def words(self, reference: str) -> str:
        return reference


@dataclass(frozen=True)
class AnyTime:
    """The bound of Waudby-Smith and others (2024), narrowest at the planned size."""

    planned: float
    counted: str
    r: float

    @classmethod
    def of(cls, planned: float, size: float, counted: str, alpha: float) -> AnyTime:
        best = -special.lambertw(-(alpha**2) / math.e, -1).real - 1
        return cls(planned, counted, size / planned * best)

    def critical(self, df: Array, alpha: float) -> Array:
        return np.full(len(df), math.sqrt((1 + 1 / self.r) * math.log((1 + self.r) / alpha**2)))

    def p_value(self, df: Array, t: Array) -> Array:
        return np.minimum(math.sqrt(1 + self.r) * np.exp(-(t**2) / (2 + 2 / self.r)), 1)

    def words(self, reference: str) -> str:
        return f"valid at every look, narrowest at {self.planned:,.0f} {self.counted}"


@dataclass(frozen=True)
class Planned:
    """O'Brien-Fleming spending. Each look's level is taken on the t scale."""

    planned: float
    counted: str
    looks: tuple[float, ...]
    final: bool

    @classmethod
    def of(cls, planned: float, counted: str, looks: object, final: bool) -> Planned:
        given = list(looks) if isinstance(looks, Iterable) else []
        if not (given and all(map(is_count, given)) and (np.diff(given) > 0).all()):
            raise ValueError(
                f"looks must list the {counted} at each look so far, in rising order and this one "
                f"last, such as [200, 400]; got {looks!r}."
            )
        if len(given) > 1 and given[-2] >= planned:
            raise ValueError(
                f"The look at {given[-2]:,.0f} {counted} reached the plan of {planned:,.0f} and "
                "spent all the error, so no later look is valid. Report that one."
            )
        return cls(planned, counted, tuple(map(float, given)), final or given[-1] >= planned)

    def _limit(self, z: float) -> float:
        return _last_limit(tuple(look / self.planned for look in self.looks), self.final, z)

    def critical(self, df: Array, alpha: float) -> Array:
        return quantile(df, 2 * special.ndtr(-self._limit(-special.ndtri(alpha / 4))))

    def p_value(self, df: Array, t: Array) -> Array:
        """Return the alpha at which this look's limit is the statistic."""

        def repeated(size: float) -> float:
            least = -special.ndtri(0.9999 / 4)
            if not size > self._limit(least):
                return np.nan if np.isnan(size) else 1.0
            z = optimize.brentq(lambda z: self._limit(z) - size, least, size + 2, xtol=1e-10)
            return 4 * special.ndtr(-z)

        sizes = np.minimum(-special.ndtri(two_sided(df, t) / 2), _NEVER - 5)
        return np.array([repeated(size) for size in sizes.tolist()])

    def words(self, reference: str) -> str:
        which = "the last" if self.final else "interim"
        return (
            f"{reference}, with O'Brien-Fleming spending at look {len(self.looks)} ({which}; "
            f"{self.looks[-1]:,.0f} of {self.planned:,.0f} {self.counted}). The estimate is not "
            "corrected for early stopping"
        )


def is_count(value: object) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and 1 <= float(value) < np.inf  # type: ignore[arg-type]


@lru_cache(256)
def _last_limit(fractions: tuple[float, ...], final: bool, z: float) -> float:
    """Carry the paths that have not stopped from look to look, as masses on Gauss's nodes."""
    times = np.array(fractions)
    spent = 4 * special.ndtr(-z / np.sqrt(np.minimum(times, 1)))
    spent[-1] = 4 * special.ndtr(-z) if final else spent[-1]
    steps = np.sqrt(np.diff(times, prepend=0))
    points, masses, limit = np.zeros(1), np.ones(1), _NEVER
    for k, (root, step, due) in enumerate(zip(np.sqrt(times), steps, np.diff(spent, prepend=0))):
        limit = _spending(points / step, masses, root / step, due)
        if k + 1 == len(times):
            break
        edge = limit * root
        nodes, weights = _nodes(int(np.clip(edge / steps[k : k + 2].min() / 12, 1, 16)))
        moves = np.exp(-0.5 * ((edge * nodes[:, None] - points) / step) ** 2) * weights[:, None]
        # Scaled to the exact chance of staying, which matters where looks are very close.
        stays = special.ndtr((edge - points) / step) - special.ndtr((-edge - points) / step)
        points, masses = edge * nodes, moves @ (masses * stays / (moves.sum(axis=0) + 1e-300))
    return limit


def _spending(points: Array, masses: Array, root: float, due: float) -> float:
    def excess(limit: float) -> float:
        return math.log((2 * masses @ special.ndtr(points - limit * root) + 1e-305) / due)

    if due < 1e-295 or excess(_NEVER) >= 0:
        return _NEVER
    return optimize.brentq(excess, 0, _NEVER, xtol=1e-11) if excess(0) > 0 else 0.0


@lru_cache(16)
def _nodes(size: int) -> tuple[Array, Array]:
    return special.roots_legendre(96 * size)
