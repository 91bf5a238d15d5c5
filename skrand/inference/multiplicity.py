"""Levels and p-values that hold for many estimates at once."""

import math
from functools import lru_cache

import numpy as np
from scipy import interpolate, optimize, special, stats

from skrand.numerics import Array

_FEW = 8  # entries, up to which integrating over directions is the more accurate


class LargestNormal:
    """The distribution of the largest |Z| among correlated standard normal variables.

    Its tail over one entry's is a smooth function of the threshold, found at a few thresholds from
    fixed Sobol points. SciPy's multivariate normal would need a run for each p-value, is random in
    older versions, and is slow for a hundred entries.
    """

    def __init__(self, correlation: Array) -> None:
        kept = ~np.triu(np.abs(correlation) > 1 - 1e-9, 1).any(axis=0)
        correlation = correlation[np.ix_(kept, kept)].round(10)
        self.size = len(correlation)
        if self.size > 1:
            values, vectors = np.linalg.eigh(correlation)
            root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T  # the same on any LAPACK
            thresholds, ratios = _by_direction(root) if self.size <= _FEW else _by_excess(root)
            self._log_ratio = interpolate.CubicSpline(thresholds, np.log(ratios))

    def adjusted(self, p: float) -> float:
        """Return the chance that any entry has a two-sided p-value below ``p``."""
        if self.size == 1 or not 0 < p < 1:
            return p
        ratio = math.exp(self._log_ratio(min(-special.ndtri(p / 2), self._log_ratio.x[-1])))
        return min(max(ratio, 1) * p, -math.expm1(self.size * math.log1p(-p)))

    def level(self, alpha: float) -> float:
        """Return the level for each entry at which the family's is ``alpha``."""
        if self.adjusted(alpha) <= alpha:
            return alpha
        return optimize.brentq(
            lambda p: self.adjusted(p) - alpha,
            alpha / (2 * self.size),
            alpha,
            xtol=1e-300,
            rtol=1e-12,
        )


@lru_cache(2)
def _points(count: int, dimension: int) -> Array:
    """Return standard normal points, one in each row."""
    points = stats.qmc.Sobol(dimension, scramble=False).random_base2((count - 1).bit_length())
    # An irrational shift of each axis breaks the symmetry of the first points.
    points = (points[:count] + np.arange(1, dimension + 1) ** 2 * math.sqrt(2)) % 1
    return special.ndtri(points).astype(np.float32)


def _by_direction(root: Array) -> tuple[Array, Array]:
    """Z is a direction times a chi-distributed radius, which is integrated exactly."""
    normal = _points(2**18, len(root))
    thresholds = np.linspace(0, 12, 97)
    reach = np.abs(root @ normal.T) / np.linalg.norm(normal, axis=1)
    tails = []
    # The same points estimate one entry's tail too, so that the ratio cancels their error.
    for values in (reach.max(axis=0), reach.ravel()):
        bins = (values * 500).astype(np.intp)
        counts, sums = np.bincount(bins), np.bincount(bins, values)
        means = sums[counts > 0] / counts[counts > 0]
        radii = thresholds[:, None] / np.maximum(means, 1e-30)
        tails.append(special.chdtrc(len(root), radii**2) @ counts[counts > 0] / len(values))
    return thresholds, tails[0] / tails[1]


def _by_excess(root: Array) -> tuple[Array, Array]:
    """Given that one entry exceeds, average 1 / (how many do), as Owen and others (2019) do."""
    size = len(root)
    thresholds = np.array([0, 0.5, 1, 1.5, 2, 2.4, 2.8, 3.3, 4, 5, 6.5, 9, 12])
    given = np.arange(size).repeat(2 ** max(int(math.log2(2**21 / size**2)), 3))
    points = _points(len(given), size + 1)
    slopes = (root @ root)[given].astype(np.float32)
    normal = points[:, 1:] @ root.astype(np.float32)
    uniform = special.ndtr(points[:, :1].astype(float))
    rest = normal - slopes * normal[np.arange(len(given)), given, None]
    ratios = []
    for z in thresholds:
        beyond = -special.ndtri(uniform * special.ndtr(-z)).astype(np.float32)
        counts = np.count_nonzero(np.abs(rest + slopes * beyond) >= z, axis=1)
        ratios.append(size * np.mean(1 / np.maximum(counts, 1)))
    return thresholds, np.array(ratios)


def correct(method: str, p: Array, correlation: Array, alpha: float) -> tuple[float, Array]:
    """Return the level for each interval, and the adjusted p-values."""
    m = len(p)
    if method == "max-t":
        largest = LargestNormal(correlation)
        return largest.level(alpha), np.array([largest.adjusted(each) for each in p])
    if method == "holm":
        order, adjusted = np.argsort(p), np.empty(m)
        adjusted[order] = np.maximum.accumulate(p[order] * np.arange(m, 0, -1))
        return alpha / m, np.minimum(adjusted, 1)
    if method == "bonferroni":
        return alpha / m, np.minimum(m * p, 1)
    adjusted = stats.false_discovery_control(p)
    return alpha * max(int(np.count_nonzero(adjusted <= alpha)), 1) / m, adjusted
