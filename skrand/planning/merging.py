"""Pool the strata that lack an arm."""

from typing import Any

import numpy as np

from skrand.data.arms import distinct_arms
from skrand.data.batches import check_indexes, check_lengths
from skrand.data.reading import check_clusters
from skrand.data.roles import read_groups
from skrand.data.vectors import read_labels
from skrand.design.design import Design
from skrand.numerics import Array

# Of the variance, were the strata's levels as variable as the units within them.
_MOST_UNSEEN = 0.06
_FEW_DRAWS = 3  # an excess that one or two small strata give, in a pool of any size


def merge_strata(strata: Any, z: Any, *, clusters: Any = None) -> Array:
    """Pool the strata that lack an arm, so that ``fit`` accepts them.

    If the pool still lacks an arm, the smallest complete stratum joins it. Many small strata that
    each fell in one arm would act there as clusters, and make the interval too short. Then further
    strata join, the smallest first, until the pool is as mixed as chance would make it. A stratum
    larger than all that lack an arm does not join for this reason. The rest stay as they are.

    The strata that may join must have had the same chances of treatment, as the centres of a trial
    usually do. If they did not, call it on each set of strata that did.

    Parameters
    ----------
    strata : array-like of shape (n_units,), or table
        Each unit's stratum. The columns of a table are crossed.
    z : array-like of shape (n_units,)
        Each unit's arm.
    clusters : array-like of shape (n_units,), default=None
        Each unit's cluster, if clusters were assigned. A stratum's size then counts clusters.

    Returns
    -------
    strata : ndarray of shape (n_units,)
        Labels to pass as ``strata``. The pool takes the label of its largest stratum. The labels
        of crossed columns are tuples, written as text.

    Examples
    --------
    >>> from skrand import merge_strata
    >>> centre = ["Oslo", "Oslo", "Rome", "Rome", "Bern", "Riga"]
    >>> merge_strata(centre, [0, 1, 0, 1, 0, 1]).tolist()
    ['Oslo', 'Oslo', 'Rome', 'Rome', 'Bern', 'Bern']
    """
    labels, stratum = read_groups(strata, "strata")
    arms, arm = distinct_arms(read_labels(z, "z"))
    names, cluster = ([], None) if clusters is None else read_groups(clusters, "clusters")
    codes = {"strata": stratum, "z": arm, "clusters": cluster}
    check_lengths({role: len(x) for role, x in codes.items() if x is not None})
    check_indexes({"strata": strata, "z": z, "clusters": clusters})
    design = Design.of(arm, len(arms), stratum, cluster)
    if design.clustered:
        check_clusters(design, names)

    # Ties go by label, so that the order of the rows changes nothing.
    sizes = design.draws.sum(axis=1)
    order = np.lexsort((list(map(str, labels)), sizes))
    pool = design.draws.min(axis=1) == 0
    if pool.any():
        others = order[~pool[order]]
        pool[others[: _joining(design.draws[pool], design.draws[others])]] = True
    merged = np.array([str(x) if isinstance(x, tuple) else x for x in labels], dtype=object)
    if pool.any():
        merged[pool] = merged[max(order[pool[order]], key=sizes.__getitem__)]
    one_type = len(set(map(type, merged))) == 1
    return (np.array(merged.tolist()) if one_type else merged)[stratum]


def _joining(lacking: Array, complete: Array) -> int:
    """Return how many of the complete strata must join the pool. Each table counts draws by arm."""
    least = int(not lacking.any(axis=0).all())
    both, first = np.vstack([lacking, complete]).astype(float), len(lacking) + least - 1
    # A row for each possible pool. Its lumps are 1 on average, if it is assigned as one stratum.
    totals, squares = (np.cumsum(x, axis=0)[first:] for x in (both, both**2))
    sizes = np.cumsum(both.sum(axis=1) ** 2)[first:] / totals.sum(axis=1)
    lumps = ((squares / totals).sum(axis=1) - sizes) / (both.shape[1] - 1)
    cells = np.vstack([totals[0], complete[least:]])
    variances = cells.sum(axis=1) ** 2 * (1 / cells).sum(axis=1)
    slight = (lumps[0] - 1) * variances[0] <= _MOST_UNSEEN * variances.sum()
    if slight or (lumps[0] - 1) * totals[0].sum() <= _FEW_DRAWS:
        return least
    # Only strata that might have lacked an arm were chosen by the assignment.
    most = int(np.count_nonzero(complete.sum(axis=1) <= lacking.sum(axis=1).max()))
    return least + int(np.argmax(np.append(lumps[: max(most - least, 0)] <= 1, True)))
