"""Intervals for a ratio whose denominator may be near zero."""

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
    denominator: float
    covariance: float
    variance: float  # of the denominator

    @property
    def df(self) -> Array:
        return self.numerator.df

    def evidence(self) -> Array:
        return self.numerator.evidence() * np.sign(self.denominator)

    def bounded(self, critical: Array) -> bool:
        known = np.isfinite(self.numerator.spread).all()
        return bool(known and self.denominator**2 > critical.item() ** 2 * self.variance)

    def roots(self, critical: Array) -> Array:
        """Return where the test is on its edge: a row for each end of the numerator's skew."""
        q2, spread = critical.item() ** 2, self.numerator.spread
        a = replace(self.numerator, spread=0 * self.numerator.value, bound=None).limits(critical)[0]
        square = self.denominator**2 - q2 * self.variance
        half = a * self.denominator - q2 * self.covariance
        with np.errstate(invalid="ignore", divide="ignore"):
            root = np.sqrt(half**2 - square * (a**2 - q2 * spread**2))
            return np.sort(np.transpose([half - root, half + root]) / square)

    def limits(self, critical: Array) -> Array:
        if not self.bounded(critical):
            return np.array([[-np.inf, np.inf]])
        # An exact relation between the two leaves a discriminant of zero, less rounding.
        roots = np.nan_to_num(
            self.roots(critical), nan=self.numerator.value.item() / self.denominator
        )
        return np.array([[roots.min(), roots.max()]])
