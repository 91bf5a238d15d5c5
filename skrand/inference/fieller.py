"""Intervals for ratios whose denominators may be near zero."""

from dataclasses import dataclass, replace

import numpy as np

from skrand.inference.intervals import Wald
from skrand.numerics import Array


@dataclass(frozen=True)
class Fieller:
    """Every b for which a - b c is within q standard errors of zero.

    The numerator brings its own interval, skew and all, so both exclude zero together.
    """

    numerator: Wald
    denominator: Array
    covariance: Array
    variance: Array  # of the denominator

    @property
    def df(self) -> Array:
        return self.numerator.df

    def evidence(self) -> Array:
        return self.numerator.evidence() * np.sign(self.denominator)

    def bounded(self, critical: Array) -> Array:
        known = np.isfinite(self.numerator.spread)
        return known & (self.denominator**2 > critical**2 * self.variance)

    def roots(self, critical: Array) -> Array:
        """Return where the test is on its edge, as (root, end of the numerator's skew, ratio)."""
        q2, spread = critical**2, self.numerator.spread
        a = replace(self.numerator, spread=0 * self.numerator.value, bound=None).limits(critical).T
        square = self.denominator**2 - q2 * self.variance
        half = a * self.denominator - q2 * self.covariance
        with np.errstate(invalid="ignore", divide="ignore"):
            root = np.sqrt(half**2 - square * (a**2 - q2 * spread**2))
            return np.sort(np.array([half - root, half + root]) / square, axis=0)

    def limits(self, critical: Array) -> Array:
        # An exact relation between the two leaves a discriminant of zero, less rounding.
        roots = self.roots(critical)
        roots = np.where(np.isnan(roots), self.numerator.value / self.denominator, roots)
        ends = np.transpose([roots.min(axis=(0, 1)), roots.max(axis=(0, 1))])
        return np.where(self.bounded(critical)[:, None], ends, [-np.inf, np.inf])
