"""The unadjusted and the linear estimate, with their covariance, for many assignments at once.

The draws are sorted by stratum, so each arm's cells lie at the same positions in every assignment.
On whitened covariates, an arm's adjusted mean is its intercept.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from skrand.design.design import Design
from skrand.design.variance import between_small_strata
from skrand.inference.scales import DIFFERENCE, Scale
from skrand.numerics import Array
from skrand.numerics.linalg import whiten
from skrand.numerics.rows import Block, origin_of

CACHED_VALUES = 150_000  # stays in the processor's cache
_MOST_GRAM_VALUES = 30_000_000  # for all clusters together
_UNSURE = 1e-4  # an eigenvalue, or 1 - leverage, from which a full fit may leave a direction out


# From (assignments, draws) arms and (columns, units) outcomes to each assignment's effects, of
# shape (columns, arms - 1), and their covariance. It gives NaN where it is unsure.
Batch: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


def members(assignments: Array, arm: int) -> Array:
    """Return the positions of an arm's draws in each assignment."""
    count, n_draws = assignments.shape
    index = np.flatnonzero(assignments == arm).reshape(count, -1)
    return index - np.arange(count)[:, None] * n_draws


def by_cell(design: Design, arm: int, values: Array) -> tuple[Array, Array]:
    """Return the totals of an arm's cells, and the deviations whose squares sum to its variance."""
    n = design.draws[:, arm]
    sums = values if (n == 1).all() else np.add.reduceat(values, np.cumsum(n) - n, axis=-1)
    if design.small.all():
        return sums, values[..., :0]
    factor = np.where(design.small, 0, n / np.maximum(n - 1, 1)).repeat(n)
    return sums, (values - (sums / n).repeat(n, axis=-1)) * np.sqrt(factor)


def contrasted(scale: Scale, means: Array) -> tuple[Array, Array]:
    """Return ``scale.of_means`` along the last axis."""
    n_arms = means.shape[-1]
    effects, treated, control = scale.contrast(means[..., 1:], means[..., :1])
    gradient = np.zeros((*effects.shape, n_arms))
    gradient[..., range(n_arms - 1), range(1, n_arms)], gradient[..., 0] = treated, control
    return effects, gradient


def linear_batch(design: Design, X: Array, power: int, scale: Scale) -> "LinearBatch | None":
    origin = origin_of(X)
    order = np.argsort(design.strata_of_draws(), kind="stable")
    columns = Block.of(X).centred(origin)
    columns = whiten(columns @ columns.T, origin).basis.T @ columns
    if design.cluster is None:
        return LinearBatch(design, order, columns, columns.take(order, axis=1), power, scale)
    if len(order) * len(columns) ** 2 > _MOST_GRAM_VALUES:
        return None
    grams = np.array([[np.bincount(design.cluster, a * b) for b in columns] for a in columns])
    return LinearBatch(design, order, columns, grams.T[order], power, scale)


