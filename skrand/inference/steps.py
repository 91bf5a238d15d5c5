"""An arm's distribution function, and the order statistics that its quantile's limits can need."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skrand.numerics import Array

_ROUNDING = 1e-11  # of a share
_EXACT = 8  # standard errors, within which every outcome is kept
_FURTHER = 200  # outcomes kept beyond them, on each side


class Steps(NamedTuple):
    """The distinct outcomes in order, with the weighted share below each."""

    values: Array
    shares: Array  # one more than the values, from 0 to 1
    tied: Array
    rows: float  # Kish's effective number

    @classmethod
    def of(cls, y: Array, weights: Array | None) -> Steps:
        if weights is None:
            y = np.sort(y)
        else:
            order = np.argsort(y)
            y, weights = y[order], weights[order]
        edges = np.flatnonzero(np.concatenate([[True], y[1:] != y[:-1], [True]]))
        below = edges if weights is None else np.append(0, weights.cumsum())[edges]
        rows = len(y) if weights is None else below[-1] ** 2 / (weights @ weights)
        return cls(y[edges[:-1]], below / below[-1], np.diff(edges) > 1, rows)

    def place(self, level: float) -> int:
        """Return the index of the least outcome whose share at or below reaches the level."""
        return min(int(self.shares[1:].searchsorted(level - _ROUNDING)), len(self.values) - 1)

    def ladders(self, level: float, error: float) -> tuple[Ladder, Ladder]:
        """Return the ways down and up from a quantile, for a level with this standard error."""
        j, level = self.place(level), level - _ROUNDING
        down = _kept(-self.values[j::-1], level - self.shares[j::-1], error)
        return down, _kept(self.values[j:], self.shares[j + 1 :] - level, error)

    def largest_tie(self, low: float, high: float) -> float:
        """Return the largest share that equal outcomes hold, between two levels."""
        first, last = self.place(low), self.place(high) + 1
        return (np.diff(self.shares[first : last + 1]) * self.tied[first:last]).max()


class Ladder(NamedTuple):
    """A limit as it moves outward, to infinity. A lower limit is negated, so that both rise."""

    values: Array
    until: Array  # the critical value up to which each is the limit

    def place(self, critical: Array | float) -> Array:
        return np.minimum(self.until.searchsorted(critical), len(self.until) - 1)

    def at(self, critical: float) -> float:
        return float(self.values[self.place(critical)])


def _kept(values: Array, room: Array, error: float) -> Ladder:
    """Thin the far outcomes. The next one outward stands in, so limits can only widen."""
    near = min(int(room.searchsorted(_EXACT * error)) + 1, len(values))
    index = np.arange(min(near + _FURTHER, len(values)))
    if len(index) < len(values):
        far = np.geomspace(near, len(values) - 1, _FURTHER).round().astype(int)
        index = np.append(index[:near], np.unique(far))
    return Ladder(np.append(values[index], np.inf), np.append(room[index] / error, np.inf))
