"""Find a covariate whose values, and not the declared units, were assigned to the arms."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from skrand.data.columns import Column
from skrand.design.balance import ALARM
from skrand.design.design import Design
from skrand.exceptions import Finding, ValidityWarning, listing
from skrand.numerics import Array

_STRAYS = 0.1  # the share of an identifier's values that may lie in several arms


@lru_cache(maxsize=16)
def some_rows(n: int, count: int) -> Array:
    """Choose rows at random, since a table may be sorted by arm or by unit.

    Among c * sqrt(n) of them, c**2 / 2 pairs share a value if each value has two rows.
    """
    return np.sort(np.random.default_rng(0).choice(n, min(count, n), replace=False))


def codes_at(columns: Sequence[Column], rows: Array) -> Array:
    """Return some rows as numbers that are equal where the values are, with NaN for a gap."""
    table = np.empty((len(rows), len(columns)), order="F")
    for out, column in zip(table.T, columns):
        out[:] = column.values[rows]
        if column.missing is not None:
            out[column.missing[rows]] = np.nan
    return table


def identifier_findings(
    at: Callable[[Array], Array], name: Callable[[int], str], design: Design
) -> Iterator[Finding]:
    """Report columns whose equal values share an arm. ``at`` fetches rows of the covariates."""
    if found := [name(j) for j in _identifiers(at, design)]:
        yield Finding(
            f"Rows with the same value of column {listing(found)} share an arm, far beyond chance. "
            f"If such groups were assigned whole, as a patient's visits or a school's pupils are, "
            f"the {design.drawn}s are not independent and the interval is too short: pass the "
            "groups' identifier as clusters=. If the column was set after the assignment, leave "
            "it out. For an effect at each visit, pivot to a row for each unit and a column of y "
            'for each visit, and use missing="dropout".',
            ValidityWarning,
        )


def _identifiers(at: Callable[[Array], Array], design: Design) -> list[int]:
    arm, n = design.draw_arm, len(design.draw_arm)
    member = None
    if design.cluster is not None:  # one row speaks for its cluster
        member = np.empty(n, dtype=np.intp)
        member[design.cluster] = np.arange(len(design.cluster))

    # A few draws clear fractions that never repeat, and values that recur in several arms.
    few = some_rows(n, int(4 * n**0.5))
    table = at(few if member is None else member[few])
    ordered = np.sort(table, axis=0)
    tied, whole = ordered[1:] == ordered[:-1], ordered[0] == np.rint(ordered[0])
    if not (np.count_nonzero(tied) or np.count_nonzero(whole)):
        return []
    suspects = np.flatnonzero((tied.any(axis=0) | whole) & ~_crossing(table, arm[few])[1])
    if not len(suspects):
        return []

    needed = np.log(len(whole) / ALARM)
    many = some_rows(n, 4096 + int(16 * n**0.5) + 20 * len(design.draws))
    table, arm = at(many if member is None else member[many])[:, suspects], arm[many]
    stratum = 0 * many if design.draw_stratum is None else design.draw_stratum[many]
    repeats, crosses = _crossing(table, arm)
    return [
        int(suspects[j])
        for j in np.flatnonzero(repeats & ~crosses)
        if _evidence(table[:, j], arm, stratum, design.draws) > needed
    ]


def _crossing(table: Array, arm: Array) -> tuple[Array, Array]:
    """Tell which columns repeat a value, and which do so across arms too often for strays."""
    order = table.argsort(axis=0)
    ordered, arms = np.take_along_axis(table, order, 0), arm[order]
    tied = ordered[1:] == ordered[:-1]
    ties, crossings = tied.sum(axis=0), (tied & (arms[1:] != arms[:-1])).sum(axis=0)
    return ties > 0, crossings > 3 + _STRAYS * ties


def _evidence(values: Array, arm: Array, stratum: Array, draws: Array) -> float:
    """Return the log of a statistic whose mean is at most 1 under the design.

    If each draw took its arm alone, at its stratum's shares, a likelihood ratio for groups that
    keep to one arm would have mean 1. The design is that law given the cells' counts, which
    divides the mean by at most their chance. Markov's inequality then bounds false alarms.
    """
    group, sizes = np.unique(values, return_inverse=True, return_counts=True, equal_nan=False)[1:]
    repeated, n_arms = sizes > 1, draws.shape[1]
    pure = (np.bincount(group * n_arms + arm, minlength=len(sizes) * n_arms)).reshape(-1, n_arms)
    pure = (pure.max(axis=1) == sizes)[repeated]
    # Fewer groups, or many mixed ones, show a covariate that the treatment moved.
    if pure.sum() <= n_arms or pure.mean() < 1 - 2 * _STRAYS:
        return -np.inf
    shares = draws / np.maximum(draws.sum(axis=1, keepdims=True), 1)
    logs = np.log(np.maximum(shares[stratum], 1e-300))
    chance = logsumexp([np.bincount(group, column)[repeated] for column in logs.T], axis=0)
    ratio = np.logaddexp(np.log(_STRAYS), np.where(pure, np.log1p(-_STRAYS) - chance, -np.inf))
    counts = gammaln(draws.sum(axis=1) + 1) + (xlogy(draws, shares) - gammaln(draws + 1)).sum(1)
    return float(ratio.sum() + counts[np.unique(stratum[repeated[group]])].sum())