@dataclass
class LinearBatch:
    """A ``Batch`` for least squares in each arm."""

    design: Design
    order: Array  # of the draws
    columns: Array  # (q, units)
    by_draw: Array  # the columns in that order or, for clusters, their (clusters, q, q) products
    power: int
    scale: Scale

    def __call__(self, assignments: Array, outcomes: Array) -> tuple[Array, Array]:
        design, level = self.design, outcomes.mean(axis=1, keepdims=True)
        centred = outcomes - level
        with np.errstate(all="ignore"):
            if design.complete and len(self.columns) == 1:
                means, spread = self._plain_means(assignments, centred)
            else:
                data = self._by_draw(centred)
                step = max(CACHED_VALUES // self.by_draw.size, 1)
                assignments = (
                    assignments.take(self.order, axis=1) if design.stratified else assignments
                )
                parts = [
                    self._means(assignments[i : i + step], data)
                    for i in range(0, len(assignments), step)
                ]
                means, spread = (np.concatenate(each) for each in zip(*parts))
            # An arm in which the first outcome never varies may get a floor in a full fit.
            variances = spread.diagonal(0, 1, 2)[:, : design.n_arms]
            means[(variances <= 1e-12 * centred[0].var() / design.n_units).any(axis=1)] = np.nan
            return self._compared(means + level * (self.scale != DIFFERENCE), spread)

    def _compared(self, means: Array, spread: Array) -> tuple[Array, Array]:
        count, n_outcomes, n_arms = means.shape
        effects, gradient = contrasted(self.scale, means)
        gradient = np.einsum("bmjk,mn->bmjnk", gradient, np.eye(n_outcomes)).reshape(
            count, -1, spread.shape[1]
        )
        covariance = gradient @ spread @ gradient.swapaxes(1, 2)
        # Cancellation, as in equal differences of pairs, leaves a variance that is only rounding.
        noise = 1e-9 * np.einsum("bij,bjj->bi", gradient**2, spread)
        effects[(covariance.diagonal(0, 1, 2) <= noise)[:, : n_arms - 1].any(axis=1)] = np.nan
        return effects, covariance

    def _plain_means(self, assignments: Array, outcomes: Array) -> tuple[Array, Array]:
        """Without covariates or a design, sums and sums of products are enough."""
        design, m = self.design, len(outcomes)
        terms = np.vstack([outcomes, (outcomes[:, None] * outcomes).reshape(m * m, -1)])
        sums = np.empty((len(assignments), design.n_arms, len(terms)))
        step = max(CACHED_VALUES // design.n_units, 1)
        for start in range(0, len(assignments), step):
            for arm in range(1, design.n_arms):
                inside = assignments[start : start + step] == arm
                sums[start : start + step, arm] = inside.astype(float) @ terms.T
        sums[:, 0] = terms.sum(axis=1) - sums[:, 1:].sum(axis=1)
        n = design.sizes[:, None, None]
        means = sums[..., :m] / n[:, 0]
        products = sums[..., m:].reshape(*sums.shape[:2], m, m) / n
        spread = (products - means[..., None] * means[..., None, :]) / (
            n * (1 - 1 / n) ** self.power
        )
        spread = np.einsum("bkmn,kl->bmknl", spread, np.eye(design.n_arms))
        return means.swapaxes(1, 2), spread.reshape(len(sums), m * design.n_arms, -1)

    def _by_draw(self, outcomes: Array) -> Array:
        cluster = self.design.cluster
        if cluster is None:
            return outcomes.take(self.order, axis=1)
        sums = np.array([[np.bincount(cluster, x * y) for x in self.columns] for y in outcomes])
        return sums.T[self.order]

    def _means(self, assignments: Array, data: Array) -> tuple[Array, Array]:
        """Return the (assignments, outcomes, arms) means, and their covariance."""
        design, count, n_arms = self.design, len(assignments), self.design.n_arms
        fit = self._clusters if design.clustered else self._units
        means, scatters, cells = [], [], []
        for arm in range(n_arms):
            loading = design.loadings[:, arm].repeat(design.draws[:, arm])
            mean, values = fit(members(assignments, arm), loading, data)
            means.append(mean)
            if design.stratified:
                sums, values = by_cell(design, arm, values * (1 - loading) ** (self.power / 2))
                cells.append(sums)
            scatters.append(values @ values.swapaxes(1, 2))
        size = means[0].shape[1] * n_arms
        spread = np.einsum("kbmn,kl->bmknl", np.array(scatters), np.eye(n_arms))
        spread = spread.reshape(count, size, size)
        if design.small.any():
            spread = spread + between_small_strata(
                design, np.stack(cells, axis=2).reshape(count, size, -1)
            )
        return np.stack(means, axis=2), spread

    def _units(self, index: Array, loading: Array, outcomes: Array) -> tuple[Array, Array]:
        """Return an arm's intercepts, and each unit's corrected influence on them."""
        columns, y = (
            values.take(index, axis=1).swapaxes(0, 1) for values in (self.by_draw, outcomes)
        )
        weighted = columns * loading
        inverse = _inverse(weighted @ columns.swapaxes(1, 2))
        pulls = inverse @ weighted
        coef = y @ pulls.swapaxes(1, 2)
        room = 1 - np.einsum("bqi,bqi->bi", pulls, columns)
        coef[room.min(axis=1) < _UNSURE] = np.nan
        factor = pulls[:, 0] / (room if self.power == 2 else room ** (self.power / 2))
        return coef[..., 0], (y - coef @ columns) * factor[:, None]

    def _clusters(self, index: Array, loading: Array, products: Array) -> tuple[Array, Array]:
        """The same for clusters, whose correction is a matrix."""
        grams, sums = (
            values[index] * loading[:, None, None] for values in (self.by_draw, products)
        )
        whole = grams.sum(axis=1)
        inverse = _inverse(whole / whole[:, :1, :1]) / whole[:, :1, :1]
        coef, width = inverse @ sums.sum(axis=1), grams.shape[2]
        scores = sums - (grams.reshape(len(index), -1, width) @ coef).reshape(sums.shape)
        leverage = np.einsum("bgqr,bqr->bg", grams, inverse)
        if width == 1:
            values = scores[:, :, 0] * inverse * ((1 - leverage) ** (-self.power / 2))[..., None]
            return coef[:, 0], values.swapaxes(1, 2)
        unsure = np.isnan(leverage[:, 0])
        root = np.linalg.cholesky(np.where(unsure[:, None, None], np.eye(width), inverse))
        for draw, cluster in np.argwhere(leverage > 1 - _UNSURE):
            unsure[draw] |= (
                np.linalg.eigvalsh(root[draw].T @ grams[draw, cluster] @ root[draw])[-1]
                > 1 - _UNSURE
            )
        coef[unsure] = np.nan
        grams[unsure] = 0
        whole[unsure] = np.eye(width)
        root[unsure] = np.eye(width)
        if self.power == 2:  # the change from leaving the cluster out
            values = np.linalg.solve(whole[:, None] - grams, scores)[:, :, 0]
        else:
            hats, vectors = np.linalg.eigh(root.swapaxes(1, 2)[:, None] @ grams @ root[:, None])
            vectors = root[:, None] @ vectors
            first = vectors[:, :, 0] * (1 - hats) ** (-self.power / 2)
            values = np.einsum("bgr,bgqr,bgqm->bgm", first, vectors, scores)
        return coef[:, 0], values.swapaxes(1, 2)


def _inverse(grams: Array) -> Array:
    values, vectors = np.linalg.eigh(grams)
    values[values[:, 0] < _UNSURE * values[:, -1]] = np.nan
    return vectors / values[:, None] @ vectors.swapaxes(1, 2)
