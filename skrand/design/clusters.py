"""Sum influence within clusters, and correct for leverage at that level.

With H = QQ' for a cluster, (I - H)^(-k/2) = I + Q f(Q'Q) Q', so no matrix is larger than the
model's own, whatever the cluster's size.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skrand.design.design import Design
from skrand.design.influence import SATURATED, Influence, Totals
from skrand.numerics import Array
from skrand.numerics.rows import Rows


class ClusterTotals(NamedTuple):
    """An arm's clusters, and Bell and McCaffrey's moments for one estimate's variance."""

    totals: Totals
    expected: float = 0.0
    df: float = np.inf


def cluster_totals(
    design: Design, influence: Rows[Influence], arm: int, power: int, own: int
) -> ClusterTotals:
    """Total one arm's influence by cluster. The moments are those of estimate number ``own``."""
    assert design.cluster is not None
    parts = influence.of_arm(arm).sum(lambda part: [_flatten(part)])
    index, weights, values, *factors = (np.concatenate(column, axis=-1) for column in zip(*parts))
    del parts
    clusters, codes, sizes = np.unique(
        design.cluster[index], return_inverse=True, return_counts=True
    )
    stratum = None if design.draw_stratum is None else design.draw_stratum[clusters]
    sums = np.array([np.bincount(codes, row) for row in values])
    totals = Totals(arm, stratum, sums, sizes, np.bincount(codes, weights))
    if not factors:
        return ClusterTotals(totals)

    basis, residuals, loadings = factors
    squares, overlaps = np.empty(len(sizes)), np.empty(len(sizes))
    products, n_saturated = np.zeros((len(basis), len(basis))), 0
    for members, rows in _batches(codes, sizes, len(basis) + len(loadings)):
        Q, w = basis.T[rows], loadings.T[rows]
        adjusted, saturated = _adjust(Q, w, power)
        sums[:, members] += np.einsum("gid,gi->dg", adjusted - w, residuals[rows])
        n_saturated += saturated
        projected = np.einsum("giq,gi->gq", Q, adjusted[..., own])
        squares[members] = (adjusted[..., own] ** 2).sum(axis=1)
        overlaps[members] = (projected**2).sum(axis=1)
        products += projected.T @ projected
    expected = (squares - overlaps).sum()
    spread = (squares * (squares - 2 * overlaps)).sum() + (products**2).sum()
    totals = totals._replace(leverage=np.vdot(basis, basis), n_saturated=n_saturated)
    return ClusterTotals(totals, expected, expected**2 / spread if spread > 0 else np.inf)


def _flatten(part: Influence) -> tuple[Array, ...]:
    """Return a block's columns, scaled so that the hat matrix is symmetric."""
    block, values = part.block, part.loadings * part.residuals
    assert block.index is not None
    if part.rest is not None:
        values += part.rest
    columns = block.index, block.weighted(np.ones(len(block.y))), values
    if part.hat is None:
        return columns
    slope = np.maximum(part.hat.slope, 1e-100)
    root = np.sqrt(part.hat.score / slope)
    return *columns, part.hat.basis * (root * slope), part.residuals * root, part.loadings / root


def _batches(codes: Array, sizes: Array, width: int) -> Iterator[tuple[Array, Array]]:
    """Yield clusters of one size, and the (clusters, size) positions of their units."""
    order, starts = np.argsort(codes, kind="stable"), np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        same = np.flatnonzero(sizes == size)
        step = max(500_000 // (size * width), 1)
        for first in range(0, len(same), step):
            members = same[first : first + step]
            yield members, order[starts[members, None] + np.arange(size)]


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
        vectors, gain = Q @ vectors, gain / np.where(values > 1e-100, values, np.inf)
    change = vectors @ (gain[..., None] * (vectors.transpose(0, 2, 1) @ w))
    return w + change, int(saturated.any(axis=1).sum())
