"""What one arm would report, over the experiments that a plan could give."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from skrand.numerics import Array

_REPLICATES = 2**14  # which leaves an error of 0.3 points in a power of 80%
_COUNTS = 80  # the most counts of events that are listed for an arm


class Arm(NamedTuple):
    """An arm's summaries, with an entry for each experiment."""

    mean: Array
    variance: Array  # as estimated, of the mean
    df: Array
    draws: Array
    second: Array  # the sums of powers of the residuals that ``Tails`` takes
    third: Array
    guide: Array  # its weight in Satterthwaite's formula

    def moved(self, mean: float, factor: float) -> Arm:
        """Return the arm for deviations that are scaled by a factor, about another mean."""
        return self._replace(
            mean=mean + factor * self.mean,
            variance=factor**2 * self.variance,
            second=factor**2 * self.second,
            third=factor**3 * self.third,
        )


def counted(rate: float, size: float) -> tuple[Arm, Array]:
    """Return an arm of independent units for each likely count of events, and its chance.

    A fraction of a unit is the chance of one more.
    """
    reach = 4.5 * math.sqrt(size * rate * (1 - rate)) + 3
    low, high = max(int(size * rate - reach), 0), math.ceil(min(size * rate + reach, size))
    counts = np.arange(low, high + 1, (high - low) // _COUNTS + 1, dtype=float)
    events, n = (x.ravel() for x in np.meshgrid(counts, size // 1 + np.arange(2)))
    chance = stats.binom.pmf(events, n, rate) * (1 - np.abs(n - size))
    events, n, chance = (x[chance > 0] for x in (events, n, chance))
    mean = events / n
    second = events * (1 - mean) * n / (n - 1)
    variance, third = second / n**2, second * (1 - 2 * mean) * np.sqrt(n / (n - 1))
    return Arm(mean, variance, n - 1, n, second, third, variance), chance / chance.sum()


class Resampler:
    """Sums over any number of draws, taken with replacement from past ones.

    It keeps replicates of the sums over 1, 2, 4, ... draws, each made from two of the last. So an
    arm of any size costs a few additions, and a plan is the same whenever it is asked for.
    """

    def __init__(self, totals: Array, sizes: Array) -> None:
        """Take each draw's total deviation from the mean, and its number of units."""
        e, s = totals / totals.std(), sizes / sizes.mean()
        order = np.lexsort((s, e.round(9)))  # the order of past rows must not matter
        self._past = e[order], s[order]
        self.kurtosis = float(np.mean(e**4) + np.mean((s - 1) ** 4))
        self.clustered = bool(sizes.max() > 1)
        self.equal_clusters = self.clustered and not np.ptp(sizes)
        self._rng = np.random.default_rng(0)
        self._pool = np.empty((9, 0))
        self._levels: list[Array] = []

    def _level(self, level: int) -> Array:
        while len(self._levels) <= level:
            if not self._levels:
                e, s = (np.tile(x, -(-_REPLICATES // len(x))) for x in self._past)
                pool = np.array([e, s, e * e, e * s, s * s, e**3, e * e * s, e * s * s, s**3])
            elif (half := self._pool.shape[1] // 2) >= _REPLICATES:
                pool = self._pool[:, :half] + self._pool[:, half : 2 * half]
            else:
                pool = self._pool + np.roll(self._pool, 1, axis=1)
            if len(self._levels) > 6:  # or errors in the spread would build up from level to level
                pool[0] = (pool[0] - pool[0].mean()) / pool[0].std() * 2 ** (len(self._levels) / 2)
            self._pool = pool.take(self._rng.permutation(pool.shape[1]), axis=1)
            self._levels.append(self._pool[:, :_REPLICATES].copy())
        return self._levels[level]

    def _sums(self, n: int, start: int) -> Array:
        bits = (j for j in range(n.bit_length()) if n >> j & 1)
        return np.roll(sum(self._level(j) for j in bits), start, axis=1)

    def arms(self, draws: Array) -> list[Arm]:
        """Return two arms of mean 0, whose draws have variance 1.

        As in ``assign``, a fraction of a draw is the chance of one more, which the other lacks.
        """
        turn, found = (np.arange(_REPLICATES) + 0.5) / _REPLICATES, []
        for j, (whole, part) in enumerate(zip(*np.divmod(draws + 1e-9, 1))):
            more, start = (turn, 1 - turn)[j] < part, j * _REPLICATES // 2
            sums = self._sums(int(whole), start) + more * self._sums(1, start + _REPLICATES // 4)
            found.append(_summarised(sums, whole + more, self.clustered))
        return found


def _summarised(sums: Array, n: Array, clustered: bool) -> Arm:
    e, s, ee, es, ss, eee, ees, ess, sss = sums
    mean, worth = e / s, s * s / ss  # Kish's number of equal draws
    second = ee - mean * (2 * es - mean * ss)
    second *= second > 1e-12 * ee
    third = eee - mean * (3 * ees - mean * (3 * ess - mean * sss))
    factor = worth / (worth - 1)
    variance, unit = second * factor / s**2, n / s * np.sqrt(factor)
    # With clusters, the degrees of freedom rest on their sizes and not on the outcomes.
    guide = 1 / s if clustered else variance
    return Arm(mean, variance, worth - 1, n, second * unit**2, third * unit**3, guide)
