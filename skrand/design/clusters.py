"""Sum influence within clusters, and correct for leverage at that level.

With H = QQ' for a cluster, (I - H)^(-k/2) = I + Q f(Q'Q) Q', so no matrix is larger than the
model's own, whatever the cluster's size.
"""

from collections.abc import Callable, Iterator

import numpy as np

from skrand.design.influence import SATURATED, Fitting, Influence, Totals
from skrand.numerics import Array
from skrand.numerics.rows import Block, Rows
from skrand.numerics.sums import Keyed, add, scaled


def cluster_starts(cluster: Array) -> Array:
    """Return where each cluster begins in a block, which holds them whole and in order."""
    return np.flatnonzero(np.append(True, cluster[1:] != cluster[:-1]))


def by_cluster(rows: Rows[Block], function: Callable[[Block], Array]) -> Array:
    """Sum rows of values by cluster, wherever a cluster's units lie."""

    def keyed(block: Block) -> Keyed:
        assert block.cluster is not None
        return Keyed.of(block.cluster, function(block))

    return rows.sum(keyed).merged()[1]


def cluster_totals(part: Influence, power: int, own: int) -> Totals:
    """Total a block's influence by cluster. The moments are those of estimate number ``own``."""
    block, hat = part.block, part.hat
    assert block.cluster is not None
    starts = cluster_starts(block.cluster)
    sizes = np.diff(starts, append=block.size)
    residuals = part.residuals
    fit = Fitting()
    if hat is not None:
        # Scaled so that the hat matrix is symmetric.
        slope = np.maximum(hat.slope, 1e-100)
        root = np.sqrt(hat.score / slope)
        basis = scaled(hat.basis, root * slope)
        columns = np.vstack([part.loadings[own] / root, residuals * root])
        adjusted = np.empty_like(columns)
        for rows, size in _batches(starts, sizes):
            Q, given = (x.T[rows].reshape(-1, size, len(x)) for x in (basis, columns))
            values, n_saturated = _adjust(Q, given, power)
            adjusted.T[rows] = values.reshape(-1, len(columns))
            w = values[..., 0]
            projected = (w[:, None] @ Q)[:, 0]
            squares = np.einsum("gi,gi->g", w, w)
            overlaps = np.einsum("gq,gq->g", projected, projected)
            moments = (squares - overlaps).sum(), squares.dot(squares - 2 * overlaps)
            fit = add(fit, Fitting(0.0, n_saturated, *moments, projected.T.dot(projected)))
        residuals = (adjusted[1:] / root).reshape(np.shape(residuals))
        fit = fit._replace(leverage=float(np.vdot(basis, basis)))
    values = np.add.reduceat(part.values(residuals), starts, axis=1)
    weights = sizes if block.weight is None else np.add.reduceat(block.weight, starts)
    stratum = None if block.stratum is None else block.stratum[starts]
    return Totals(block.arm, stratum, values, weights, fit)


def _batches(starts: Array, sizes: Array) -> Iterator[tuple[Array | slice, int]]:
    """Yield the positions of the units of all clusters of one size, and that size."""
    for size in np.unique(sizes).tolist():
        same = starts[sizes == size]
        if same[-1] - same[0] == size * (len(same) - 1):  # a slice needs no copy
            yield slice(same[0], same[-1] + size), size
        else:
            yield (same[:, None] + np.arange(size)).ravel(), size


def _adjust(Q: Array, w: Array, power: int) -> tuple[Array, int]:
    """Return (I - QQ')^(-power / 2) w for each cluster, and how many are fitted exactly."""
    if not power:
        return w, 0
    transposed = Q.transpose(0, 2, 1)
    few_units = Q.shape[1] <= Q.shape[2]
    gram = Q @ transposed if few_units else transposed @ Q
    # The trace bounds every eigenvalue; below 1 a solve replaces the slower decomposition.
    if power == 2 and np.einsum("gii->g", gram).max() < SATURATED:
        rest = np.eye(gram.shape[1]) - gram
        if few_units:
            return np.linalg.solve(rest, w), 0
        return w + Q @ np.linalg.solve(rest, transposed @ w), 0
    values, vectors = np.linalg.eigh(gram)
    saturated = values > SATURATED
    gain = np.expm1(-power / 2 * np.log1p(-np.where(saturated, 0, values))) - saturated
    if not few_units:
        vectors = Q @ vectors
        gain = gain / np.where(values > 1e-100, values, np.inf)
    change = vectors @ (gain[..., None] * (vectors.transpose(0, 2, 1) @ w))
    return w + change, int(saturated.any(axis=1).sum())
