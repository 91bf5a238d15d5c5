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


def merge_strata(strata: Any, z: Any, *, clusters: Any = None) -> Array:
    """Pool the strata that lack an arm, so that ``fit`` accepts them.

    If the pool still lacks an arm, the smallest complete stratum joins it. The other strata stay
    as they are. This is sound if the pooled strata had the same chances of treatment, as the
    centres of a trial usually do. If they did not, call it on each set of strata that did.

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
    if pool.any() and not design.draws[pool].any(axis=0).all():
        pool[order[~pool[order]][0]] = True
    merged = np.array([str(x) if isinstance(x, tuple) else x for x in labels], dtype=object)
    if pool.any():
        merged[pool] = merged[max(order[pool[order]], key=sizes.__getitem__)]
    one_type = len(set(map(type, merged))) == 1
    return (np.array(merged.tolist()) if one_type else merged)[stratum]
