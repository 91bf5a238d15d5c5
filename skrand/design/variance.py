"""The variance that a design gives to any estimate, from each unit's influence on it."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from skrand.design.clusters import cluster_totals
from skrand.design.design import Design, cell_counts
from skrand.design.influence import Covariance, Influence, Totals, unit_totals
from skrand.numerics import Array
from skrand.numerics.rows import LocalRows, Rows

# The power of 1 - leverage that divides a squared residual.
LEVERAGE_POWER = {"hc0": 0, "hc1": 0, "hc2": 1, "hc3": 2}


def covariance(
    design: Design,
    influence: Rows[Influence],
    method: str,
    population: str = "finite",
    effects: Array | None = None,
) -> Covariance:
    """Estimate the covariance of d estimates over repeated assignments.

    ``method`` is one of hc0 to hc3, "neyman", "published", or "welch": Neyman's variance with
    degrees of freedom. Average-effect estimators put the arm means first among the estimates,
    and pass ``effects``, each estimate's distance from the control's.
    """
    power, corrected = LEVERAGE_POWER.get(method, 0), method in LEVERAGE_POWER
    arms = range(design.n_arms)
    if design.clustered:
        clusters = [
            cluster_totals(design, influence, arm, power, own=0 if effects is None else arm)
            for arm in arms
        ]
        totals: Rows[Totals] = LocalRows([(arm, clusters[arm].totals) for arm in arms])
    else:
        totals = influence.map(partial(unit_totals, power=power))

    if corrected and not design.stratified:
        sums = totals.sums(lambda t: (t.values.dot(t.values.T), t.leverage, t.n_saturated))
    else:
        if power:
            totals = totals.map(partial(_without_intercept, sizes=design.sizes, power=power))
        cells = totals.sums(partial(_cell_sums, n_strata=len(design.counts)))
        sums = totals.sums(partial(_scatter, cells=cells, counts=design.counts, small=design.small))
    parts, leverage, n_saturated = map(np.array, zip(*(sums[arm] for arm in arms)))

    # Each parameter beyond an arm's mean costs a degree of freedom.
    spent = leverage - 1 if corrected else np.zeros(design.n_arms)
    dfs, expected = _arm_dfs(design) * (1 - spent / (design.sizes - 1)), None
    if design.clustered and corrected:
        exact = np.array([arm.df for arm in clusters])
        dfs = np.minimum(dfs, exact) if design.stratified else exact
        if effects is not None and not design.stratified:
            expected = np.zeros_like(parts)
            expected[arms, arms, arms] = [arm.expected for arm in clusters]
    if design.stratified:
        strata = sum(cells.values(), start=np.zeros(1))
        if design.small.any():
            parts = np.concatenate([parts, [_between_small_strata(design, strata, effects)]])
            kept = 1 - spent.sum() / (design.n_units - design.n_arms)
            dfs = np.append(dfs, (design.small.sum() - 1) * kept)

    if method == "hc1":
        parts *= _hc1_factor(design, leverage.sum())
    elif method == "published":
        parts *= (design.sizes[::-1] / design.sizes)[:, None, None]
    dfs = np.maximum(dfs, 1.0) if corrected or method == "welch" else np.full(len(dfs), np.inf)
    result = Covariance(parts, dfs, expected, tuple(n_saturated.tolist()))
    if population == "super" and design.stratified:
        # The strata's sizes are random too. Small strata already carry their differences.
        large = strata[:, ~design.small]
        result = result.plus(large / design.draws[~design.small].sum(axis=1) @ large.T)
    return result


def _without_intercept(totals: Totals, sizes: Array, power: int) -> Totals:
    """Undo the correction for an arm's mean, since the cells' means get their own."""
    factor = (1 - totals.weights / sizes[totals.arm]) ** (power / 2)
    return totals._replace(values=totals.values * factor)


def _cell_sums(totals: Totals, n_strata: int) -> Array:
    if totals.stratum is None:
        return totals.values.sum(axis=1, keepdims=True)
    return np.array([np.bincount(totals.stratum, row, n_strata) for row in totals.values])


def _scatter(
    totals: Totals, cells: dict[int, Array], counts: Array, small: Array
) -> tuple[Array, float, int]:
    """Neyman's variance within each cell; for clusters, CR2."""
    sums = cells[totals.arm]
    if totals.stratum is None:
        share = totals.sizes / counts[0, totals.arm]
        room = 1 - share
    else:
        share = totals.sizes / counts[:, totals.arm][totals.stratum]
        sums = sums.take(totals.stratum, axis=1)
        room = np.where(small[totals.stratum], np.inf, 1 - share)
    deviations = totals.values - share * sums
    return (deviations / room) @ deviations.T, totals.leverage, totals.n_saturated


