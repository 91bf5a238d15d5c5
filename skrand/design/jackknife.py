"""The variance that a design gives to an estimate that can only be refitted."""

from collections.abc import Callable

import numpy as np

from skrand.design.covariance import Covariance
from skrand.design.design import Design, cell_counts
from skrand.numerics import Array
from skrand.numerics.parallel import on_workers


def jackknife(
    design: Design,
    statistic: Callable[[Array], Array],
    estimate: Array,
    n_groups: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    population: str,
) -> Covariance:
    """Leave out one group of an arm at a time, or one group of whole small strata.

    ``statistic`` takes a weight for each row, zero for those left out. An arm with at most
    ``n_groups`` draws gets the delete-one jackknife.
    """
    if population == "super" and not design.small.all() and design.stratified:
        raise ValueError(
            'The jackknife is not supported with strata and population="super": it holds the '
            "strata's sizes fixed. Use ModelAssisted or a GLM, with the default variance."
        )
    if design.partial:
        raise ValueError(
            "The jackknife needs every arm in every stratum of the rows that it uses. Use "
            "ModelAssisted or a GLM, with the default variance."
        )
    stratum = design.strata_of_draws()
    small = design.small[stratum]
    # Each cell starts at a random group, so that many small cells still fill all the groups.
    offset = rng.integers(n_groups, size=len(design.counts))[stratum]
    group = design.by_row((design.shuffled_ranks(rng) + offset) % n_groups)

    def replicates(pool: Array, group: Array) -> Array:
        masks = (pool & (group == g) for g in np.unique(group[pool]))
        weights = (_weights_without(design, mask) for mask in masks)
        return np.array(list(on_workers(statistic, weights, n_jobs))) - estimate

    parts, dfs = [], []
    for arm in range(design.n_arms if not small.all() else 0):
        changes = replicates(design.by_row(~small & (design.draw_arm == arm)), group)
        changes -= changes.mean(axis=0)
        # The usual (G - 1) / G, averaged over the cells by their share of the variance.
        shares = (design.shares**2 / design.counts[:, arm])[~design.small]
        groups = np.minimum(design.draws[~design.small, arm], n_groups)
        parts.append(changes.T @ changes * shares.sum() / (shares @ (groups / (groups - 1))))
        dfs.append(min(len(changes) - 1, (groups - 1).sum()))
    if small.any():
        order = np.zeros(len(design.counts), dtype=int)
        order[design.small] = rng.permutation(design.small.sum()) % (2 * n_groups)
        changes = replicates(design.by_row(small), design.by_row(order[stratum]))
        parts.append(changes.T @ changes * (1 - design.shares[design.small].sum() / len(changes)))
        dfs.append(max(len(changes) - 1, 1))
    return Covariance(np.array(parts), np.array(dfs, dtype=float))


def _weights_without(design: Design, dropped: Array) -> Array:
    """Reweight the other rows so that every arm and stratum keeps its share."""
    remains = np.ones(len(design.draw_arm))
    remains[dropped if design.cluster is None else design.cluster[dropped]] = 0
    kept = cell_counts(design.draw_arm, design.draw_stratum, design.n_arms, remains)
    table = design.shares[:, None] / np.maximum(kept, 1)
    weights = table[0 if design.stratum is None else design.stratum, design.arm] * ~dropped
    weights = weights if design.mass is None else weights * design.mass
    return weights * (design.totals / np.bincount(design.arm, weights))[design.arm]
