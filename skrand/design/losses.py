"""Let the rows that remain stand for all that were assigned.

Loss may differ by stratum and arm, so each cell that is large enough stands for itself. The other
cells of an arm form one *class*, and keep the design's weights within it.
"""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from skrand.design.design import Design, cell_counts
from skrand.numerics import Array

_LEAST_EXPECTED = 4  # remaining rows, at the arm's own rate of loss
_AMPLE = 50  # assigned rows


def _own_cells(counts: Array, kept: Array, enough: Callable[[Array, int], bool]) -> Array:
    """Tell which cells are classes of their own. ``enough`` judges a set of an arm's strata."""
    # Size is judged by what was assigned: chance in who remains must not choose the classes.
    own = (counts * kept.sum(axis=0) >= _LEAST_EXPECTED * counts.sum(axis=0)) | (counts >= _AMPLE)
    for stratum, arm in np.argwhere(own).tolist():
        own[stratum, arm] = enough(np.array([stratum]), arm)
    for arm in range(counts.shape[1]):
        for stratum in np.lexsort((counts[:, arm], ~own[:, arm])).tolist():
            pool = np.flatnonzero(~own[:, arm] & (counts[:, arm] > 0))
            if not len(pool) or not own[stratum, arm] or enough(pool, arm):
                break
            own[stratum, arm] = False
    return own


def _by_counts(counts: Array, kept: Array) -> Array:
    return _own_cells(
        counts, kept, lambda some, arm: kept[some, arm].sum() >= min(2, counts[some, arm].sum())
    )


def pooled_cells(design: Design, kept: Array) -> Array:
    """Tell which cells share a class with others, given how many rows remain in each."""
    pooled = ~_by_counts(design.counts, kept) & (design.counts > 0)
    return pooled & (pooled.sum(axis=0) > 1)


def loss_classes(
    design: Design, remains: Array, enough: Callable[[Array], bool] | None = None
) -> Iterator[Array]:
    """Yield the rows of each class. ``enough`` tells whether some rows can stand for themselves."""
    if design.stratum is None:
        yield from design.members()
        return
    counts, cell = design.counts, design.stratum * design.n_arms + design.arm
    kept = cell_counts(design.arm, design.stratum, design.n_arms, remains)
    order, ends = np.argsort(cell, kind="stable"), np.cumsum(counts).reshape(counts.shape)

    def rows(strata: Array, arm: int) -> Array:
        if len(strata) == 1:
            return order[ends[strata[0], arm] - counts[strata[0], arm] : ends[strata[0], arm]]
        return np.flatnonzero(np.isin(cell, strata * design.n_arms + arm))

    if enough is None:
        own = _by_counts(counts, kept)
    else:
        own = _own_cells(counts, kept, lambda some, arm: enough(rows(some, arm)))
    for arm in range(design.n_arms):
        each = [*np.flatnonzero(own[:, arm])[:, None], np.flatnonzero(~own[:, arm])]
        yield from (index for strata in each if len(index := rows(strata, arm)))


def pooled_ample(design: Design, classes: list[Array]) -> Iterator[Array]:
    """Yield the rows of each cell that shares a class, though it is large."""
    for rows in classes if design.stratum is not None else ():
        stratum = cast(Array, design.stratum)[rows]
        counts = np.bincount(stratum)
        for code in np.flatnonzero((counts >= _AMPLE) & (counts < len(rows))):
            yield rows[stratum == code]


def standing_in(whole: Design, part: Design) -> tuple[Array, Array]:
    """Return the factor on each cell's weights with which ``part`` stands for ``whole``.

    The second table counts the draws of each cell. In a pooled class, lost ones keep their places.
    """
    origins, kept, masses = part.origins, np.zeros(whole.counts.shape), np.zeros(whole.counts.shape)
    kept[origins], masses[origins] = part.counts, part.masses
    own = _by_counts(whole.counts, kept)
    due, found = whole.loadings * whole.masses, whole.loadings * masses
    due, found = (np.where(own, x, (x * ~own).sum(axis=0)) for x in (due, found))
    weights = whole.loadings * due / np.where(found > 0, found, np.inf)
    exact = own & (whole.assigned == whole.draws)  # in a subgroup, other draws keep their places
    assigned = np.where(exact[origins], part.draws, whole.assigned[origins])
    loadings = assigned.sum(axis=1, keepdims=True) / assigned.sum() / np.maximum(assigned, 1)
    factor = weights[origins] / loadings
    return factor * part.n_units / (factor * part.masses).sum(), assigned
