"""The log-rank test of any hazard ratio, and the limits that invert it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import expit

from skrand.numerics import Array

_MOST_TIMES = 5000
_GRID = 2.0**-13  # merging odds this close moves a log ratio by under 1e-9
_FAR = 256.0  # no data tell a log ratio beyond this from an infinite one


class Score(NamedTuple):
    """Breslow's score for one comparison. Each array runs over the times of events."""

    odds: Array  # the log of the treated arm's weight at risk over the control's
    events: Array  # (2, times): their weight, the control's first
    squares: Array  # (2, times): what an event adds to the variance, if it falls in that arm

    def merged(self) -> "Score":
        """Join times whose odds are close, so that a test costs the same for any number of rows."""
        if len(self.odds) <= _MOST_TIMES:
            return self
        cell, total = ((self.odds - self.odds.min()) / _GRID).astype(np.intp), self.events.sum(0)
        each = total * self.odds, *self.events, *self.squares
        sums = np.array([np.bincount(cell, x) for x in each])
        sums = sums[:, sums[1] + sums[2] > 0]
        return Score(sums[0] / (sums[1] + sums[2]), sums[1:3], sums[3:])

    def _shares(self, b: float) -> tuple[Array, Array]:
        return expit(b + self.odds), expit(-b - self.odds)

    def value(self, b: float) -> float:
        p, q = self._shares(b)
        return self.events[1] @ q - self.events[0] @ p

    def information(self, b: float) -> float:
        p, q = self._shares(b)
        return self.events.sum(axis=0) @ (p * q)

    def variance(self, b: float) -> float:
        p, q = self._shares(b)
        return (p * q) @ (self.squares[0] * p + self.squares[1] * q)

    def root(self) -> float:
        """Return the log hazard ratio, which is infinite if an arm has no events."""
        control, treated = self.events.sum(axis=1)
        if not (control and treated):
            return np.inf if treated else -np.inf
        middle = np.log(treated / control)
        ends = middle - self.odds.max() - 1, middle - self.odds.min() + 1
        return optimize.brentq(self.value, *ends, xtol=1e-14)


class Test(NamedTuple):
    """One comparison's test, after adjustment."""

    score: Score
    root: float  # of the score
    shift: float = 0.0  # what the covariates add to the root
    factor: float = 1.0  # the design's variance over the log-rank variance

    @property
    def centre(self) -> float:
        """Where to take the residuals. At an infinite root they would all be zero."""
        return self.root if np.isfinite(self.root) else 0.0

    @property
    def error(self) -> float:
        variance = self.factor * self.score.variance(self.centre)
        return variance**0.5 / self.score.information(self.centre)

    def adjusted(
        self, shift: float, error: float, plain: float, inflation: float, within: bool
    ) -> "Test":
        """Take the design's standard error in place of the log-rank's; ``plain`` is unadjusted."""
        own = self.error
        if np.isinf(self.root) or plain < 1e-7 * own:  # the residuals say little, or nothing
            return self._replace(factor=max((plain / own) ** 2, 1) * inflation)
        # Residuals from a small stratum's own risk sets are too small.
        factor = (error / (min(own, plain) if within else own)) ** 2
        return self._replace(shift=shift, factor=max(factor, 1e-14) * inflation)

    def statistic(self, b: float) -> float:
        """Test that the unadjusted root is b."""
        return self.score.value(b) / np.sqrt(self.factor * self.score.variance(b))

    def limit(self, critical: float, side: int) -> float:
        if np.isnan(critical):
            return np.nan
        if critical <= 0 or self.root == side * np.inf:
            return self.root + self.shift

        def excess(b: float) -> float:
            return -side * self.statistic(b) - critical

        inner = self.root if np.isfinite(self.root) else -side * _FAR
        if excess(inner) >= 0:
            return self.root + self.shift
        start = self.root if np.isfinite(self.root) else 0.0
        for outer in start + side * _FAR / 4.0 ** np.arange(5, -1, -1):
            if excess(outer) > 0:
                return optimize.brentq(excess, inner, outer, xtol=1e-13) + self.shift
            inner = outer
        return side * np.inf


@dataclass(frozen=True)
class LogRank:
    """Every log hazard ratio that the test does not reject."""

    tests: Sequence[Test]
    df: Array

    def limits(self, critical: Array) -> Array:
        return np.array([[x.limit(q, -1), x.limit(q, 1)] for x, q in zip(self.tests, critical)])

    def evidence(self) -> Array:
        return np.array([test.statistic(-test.shift) for test in self.tests])
