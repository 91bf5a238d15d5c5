"""The linear estimator's studentised statistic for many assignments at once."""

from collections.abc import Callable
from functools import partial

import numpy as np

from skrand.numerics import Array
from skrand.numerics.linalg import whiten
from skrand.numerics.rows import Block, origin_of


def linear_statistics(X: Array, y: Array, power: int) -> Callable[[Array], Array]:
    """Return a function of assignments, one in each row, that gives NaN where it is unsure."""
    origin = origin_of(X)
    columns = Block.of(X).centred(origin)
    whitened = whiten(columns @ columns.T, origin).basis.T @ columns
    return partial(_statistics, whitened, y - y.mean(), power)


def _statistics(whitened: Array, y: Array, power: int, assignments: Array) -> Array:
    step = max(200_000 // whitened.size, 1)
    batches = (assignments[start : start + step] for start in range(0, len(assignments), step))
    statistics = []
    with np.errstate(all="ignore"):
        for batch in batches:
            control, treated = (_arm_mean(whitened, y, power, batch == arm) for arm in (0, 1))
            statistics.append((treated[0] - control[0]) / np.sqrt(control[1] + treated[1]))
    return np.concatenate(statistics)


def _arm_mean(whitened: Array, y: Array, power: int, member: Array) -> tuple[Array, Array]:
    """Return the arm's adjusted mean, which is its intercept, and that mean's variance."""
    index = (np.flatnonzero(member) % len(y)).reshape(len(member), -1)
    columns, outcomes = whitened.take(index, axis=1).swapaxes(0, 1), y[index]
    values, vectors = np.linalg.eigh(columns @ columns.swapaxes(1, 2))
    values[values[:, 0] < 1e-6 * values[:, -1]] = np.nan
    roots = vectors / np.sqrt(values[:, None])
    basis = roots.swapaxes(1, 2) @ columns
    weights, room = (roots[:, :1] @ basis)[:, 0], 1 - np.einsum("bqi,bqi->bi", basis, basis)
    residuals = outcomes - (np.einsum("bqi,bi->bq", basis, outcomes)[:, None] @ basis)[:, 0]
    variance = ((weights * residuals) ** 2 / room**power).sum(axis=1)
    variance[(room.min(axis=1) < 1e-4) | (variance <= 1e-16 * (y @ y) / len(y) ** 2)] = np.nan
    return np.einsum("bi,bi->b", weights, outcomes), variance
