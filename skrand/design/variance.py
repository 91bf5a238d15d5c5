"""The variance that a design gives to any estimate, from each unit's influence on it."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from skrand.design.clusters import cluster_totals
from skrand.design.covariance import Covariance
from skrand.design.design import Design
from skrand.design.influence import (
    Fitting,
    Influence,
    Totals,
    corrected_residuals,
    side_by_side,
    unit_totals,
)
from skrand.design.scattered import scattered_totals
from skrand.design.tails import Powers, Tails
from skrand.numerics import Array
from skrand.numerics.rows import LocalRows, Rows

# The power of 1 - leverage that divides a squared residual.
LEVERAGE_POWER = {"hc0": 0, "hc1": 0, "hc2": 1, "hc3": 2}


class Request(NamedTuple):
    """How to estimate the covariance of one set of estimates.

    ``method`` is one of hc0 to hc3, "neyman", "published", "welch" (Neyman's variance with degrees
    of freedom) or "centred" (Neyman's, of influence that sums to zero in each arm).
    """

    method: str
    means: Array | None = None  # (outcomes, arms): which of the estimates are arm means

    @property
    def power(self) -> int:
        return LEVERAGE_POWER.get(self.method, 0)

    @property
    def corrected(self) -> bool:
        return self.method in LEVERAGE_POWER


class _Scatter(NamedTuple):
    """Sums over an arm's draws. Blocks add."""

    matrix: Array
    fit: Fitting
    powers: Powers | None = None
    by_stratum: Array | None = None  # of the squares, where lone draws borrow a variance


def covariance(
    design: Design, influence: Rows[list[Influence]], request: Request, population: str
) -> Covariance:
    """Estimate the covariance of some estimates over repeated assignments."""
    if design.complete and request.corrected and request.means is not None:
        sums = influence.sums(partial(_unit_scatter, design, request.power, request.means))
        return _assembled(design, request, [sums[arm] for arm in range(design.n_arms)], None)
    return covariances(design, influence.map(lambda parts: [parts]), [request], population)[0]


def covariances(
    design: Design,
    influence: Rows[list[list[Influence]]],
    requests: Sequence[Request],
    population: str,
) -> list[Covariance]:
    """Do so for several sets of estimates in the same passes. Only the first may have a model."""
    totals = draw_totals(design, influence, requests[0].power, requests[0].means is not None)
    return from_totals(design, totals, requests, population)


def from_totals(
    design: Design, totals: Rows[list[Totals]], requests: Sequence[Request], population: str
) -> list[Covariance]:
    """Do so from each draw's total influence."""
    first, arms = requests[0], range(design.n_arms)
    if first.power and design.stratified:
        totals = totals.map(lambda x: [_without_intercept(design, first.power, x[0]), *x[1:]])
    # Each cell's total, as (arms, estimates, strata).
    cells: list[Array | None] = [None] * len(requests)
    if design.stratified or not first.corrected:
        sums = totals.sums(lambda each: tuple(cell_sums(len(design.counts), x) for x in each))
        cells = [np.array(found) for found in zip(*(sums[arm] for arm in arms))]
    works = [
        partial(_scatter, design, request, own, _centres(design, own, request.means))
        for request, own in zip(requests, cells)
    ]
    scatters = totals.sums(lambda each: tuple(work(x) for work, x in zip(works, each)))
    results = []
    for request, own, by_arm in zip(requests, cells, zip(*(scatters[arm] for arm in arms))):
        result = _assembled(design, request, by_arm, own)
        if own is not None and population == "super" and design.stratified:
            # The strata's sizes are random too. Small strata already carry their differences.
            large = own.sum(axis=0)[:, ~design.between]
            result = result.plus(large / design.assigned[~design.between].sum(axis=1) @ large.T)
        results.append(result)
    return results


def draw_totals(
    design: Design, influence: Rows[list[list[Influence]]], power: int, by_arm: bool
) -> Rows[list[Totals]]:
    """Total each set's influence by draw."""
    if design.clustered and not influence.in_memory:
        return scattered_totals(influence, power, by_arm)
    rows = influence.map(lambda sets: [_block_totals(design, power, by_arm, x) for x in sets])
    if design.clustered and design.stratified:  # few values, dear to compute, and needed twice
        return LocalRows(rows.sum(lambda each: [(each[0].arm, each)]))
    return rows


def _block_totals(design: Design, power: int, by_arm: bool, parts: list[Influence]) -> Totals:
    if design.clustered:
        return side_by_side([cluster_totals(x, power, x.block.arm * by_arm) for x in parts])
    return side_by_side([unit_totals(x, power) for x in parts])


def _assembled(
    design: Design, request: Request, by_arm: Sequence[_Scatter], cells: Array | None
) -> Covariance:
    """Join the arms' scatters and that of the small strata, each with its degrees of freedom."""
    (method, means), corrected = request, request.corrected
    scatters, fits, powers, squares = zip(*by_arm)
    parts = np.array(scatters)
    leverage = np.array([fit.leverage for fit in fits])

    # Each parameter beyond an arm's mean costs a degree of freedom.
    spent = leverage - 1 if corrected else np.zeros(design.n_arms)
    dfs = _arm_dfs(design) * (1 - spent / (design.sizes - 1))
    expected = None
    if design.clustered and corrected:
        exact = np.array([_cluster_df(fit) for fit in fits])
        dfs = np.minimum(dfs, exact) if design.stratified else exact
        if means is not None and not design.stratified:
            expected = np.zeros_like(parts)
            expected[range(design.n_arms), means, means] = [fit.expected for fit in fits]
    if cells is not None and design.partial:
        parts += _absent_draws(design, cells)
    if squares[0] is not None:
        factors, own = _borrowed(design, np.transpose(squares), _apart(design, cells, means))
        parts *= factors[:, None, None]
        if means is not None:
            parts[range(design.n_arms), means[0], means[0]] += own
    if cells is not None and design.between.any():
        parts = np.concatenate([parts, [between_small_strata(design, cells.sum(axis=0))]])
        kept = 1 - spent.sum() / (design.n_units - design.n_arms)
        dfs = np.append(dfs, (design.between.sum() - 1) * kept)

    if method == "hc1":
        parts *= _hc1_factor(design, leverage.sum())
    elif method == "published":
        parts *= (design.sizes[::-1] / design.sizes)[:, None, None]
    dfs = np.maximum(dfs, 1.0) if corrected or method == "welch" else np.full(len(dfs), np.inf)
    tails = None if means is None else Tails.of(means, powers, design.draws, design.loadings)
    return Covariance(parts, dfs, expected, tuple([fit.n_saturated for fit in fits]), tails)


def _without_intercept(design: Design, power: int, totals: Totals) -> Totals:
    """Undo the correction for an arm's mean, since the cells' means get their own."""
    factor = ((1 - design.loadings[:, totals.arm]) ** (power / 2))[totals.stratum]
    return totals._replace(values=totals.values * factor)


def _centres(design: Design, cells: Array | None, means: Array | None) -> Array | None:
    """Return each stratum's mean residual over all its arms, for those too small to have others."""
    if cells is None or means is None or not design.small.any():
        return None
    totals = [cells[k, means[:, k]] / design.loadings[:, k] for k in range(design.n_arms)]
    return np.sum(totals, axis=0) / design.assigned.sum(axis=1)


def cell_sums(n_strata: int, totals: Totals) -> Array:
    values = totals.counted(totals.values)
    if totals.stratum is None:
        return values.sum(axis=1, keepdims=True)
    return np.array([np.bincount(totals.stratum, row, n_strata) for row in values])


def _scatter(
    design: Design, request: Request, cells: Array | None, centres: Array | None, totals: Totals
) -> _Scatter:
    """Return Neyman's variance within the cells; without strata, CR2 for clusters."""
    arm, stratum, deviations, means = totals.arm, totals.stratum, totals.values, request.means
    squares = None
    if request.corrected and stratum is None:
        scatter = totals.counted(deviations).dot(deviations.T)
    elif stratum is None or cells is None:
        share = totals.sizes / design.totals[arm]
        deviations = deviations if cells is None else deviations - share * cells[arm]
        scatter = (deviations / (1 - share)).dot(deviations.T)
    else:
        n = design.assigned[:, arm]
        deviations = deviations - (cells[arm] / n).take(stratum, axis=1)
        factor = np.where(design.between, 0, n / np.maximum(n - 1, 1))
        scatter = (deviations * totals.counted(factor[stratum])).dot(deviations.T)
        if design.borrowing.any():
            own = deviations if means is None else deviations[means[:1, arm]]
            squares = factor * np.bincount(
                stratum, totals.counted(np.square(own).sum(axis=0)), len(n)
            )
    if means is None:
        return _Scatter(scatter, totals.fit, None, squares)
    own = means[:, arm]
    loading = design.loadings[0 if stratum is None else stratum, arm]
    residuals = deviations[own] / loading
    if centres is not None and stratum is not None:
        around = totals.values[own] / loading - centres.take(stratum, axis=1)
        residuals = np.where(design.small[stratum], around, residuals)
    return _Scatter(scatter, totals.fit, Powers.of(residuals, totals.copies), squares)


def _unit_scatter(design: Design, power: int, means: Array, parts: list[Influence]) -> _Scatter:
    """The same for a large A/B test's common case, without the rows that would hold only zeros."""
    part, arm = parts[0], parts[0].block.arm
    loading, fit = design.loadings[0, arm], None
    if len(parts) == 1 and part.alone:
        factor, fit = corrected_residuals(part.loadings[arm] / loading, part, power)
    if fit is None or fit.n_saturated:
        totals = _block_totals(design, power, True, parts)
        return _scatter(design, Request("hc0", means), None, None, totals)
    scatter = np.zeros((means.size,) * 2)
    powers = Powers.of(np.atleast_2d(part.residuals * factor))
    scatter[arm :: design.n_arms, arm :: design.n_arms] = powers.second * loading**2
    return _Scatter(scatter, fit, powers)


def _apart(design: Design, cells: Array | None, means: Array | None) -> Array:
    """Return each cell's squared distance from what the rest of its stratum leads one to expect."""
    if cells is None or means is None:
        return np.zeros(design.assigned.shape)
    totals = cells[range(design.n_arms), means[0]].T / design.loadings
    n = design.assigned
    others = (totals.sum(axis=1, keepdims=True) - totals) / (n.sum(axis=1, keepdims=True) - n)
    return (design.loadings * (totals - others)) ** 2


def _borrowed(design: Design, squares: Array, apart: Array) -> tuple[Array, Array]:
    """Return a factor and a term for each arm's variance, which take in its lone draws.

    Such a draw varies as the arm's others do, or more if the rest of its stratum varies more,
    or if it lies further from them.
    """
    weights = design.loadings**2 * design.squares * ~design.between[:, None]
    regular = weights * (design.assigned > 1)
    factors, terms = np.ones(design.n_arms), np.zeros(design.n_arms)
    seen = squares * (squares > 1e-20 * squares.max())  # a rounding error is no yardstick
    for arm in np.flatnonzero((weights - regular).any(axis=0)):
        donors, lone = regular[:, arm] > 0, (weights - regular)[:, arm]
        if not seen[donors, arm].any():  # nothing to scale
            terms[arm] = apart[lone > 0, arm].sum()
            continue
        typical = regular * (donors @ seen) / np.maximum(donors @ regular, 1e-300)
        dfs = np.maximum(design.draws - 1, 0) * (typical > 0)
        # One degree of freedom at the typical variance steadies the ratio.
        noise = ((dfs * squares / np.maximum(typical, 1e-300)).sum(axis=1) + 1) / (
            dfs.sum(axis=1) + 1
        )
        borrowed = np.maximum(noise, 1) * lone / regular[:, arm].sum()
        shown = apart[:, arm] * (lone > 0) / squares[donors, arm].sum()
        factors[arm] += np.maximum(borrowed, shown).sum()
    return factors, terms


def _absent_draws(design: Design, cells: Array) -> Array:
    """Return the scatter of draws without rows, whose totals are zero."""
    n = design.assigned
    factor = (n - design.draws) / (n * np.maximum(n - 1, 1)) * ~design.between[:, None]
    return cells * factor.T[:, None] @ cells.transpose(0, 2, 1)


def between_small_strata(design: Design, strata: Array) -> Array:
    """Return the covariance that small strata add, from every stratum's (..., d, strata) totals."""
    totals, shares = strata[..., design.between], design.shares[design.between]
    if len(shares) == 1:
        # With no other small stratum to compare it to, compare it to the whole experiment.
        return totals @ totals.swapaxes(-1, -2) / (1 - shares[0]) ** 2
    shares = shares / shares.sum()
    deviations = totals - shares * totals.sum(axis=-1, keepdims=True)
    if shares.max() < 0.5 - 1e-9:  # Pashley and Miratrix (2021)
        factors = 1 / (1 - 2 * shares)
        factors /= 1 + factors @ shares**2
    else:  # Exact for two equal strata, and conservative for two unequal ones.
        factors = 1 / (1 - shares) ** 2 / (2 if np.ptp(shares) < 1e-9 else 1)
    return deviations * factors @ deviations.swapaxes(-1, -2)


def _arm_dfs(design: Design) -> Array:
    """Degrees of freedom of each arm's variance, were all outcomes equally variable."""
    if design.complete and not design.weighted:
        return design.sizes - 1.0
    regular = (design.assigned > 1) & ~design.between[:, None]
    if not regular.any():
        return np.ones(design.n_arms)
    n = np.maximum(design.assigned, 2)
    # A cell is worth masses^2 / squares draws, and spends one on its mean.
    variance = design.loadings**2 * design.masses * regular
    spread = design.loadings**4 * design.squares * n / (n - 1) * regular
    return variance.sum(axis=0) ** 2 / np.maximum(spread.sum(axis=0), 1e-300)


def _cluster_df(fit: Fitting) -> float:
    spread = fit.spread + np.square(fit.products).sum()
    return fit.expected**2 / spread if spread > 0 else np.inf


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