def _between_small_strata(design: Design, strata: Array, effects: Array | None) -> Array:
    totals, shares = strata[:, design.small], design.shares[design.small]
    if len(shares) == 1:
        # With no other small stratum to compare it to, compare it to the whole experiment.
        return totals @ totals.T / (1 - shares[0]) ** 2
    if effects is not None and design.clustered and design.paired:
        # Imai, King and Nall (2009), as in estimatr.
        totals = totals + effects[:, None] * shares
        deviations = totals - totals.mean(axis=1, keepdims=True)
        return deviations @ deviations.T * len(shares) / (len(shares) - 1)
    shares = shares / shares.sum()
    deviations = totals - shares * totals.sum(axis=1, keepdims=True)
    if shares.max() < 0.5 - 1e-9:  # Pashley and Miratrix (2021)
        factors = 1 / (1 - 2 * shares)
        factors /= 1 + factors @ shares**2
    else:  # Exact for two equal strata, and conservative for two unequal ones.
        factors = 1 / (1 - shares) ** 2 / (2 if np.ptp(shares) < 1e-9 else 1)
    return deviations * factors @ deviations.T


def _arm_dfs(design: Design) -> Array:
    """Degrees of freedom of each arm's variance, were all outcomes equally variable."""
    if design.complete:
        return design.sizes - 1.0
    large = ~design.small
    if not large.any():
        return np.ones(design.n_arms)
    if design.cluster is None:
        spread = 1 / (design.counts[large] - 1)
    else:
        stratum, arm = design.strata_of_draws(), design.draw_arm
        share = np.bincount(design.cluster) / design.counts[stratum, arm] * large[stratum]
        odds = share / (1 - share)
        squares = cell_counts(arm, stratum, design.n_arms, odds**2 * (1 - 2 * share))
        spread = (squares + cell_counts(arm, stratum, design.n_arms, odds * share) ** 2)[large]
    variance = design.shares[large, None] ** 2 / design.counts[large]
    return variance.sum(axis=0) ** 2 / (variance**2 * spread).sum(axis=0)


def _hc1_factor(design: Design, rank: float) -> float:
    n, n_draws = design.n_units, design.draws.sum()
    if design.stratified:
        return (n - design.n_arms) / (n - rank)
    return (n - 1) / (n - rank) * n_draws / (n_draws - 1)


def paired_quantiles(
    samples: Sequence[Array], opposite: bool = False, weights: Sequence[Array] | None = None
) -> Array:
    """Return the covariance matrix of two samples when their quantiles are paired.

    No joint distribution has a larger covariance or, if ``opposite``, a smaller one.
    """
    values, levels = [], []
    for k, sample in enumerate(samples):
        order = np.argsort(-sample if opposite and k else sample)
        mass = np.cumsum(np.ones(len(sample)) if weights is None else weights[k][order])
        values.append(sample[order])
        levels.append(mass / mass[-1])
    edges = np.union1d(*levels)
    pairs = [value[level.searchsorted(edges)] for value, level in zip(values, levels)]
    return np.cov(pairs, aweights=np.diff(edges, prepend=0), ddof=0)
