"""Intervals for ratios whose denominators may be near zero."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from skrand.design.tails import Tails
from skrand.inference.intervals import Wald
from skrand.numerics import Array


@dataclass(frozen=True)
class Fieller:
    """Every b for which the interval of a - b c holds zero.

    At b = 0 that is the numerator's own interval, so both exclude zero together.
    """

    numerator: Wald
    denominator: Array
    covariance: Array
    variance: Array  # of the denominator
    gradients: Array  # of a and of c
    tails: Tails | None  # to allow for the skew of a - b c

    @property
    def df(self) -> Array:
        return self.numerator.df

    def evidence(self) -> Array:
        return self.numerator.evidence() * np.sign(self.denominator)

    def bounded(self, critical: Array) -> Array:
        known = np.isfinite(self.numerator.spread)
        return known & (self.denominator**2 > critical**2 * self.variance)

    def roots(self, critical: Array) -> Array:
        """Return the (ratios, 2) values at which the test without skew is on its edge."""
        q2, a, spread = critical**2, self.numerator.value, self.numerator.spread
        square = self.denominator**2 - q2 * self.variance
        half = a * self.denominator - q2 * self.covariance
        with np.errstate(invalid="ignore", divide="ignore"):
            root = np.sqrt(half**2 - square * (a**2 - q2 * spread**2))
            return np.sort(np.array([half - root, half + root]) / square, axis=0).T

    def limits(self, critical: Array) -> Array:
        # An exact relation between the two leaves a discriminant of zero, less rounding.
        roots, ratios = self.roots(critical), self.numerator.value / self.denominator
        roots = np.where(np.isnan(roots), ratios[:, None], roots)
        limits = np.where(self.bounded(critical)[:, None], roots, [-np.inf, np.inf])
        for j, side in np.argwhere(np.isfinite(limits)) if self.tails else ():
            limits[j, side] = self._outward(j, critical[j], limits[j, side], ratios[j])
        return limits

    def _outward(self, j: int, q: float, root: float, ratio: float) -> float:
        """Move a root away from the ratio until the test that allows for skew rejects."""
        excess, step = partial(self._excess, j, q), root - ratio
        if excess(root) >= -1e-9 * abs(step * self.denominator[j]):
            return root
        for far in root + step * 2.0 ** np.arange(-1, 20):
            if excess(far) > 0:
                return optimize.brentq(excess, root, far, xtol=1e-11 * abs(step) + 1e-300)
        return np.copysign(np.inf, step) if step else root

    def _excess(self, j: int, q: float, b: float) -> float:
        assert self.tails is not None
        value = self.numerator.value[j] - b * self.denominator[j]
        variance = self.numerator.spread[j] ** 2 - 2 * b * self.covariance[j]
        error = np.sqrt([max(variance + b * b * self.variance[j], 0)])
        lean = self.tails.lean(self.gradients[0, [j]] - b * self.gradients[1, [j]], error).item()
        return abs(value) - q * error.item() - abs(lean) * (lean * value < 0) * (2 * q * q + 1)
