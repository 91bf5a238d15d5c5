"""The effects that a randomization test does not reject."""

from collections.abc import Callable

import numpy as np

from skrand.numerics import Array

ORIENT: dict[str, Callable[[Array], Array]] = {
    "two-sided": np.abs,
    "greater": np.positive,
    "less": np.negative,
}
_TIE = 1e-7  # far above the solvers' error, far below any real difference
_FAR = 1e6  # standard errors from the estimate; an interval that reaches so far is unbounded


def as_extreme(null: Array, observed: Array, alternative: str) -> Array:
    """Tell which statistics are at least as extreme as the observed one. NaN is."""
    slack = np.where(np.isfinite(observed), _TIE * np.maximum(np.abs(observed), 1), 0)
    return ~(ORIENT[alternative](null) < ORIENT[alternative](observed) - slack)


def exact_limits(effects: Array, covariance: Array, alternative: str, needed: float) -> Array:
    """Return the hull of every b at which more than ``needed`` assignments are as extreme.

    An assignment's statistic is (a - b c) / sqrt(V_aa - 2 b V_ac + b^2 V_cc), with (a, c) in
    ``effects``; the observed one comes first. It can pass the observed one only at the roots of a
    quartic, so sweeping over all roots gives the p-value everywhere.
    """
    centre = effects[0, 0] / effects[0, 1] if effects[0, 1] else 0.0
    spreads = (
        covariance[:, 0, 0] - 2 * centre * covariance[:, 0, 1] + centre**2 * covariance[:, 1, 1]
    )
    unit = np.sqrt(max(np.nanmedian(spreads), 0)) or 1.0
    # In u = (b - centre) / unit, from the highest power down.
    lines = np.array([-effects[:, 1], (effects[:, 0] - centre * effects[:, 1]) / unit])
    middle = 2 * (centre * covariance[:, 1, 1] - covariance[:, 0, 1]) / unit
    variances = np.array([covariance[:, 1, 1], middle, spreads / unit**2])
    variances[np.abs(variances) < 1e-14] = 0
    squares = np.array([lines[0] ** 2, 2 * lines[0] * lines[1], lines[1] ** 2])
    quartic = np.zeros((5, len(effects) - 1))
    for i, j in np.ndindex(3, 3):
        quartic[i + j] += squares[i, 1:] * variances[j, 0] - squares[i, 0] * variances[j, 1:]
    edges = np.pad(_roots(np.nan_to_num(quartic)), ((0, 0), (1, 1)), constant_values=(-_FAR, _FAR))
    inside = np.sinh(np.arcsinh(edges[:, 1:]) / 2 + np.arcsinh(edges[:, :-1]) / 2)

    def statistics(rows: slice) -> Array:
        line, variance = lines[:, rows, None], variances[:, rows, None]
        with np.errstate(all="ignore"):
            return np.polyval(line, inside) / np.sqrt(np.abs(np.polyval(variance, inside)))

    extreme = as_extreme(statistics(slice(1, None)), statistics(slice(1)), alternative) * 1
    order = np.argsort(edges[:, 1:-1], axis=None, kind="stable")
    points = np.concatenate([[-_FAR], edges[:, 1:-1].ravel()[order], [_FAR]])
    counts = extreme[:, 0].sum() + np.append(0, np.cumsum(np.diff(extreme).ravel()[order]))
    kept = np.flatnonzero((counts > needed) & (np.diff(points) > 1e-7))
    limits = points[[kept[0], kept[-1] + 1]] if len(kept) else np.zeros(2)
    return np.where(np.abs(limits) < _FAR / 10, centre + unit * limits, np.copysign(np.inf, limits))


def _roots(quartic: Array) -> Array:
    """Return the real parts of each column's roots, in order; spare ones do no harm."""
    quartic = quartic / np.maximum(np.abs(quartic).max(axis=0), 1e-300)
    for _ in range(4):  # a lower degree gets spare roots at zero
        lower = np.abs(quartic[0]) < 1e-11
        quartic[:, lower] = np.vstack([quartic[1:, lower], np.zeros(lower.sum())])
    companion = np.tile(np.eye(4, k=-1), (quartic.shape[1], 1, 1))
    companion[:, 0] = -(quartic[1:] / np.where(quartic[0], quartic[0], 1)).T
    return np.sort(np.linalg.eigvals(companion).real.clip(-_FAR / 2, _FAR / 2))


def searched_limits(accepts: Callable[[float], bool], centre: float, unit: float) -> Array:
    """Step outward from the estimate to a rejected effect on each side, then bisect."""
    limits = []
    for side in (-unit, unit):
        inner, outer = 0.0, 3.0
        while outer < _FAR and accepts(centre + side * outer):
            inner, outer = outer, outer * max(outer / 2, 2)
        while outer < _FAR and outer - inner > 1e-3 * max(inner, 1):
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if accepts(centre + side * middle) else (inner, middle)
        limits.append(centre + side * (outer if outer < _FAR else np.inf))
    return np.array(limits)
