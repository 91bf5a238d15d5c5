"""make_blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from skrand.data.covariates import Encoder, as_table
from skrand.numerics import Array
from skrand.numerics.codes import first_appearances

_LEAF = 600  # units that are compared pair by pair


def make_blocks(X: Any, *, size: int = 2) -> Array:
    """Group similar units into strata, for ``assign`` and then ``fit``.

    Every column counts alike, so give only those that predict the outcome. Text, dates and missing
    values are encoded as in ``fit``. Nothing is random.

    Parameters
    ----------
    X : array-like or data frame of shape (n_units, n_features)
        Covariates measured before the assignment.
    size : int, default=2
        Units in each block; use a multiple of the number of arms. Units left over join the
        nearest blocks.

    Returns
    -------
    strata : ndarray of shape (n_units,)
        Each unit's block, numbered from 0.

    Examples
    --------
    >>> from skrand import make_blocks
    >>> make_blocks([[61], [20], [64], [23], [25]])
    array([0, 1, 0, 1, 1])
    """
    points = _scaled(Encoder.fit(as_table(X))[1])
    if (
        isinstance(size, bool)
        or not isinstance(size, int | np.integer)
        or not 2 <= size <= len(points)
    ):
        raise ValueError(
            f"size must be a whole number from 2 to the {len(points):,} units; got {size!r}."
        )
    blocks = np.empty(len(points), dtype=np.intp)
    for index in _leaves(points, np.arange(len(points)), int(size)):
        blocks[index] = index[_matched(points[index], int(size))]
    return first_appearances(blocks)[1]


def _scaled(X: Array) -> Array:
    """Give each column a like spread, which no outlier, code or rare level can take over."""
    low, high = np.quantile(X, [0.1, 0.9], axis=0)
    reach = np.where(high > low, high - low, np.inf)
    X = X.clip(low - reach, high + reach)
    spread = np.maximum(X.std(axis=0), np.ptp(X, axis=0) / 4)
    return (X - X.mean(axis=0)) / np.where(np.ptp(X, axis=0) > 0, spread, np.inf)


def _leaves(points: Array, index: Array, size: int) -> Iterator[Array]:
    """Halve the units along their main axis, at a multiple of ``size``, until they are few."""
    if len(index) <= max(_LEAF, 3 * size):
        yield index
        return
    centred = points[index] - points[index].mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1] if points.shape[1] else np.empty(0)
    order = index[np.argsort(centred @ axis, kind="stable")]
    half = len(index) // (2 * size) * size
    yield from _leaves(points, order[:half], size)
    yield from _leaves(points, order[half:], size)


def _matched(points: Array, size: int) -> Array:
    """Return the founder of each unit's block. The outermost units choose first."""
    distances = cdist(points, points, "sqeuclidean")
    first = np.full(len(points), -1)
    taken, left = np.zeros(len(points)), len(points)
    for unit in np.argsort(-distances.sum(axis=1), kind="stable").tolist():
        if first[unit] < 0 and left >= size:
            near = distances[unit] + taken
            near[unit] = -1
            members = np.argpartition(near, size - 1)[:size]
            first[members], taken[members], left = unit, np.inf, left - size
    for unit in np.flatnonzero(first < 0):
        sizes = np.where(first < 0, np.inf, np.bincount(first + 1)[first + 1])
        first[unit] = first[np.lexsort((distances[unit], sizes))[0]]
    return first
